"""Private: an event study's estimates, from a table, a regression or a raw panel."""
