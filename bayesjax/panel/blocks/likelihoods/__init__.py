"""The interfaces by which the samplers know an outcome's law. `families/` implements them."""
