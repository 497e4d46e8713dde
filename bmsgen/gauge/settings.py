"""What the user says about the firmware, checked, with defaults filled in from the cell."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError, require_positive
from bmsgen.model.cell import CellModel

COUNT_RANGE = (-0.25, 1.25)
"""How far the firmware counts past empty and full."""
SIGMA_UNKNOWN = 0.3
"""The standard deviation of an SOC that could be anywhere from 0 to 1."""

_PERIOD_RANGE_S = (1e-4, 3600.0)
_CAPACITY_RANGE_AH = (1e-3, 4000.0)
_MAX_CURRENT_A = 2147.0  # In microamperes, the most that 32 bits hold.
_MAX_SOC_PER_STEP = 0.25
_LOWEST_CUT_OFF = 0.5  # Of the empty cell's OCV.
_HIGHEST_CHARGE = 1.25  # Of the full cell's OCV.
_MAX_PARALLEL_CELLS = 1000
_MAX_SERIES_DROP_V = 250.0
_MAX_SERIES_OHM = 1000.0
_SERIES_RESISTANCE = "the series resistance in ohms (--series-resistance)"
_OFFSET_C_RATE = 0.005
_UNKNOWN_RESISTANCE_PCT = 10.0  # For a model that was not fitted here.


@dataclass(frozen=True, kw_only=True)
class Options:
    period_s: float
    max_current_A: float
    error_budget_mV: float
    voltage_error_mV: float
    current_offset_mA: float
    current_gain_error_pct: float
    resistance_error_pct: float
    current_sensor: bool = True
    parallel_cells: int = 1
    """The gauge's cell model is of all of them together."""
    series_resistance_ohm: float = 0.0
    """Between the cells and the voltage sensor. It follows neither their age nor their temperature."""
    empty_voltage_V: float | None = None
    """Where the device shuts down."""
    charge_voltage_V: float | None = None
    termination_current_A: float | None = None
    """The charger holds its voltage until the current has fallen to this. Both or neither, and only with a cut-off."""


def require_timing_and_budget(period_s: float, error_budget_mV: float) -> None:
    _require_within(period_s, *_PERIOD_RANGE_S, "the period in seconds (--period)")
    require_positive(error_budget_mV, "the error budget in mV (--error-budget-mv)")


def require_wiring(parallel_cells: int, series_resistance_ohm: float) -> None:
    if parallel_cells not in range(1, _MAX_PARALLEL_CELLS + 1):
        raise InputError(
            f"there are {parallel_cells!r} cells in parallel (--parallel-cells); give a whole number from 1 to "
            f"{_MAX_PARALLEL_CELLS}."
        )
    _require_within(series_resistance_ohm, 0, _MAX_SERIES_OHM, _SERIES_RESISTANCE)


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
    current_sensor: bool,
    parallel_cells: int,
    series_resistance_ohm: float,
    empty_voltage_V: float | None,
    charge_voltage_V: float | None,
    termination_current_A: float | None,
) -> Options:
    _require_within(cell.capacity_Ah, *_CAPACITY_RANGE_AH, "the model's capacity_Ah")
    one_c_mA = 1e3 * cell.capacity_Ah
    if not current_sensor:
        current_gain_error_pct = 0.0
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
    max_current_A = _max_current_A(cell, period_s, max_current_A)
    # More than this would take the whole voltage at 1C, or could overflow at the largest current.
    most_ohm = _two_digits(min(float(cell.ocv_V(1)) / cell.capacity_Ah, _MAX_SERIES_DROP_V / max_current_A))
    _require_within(series_resistance_ohm, 0, most_ohm, _SERIES_RESISTANCE)
    _require_empty_and_full(cell, max_current_A, empty_voltage_V, charge_voltage_V, termination_current_A)
    return Options(
        period_s=float(period_s),
        max_current_A=max_current_A,
        error_budget_mV=float(error_budget_mV),
        voltage_error_mV=float(voltage_error_mV),
        current_offset_mA=float(current_offset_mA),
        current_gain_error_pct=float(current_gain_error_pct),
        resistance_error_pct=float(resistance_error_pct),
        current_sensor=bool(current_sensor),
        parallel_cells=int(parallel_cells),
        series_resistance_ohm=float(series_resistance_ohm),
        empty_voltage_V=empty_voltage_V and float(empty_voltage_V),
        charge_voltage_V=charge_voltage_V and float(charge_voltage_V),
        termination_current_A=termination_current_A and float(termination_current_A),
    )


def _require_empty_and_full(
    cell: CellModel, max_current_A: float, empty_V: float | None, charge_V: float | None, termination_A: float | None
) -> None:
    if (charge_V is None) != (termination_A is None):
        raise InputError("the end of a charge needs both --charge-voltage and --termination-current. Give the other.")
    if empty_V is None:
        if charge_V is not None:
            raise InputError("a charger's settings need the device's cut-off too. Give --empty-voltage as well.")
        return
    lowest_V, highest_V = map(float, cell.ocv_V([0, 1]))
    low_V, high_V = round(_LOWEST_CUT_OFF * lowest_V, 3), round(highest_V - 1e-3, 3)
    _require_within(empty_V, low_V, high_V, "the cut-off of one cell in V (--empty-voltage)")
    if charge_V is not None and termination_A is not None:
        low_V, high_V = round(max(empty_V, lowest_V) + 1e-3, 3), round(_HIGHEST_CHARGE * highest_V, 3)
        _require_within(charge_V, low_V, high_V, "the charger's voltage for one cell in V (--charge-voltage)")
        most_A = min(cell.capacity_Ah, max_current_A)
        _require_within(termination_A, 1e-6, most_A, "the current in A that ends a charge (--termination-current)")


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
