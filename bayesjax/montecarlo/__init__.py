"""Monte Carlo studies that resume after a kill and spread over cores or a cluster.

This package knows no model family. `bayesjax.panel.study` builds the paper's studies with it.
"""

from bayesjax.montecarlo.storage import read_results
from bayesjax.montecarlo.study import Study

__all__ = ["Study", "read_results"]
