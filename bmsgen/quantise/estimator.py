"""The estimator's settings in integers."""

from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.quantise.integers import ONE_Q30, ONE_Q60, Gain, Scaled, nearest
from bmsgen.quantise.model import FixedModel
from bmsgen.quantise.tuning import SIGMA_UNKNOWN, Tuning
from bmsgen.simulation.coverage import accepted_ranges

_INT32_MAX = 2**31 - 1
_MAX_DRIFT = 0.25


@dataclass(frozen=True, kw_only=True)
class FixedTuning:
    """The fields of bmsgen_tuning_t."""

    drift: int
    drift_by_load: Gain
    blind_drift: int
    offset_unit: Gain
    offset_drift: int
    offset_wander: int
    resistance_error: int
    min_variance_share: int
    voltage_uV: tuple[int, int]
    temperature_ddegC: tuple[int, int]
    gate_uV: int
    widening_uV: int
    quiet_uA: int
    motion_uV: int
    soc: tuple[int, int]
    fitted_soc: tuple[int, int]
    fitted_current_uA: tuple[int, int]
    fitted_temperature_ddegC: tuple[int, int]
    usual_temperature_ddegC: int
    start_error_uV: int
    unknown_sigma: int
    display_creep: int
    leak: Scaled


def quantise_tuning(cell: CellModel, tuning: Tuning, model: FixedModel, period_s: float) -> FixedTuning:
    if tuning.drift_per_A * 1e-6 * model.max_current_uA >= _MAX_DRIFT:
        raise InputError(
            "the current sensor's error would move the SOC by over a quarter in one period. "
            "Lower --current-gain-error-pct, --max-current or --period."
        )
    fitted = accepted_ranges(cell)
    return FixedTuning(
        drift=max(nearest(tuning.drift * ONE_Q30), 1),
        drift_by_load=Gain.of(tuning.drift_per_A * 1e-6 / model.current_scale * ONE_Q30),
        blind_drift=nearest(tuning.blind_drift * ONE_Q30),
        offset_unit=Gain.of(1e6 * tuning.offset_A * model.current_scale / 2**26),
        offset_drift=nearest(tuning.offset_A * period_s / (3600 * cell.capacity_Ah) * ONE_Q60),
        offset_wander=nearest(tuning.offset_wander * ONE_Q60),
        resistance_error=nearest(tuning.resistance_error * ONE_Q30),
        min_variance_share=nearest(tuning.min_variance_share * ONE_Q30),
        voltage_uV=_range(tuning.plausible_V, 1e6),
        temperature_ddegC=_range(tuning.plausible_C, 10),
        gate_uV=nearest(1e6 * tuning.gate_V),
        widening_uV=nearest(1e6 * tuning.widening_V),
        quiet_uA=min(nearest(1e6 * tuning.quiet_A), _INT32_MAX),
        motion_uV=nearest(1e6 * tuning.motion_V),
        soc=_range(tuning.soc_range, ONE_Q30),
        fitted_soc=_range(fitted["SOC"], ONE_Q30),
        fitted_current_uA=_range(fitted["current"], 1e6),
        fitted_temperature_ddegC=_range(fitted["temperature"], 10),
        usual_temperature_ddegC=nearest(10 * usual_temperature_C(cell)),
        start_error_uV=nearest(1e6 * tuning.start_error_V),
        unknown_sigma=nearest(SIGMA_UNKNOWN * ONE_Q30),
        display_creep=nearest(tuning.display_creep * ONE_Q60),
        leak=Scaled.of(tuning.leak),
    )


def _range(span: tuple[float, float], scale: float) -> tuple[int, int]:
    low, high = (nearest(min(max(end * scale, -_INT32_MAX), _INT32_MAX)) for end in span)
    return low, high
