"""Private: the sampling machinery that all model families share."""
