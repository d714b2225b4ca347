"""Priors that pull most of many coefficients toward zero, by the names that `Priors` takes."""

from bayesjax.panel.blocks.shrinkage.horseshoe import Horseshoe
from bayesjax.panel.blocks.shrinkage.lasso import Lasso
from bayesjax.panel.blocks.shrinkage.shrunk import Shrunk

SHRINKAGE: dict[str, type[Shrunk]] = {"lasso": Lasso, "horseshoe": Horseshoe}
