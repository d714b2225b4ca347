"""What a fit says beyond its parameters and forecasts: effects, checks and tables."""
