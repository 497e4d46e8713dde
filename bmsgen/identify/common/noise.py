"""The size of a residual, as a fit feels it."""

import numpy as np

from bmsgen.arrays import Floats

BATCHES = 128


def long_run_variance(error_V: Floats) -> float:
    """The variance of white noise that would mislead a fit as much as this correlated error does."""
    length = max(len(error_V) // BATCHES, 1)
    sums = np.add.reduceat(error_V, np.arange(0, len(error_V), length))
    return float(max(sums @ sums, error_V @ error_V) / len(error_V))
