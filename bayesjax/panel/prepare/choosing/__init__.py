"""The quick regressions and rules by which `auto` picks, and by which a model warns."""
