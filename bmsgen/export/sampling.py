"""Splines as tables for straight-line interpolation, with only the points that they need."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats, Ints
from bmsgen.model.spline import Spline

TOLERANCE_V = 5e-5
RELATIVE_TOLERANCE = 3e-4
_STEPS_PER_SEGMENT = 64


def fine_grid(knots: Iterable[float], decimals: int = 6) -> Floats:
    """Every knot, and many points between."""
    breaks = np.unique(list(knots))
    return np.unique(np.round(np.linspace(breaks[:-1], breaks[1:], _STEPS_PER_SEGMENT + 1), decimals))


def needed_points(
    x: Floats,
    curves: Floats,
    tolerance: Floats | float,
    *,
    limit: int | None = None,
    between: Callable[[Floats, Floats, Floats], Floats] = np.interp,
) -> Ints:
    """Indices of `x`: its ends, and then the point of largest error in turn, until all curves are within tolerance."""
    curves, kept = np.atleast_2d(curves), np.unique([0, len(x) - 1])
    while len(kept) < min(limit or len(x), len(x)):
        error = (np.abs([between(x, x[kept], curve[kept]) - curve for curve in curves]) / tolerance).max(axis=0)
        if error.max() <= 1:
            break
        kept = np.union1d(kept, [error.argmax()])
    return kept


@dataclass(frozen=True, eq=False)
class Table:
    """Straight lines between points, and the end values beyond them. One point is a constant."""

    x: Floats
    y: Floats

    @classmethod
    def of(cls, function: Callable[[Floats], Floats], knots: Iterable[float], tolerance: float = 0.0) -> "Table":
        """Within `tolerance`, or else within a share of each value."""
        if not (knots := tuple(knots)):
            return cls(np.zeros(1), function(np.zeros(1)))
        x = fine_grid(knots)
        y = function(x)
        kept = needed_points(
            x, y, tolerance or RELATIVE_TOLERANCE * np.maximum(np.abs(y), 1e-3 * np.abs(y).max() + 1e-30)
        )
        return cls(x[kept], y[kept])

    def __call__(self, at: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(at, dtype=np.float64), self.x, self.y))


@dataclass(frozen=True, eq=False)
class Parameter:
    """A table over SOC times a table over degrees Celsius."""

    by_soc: Table
    by_temperature: Table

    @classmethod
    def of(cls, spline: Spline, tolerance: float = 0.0) -> "Parameter":
        factor = spline.temperature_factor or Spline.constant(1)
        return cls(Table.of(spline, spline.knots, tolerance), Table.of(factor, factor.knots))

    def __call__(self, soc: ArrayLike, temperature_C: ArrayLike) -> Floats:
        return self.by_soc(soc) * self.by_temperature(temperature_C)
