"""The estimator's noise settings, from the fit's residuals and the sensors. docs/estimator.md derives them."""

import math
from dataclasses import dataclass

from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline
from bmsgen.quantise.options import Options

COUNT_RANGE = (-0.25, 1.25)
"""How far the firmware counts past empty and full."""
SIGMA_UNKNOWN = 0.3
"""The standard deviation of an SOC that could be anywhere from 0 to 1."""

_UNKNOWN_RESIDUAL_V = 0.01  # For a model that was not fitted here.
_MIN_CORRELATION_S = 300.0  # A fit absorbs its slowest errors into the OCV; another log brings them back.
_DRIFT_HORIZON_S = 3600.0  # The random walk matches a constant current error over this time.
_SETTLING_S = 10.0
_START_ERROR_V = 0.03


@dataclass(frozen=True, kw_only=True)
class Tuning:
    error_V: Spline
    """The lasting error of a voltage reading, model and sensor together, by surface SOC."""
    resistance_error: float
    correlation_steps: float
    drift: float
    """The standard deviation that each step adds to the counted SOC, at no current."""
    drift_per_A: float
    min_variance_share: float
    start_error_V: float
    soc_range: tuple[float, float]
    max_voltage_V: float


def tune(cell: CellModel, options: Options) -> Tuning:
    residual_V = cell.residual.sigma_V if cell.residual else Spline.constant(_UNKNOWN_RESIDUAL_V)
    # The floor is a few steps of the interface's microvolts.
    sensor_V = max(1e-3 * options.voltage_error_mV, 2e-5)
    correlation_s = max(cell.residual.correlation_time_s if cell.residual else 0, _MIN_CORRELATION_S)
    soc_per_A = math.sqrt(options.period_s * _DRIFT_HORIZON_S) / (3600 * cell.capacity_Ah)
    low, high = min(cell.ocv_V.knots[0], 0), max(cell.ocv_V.knots[-1], 1)
    return Tuning(
        error_V=Spline(residual_V.knots, (math.hypot(point, sensor_V) for point in residual_V.control_points)),
        resistance_error=options.resistance_error_pct / 100,
        correlation_steps=max(2 * correlation_s / options.period_s, 1),
        drift=max(1e-3 * options.current_offset_mA, 1e-5 * cell.capacity_Ah) * soc_per_A,
        drift_per_A=options.current_gain_error_pct / 100 * soc_per_A,
        min_variance_share=max(math.exp(-options.period_s / _SETTLING_S), 0.5),
        start_error_V=math.hypot(_START_ERROR_V, sensor_V),
        soc_range=(max(low, COUNT_RANGE[0]), min(high, COUNT_RANGE[1])),
        max_voltage_V=round(2 * cell.ocv_V.control_points[-1], 1),
    )
