"""Private: what the fits of all model families share."""
