"""A dense cubic spline basis, the jumps that the L1 penalty acts on, and the knots that survive it."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.identify.common.ocv_curve import knots_over, rising_least_squares
from bmsgen.model.spline import DEGREE, Spline, design_matrix, knot_vector

_MIN_SEGMENTS, _MAX_SEGMENTS = 4, 120
_NO_JUMP = 1e-6  # Of a curve's size.
_FLOOR = 0.01  # Of a curve's median size.


def design(knots: Floats, soc: Floats) -> Floats:
    return np.asarray(design_matrix(knots, soc).toarray())


class DenseBasis:
    """Over the logs' range of SOC: crowded toward empty, or evenly spaced as in the papers."""

    def __init__(self, soc: Floats, segments: int, *, even: bool = False) -> None:
        self.knots = np.linspace(soc.min(), soc.max(), segments + 1) if even else knots_over(soc, segments)
        self.size = len(self.knots) + 2
        widths = np.diff(self.knots)
        third = BSpline(knot_vector(self.knots), np.eye(self.size), DEGREE)(self.knots[:-1] + widths / 2, nu=3)
        self.raw_jumps: Floats = np.diff(third, axis=0)
        """Of the third derivative by SOC, a row for each inner knot."""
        self.jumps: Floats = self.raw_jumps * ((widths[1:] + widths[:-1]) / 2)[:, None] ** 3
        """The same times the cube of the spacing there, so that one weight suits any knots."""
        self._grid = np.append(np.linspace(self.knots[:-1], self.knots[1:], 6, endpoint=False, axis=1), self.knots[-1])

    @classmethod
    def for_logs(cls, soc: Floats, segments: int | None, *, most: int, samples_each: int) -> "DenseBasis":
        """So many even segments if that is given, or else as many graded ones as the samples support."""
        if segments is None:
            return cls(soc, int(np.clip(len(soc) // samples_each, _MIN_SEGMENTS, most)))
        limit = min(_MAX_SEGMENTS, len(soc) // 10)
        if segments not in range(_MIN_SEGMENTS, limit + 1):
            raise InputError(f"--segments is {segments:g}; give a whole number from {_MIN_SEGMENTS} to {limit}.")
        return cls(soc, int(segments), even=True)

    def curve(self, points: Floats) -> Spline:
        return Spline(self.knots, points)

    def kept(self, *curves: Floats) -> Floats:
        """The ends, and each knot at which one of these curves has a jump. The curves are about 1 in size."""
        jumps = np.abs(self.jumps @ np.transpose(curves)).max(axis=1)
        return np.asarray(self.knots[[True, *(jumps > _NO_JUMP), True]])

    def positive(self, function: Callable[[Floats], Floats], knots: Floats) -> Spline:
        """The closest spline on those knots whose control points are all positive."""
        values = function(self._grid)
        size = np.abs(values).max()
        floor = max(values.min() / size / 2, _FLOOR * np.median(np.abs(values)) / size, 1e-6)
        # By relative error, or one steep end, such as R1's at empty, would set the rest of the curve.
        weights = 1 / np.maximum(values / size, max(floor, np.median(values) / size))
        basis = weights[:, None] * design(knots, self._grid)
        return Spline(knots, size * lsq_linear(basis, weights * values / size, (floor, np.inf), method="bvls").x)

    def rising(self, points: Floats, knots: Floats) -> Spline:
        return rising_least_squares(self._grid, self.curve(points)(self._grid), knots)

    def refinement(self, knots: Floats) -> Floats:
        """Takes control points on some of the knots to those of the same curve on all of them."""
        return np.asarray(np.linalg.lstsq(design(self.knots, self._grid), design(knots, self._grid), rcond=None)[0])
