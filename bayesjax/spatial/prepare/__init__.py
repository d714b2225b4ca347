"""Private: from a data frame and its weights to checked, scaled arrays."""
