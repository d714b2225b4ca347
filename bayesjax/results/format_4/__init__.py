"""The steps from format 3 to format 4."""
