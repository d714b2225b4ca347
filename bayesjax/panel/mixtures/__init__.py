"""Private: priors over the distribution of the units' effects or variances.

`mixture.py` has the components. Each kind of weights is one file, behind `weights.Weights`.
Shapes are as in `panel/kernels`.
"""
