"""Private: checking and indexing data frames, and formulas."""
