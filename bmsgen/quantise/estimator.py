"""The estimator's settings in integers."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.gauge.settings import SIGMA_UNKNOWN, Options, Tuning, correction_bits, max_offset_A, offset_memory_bits
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.quantise.integers import INT32_MAX, ONE_Q30, Gain, Rough, Scaled, binary_point, nearest
from bmsgen.quantise.model import FixedModel
from bmsgen.simulation.coverage import accepted_ranges

_MAX_DRIFT = 0.125
_MAX_OFFSET_POINT = 30
_MAX_VARIANCE_POINT = 60


@dataclass(frozen=True, kw_only=True)
class FixedTuning:
    """The fields of bmsgen_tuning_t."""

    variance_point: int
    walk: tuple[int, int, int]
    blind_drift: int
    offset_wander: int
    cross_shift: int
    offset_point: int
    max_offset: int
    cross_to_variance: Gain
    cross_to_offset: Rough
    cross_squared: Rough
    resistance_error: int
    rough_correlation: Rough
    max_share: int
    correction_point: int
    voltage_uV: tuple[int, int]
    temperature_ddegC: tuple[int, int]
    motion_uV: int
    gate_uV: int
    creep_uV: int
    quiet_uA: int
    soc: tuple[int, int]
    fitted_soc: tuple[int, int]
    fitted_current_uA: tuple[int, int]
    fitted_temperature_ddegC: tuple[int, int]
    usual_temperature_ddegC: int
    start_error_uV: int
    unknown_sigma: int
    display_creep: int
    leak: Scaled


def quantise_tuning(cell: CellModel, tuning: Tuning, model: FixedModel, options: Options) -> FixedTuning:
    if tuning.drift_per_A * options.max_current_A >= _MAX_DRIFT:
        raise InputError(
            "the current sensor's error would move the SOC by over an eighth in one period. "
            "Lower --current-gain-error-pct, --max-current or --period."
        )
    fitted = accepted_ranges(cell)
    counts_per_A, soc_per_A = 1e6 * model.current_scale, options.period_s / (3600 * cell.capacity_Ah)
    max_offset = max_offset_A(tuning, options) * counts_per_A
    offset_point = min(binary_point(2 * max_offset), _MAX_OFFSET_POINT)
    cross_shift = offset_memory_bits(tuning, soc_per_A, options.period_s)
    # With the offset in standard deviations: the SOC that it moves in a period, and the cross term's last bit.
    step = tuning.offset_A * soc_per_A
    cross_bit = math.ldexp(step, cross_shift - 30)
    # The square of the count's random walk, by powers of the current over 2^31.
    by_load = tuning.drift_per_A * 2**31 / counts_per_A
    walk = tuning.drift**2, 2 * tuning.drift * by_load, by_load**2
    variance_point = min(binary_point(sum(walk) + 2 * step * cross_bit * ONE_Q30), _MAX_VARIANCE_POINT)
    by_offset = Rough.of(math.ldexp(step * cross_bit, variance_point))
    walks = [nearest(math.ldexp(term, variance_point)) for term in walk]
    return FixedTuning(
        variance_point=variance_point,
        walk=(max(walks[0], 1), walks[1], walks[2]),
        blind_drift=nearest(tuning.blind_drift * ONE_Q30),
        offset_wander=max(nearest(tuning.offset_wander * ONE_Q30), 1),
        cross_shift=cross_shift,
        offset_point=offset_point,
        max_offset=nearest(math.ldexp(max_offset, offset_point)),
        cross_to_variance=Gain(by_offset.mantissa, right) if (right := -16 - by_offset.exponent) < 32 else Gain(0, 0),
        cross_to_offset=Rough.of(cross_bit * math.ldexp(tuning.offset_A * counts_per_A, offset_point)),
        cross_squared=Rough.of(cross_bit**2),
        resistance_error=min(nearest(tuning.resistance_error * 2**16), 0xFFFF),
        rough_correlation=Rough.of(tuning.correlation_steps[1]),
        max_share=nearest((1 - tuning.min_variance_share) * ONE_Q30),
        correction_point=correction_bits(options.period_s),
        voltage_uV=_range(tuning.plausible_V, 1e6),
        temperature_ddegC=_range(tuning.plausible_C, 10),
        gate_uV=nearest(1e6 * tuning.gate_V),
        creep_uV=nearest(1e6 * tuning.widening_V),
        quiet_uA=min(nearest(1e6 * tuning.quiet_A), INT32_MAX),
        motion_uV=nearest(1e6 * tuning.motion_V),
        soc=_range(tuning.soc_range, ONE_Q30),
        fitted_soc=_range(fitted["SOC"], ONE_Q30),
        fitted_current_uA=_range(fitted["current"], 1e6),
        fitted_temperature_ddegC=_range(fitted["temperature"], 10),
        usual_temperature_ddegC=nearest(10 * usual_temperature_C(cell)),
        start_error_uV=nearest(1e6 * tuning.start_error_V),
        unknown_sigma=nearest(SIGMA_UNKNOWN * ONE_Q30),
        display_creep=nearest(tuning.display_creep * ONE_Q30),
        leak=Scaled.of(tuning.leak),
    )


def _range(span: tuple[float, float], scale: float) -> tuple[int, int]:
    low, high = (nearest(min(max(end * scale, -INT32_MAX), INT32_MAX)) for end in span)
    return low, high
