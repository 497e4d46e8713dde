"""A dense cubic spline basis, the jumps that the L1 penalty acts on, and the knots that survive it."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats
from bmsgen.identify.common.ocv_curve import knots_over, rising_least_squares
from bmsgen.model.spline import DEGREE, Spline, design_matrix, knot_vector

_NO_JUMP = 1e-6  # Of a curve's size.
_FLOOR = 0.01  # Of a curve's median size.


def design(knots: Floats, soc: Floats) -> Floats:
    return np.asarray(design_matrix(knots, soc).toarray())


class DenseBasis:
    """Over the logs' range of SOC, crowded toward empty."""

    def __init__(self, soc: Floats, segments: int) -> None:
        self.knots = knots_over(soc, segments)
        self.size = len(self.knots) + 2
        widths = np.diff(self.knots)
        third = BSpline(knot_vector(self.knots), np.eye(self.size), DEGREE)(self.knots[:-1] + widths / 2, nu=3)
        self.jumps: Floats = np.diff(third, axis=0) * ((widths[1:] + widths[:-1]) / 2)[:, None] ** 3
        """Of the third derivative, a row for each inner knot, times the cube of the spacing there."""
        self._grid = np.append(np.linspace(self.knots[:-1], self.knots[1:], 6, endpoint=False, axis=1), self.knots[-1])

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
        return Spline(
            knots, size * lsq_linear(design(knots, self._grid), values / size, (floor, np.inf), method="bvls").x
        )

    def rising(self, points: Floats, knots: Floats) -> Spline:
        return rising_least_squares(self._grid, self.curve(points)(self._grid), knots)

    def refinement(self, knots: Floats) -> Floats:
        """Takes control points on some of the knots to those of the same curve on all of them."""
        return np.asarray(np.linalg.lstsq(design(self.knots, self._grid), design(knots, self._grid), rcond=None)[0])
