"""What the usable SOC needs to know of one cell, its device and its charger. docs/methods/usable-soc.md explains it."""

import math
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.settings import Options
from bmsgen.gauge.tuning import GRID, Tuning, in_16_bits, unit_shift
from bmsgen.model.cell import MAX_LEAD, CellModel, temperature_range, usual_temperature_C
from bmsgen.simulation.open_loop import settled_drop_V

PULSE_C_RATE = 2.0
ROW_DDEGC = 128
REST_S = 600.0
MIN_SAG_SHIFT = 7

_PULSE_S = 30.0
_TAPER_S = 1800.0  # For how long the current of a charger is near its last.
_FASTEST_TAPER_S = 120.0
_GLIDE_PER_S = 0.002
_MAX_SAG = 4  # Of the full voltage. A deeper one would cost the table's other points their precision.
_MAX_SAG_V = 0xFFFF * 2**11 * 1e-6
_MAX_ROWS = 12


@dataclass(frozen=True, kw_only=True)
class UsableTuning:
    first_ddegC: int
    """Of the tables' first row. Each later one is ROW_DDEGC warmer."""
    sag_V: tuple[tuple[float, ...], ...]
    """By row and by SOC of the grid: how far under the OCV a pulse ends."""
    full_soc: tuple[float, ...]
    """By row: where the charger stops."""
    full_sigma: float = 0.01
    glide: float
    """The fastest change in a period."""
    rest_blocks: int
    """After so long at rest the usable SOC may rise."""
    taper_V: float
    """From here up the charger is taken to hold its voltage. 0 if that voltage is not known."""
    taper_soc_per_A: float
    """The least charge that each ampere over the charger's last current has still to bring."""


def tune_usable(cell: CellModel, options: Options, tuning: Tuning) -> UsableTuning:
    low_C, high_C = temperature_range(cell) or [usual_temperature_C(cell)] * 2
    first_ddegC = math.floor(10 * max(low_C, tuning.plausible_C[0]))
    rows = min(max(math.ceil((10 * high_C - first_ddegC - 1) / ROW_DDEGC), 0) + 1, _MAX_ROWS)
    rows_C = [(first_ddegC + ROW_DDEGC * row) / 10 for row in range(rows)]
    pulse_A, block_s = (
        -PULSE_C_RATE * cell.capacity_Ah,
        tuning.slices * math.ldexp(options.period_s, tuning.slice_shift),
    )
    sags_V = [_voltage_V(cell, GRID, at_C, 0, 0) - _voltage_V(cell, GRID, at_C, pulse_A, _PULSE_S) for at_C in rows_C]
    all_V = np.concatenate(sags_V) - options.series_resistance_ohm * pulse_A
    all_V = np.minimum(all_V, min(_MAX_SAG * float(cell.ocv_V(1)), _MAX_SAG_V))
    table_V = in_16_bits(np.maximum(all_V, 1e-6 * 2 ** unit_shift(all_V, MIN_SAG_SHIFT)), MIN_SAG_SHIFT)
    return UsableTuning(
        first_ddegC=first_ddegC,
        sag_V=tuple(table_V[row * len(GRID) : (row + 1) * len(GRID)] for row in range(rows)),
        full_soc=tuple(_full_soc(cell, options, at_C) for at_C in rows_C),
        glide=min(_GLIDE_PER_S * options.period_s, 1),
        rest_blocks=math.ceil(REST_S / block_s),
        taper_V=round(options.charge_voltage_V - tuning.motion_V, 6) if options.charge_voltage_V else 0,
        taper_soc_per_A=_FASTEST_TAPER_S / (3600 * cell.capacity_Ah),
    )


def _full_soc(cell: CellModel, options: Options, at_C: float) -> float:
    """Where the last current brings the cell to the charger's voltage, or 1."""
    if not (options.charge_voltage_V and options.termination_current_A):
        return 1.0
    soc = np.linspace(0, 1, 1025)
    voltage_V = _voltage_V(cell, soc, at_C, options.termination_current_A, _TAPER_S)
    voltage_V += options.series_resistance_ohm * options.termination_current_A
    voltage_V += cell.hysteresis.magnitude_V(soc, at_C) if cell.hysteresis else 0
    return round(float(np.interp(options.charge_voltage_V, np.maximum.accumulate(voltage_V), soc)), 6)


def _voltage_V(cell: CellModel, soc: Floats, at_C: float, current_A: float, duration_s: float) -> Floats:
    """At the end of a pulse from rest which ends at that SOC. Without hysteresis."""
    surface, rate_per_s = soc.copy(), current_A / (3600 * cell.capacity_Ah)
    for lag in cell.surface_lags:
        lead = np.clip(lag.lead_s(soc, at_C) * rate_per_s, -MAX_LEAD, MAX_LEAD)
        surface -= lead * np.expm1(-duration_s / lag.tau_s(soc, at_C))
    voltage_V = cell.ocv_V(surface) + cell.r0_ohm(surface, at_C) * current_A
    for branch in cell.branches:
        settled_V = settled_drop_V(branch, surface, at_C, np.full(len(soc), current_A))
        voltage_V -= settled_V * np.expm1(-duration_s / branch.tau_s(surface, at_C))
    return np.asarray(voltage_V + (cell.ocv_shift_V(surface, at_C) if cell.ocv_shift_V else 0))
