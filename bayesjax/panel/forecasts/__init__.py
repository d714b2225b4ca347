"""Private: predictive distributions, their scores and their plots."""
