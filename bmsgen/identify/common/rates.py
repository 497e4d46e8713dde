"""The loads that a steady test holds."""

import numpy as np

from bmsgen.logs.log import Log

_ONE_RATE = 1.4


def usual_currents_A(log: Log, rows: slice = slice(None)) -> tuple[float, float]:
    """The sizes of current between which the middle 60 % of the charge moves. A charger's taper moves little."""
    order = np.argsort(size_A := np.abs(log.current_A[rows]))
    moved = np.cumsum((size_A * log.step_s[rows])[order])
    low_A, high_A = size_A[order][np.searchsorted(moved, np.array([0.2, 0.8]) * moved[-1])]
    return float(low_A), float(high_A)


def is_one_rate(low: float, high: float) -> bool:
    """Two loads so close show no resistance."""
    return high <= _ONE_RATE * low
