"""The blocks of samples that cross-validation leaves out."""

import numpy as np

from bmsgen.arrays import Ints

FOLDS = 8
# Blocks outlast the residual's correlation, yet are short enough that a spline can bridge a missing one.
_BLOCKS = 96


def assign_folds(count: int) -> tuple[Ints, Ints]:
    """Where each block starts and the last one stops, and each sample's fold."""
    edges = np.linspace(0, count, _BLOCKS + 1).astype(np.int64)
    return edges, np.repeat(np.arange(_BLOCKS) % FOLDS, np.diff(edges))
