"""The sampler for every other model, which sums each unit's effects and variance out."""
