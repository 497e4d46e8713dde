"""A table over SOC and temperature as splines: a curve over SOC, times a factor for the temperature."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from bmsgen.arrays import Floats, Mask
from bmsgen.constants import ROOM_C
from bmsgen.export.columns import Points
from bmsgen.export.sampling import needed_points
from bmsgen.identify.common.ocv_curve import extend_ocv, fit_measured_ocv
from bmsgen.logs.ocv import OcvCurve
from bmsgen.model.cell import keeps_ocv_rising
from bmsgen.model.spline import Spline, following

_RELATIVE_TOLERANCE = 2e-3
_TOLERANCE_V = 4e-4
_MAX_POINTS, _MAX_OCV_POINTS = 32, 64
_SHIFT_POINTS = (12, 6, 3, 2)
_MIN_SHIFT_V = 1e-4
_SWEEPS = 50


@dataclass(frozen=True, eq=False)
class _Grid:
    """Each temperature's curve at every SOC that any of them has."""

    soc: Floats
    temperature_C: Floats
    values: Floats
    known: Mask

    @classmethod
    def of(cls, points: Points) -> "_Grid":
        soc, temperature_C = np.unique(points.soc), np.unique(points.temperature_C)
        curves = [(points.soc[rows], points.values[rows]) for rows in points.temperature_C == temperature_C[:, None]]
        if len(soc) > 1 and min(len(own) for own, _ in curves) < 2:
            raise points.refuse("has a temperature with only one SOC. Round the temperatures to the test's set points.")
        values = np.array([_pchip(soc, *curve) for curve in curves])
        return cls(soc, temperature_C, values, np.array([(own[0] <= soc) & (soc <= own[-1]) for own, _ in curves]))

    @property
    def room(self) -> int:
        return int(np.argmin(np.abs(self.temperature_C - ROOM_C)))


def positive_spline(points: Points) -> Spline:
    """Alternating least squares on the logarithms. The factor is 1 at the temperature nearest to 25 C."""
    if points.values.min() <= 0:
        row = int(points.values.argmin())
        raise points.refuse(f"is {points.values[row]:g}{points.place(row)}. Give positive values, or remove that row.")
    grid = _Grid.of(points)
    logarithms, by_temperature = np.log(grid.values), np.zeros(len(grid.temperature_C))
    for _ in range(_SWEEPS):
        by_soc = np.average(logarithms - by_temperature[:, None], axis=0, weights=grid.known)
        by_temperature = np.average(logarithms - by_soc, axis=1, weights=grid.known)
    curve = _interpolating_spline(grid.soc, np.exp(by_soc + by_temperature[grid.room]))
    factor = _interpolating_spline(grid.temperature_C, np.exp(by_temperature - by_temperature[grid.room]))
    return Spline(curve.knots, curve.control_points, None if factor.is_constant else factor)


def ocv_splines(points: Points) -> tuple[Spline, Spline | None]:
    """The curve nearest to room temperature, and the shift from it."""
    grid = _Grid.of(points)
    own = points.temperature_C == grid.temperature_C[grid.room]
    if own.sum() < 2:
        raise points.refuse("needs a soc column beside it, and two rows or more.")
    ocv_V = _rising(points.soc[own], points.values[own], str(points.file))

    known = grid.known & grid.known[grid.room]
    moved_V = (grid.values - grid.values[grid.room]) * known
    if np.abs(moved_V).max() < _MIN_SHIFT_V:
        return ocv_V, None
    kelvin = grid.temperature_C - grid.temperature_C[grid.room]
    for _ in range(_SWEEPS):
        slope = kelvin @ moved_V / (kelvin**2 @ known + 1e-12)
        kelvin = moved_V @ slope / (known @ slope**2 + 1e-30)
    if (factor := _interpolating_spline(grid.temperature_C, kelvin)).is_constant:
        return ocv_V, None
    soc, slope = grid.soc[grid.known[grid.room]], slope[grid.known[grid.room]]
    curves = [*(_interpolating_spline(soc, slope, limit) for limit in _SHIFT_POINTS), Spline.constant(slope.mean())]
    shifts_V = (Spline(curve.knots, curve.control_points, factor) for curve in curves)
    return ocv_V, next(shift_V for shift_V in shifts_V if keeps_ocv_rising(ocv_V, shift_V))


def _rising(soc: Floats, table_V: Floats, name: str) -> Spline:
    """A least-squares spline, which suits noisy points; or cubics through the points, where those come closer."""
    filled = np.union1d(soc, np.linspace(soc[0], soc[-1], 5))
    curves = [fit_measured_ocv(OcvCurve(filled, _pchip(filled, soc, table_V), name=name))]
    if np.diff(table_V).min() > 0 and np.abs(curves[0](soc) - table_V).max() > _TOLERANCE_V:
        curve = _cubics(soc, table_V, _TOLERANCE_V / 2, _MAX_OCV_POINTS, rising=True)
        curves.append(extend_ocv(Spline(curve.knots, np.maximum.accumulate(curve.control_points))))
    return min(curves, key=lambda curve: np.abs(curve(soc) - table_V).max())


def _interpolating_spline(x: Floats, y: Floats, limit: int = _MAX_POINTS) -> Spline:
    tolerance = _RELATIVE_TOLERANCE * (y if y.min() > 0 else np.abs(y).max() + 1e-30)
    return Spline.constant(y.mean()) if np.ptp(y) <= np.min(tolerance) / 100 else _cubics(x, y, tolerance, limit)


def _cubics(x: Floats, y: Floats, tolerance: Floats | float, limit: int, *, rising: bool = False) -> Spline:
    """Hermite cubics through as few of the points as meet the tolerance, with PCHIP slopes against overshoot."""
    slopes = PchipInterpolator(x, y)(x, nu=1)

    def pieces(at: Floats, own_x: Floats, own_y: Floats) -> Floats:
        # These bounds keep a piece's control points rising, or positive.
        width = np.diff(own_x)
        reach = 1.5 * np.diff(own_y) / width if rising else 2.9 * np.minimum(own_y[1:], own_y[:-1]) / width
        bound = np.minimum(np.append(reach, np.inf), np.append(np.inf, reach)) if y.min() > 0 else np.inf
        own_slopes = np.clip(slopes[np.searchsorted(x, own_x)], -bound, bound)
        return np.asarray(CubicHermiteSpline(own_x, own_y, own_slopes)(at))

    kept = needed_points(x, y, tolerance, limit=limit, between=pieces)
    return following(lambda at: pieces(at, x[kept], y[kept]), x[kept])


def _pchip(at: Floats, x: Floats, y: Floats) -> Floats:
    return np.full(len(at), y[0]) if len(x) == 1 else np.asarray(PchipInterpolator(x, y)(np.clip(at, x[0], x[-1])))
