"""Checks and timings on whatever device JAX sees. `make gpu` runs these."""
