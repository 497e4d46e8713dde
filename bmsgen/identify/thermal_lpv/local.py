"""The local stage: an ARX fit at each constant temperature and a gentle current, and laws through the results."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError
from bmsgen.identify.common.temperature import MIN_SPAN_K
from bmsgen.identify.thermal_lpv.laws import Laws, blend
from bmsgen.identify.thermal_lpv.overpotential import Overpotential

A_RANGE = (0.01, 0.9999)
_GENTLE_C_RATE = 2.0
_CONSTANT_K = 2.5
_MIN_SAMPLES = 100
_STEP_TOLERANCE = 0.1
_BETAS_PER_K = np.linspace(-0.15, -0.005, 59)
_USUAL_BETA_PER_K = -0.04
_FLOOR = 0.05  # A law's ends are at least this fraction of the least local estimate.


@dataclass(frozen=True)
class Point:
    """A local estimate, for one period."""

    temperature_C: float
    a: float
    d_ohm: float
    b_ohm: float


def local_groups(data: Overpotential) -> tuple[list[Mask], bool]:
    """The samples of each local fit, and whether they are whole logs at constant temperatures, as they should be.

    Without two such logs, the gentle samples of all logs are grouped by temperature.
    """
    limit_A = max(
        _GENTLE_C_RATE * data.problem.capacity_Ah * 1.05,
        np.median(np.abs(data.current_A[data.used & (data.current_A != 0)])),
    )
    gentle = np.abs(data.current_A) <= limit_A
    usable = data.used & gentle & np.roll(gentle, 1)
    usable[data.starts] = False
    logs = [data.used & (data.log_index == k) for k in np.unique(data.log_index[data.used])]
    constant = [log & usable for log in logs if np.ptp(data.temperature_C[log]) <= _CONSTANT_K and gentle[log].all()]
    if _span_K([point for group in constant if (point := arx(data, group))]) >= MIN_SPAN_K:
        return constant, True
    band = np.floor((data.temperature_C - data.span_C[0]) / _CONSTANT_K)
    return [usable & (band == k) for k in np.unique(band[usable])], False


def arx(data: Overpotential, group: Mask) -> Point | None:
    """Least squares on y[k] = a y[k-1] + b0 i[k] + b1 i[k-1]; None if that gives no physical circuit.

    A sample's current flows during the step that ends at it, so b0 = D + B and b1 = -a D.
    """
    loaded = group & (data.current_A != 0) & (data.step_s > 0)
    if loaded.sum() < _MIN_SAMPLES:
        return None
    step_s = float(np.median(data.step_s[loaded]))
    k = np.flatnonzero(group & (np.abs(data.step_s / step_s - 1) < _STEP_TOLERANCE))
    regressors = np.column_stack([data.overpotential_V[k - 1], data.current_A[k], data.current_A[k - 1]])
    (a, b0, b1), _, rank, _ = np.linalg.lstsq(regressors, data.overpotential_V[k], rcond=None)
    if rank < 3 or not (0 < a < 1 and 0 < -b1 / a < b0):
        return None
    a_per_period = float(np.clip(a ** (data.period_s / step_s), *A_RANGE))
    r1_ohm = (b0 + b1 / a) / (1 - a)
    return Point(float(data.temperature_C[k].mean()), a_per_period, -b1 / a, r1_ohm * (1 - a_per_period))


def time_invariant(data: Overpotential, groups: list[Mask], kept: Mask) -> Laws:
    """The local fit nearest to the temperature at which the log with the highest current starts."""
    peak_log = data.log_index[np.argmax(np.abs(data.current_A) * data.used)]
    start_C = data.temperature_C[data.starts[peak_log]]
    point = min(_points(data, groups, kept), key=lambda point: abs(point.temperature_C - start_C))
    return Laws(np.repeat([[point.a], [point.d_ohm], [point.b_ohm]], 2, axis=1))


def temperature_laws(data: Overpotential, groups: list[Mask], kept: Mask) -> Laws:
    points = _points(data, groups, kept)
    if _span_K(points) < MIN_SPAN_K / 2:
        return time_invariant(data, groups, kept)
    at_C, a, d_ohm, b_ohm = np.transpose([[p.temperature_C, p.a, p.d_ohm, p.b_ohm] for p in points])
    a_ends = lsq_linear(blend(at_C, data.span_C, 0).T, a, (max(A_RANGE[0], a.min() ** 4), a.max() ** 0.25)).x
    (beta_d, d_ends), (beta_b, b_ends) = (_exponential(at_C, values, data.span_C) for values in (d_ohm, b_ohm))
    return Laws(np.array([np.minimum(a_ends, A_RANGE[1]), d_ends, b_ends]), beta_b, beta_d)


def _exponential(at_C: Floats, values: Floats, span_C: tuple[float, float]) -> tuple[float, Floats]:
    """Beta by search, and the ends by least squares. Two temperatures cannot tell beta."""
    distinct = 1 + np.count_nonzero(np.diff(np.sort(at_C)) > _CONSTANT_K / 2)
    betas = _BETAS_PER_K if distinct > 2 else np.array([_USUAL_BETA_PER_K])
    fits = [lsq_linear(blend(at_C, span_C, beta).T, values / values.min(), (_FLOOR, np.inf)) for beta in betas]
    best = int(np.argmin([fit.cost for fit in fits]))
    return float(betas[best]), values.min() * fits[best].x


def _points(data: Overpotential, groups: list[Mask], kept: Mask) -> list[Point]:
    points = [point for group in groups if (point := arx(data, group & kept))]
    if not points:
        raise InputError(
            "no stretch at a constant temperature and up to 2C gives a first-order model. Add logs of a scaled-down "
            "drive cycle at several constant temperatures, check any --ocv curve, or use --method auto."
        )
    return points


def _span_K(points: list[Point]) -> float:
    return float(np.ptp([point.temperature_C for point in points])) if points else 0.0
