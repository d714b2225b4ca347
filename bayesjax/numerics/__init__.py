"""Private: variates, small linear algebra and elementary functions, written to vectorise."""
