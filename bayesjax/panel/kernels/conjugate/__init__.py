"""The paper's blocked Gibbs sampler, for normal shocks with one variance per unit."""
