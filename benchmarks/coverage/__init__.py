"""Whether the defaults' intervals cover, on data that they did not generate."""
