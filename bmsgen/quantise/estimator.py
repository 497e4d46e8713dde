"""The estimator's settings in integers."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.model.cell import CellModel
from bmsgen.quantise.integers import ONE_Q30, Gain, binary_point, nearest
from bmsgen.quantise.model import FixedModel
from bmsgen.quantise.tuning import Tuning
from bmsgen.simulation.coverage import accepted_ranges

_INT32_MAX = 2**31 - 1
_MAX_DRIFT = 0.25


@dataclass(frozen=True, kw_only=True)
class FixedTuning:
    """The fields of bmsgen_tuning_t."""

    max_voltage_uV: int
    soc: tuple[int, int]
    fitted_soc: tuple[int, int]
    fitted_current_uA: tuple[int, int]
    fitted_temperature_ddegC: tuple[int, int]
    drift: int
    drift_by_load: Gain
    resistance_error: int
    correlation_mantissa: int
    correlation_exponent: int
    min_variance_share: int
    start_error_uV: int


def quantise_tuning(cell: CellModel, tuning: Tuning, model: FixedModel) -> FixedTuning:
    if max(tuning.drift, tuning.drift_per_A * 1e-6 * model.max_current_uA) >= _MAX_DRIFT:
        raise InputError(
            "the current sensor's error would move the SOC by over a quarter in one period. "
            "Lower --current-gain-error-pct, --max-current or --period."
        )
    fitted = accepted_ranges(cell)
    point = binary_point(tuning.correlation_steps) + 1
    return FixedTuning(
        max_voltage_uV=nearest(1e6 * tuning.max_voltage_V),
        soc=_range(tuning.soc_range, ONE_Q30),
        fitted_soc=_range(fitted["SOC"], ONE_Q30),
        fitted_current_uA=_range(fitted["current"], 1e6),
        fitted_temperature_ddegC=_range(fitted["temperature"], 10),
        drift=max(nearest(tuning.drift * ONE_Q30), 1),
        drift_by_load=Gain.of(tuning.drift_per_A * 1e-6 / model.current_scale * ONE_Q30),
        resistance_error=nearest(tuning.resistance_error * ONE_Q30),
        correlation_mantissa=nearest(math.ldexp(tuning.correlation_steps, point)),
        correlation_exponent=-point,
        min_variance_share=nearest(tuning.min_variance_share * ONE_Q30),
        start_error_uV=nearest(1e6 * tuning.start_error_V),
    )


def _range(span: tuple[float, float], scale: float) -> tuple[int, int]:
    low, high = (nearest(min(max(end * scale, -_INT32_MAX), _INT32_MAX)) for end in span)
    return low, high
