"""Adds BAYESJAX_SEED_SHIFT to every seed, to find the tests that pass by luck.

Python runs a file of this name at start-up, so the tests' subprocesses get the same shift.
"""

import os

import numpy as np

SHIFT = int(os.environ["BAYESJAX_SEED_SHIFT"])
_default_rng = np.random.default_rng


def shifted(seed):
    if isinstance(seed, list | tuple):
        return [shifted(own) for own in seed]
    return seed + SHIFT if isinstance(seed, int | np.integer) and seed >= 0 else seed


class SeedSequence(np.random.SeedSequence):
    def __init__(self, entropy=None, **options):
        is_spawned = "n_children_spawned" in options or "pool_size" in options
        super().__init__(entropy if is_spawned else shifted(entropy), **options)


np.random.SeedSequence = SeedSequence
np.random.default_rng = lambda seed=None: _default_rng(shifted(seed))
