"""Private: the panel model as pure functions of arrays.

Shapes use N units, T periods with an equation, G periods with data, p common and d varying
regressors, K components, q - 1 conditioning variables and m basis functions. Units are always
on the last axis. All values are standardised.
"""
