"""A function of SOC, a constant or a cubic B-spline, which another such function of temperature may scale."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from bmsgen.arrays import Floats
from bmsgen.errors import InputError

DEGREE = 3


@dataclass(frozen=True, init=False)
class Spline:
    """A clamped cubic B-spline that holds its end values outside its knots.

    The end knots are listed once, so there are two more control points than knots. An inner knot may be
    listed up to three times. A constant has one control point and no knots. `temperature_factor` is a spline
    with knots in degrees Celsius, and multiplies the value.
    """

    knots: tuple[float, ...]
    control_points: tuple[float, ...]
    temperature_factor: "Spline | None"

    def __init__(
        self, knots: Iterable[float], control_points: Iterable[float], temperature_factor: "Spline | None" = None
    ) -> None:
        object.__setattr__(self, "temperature_factor", temperature_factor)
        if temperature_factor and (temperature_factor.temperature_factor or temperature_factor.is_constant):
            raise InputError("a temperature_factor needs knots, and has no factor of its own.")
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
        """In SOC."""
        return not self.knots and len(self.control_points) == 1

    def __call__(self, soc: ArrayLike, temperature_C: ArrayLike | None = None) -> Floats:
        """Without a temperature, the factor is left out."""
        if self.is_constant:
            value = np.full(np.shape(soc), self.control_points[0])
        else:
            value = np.asarray(to_scipy(self)(np.clip(soc, self.knots[0], self.knots[-1])))
        if self.temperature_factor is None or temperature_C is None:
            return value
        return np.asarray(value * self.temperature_factor(temperature_C))

    def slope(self, soc: ArrayLike) -> Floats:
        """The derivative by SOC, without the factor; zero outside the knots."""
        if self.is_constant:
            return np.zeros(np.shape(soc))
        inside = np.clip(soc, self.knots[0], self.knots[-1])
        return np.where(inside == soc, to_scipy(self)(inside, nu=1), 0.0)


def as_spline(value: Spline | float) -> Spline:
    return value if isinstance(value, Spline) else Spline.constant(value)


def factor_range(spline: Spline) -> tuple[float, float]:
    """Bounds on the temperature factor."""
    points = spline.temperature_factor.control_points if spline.temperature_factor else (1.0,)
    return min(points), max(points)


def largest(spline: Spline) -> float:
    """A bound on the size of the value, at any SOC and temperature."""
    return max(map(abs, spline.control_points)) * max(map(abs, factor_range(spline)))


def smallest(spline: Spline) -> float:
    """A bound on a positive spline from below."""
    return min(spline.control_points) * factor_range(spline)[0]


def following(function: Callable[[Floats], Floats], breaks: ArrayLike) -> Spline:
    """Cubic pieces that meet a function at four points each. It may have corners at the breaks."""
    breaks = np.asarray(breaks, dtype=np.float64)
    start, width = breaks[:-1], np.diff(breaks)
    a, b, c, d = (function(start + width * third / 3) for third in range(4))
    second, third = (-5 * a + 18 * b - 9 * c + 2 * d) / 6, (2 * a - 9 * b + 18 * c - 5 * d) / 6
    points = np.append(np.column_stack([a, second, third]).ravel(), d[-1])
    return Spline(np.repeat(breaks, DEGREE)[DEGREE - 1 : 1 - DEGREE], points)


def knot_vector(knots: ArrayLike) -> Floats:
    """The knots with each end repeated, as B-spline libraries want them."""
    inner = np.asarray(knots, dtype=np.float64)
    return np.concatenate([inner[:1].repeat(DEGREE), inner, inner[-1:].repeat(DEGREE)])


def greville(knots: ArrayLike) -> Floats:
    """The Greville abscissae: where each control point acts."""
    return np.convolve(knot_vector(knots)[1:-1], np.ones(DEGREE) / DEGREE, "valid")


def design_matrix(knots: Floats, at: Floats) -> csr_array:
    """Each B-spline's value in a column, with a row for each point. The ends hold outside the knots."""
    return BSpline.design_matrix(np.clip(at, knots[0], knots[-1]), knot_vector(knots), DEGREE)


def to_scipy(spline: Spline) -> BSpline:
    return _bspline(spline.knots, spline.control_points)


@lru_cache(256)
def _bspline(knots: tuple[float, ...], control_points: tuple[float, ...]) -> BSpline:
    """Building one takes several times as long as evaluating it at a few points."""
    return BSpline.construct_fast(knot_vector(knots), np.array(control_points), DEGREE)
