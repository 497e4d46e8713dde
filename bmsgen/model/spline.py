"""A function of SOC: a constant or a cubic B-spline."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from bmsgen.arrays import Floats
from bmsgen.errors import InputError

DEGREE = 3


@dataclass(frozen=True, init=False)
class Spline:
    """A clamped cubic B-spline that holds its end values outside its knots.

    The end knots are listed once, so there are two more control points than knots. An inner knot may be
    listed up to three times. A constant has one control point and no knots.
    """

    knots: tuple[float, ...]
    control_points: tuple[float, ...]

    def __init__(self, knots: Iterable[float], control_points: Iterable[float]) -> None:
        object.__setattr__(self, "knots", tuple(map(float, knots)))
        object.__setattr__(self, "control_points", tuple(map(float, control_points)))
        if not np.isfinite(self.knots + self.control_points).all():
            raise InputError("a spline's knots and control points must be finite.")
        if self.is_constant:
            return
        if len(self.knots) < 2 or len(self.control_points) != len(self.knots) + 2:
            raise InputError("a spline needs at least two knots, and two more control points than knots.")
        _, repeats = np.unique(self.knots, return_counts=True)
        if np.diff(self.knots).min() < 0 or repeats.max() > DEGREE or repeats[[0, -1]].max() > 1:
            raise InputError("a spline's knots must rise, with the ends once and no inner knot over three times.")

    @classmethod
    def constant(cls, value: float) -> "Spline":
        return cls((), (value,))

    @property
    def is_constant(self) -> bool:
        return not self.knots and len(self.control_points) == 1

    def __call__(self, soc: ArrayLike) -> Floats:
        if self.is_constant:
            return np.full(np.shape(soc), self.control_points[0])
        return np.asarray(to_scipy(self)(np.clip(soc, self.knots[0], self.knots[-1])))

    def slope(self, soc: ArrayLike) -> Floats:
        """The derivative by SOC; zero outside the knots."""
        if self.is_constant:
            return np.zeros(np.shape(soc))
        inside = np.clip(soc, self.knots[0], self.knots[-1])
        return np.where(inside == soc, to_scipy(self)(inside, nu=1), 0.0)


def as_spline(value: Spline | float) -> Spline:
    return value if isinstance(value, Spline) else Spline.constant(value)


def knot_vector(knots: ArrayLike) -> Floats:
    """The knots with each end repeated, as B-spline libraries want them."""
    return np.pad(np.asarray(knots, dtype=np.float64), DEGREE, mode="edge")


def to_scipy(spline: Spline) -> BSpline:
    return BSpline.construct_fast(knot_vector(spline.knots), np.array(spline.control_points), DEGREE)


def bezier_form(spline: Spline) -> tuple[Floats, Floats]:
    """The distinct knots, and the 3n + 1 Bezier control points of the n cubic pieces between them."""
    breaks = np.unique(spline.knots)
    start, width = breaks[:-1], np.diff(breaks)
    a, b, c, d = (spline(start + width * third / 3) for third in range(4))
    second = (-5 * a + 18 * b - 9 * c + 2 * d) / 6
    third = (2 * a - 9 * b + 18 * c - 5 * d) / 6
    return breaks, np.append(np.column_stack([a, second, third]).ravel(), d[-1])
