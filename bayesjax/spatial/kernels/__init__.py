"""Private: the spatial panel's posterior and its samplers, as functions of arrays."""
