"""The variance of a correlated residual, which is what penalties and standard errors are scaled by."""

import numpy as np

from bmsgen.arrays import Floats

BATCHES = 128
FLOOR_V = 1e-5


def long_run_variance(error_V: Floats, floor_V: float = 0.0) -> float:
    """The variance of white noise that would mislead a fit as much as this correlated error does, by batch means.

    A floor keeps the penalties that scale with it alive on a noise-free log.
    """
    length = max(len(error_V) // BATCHES, 1)
    sums = np.add.reduceat(error_V, np.arange(0, len(error_V), length))
    return float(max(sums @ sums, error_V @ error_V) / len(error_V)) + floor_V**2
