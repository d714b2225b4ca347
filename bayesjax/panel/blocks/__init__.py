"""Private: the parts of the panel model that all units share, one file each, behind `block.Block`.

A block's own sampler steps lie beside it, and use `approximation.py`, `outcomes.py` and `tiles.py`.
The priors on the units' variances are in `variances/`.

Shapes use N units, T periods with an equation, G periods with data, p common and d varying
regressors, K components, q - 1 conditioning variables and m basis functions. Units are always
on the last axis. All values are standardised.
"""
