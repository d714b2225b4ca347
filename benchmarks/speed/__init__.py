"""How fast the samplers are. `python -m benchmarks` runs these."""
