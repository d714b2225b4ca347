"""Bayesian econometrics in JAX.

The public API is what `__all__` lists here and in the modules that it names.
Names are imported on first use, so that `import bayesjax` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesjax.errors import ConvergenceError, ConvergenceWarning, DataError, DataWarning
from bayesjax.provenance import VERSION
from bayesjax.resources import NO_COLLECTION

if TYPE_CHECKING:
    from bayesjax import datasets, montecarlo, panel, spatial, svar, trends
    from bayesjax.compiling.cache import enable_compilation_cache
    from bayesjax.io.tables import read_table
    from bayesjax.loading import load
    from bayesjax.panel.model import PanelModel
    from bayesjax.panel.var.model import PanelVAR
    from bayesjax.spatial.model import SpatialPanelModel
    from bayesjax.svar.signs.model import SignRestrictedVAR
    from bayesjax.svar.structural.model import SVARModel
    from bayesjax.trends.model import ParallelTrendsModel

__version__ = VERSION
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "PanelModel",
    "PanelVAR",
    "ParallelTrendsModel",
    "SVARModel",
    "SignRestrictedVAR",
    "SpatialPanelModel",
    "datasets",
    "enable_compilation_cache",
    "load",
    "montecarlo",
    "panel",
    "read_table",
    "spatial",
    "svar",
    "trends",
]

_MODULES = ("datasets", "montecarlo", "panel", "spatial", "svar", "trends")
_HOMES = {
    "PanelModel": "panel.model",
    "PanelVAR": "panel.var.model",
    "ParallelTrendsModel": "trends.model",
    "SVARModel": "svar.structural.model",
    "SignRestrictedVAR": "svar.signs.model",
    "SpatialPanelModel": "spatial.model",
    "enable_compilation_cache": "compiling.cache",
    "load": "loading",
    "read_table": "io.tables",
}


def __getattr__(name: str) -> Any:
    with NO_COLLECTION:
        if name in _MODULES:
            return importlib.import_module(f"bayesjax.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"bayesjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
