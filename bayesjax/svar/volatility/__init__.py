"""A scale for each period, common to all shocks, for samples with wild periods."""
