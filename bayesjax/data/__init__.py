"""Private: reading tables, and checking and indexing data frames."""
