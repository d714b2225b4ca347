"""Private: checking and indexing data frames, formulas, and example data."""
