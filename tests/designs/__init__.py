"""Models and simulated data that the tests and the benchmarks share."""
