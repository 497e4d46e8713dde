"""The fewest cubic segments that follow a set of functions within a tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bmsgen.arrays import Floats

MAX_SEGMENTS = 255
_MIN_WIDTH = 1e-5
_T = np.linspace(0, 1, 257)
_BERNSTEIN = np.column_stack([(1 - _T) ** 3, 3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])
_INNER_FIT = np.linalg.pinv(_BERNSTEIN[:, 1:3])


@dataclass(frozen=True)
class Curve:
    """A function of SOC, and the weight of an error in it at each SOC. Its cost is the worst weighted error."""

    function: Callable[[Floats], Floats]
    weight: Callable[[Floats], Floats | float]

    def fit(self, start: float, stop: float) -> Floats:
        """Four control points: exact at both ends, least squares between."""
        values = self.function(start + _T * (stop - start))
        inner = _INNER_FIT @ (values - _BERNSTEIN[:, [0, 3]] @ values[[0, -1]])
        return np.array([values[0], *inner, values[-1]])

    def cost(self, start: float, stop: float, points: Floats, rounding: float = 0.0) -> float:
        """The worst weighted error of these control points, if evaluating them adds up to `rounding`."""
        soc = start + _T * (stop - start)
        return float(np.max((np.abs(_BERNSTEIN @ points - self.function(soc)) + rounding) * self.weight(soc)))

    def per(self, allowance: float) -> "Curve":
        """Weighted so that an error that costs `allowance` now costs 1."""
        return Curve(self.function, lambda soc: self.weight(soc) / allowance)

    def control_points(self, knots: Sequence[float]) -> Floats:
        pieces = [self.fit(start, stop) for start, stop in pairwise(knots)]
        return np.append(np.concatenate([piece[:3] for piece in pieces]), pieces[-1][3])

    def worst_cost(self, knots: Sequence[float], points: Floats, roundings: Floats) -> float:
        return max(self.cost(*span, points[3 * k : 3 * k + 4], roundings[k]) for k, span in enumerate(pairwise(knots)))


def choose_knots(curves: Sequence[Curve], joints: Sequence[float]) -> list[float] | None:
    """Knots at which no curve costs over 1, or None if there would be too many.

    `joints` are where the curves change polynomial, so they are the natural places to cut.
    """

    def fits(start: float, stop: float) -> bool:
        return all(curve.cost(start, stop, curve.fit(start, stop)) <= 1 for curve in curves)

    knots = [joints[0]]
    while (start := knots[-1]) < joints[-1]:
        ahead = [joint for joint in joints if joint > start]
        stop = ahead[0]
        while not fits(start, stop):
            stop = start + 0.8 * (stop - start)
            if stop - start < _MIN_WIDTH:
                return None
        if stop == ahead[0]:
            stop = next((joint for joint in reversed(ahead[1:]) if fits(start, joint)), stop)
        knots.append(stop)
        if len(knots) > MAX_SEGMENTS + 1:
            return None
    return knots
