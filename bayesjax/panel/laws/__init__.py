"""Each unit's predictive distribution, for every kind of outcome."""
