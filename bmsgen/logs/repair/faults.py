"""Values that are missing, or that no cell can have given."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask, typical
from bmsgen.errors import InputError
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.columns.units import MAX_VOLTAGE_V
from bmsgen.logs.notes import Notes, in_all
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.scans import extremes, steps_outside
from bmsgen.logs.sign import SPIKE_RATIO, robust_peak_A

_MAX_CURRENT_A = 1e5
_MAX_CELL_V = 6.0
_SPIKE_V = 0.5
_SHORT_HOLE_S, _SHORT_HOLE_ROWS = 5.0, 2


def without_implausible_values(samples: Samples, rows: Rows, notes: Notes) -> Samples:
    """Replace currents and voltages that the cell cannot have given with NaN."""
    current_A, voltage_V = samples.current_A, samples.voltage_V

    def blanked(values: Floats, implausible: Ints, what: str, unit: str, remedy: str) -> Floats:
        if not implausible.size:
            return values
        found = f"the {what} is {values[implausible[0]]:g} {unit} at {rows.where(samples.rows_of(implausible[0]))}"
        if 2 * implausible.size > len(values):
            raise InputError(f"{found}, which a cell cannot give{in_all(implausible.size)}. {remedy}")
        notes.repairs.append(
            f"{found}, which this cell cannot give, so it counts as missing{in_all(implausible.size)}. {remedy}"
        )
        values = values.copy()
        values[implausible] = np.nan
        return values

    peak_A = extremes(current_A).peak
    implausible = np.flatnonzero(np.abs(current_A) > _MAX_CURRENT_A) if peak_A > _MAX_CURRENT_A else np.empty(0, int)
    if voltage_V is not None and not implausible.size:
        implausible = _current_spikes(current_A, voltage_V, peak_A)
    current_A = blanked(current_A, implausible, "current", "A", "Check its unit and its sensor.")
    if voltage_V is not None:
        middle_V = typical(voltage_V)
        # A half cell works near zero, and may dip under it.
        low_V, high_V = 0.0 if middle_V > 1 else -_MAX_CELL_V, min(max(2 * middle_V, _MAX_CELL_V), 2 * MAX_VOLTAGE_V)
        implausible = _voltage_spikes(current_A, voltage_V, peak_A)
        if extremes(voltage_V).low <= low_V or extremes(voltage_V).high > high_V:
            implausible = np.union1d(implausible, np.flatnonzero((voltage_V <= low_V) | (voltage_V > high_V)))
        voltage_V = blanked(voltage_V, implausible, "voltage", "V", "Check the sense wires.")
    return replace(samples, current_A=current_A, voltage_V=voltage_V)


def _current_spikes(current_A: Floats, voltage_V: Floats, peak_A: float) -> Ints:
    """Single samples of current far above all others, to which the voltage does not respond."""
    if not (usual_A := robust_peak_A(current_A)) < peak_A:
        return np.empty(0, int)
    is_high = np.abs(current_A) > SPIKE_RATIO * usual_A
    lone = np.flatnonzero(is_high[1:-1] & ~is_high[:-2] & ~is_high[2:]) + 1
    moved_V = np.fmax(np.abs(voltage_V[lone] - voltage_V[lone - 1]), np.abs(voltage_V[lone + 1] - voltage_V[lone]))
    has_no_response: Mask = moved_V <= np.fmax.reduce(
        np.delete(np.abs(np.diff(voltage_V)), np.append(lone, lone - 1)), initial=0
    )
    return lone[has_no_response]


def _voltage_spikes(current_A: Floats, voltage_V: Floats, peak_A: float) -> Ints:
    """Single samples at which the voltage jumps and returns, while the current is steady."""
    k = steps_outside(voltage_V, -_SPIKE_V, _SPIKE_V)
    k = k[k < len(voltage_V) - 1]
    returns = np.abs(voltage_V[k + 1] - voltage_V[k - 1]) < 0.2 * np.abs(voltage_V[k] - voltage_V[k - 1])
    change_A = np.maximum(np.abs(current_A[k] - current_A[k - 1]), np.abs(current_A[k + 1] - current_A[k]))
    return np.asarray(k[returns & (change_A <= 0.02 * peak_A)])


def has_missing(values: Floats | None) -> bool:
    return values is not None and extremes(values).has_missing


def filled(time_s: Floats, values: Floats, *, only_short: bool) -> tuple[Floats, Mask]:
    """The values with their NaNs interpolated, and a mask of those that were."""
    missing = np.isnan(values)
    if not (known := np.flatnonzero(~missing)).size:
        return values, ~missing
    if only_short:
        holes = np.flatnonzero(missing)
        after = np.searchsorted(known, holes)
        first, last = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
        is_short = (last - first <= _SHORT_HOLE_ROWS + 1) | (time_s[last] - time_s[first] <= _SHORT_HOLE_S)
        missing[holes] = is_short & (first < last)
    return np.where(missing, np.interp(time_s, time_s[known], values[known]), values), missing
