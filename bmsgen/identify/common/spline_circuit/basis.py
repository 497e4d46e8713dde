"""B-splines at the samples, in the forms that a pass over the logs needs many times."""

from functools import lru_cache
from math import factorial

import numpy as np
from scipy.interpolate import BSpline

from bmsgen.arrays import Floats, Ints
from bmsgen.model.spline import DEGREE, knot_vector


class Basis:
    """Each sample's segment and its distance into it, so that a spline there is one cubic."""

    def __init__(self, knots: Floats, position: Floats) -> None:
        self._powers = _powers(tuple(knots))
        self._segment = np.searchsorted(knots[1:-1], position, side="right")
        # SOC moves slowly, so the samples come in long runs of one segment. np.repeat over runs beats indexing.
        starts = np.append(0, np.flatnonzero(self._segment[1:] != self._segment[:-1]) + 1)
        self._runs, self._lengths = self._segment[starts], np.diff(starts, append=len(position))
        self._offset = position - self._spread(knots)
        self._blocks: dict[int, tuple[int, Floats]] = {}

    def value(self, points: Floats) -> Floats:
        return self._polynomial(self._powers @ points)

    def slope(self, points: Floats) -> Floats:
        return self._polynomial(np.arange(1, DEGREE + 1)[:, None] * (self._powers[1:] @ points))

    def block(self, rows: slice) -> tuple[int, Floats]:
        """The first B-spline that is not zero on these rows, and a line of values for each from there to the last."""
        if rows.start not in self._blocks:
            segment, offset = self._segment[rows], self._offset[rows]
            low, high = int(segment.min()), int(segment.max())
            values = np.zeros((high - low + DEGREE + 1, len(offset)))
            monomials = np.array([np.ones_like(offset), offset, offset * offset, offset * offset * offset])
            for k in range(low, high + 1):
                cubics = self._powers[:, k, k : k + DEGREE + 1].T
                np.copyto(values[k - low : k - low + DEGREE + 1], cubics @ monomials, where=segment == k)
            self._blocks[rows.start] = low, values
        return self._blocks[rows.start]

    def _polynomial(self, by_power: Floats) -> Floats:
        total = self._spread(by_power[-1])
        for coefficient in by_power[-2::-1]:
            total *= self._offset
            total += self._spread(coefficient)
        return total

    def _spread(self, by_segment: Floats) -> Floats:
        return np.repeat(by_segment[self._runs], self._lengths)


class ByLog:
    """A basis with one function for each log, which is 1 on that log."""

    def __init__(self, log_index: Ints) -> None:
        self._log_index = log_index

    def block(self, rows: slice) -> tuple[int, Floats]:
        index = self._log_index[rows]
        return int(index[0]), (index == np.arange(index[0], index[-1] + 1)[:, None]).astype(np.float64)


@lru_cache(maxsize=8)
def _powers(knots: tuple[float, ...]) -> Floats:
    """Polynomial coefficients by power, segment and B-spline."""
    splines = BSpline(knot_vector(knots), np.eye(len(knots) + 2), DEGREE)
    return np.array([splines(knots[:-1], nu=power) / factorial(power) for power in range(DEGREE + 1)])
