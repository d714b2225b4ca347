"""A study that is quick, and importable by other processes."""

import os
import sys
import time
from functools import partial

import numpy as np

from bayesjax.montecarlo import Study


def simulate(seed, size=20):
    return np.random.default_rng(seed).normal(size=size)


def evaluate(data, seed, pause=0.0):
    time.sleep(pause)
    noise = np.random.default_rng(seed).normal()
    return [
        {"method": "mean", "value": data.mean()},
        {"method": "noisy", "value": data.mean() + noise},
    ]


def evaluate_badly(data, seed, fate, limit):
    if data[0] > limit:
        if fate == "dies":
            os._exit(1)
        raise ZeroDivisionError("an unlucky sample")
    return evaluate(data, seed)


SLOW = Study(simulate, partial(evaluate, pause=0.1), seed=3)

if __name__ == "__main__":
    SLOW.run(int(sys.argv[1]), sys.argv[2], workers=1)
