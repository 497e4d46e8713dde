"""The estimator's settings in integers."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.gauge.settings import SIGMA_UNKNOWN, Options, Tuning, correction_bits, max_offset_A, offset_memory_bits
from bmsgen.gauge.state import Formats
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.quantise.integers import INT32_MAX, ONE_Q30, Float16, Float31, Gain, max_frac_bits, nearest
from bmsgen.quantise.model import FixedModel
from bmsgen.simulation.coverage import accepted_ranges

_MAX_DRIFT = 0.125
_MAX_OFFSET_FRAC_BITS = 30
_MAX_VARIANCE_FRAC_BITS = 60


@dataclass(frozen=True, kw_only=True)
class FixedTuning:
    """The fields of bmsgen_tuning_t."""

    variance_frac_bits: int
    walk: tuple[int, int, int]
    blind_drift: int
    offset_wander: int
    covariance_shift: int
    offset_frac_bits: int
    max_offset: int
    covariance_to_variance: Gain
    covariance_to_offset: Float16
    covariance_squared: Float16
    resistance_error: int
    correlation_float16: Float16
    max_reduction: int
    correction_frac_bits: int
    voltage_uV: tuple[int, int]
    temperature_ddegC: tuple[int, int]
    motion_uV: int
    gate_uV: int
    gate_growth_uV: int
    quiet_uA: int
    soc: tuple[int, int]
    fitted_soc: tuple[int, int]
    fitted_current_uA: tuple[int, int]
    fitted_temperature_ddegC: tuple[int, int]
    usual_temperature_ddegC: int
    start_error_uV: int
    unknown_sigma: int
    display_slew: int
    leak: Float31


def quantise_tuning(cell: CellModel, tuning: Tuning, model: FixedModel, options: Options) -> FixedTuning:
    if tuning.drift_per_A * options.max_current_A >= _MAX_DRIFT:
        raise InputError(
            "the current sensor's error would move the SOC by over an eighth in one period. "
            "Lower --current-gain-error-pct, --max-current or --period."
        )
    fitted = accepted_ranges(cell)
    counts_per_A, soc_per_A = 1e6 * model.current_scale, options.period_s / (3600 * cell.capacity_Ah)
    max_offset = max_offset_A(tuning, options) * counts_per_A
    offset_frac_bits = min(max_frac_bits(2 * max_offset), _MAX_OFFSET_FRAC_BITS)
    covariance_shift = offset_memory_bits(tuning, soc_per_A, options.period_s)
    # With the offset in standard deviations: the SOC that it moves in a period, and the cross term's last bit.
    step = tuning.offset_A * soc_per_A
    covariance_bit = math.ldexp(step, covariance_shift - 30)
    # The square of the count's random walk, by powers of the current over 2^31.
    by_load = tuning.drift_per_A * 2**31 / counts_per_A
    walk = tuning.drift**2, 2 * tuning.drift * by_load, by_load**2
    variance_frac_bits = min(max_frac_bits(sum(walk) + 2 * step * covariance_bit * ONE_Q30), _MAX_VARIANCE_FRAC_BITS)
    by_offset = Float16.of(math.ldexp(step * covariance_bit, variance_frac_bits))
    walks = [nearest(math.ldexp(term, variance_frac_bits)) for term in walk]
    return FixedTuning(
        variance_frac_bits=variance_frac_bits,
        walk=(max(walks[0], 1), walks[1], walks[2]),
        blind_drift=nearest(tuning.blind_drift * ONE_Q30),
        offset_wander=max(nearest(tuning.offset_wander * ONE_Q30), 1),
        covariance_shift=covariance_shift,
        offset_frac_bits=offset_frac_bits,
        max_offset=nearest(math.ldexp(max_offset, offset_frac_bits)),
        covariance_to_variance=Gain(by_offset.mantissa, right)
        if (right := -16 - by_offset.exponent) < 32
        else Gain(0, 0),
        covariance_to_offset=Float16.of(covariance_bit * math.ldexp(tuning.offset_A * counts_per_A, offset_frac_bits)),
        covariance_squared=Float16.of(covariance_bit**2),
        resistance_error=min(nearest(tuning.resistance_error * 2**16), 0xFFFF),
        correlation_float16=Float16.of(tuning.correlation_steps[1]),
        max_reduction=nearest((1 - tuning.min_variance_share) * ONE_Q30),
        correction_frac_bits=correction_bits(options.period_s),
        voltage_uV=_range(tuning.plausible_V, 1e6),
        temperature_ddegC=_range(tuning.plausible_C, 10),
        gate_uV=nearest(1e6 * tuning.gate_V),
        gate_growth_uV=nearest(1e6 * tuning.widening_V),
        quiet_uA=min(nearest(1e6 * tuning.quiet_A), INT32_MAX),
        motion_uV=nearest(1e6 * tuning.motion_V),
        soc=_range(tuning.soc_range, ONE_Q30),
        fitted_soc=_range(fitted["SOC"], ONE_Q30),
        fitted_current_uA=_range(fitted["current"], 1e6),
        fitted_temperature_ddegC=_range(fitted["temperature"], 10),
        usual_temperature_ddegC=nearest(10 * usual_temperature_C(cell)),
        start_error_uV=nearest(1e6 * tuning.start_error_V),
        unknown_sigma=nearest(SIGMA_UNKNOWN * ONE_Q30),
        display_slew=nearest(tuning.display_creep * ONE_Q30),
        leak=Float31.of(tuning.leak),
    )


def state_formats(model: FixedModel, fixed: FixedTuning, tuning: Tuning, cell: CellModel, period_s: float) -> Formats:
    soc_per_A = period_s / (3600 * cell.capacity_Ah)
    return Formats(
        lags=tuple(math.ldexp(1, -29 - lag.pole.frac_bits) for lag in model.lags),
        branches_V=tuple(math.ldexp(1e-6, -branch.pole.frac_bits) for branch in model.branches),
        fractions=model.fractions,
        variance=math.ldexp(1, -fixed.variance_frac_bits),
        covariance_A=math.ldexp(soc_per_A * tuning.offset_A**2, fixed.covariance_shift - 30),
        offset_variance_A2=tuning.offset_A**2 / ONE_Q30,
        offset_A=math.ldexp(1e-6 / model.current_scale, -fixed.offset_frac_bits),
    )


def _range(span: tuple[float, float], scale: float) -> tuple[int, int]:
    low, high = (nearest(min(max(end * scale, -INT32_MAX), INT32_MAX)) for end in span)
    return low, high
