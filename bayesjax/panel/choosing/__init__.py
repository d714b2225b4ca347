"""From a caller's specification and a data frame to a problem, with the open switches picked."""
