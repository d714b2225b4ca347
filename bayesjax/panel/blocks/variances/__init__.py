"""The priors on the shocks' variances: one file each, behind `prior.VariancePrior`."""
