"""How large the held-out error is at each SOC, and how long it lasts."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.noise import FLOOR_V
from bmsgen.identify.common.ocv_curve import THIRDS, knots_over
from bmsgen.identify.common.problem import UnseenError
from bmsgen.model.cell import CellModel, Residual
from bmsgen.model.spline import Spline, design_matrix, greville

_SEGMENTS = 10
_EXTRAPOLATION_ERROR = 0.25  # Of the change in OCV past the end of the data.


def describe_residual(
    cell: CellModel, surface_soc: Floats, step_s: Floats, voltage_V: Floats, error_V: Floats
) -> Residual:
    # Sharing the resistances' knots lets one small table hold both.
    knots = np.array(cell.r0_ohm.knots or knots_over(surface_soc, _SEGMENTS))
    basis = design_matrix(knots, surface_soc)
    # Each control point is an RMS weighted by its B-spline, plus one sample's worth of the overall level.
    weight = basis.T @ np.ones_like(error_V) + 1
    points_V = np.sqrt((basis.T @ error_V**2 + np.mean(error_V**2)) / weight + FLOOR_V**2)
    sigma_V = _widen_outside(Spline(knots, points_V), cell.ocv_V)
    drop_V = voltage_V - cell.ocv_V(surface_soc)
    return Residual(
        sigma_V=sigma_V,
        correlation_time_s=_correlation_time_s(error_V / sigma_V(surface_soc), step_s),
        resistance_error=min(float(np.abs(error_V).mean() / np.abs(drop_V).mean()), 1.0),
    )


def widened(residual: Residual, unseen: UnseenError) -> Residual:
    knots = residual.sigma_V.knots
    more_V = np.interp(greville(knots), unseen.soc, unseen.sigma_V)
    return replace(
        residual,
        sigma_V=Spline(knots, np.hypot(residual.sigma_V.control_points, more_V)),
        resistance_error=min(float(np.hypot(residual.resistance_error, unseen.resistance_error)), 1.0),
    )


def widened_for_drift(residual: Residual, ocv_V: Spline, per_cycle: float) -> Residual:
    """A drift was taken out as an offset, but may have been a gain. That leaves the SOC in doubt, most at empty.

    On average the doubt is one cycle's drift, at the OCV's mean slope. The knee's slope would blind the gauge there.
    """
    mean_V = per_cycle * float(ocv_V(1) - ocv_V(0))
    doubt = UnseenError(soc=np.array([0.0, 1.0]), sigma_V=np.array([2 * mean_V, 0]), resistance_error=per_cycle)
    return widened(residual, doubt)


def _widen_outside(sigma_V: Spline, ocv_V: Spline) -> Spline:
    """Grow linearly past the data, where the model is only a guess."""
    knots, points = list(sigma_V.knots), list(sigma_V.control_points)
    if (end := ocv_V.knots[0]) < knots[0]:
        growth_V = _EXTRAPOLATION_ERROR * float(ocv_V(knots[0]) - ocv_V(end))
        knots, points = [end, knots[0], knots[0], *knots], [*(points[0] + growth_V * THIRDS[::-1]), *points]
    if (end := ocv_V.knots[-1]) > knots[-1]:
        growth_V = _EXTRAPOLATION_ERROR * float(ocv_V(end) - ocv_V(knots[-1]))
        knots, points = [*knots, knots[-1], knots[-1], end], [*points, *(points[-1] + growth_V * THIRDS)]
    return Spline(knots, points)


def _correlation_time_s(error: Floats, step_s: Floats) -> float:
    """The autocorrelation, integrated up to its first zero."""
    spectrum = np.fft.rfft(error, 2 ** int(np.ceil(np.log2(2 * len(error)))))
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(error)]
    positive = np.logical_and.accumulate(autocovariance > 0)
    lags = autocovariance[positive].sum() / autocovariance[0] - 0.5 if positive[0] else 0.5
    return float(lags * np.median(step_s[step_s > 0]))
