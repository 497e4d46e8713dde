"""The gauge's settings: the user's options, and the tuning that docs/methods/estimator.md derives from them."""

import math
from dataclasses import dataclass

import numpy as np

from bmsgen.errors import InputError, require_positive
from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline

COUNT_RANGE = (-0.25, 1.25)
"""How far the firmware counts past empty and full."""
SIGMA_UNKNOWN = 0.3
"""The standard deviation of an SOC that could be anywhere from 0 to 1."""

_PERIOD_RANGE_S = (1e-4, 3600.0)
_CAPACITY_RANGE_AH = (1e-3, 4000.0)
_MAX_CURRENT_A = 2147.0  # In microamperes, the most that 32 bits hold.
_MAX_SOC_PER_STEP = 0.25
_OFFSET_C_RATE = 0.005
_UNKNOWN_RESISTANCE_PCT = 10.0  # For a model that was not fitted here.

_UNKNOWN_RESIDUAL_V = 0.01  # For a model that was not fitted here.
_MIN_CORRELATION_S = 300.0  # A fit absorbs its slowest errors into the OCV; another log brings them back.
_FIRST_READING_S = 1.0
_DRIFT_HORIZON_S = 3600.0  # The random walk matches a constant current error over this time.
_STRAY_C_RATE = 1e-3  # Current that no offset explains, such as balancing.
_BLIND_HORIZON_S = 60.0
_OFFSET_WANDER_S = 7 * 86400.0
_OFFSET_MEMORY_S = 86400.0
_MAX_OFFSET_SIGMAS = 8
_PLATEAU_SLOPE = 0.04  # Of the full voltage per unit of SOC, across any tenth: LFP has 0.01, and NMC 0.07.
_LEAK_PER_S = 0.03 / (30 * 86400)
_DISPLAY_CREEP_PER_S = 0.01 / 60
_SETTLING_S = 10.0
_START_ERROR_V = 0.03
_SENSOR_RANGE_C = (-50.0, 125.0)


@dataclass(frozen=True, kw_only=True)
class Options:
    period_s: float
    max_current_A: float
    error_budget_mV: float
    voltage_error_mV: float
    current_offset_mA: float
    current_gain_error_pct: float
    resistance_error_pct: float


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Rates are for one period."""

    error_V: Spline
    """The lasting error of a voltage reading, model and sensor together, by surface SOC."""
    resistance_error: float
    correlation_steps: tuple[int, int]
    """How many samples make one independent reading: at first, and usually."""
    drift: float
    """The standard deviation that each step adds to the counted SOC, at no current."""
    drift_per_A: float
    blind_drift: float
    offset_A: float
    """The standard deviation of the current sensor's offset at the start."""
    offset_wander: float
    """The share of that variance that each step adds."""
    min_variance_share: float
    start_error_V: float
    soc_range: tuple[float, float]
    display_creep: float
    leak: float
    plausible_V: tuple[float, float]
    plausible_C: tuple[float, float]
    gate_V: float
    widening_V: float
    """How far the gate follows each voltage that it refuses."""
    quiet_A: float
    motion_V: float
    secant: bool
    """Whether the filter takes the OCV's slope across its uncertainty, as a cell with a plateau needs."""
    sleep_keeps_soc_range: bool = True


@dataclass(frozen=True, kw_only=True)
class Gauge:
    """The part of the firmware that comes from a cell model."""

    cell: CellModel
    options: Options
    tuning: Tuning
    error_bound_mV: float


def require_timing_and_budget(period_s: float, error_budget_mV: float) -> None:
    _require_within(period_s, *_PERIOD_RANGE_S, "the period in seconds (--period)")
    require_positive(error_budget_mV, "the error budget in mV (--error-budget-mv)")


def resolve_options(
    cell: CellModel,
    *,
    period_s: float,
    max_current_A: float | None,
    error_budget_mV: float,
    voltage_error_mV: float,
    current_offset_mA: float | None,
    current_gain_error_pct: float,
    resistance_error_pct: float | None,
) -> Options:
    _require_within(cell.capacity_Ah, *_CAPACITY_RANGE_AH, "the model's capacity_Ah")
    one_c_mA = 1e3 * cell.capacity_Ah
    if current_offset_mA is None:
        current_offset_mA = _two_digits(one_c_mA * _OFFSET_C_RATE)
    _require_within(voltage_error_mV, 0, 1000, "the voltage error in mV (--voltage-error-mv)")
    _require_within(current_offset_mA, 0, one_c_mA / 10, "the current offset in mA (--current-offset-ma)")
    _require_within(current_gain_error_pct, 0, 20, "the gain error in % (--current-gain-error-pct)")
    if resistance_error_pct is None:
        resistance_error_pct = (
            round(100 * cell.residual.resistance_error, 2) if cell.residual else _UNKNOWN_RESISTANCE_PCT
        )
    _require_within(resistance_error_pct, 0, 100, "the resistance error in % (--resistance-error-pct)")
    return Options(
        period_s=float(period_s),
        max_current_A=_max_current_A(cell, period_s, max_current_A),
        error_budget_mV=float(error_budget_mV),
        voltage_error_mV=float(voltage_error_mV),
        current_offset_mA=float(current_offset_mA),
        current_gain_error_pct=float(current_gain_error_pct),
        resistance_error_pct=float(resistance_error_pct),
    )


def _max_current_A(cell: CellModel, period_s: float, asked_A: float | None) -> float:
    ceiling_A = _MAX_SOC_PER_STEP * 3600 * cell.capacity_Ah / period_s
    if asked_A is None:
        # Charge past the clamp is lost, so leave ample room above the data.
        peak_A = max(map(abs, cell.coverage.current_A)) if cell.coverage else 0.0
        return _two_digits(min(max(3 * peak_A, 5 * cell.capacity_Ah), ceiling_A, _MAX_CURRENT_A))
    _require_within(asked_A, 1e-4, _MAX_CURRENT_A, "the largest current in A (--max-current)")
    if asked_A > ceiling_A:
        raise InputError(
            f"{asked_A:g} A would move over a quarter of {cell.capacity_Ah:g} Ah in one period of {period_s:g} s, "
            f"which could overflow the count. Lower --max-current to {_two_digits(ceiling_A):g}, or shorten --period."
        )
    return round(float(asked_A), 6)


def _two_digits(value: float) -> float:
    """Rounded down to two significant digits."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.floor(value / 10.0**exponent + 1e-9)}e{exponent}")


def _require_within(value: float, low: float, high: float, what: str) -> None:
    if not low <= value <= high:
        raise InputError(f"{what} is {value:g}; give a value from {low:g} to {high:g}.")


def correction_bits(period_s: float) -> int:
    """One voltage moves the SOC by at most 2^-this: all the way in about a second."""
    return max(math.floor(-math.log2(period_s)), 0)


def max_offset_A(tuning: Tuning, options: Options) -> float:
    return min(_MAX_OFFSET_SIGMAS * tuning.offset_A, options.max_current_A / 4)


def offset_memory_bits(tuning: Tuning, soc_per_A: float, period_s: float) -> int:
    """The covariance of SOC and offset stops growing at 2^this periods' worth: about a day, or a quarter of the SOC."""
    periods = min(2 * _OFFSET_MEMORY_S / period_s, 0.25 / (tuning.offset_A * soc_per_A), 2**20)
    return math.floor(math.log2(periods))


def tune(cell: CellModel, options: Options) -> Tuning:
    residual_V = cell.residual.sigma_V if cell.residual else Spline.constant(_UNKNOWN_RESIDUAL_V)
    # The floor is a few steps of the interface's microvolts.
    sensor_V = max(1e-3 * options.voltage_error_mV, 2e-5)
    correlation_s = max(cell.residual.correlation_time_s if cell.residual else 0, _MIN_CORRELATION_S)
    period_s, empty_V, full_V = options.period_s, float(cell.ocv_V(0)), float(cell.ocv_V(1))
    soc_per_A = math.sqrt(period_s * _DRIFT_HORIZON_S) / (3600 * cell.capacity_Ah)
    low, high = min(cell.ocv_V.knots[0], 0), max(cell.ocv_V.knots[-1], 1)
    hysteresis_V = float(cell.hysteresis.magnitude_V(0.5)) if cell.hysteresis else 0.0
    soc = np.linspace(0, 0.9, 91)
    least_slope_V = np.min(cell.ocv_V(soc + 0.1) - cell.ocv_V(soc)) / 0.1
    return Tuning(
        error_V=Spline(residual_V.knots, (math.hypot(point, sensor_V) for point in residual_V.control_points)),
        resistance_error=round(options.resistance_error_pct / 100 * 2**16) / 2**16,  # The C keeps it in Q16.
        correlation_steps=(math.ceil(_FIRST_READING_S / period_s), min(math.ceil(2 * correlation_s / period_s), 2**30)),
        drift=_STRAY_C_RATE * cell.capacity_Ah * soc_per_A,
        drift_per_A=options.current_gain_error_pct / 100 * soc_per_A,
        blind_drift=math.sqrt(period_s * _BLIND_HORIZON_S) / 3600,
        offset_A=max(1e-3 * options.current_offset_mA, 1e-6 * cell.capacity_Ah),
        offset_wander=period_s / _OFFSET_WANDER_S,
        min_variance_share=max(math.exp(-period_s / _SETTLING_S), 0.5),
        start_error_V=math.hypot(_START_ERROR_V, sensor_V) + hysteresis_V,
        soc_range=(max(low, COUNT_RANGE[0]), min(high, COUNT_RANGE[1])),
        display_creep=_DISPLAY_CREEP_PER_S * period_s,
        leak=_LEAK_PER_S * period_s,
        plausible_V=(round(0.4 * empty_V, 3), round(1.15 * full_V, 3)),
        plausible_C=_SENSOR_RANGE_C,
        gate_V=round(0.025 * full_V + 5 * sensor_V, 6),
        widening_V=max(round(0.0025 * full_V * period_s / 60, 6), 1e-6),
        quiet_A=round(max(cell.capacity_Ah / 20, 8e-3 * options.current_offset_mA), 6),
        motion_V=round(0.005 * full_V, 6),
        secant=bool(least_slope_V < _PLATEAU_SLOPE * full_V),
    )
