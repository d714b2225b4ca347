"""Private: the spatial panel's likelihood, its maximum and its information."""
