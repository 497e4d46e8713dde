"""OCV splines: where their knots go, how a measured curve becomes one, and how they continue past the data."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator, make_lsq_spline
from scipy.optimize import nnls

from bmsgen.arrays import Floats
from bmsgen.identify.common.temperature import kelvin_from
from bmsgen.logs.log import Log
from bmsgen.logs.ocv import OcvCurve
from bmsgen.model.cell import keeps_ocv_rising
from bmsgen.model.spline import DEGREE, Spline, design_matrix, knot_vector

_MARGIN_SOC = 0.05  # A surface SOC, or a capacity a little off, takes the model this far past 0 and 1.
_MAX_EXTENSION = 0.15  # Of the voltage at the end of the data.
_FULL_SOC = 0.99
# Slopes as fractions of the voltage, per unit of SOC. A layered oxide has about 0.25 at full.
_FLAT_SLOPE = 0.1
_FULL_SLOPE = 1.0
_MEASURED_TOLERANCE_V = 3e-4
_MEASURED_MAX_SEGMENTS = 32
_SHIFT_SEGMENTS = (8, 4, 2, 1)
THIRDS = np.array([1, 2, 3]) / 3
"""A straight segment's control points after the first, as fractions of its rise."""


def graded_knots(soc_min: float, soc_max: float, segments: int) -> Floats:
    """Knots from 0 to 1 across a range of SOC, crowded toward its low end if that is near empty."""
    position = np.linspace(0, 1, 1001)
    count = grading(position * (soc_max - soc_min), soc_min)
    return np.asarray(np.interp(np.linspace(count[0], count[-1], segments + 1), count, position))


def knots_over(soc: Floats, segments: int) -> Floats:
    """Graded knots from the lowest of these SOCs to the highest."""
    return np.asarray(soc.min() + np.ptp(soc) * graded_knots(soc.min(), soc.max(), segments))


def grading(above_min: Floats, soc_min: float) -> Floats:
    """A stretched SOC, in which graded knots are evenly spaced: the integral of the density x^-0.75 + 1."""
    from_empty = 0.02 + max(soc_min - 0.05, 0) + above_min
    return np.asarray(4 * from_empty**0.25 + from_empty)


def fit_measured_ocv(curve: OcvCurve) -> Spline:
    """A rising spline through the points, splitting the worst segment until it is close enough."""
    soc = np.union1d(curve.soc, np.linspace(curve.soc[0], curve.soc[-1], 1001))
    ocv_V = PchipInterpolator(curve.soc, curve.ocv_V)(soc)
    knots = np.linspace(soc[0], soc[-1], 5)
    while True:
        spline = rising_least_squares(soc, ocv_V, knots)
        error_V = spline(soc) - ocv_V
        if np.abs(error_V).max() < _MEASURED_TOLERANCE_V or len(knots) > _MEASURED_MAX_SEGMENTS:
            return extend_ocv(spline)
        segment = np.searchsorted(knots[1:-1], soc)
        splittable = np.bincount(segment) >= 4
        worst = np.argmax(np.bincount(segment, error_V**2) * splittable)
        knots = np.insert(knots, worst + 1, knots[worst : worst + 2].mean())


def fit_measured_shift(curve: OcvCurve, ocv_V: Spline, logs: Sequence[Log]) -> Spline | None:
    """The curve's temperature slope, smoothed as far as it takes to keep the OCV rising at the logs' temperatures."""
    columns = [log.temperature_C for log in logs if log.temperature_C is not None]
    if curve.slope_V_per_K is None or not columns:
        return None
    factor = kelvin_from(curve.temperature_C, (min(map(np.min, columns)), max(map(np.max, columns))))
    soc = np.linspace(curve.soc[0], curve.soc[-1], 201)
    slope_V_per_K = np.interp(soc, curve.soc, curve.slope_V_per_K)
    for segments in _SHIFT_SEGMENTS:
        knots = np.linspace(soc[0], soc[-1], segments + 1)
        shift_V = Spline(knots, make_lsq_spline(soc, slope_V_per_K, knot_vector(knots), DEGREE).c, factor)
        if keeps_ocv_rising(ocv_V, shift_V):
            return shift_V
    return Spline((), [slope_V_per_K.mean()], factor)


def rising_least_squares(soc: Floats, ocv_V: Floats, knots: Floats) -> Spline:
    basis = design_matrix(knots, soc)
    accumulate = np.tri(len(knots) + 2)
    q, r = np.linalg.qr(basis @ accumulate)
    rises, _ = nnls(r, q.T @ ocv_V, maxiter=100 * len(r))
    return Spline(knots, np.cumsum(np.maximum(rises, 1e-6)))


def extend_ocv(ocv_V: Spline) -> Spline:
    """Continue the curve to just past empty and full: rising, at first with its own slope, and bounded."""
    knots, points = np.array(ocv_V.knots), np.array(ocv_V.control_points)
    below = _continuation(ocv_V, knots[0], knots[:3][-1], max(knots[0], 0) + _MARGIN_SOC)
    above = _continuation(ocv_V, knots[-1], knots[-3:][0], max(1 - knots[-1], 0) + _MARGIN_SOC)
    if above[1][-1] < _FLAT_SLOPE * points[-1] * above[0][-1]:
        above = _upturn(above[0][-1], above[1][-1], max(_FULL_SOC - knots[-1], 0), _FULL_SLOPE * points[-1])
    return Spline(
        [*(knots[0] - below[0][::-1]), *knots, *(knots[-1] + above[0])],
        [*(points[0] - below[1][::-1]), *points, *(points[-1] + above[1])],
    )


def _upturn(length: float, rise_V: float, flat: float, slope_V: float) -> tuple[Floats, Floats]:
    """A continuation that keeps its gentle rise for the SOC `flat`, and then climbs at `slope_V` per unit of SOC.

    Every OCV climbs at full, or a charge would never end. Logs of a flat one seldom get far enough to show it.
    """
    flat_V = rise_V * flat / length
    steep_V = flat_V + slope_V * (length - flat) * THIRDS
    if flat <= 1e-3:
        return np.array([0, 0, length]), steep_V
    return np.array([0, 0, flat, flat, flat, length]), np.append(flat_V * THIRDS, steep_V)


def _continuation(ocv_V: Spline, end: float, inside: float, length: float) -> tuple[Floats, Floats]:
    """Further knots and control points, as distances from one end. The slope is a secant, as end slopes are noisy."""
    slope_V = float((ocv_V(end) - ocv_V(inside)) / (end - inside))
    limit_V = _MAX_EXTENSION * float(ocv_V(end))
    if slope_V * length <= limit_V:
        return np.array([0, 0, length]), slope_V * length * np.array([1, 2, 3]) / 3
    # Too steep to go straight on: level off, keeping some slope for the estimator to follow back.
    bend = min(limit_V / slope_V, 0.9 * length)
    return np.array([0, 0, bend, length]), np.array([slope_V * bend / 3, 0.8 * limit_V, 0.9 * limit_V, limit_V])
