"""What `update` does with new rows: their checks, their new levels, and the merged problem."""
