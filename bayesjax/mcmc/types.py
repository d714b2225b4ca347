"""Names for the array types in signatures."""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any

# The metadata of a dataclass's field that stays out of files, and has its default when loaded.
NOT_STORED = {"stored": False}
