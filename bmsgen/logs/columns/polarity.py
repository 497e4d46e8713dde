"""A record's current with positive charging, whichever sign the file gave it, or none."""

import numpy as np
import polars as pl

from bmsgen.arrays import Floats
from bmsgen.logs.columns.counter import direction_of, discharging_by_counters
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.columns.units import SAMPLE_ROWS
from bmsgen.logs.formats.vocabulary import DISCHARGING
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes, steps_outside, typical_step
from bmsgen.logs.sign import current_steps, response_sign, robust_peak_A

_BREAK_S = 600.0


def signed_current(
    time_s: Floats, current_A: Floats, voltage_V: Floats | None, rows: Rows, given: str | None, notes: Notes
) -> tuple[Floats, str]:
    """The current with positive charging, and a description of the file's own convention."""
    if given:
        return (current_A if given == "charge" else 0.0 - current_A), f"{given} is positive, as given"
    high_A, low_A = extremes(current_A).high, extremes(current_A).low
    if high_A == low_A == 0:
        return current_A, "no current flows"
    if voltage_V is not None and low_A * high_A >= 0:
        # In a file of charges alone, the voltage falls between one and the next as the current rises.
        long_s = max(_BREAK_S, 20 * typical_step(time_s))
        if (breaks := steps_outside(time_s, 0, long_s)).size:
            voltage_V = voltage_V.copy()
            voltage_V[np.clip(np.append(breaks, breaks + 1), 0, len(time_s) - 2)] = np.nan
    idle_A = 0.01 * robust_peak_A(current_A)
    if is_one_sided := low_A > -idle_A:
        flowing = current_A > idle_A
        for fields in (fields for fields in rows.texts.get("state", ()) if fields.dtype == pl.String):
            labels = fields.unique().drop_nulls()
            discharging = (
                fields.is_in(labels.filter(labels.str.contains(DISCHARGING)).implode()).fill_null(False).to_numpy()
            )
            if (discharging & flowing).any():
                notes.repairs.append(
                    "the current has no sign, so it was negated where the cycler's state is discharge."
                )
                return np.where(discharging, 0.0 - np.abs(current_A), current_A), "none; taken from the state"
        by_counters = discharging_by_counters(rows)
        # A counter that is reset, or a stray tick, can mark a row or two of a charge.
        if by_counters is not None and by_counters[flowing].sum() > 2:
            signed_A = np.where(by_counters > 0, 0.0 - current_A, current_A)
            if voltage_V is None or response_sign(signed_A, voltage_V) >= 0:
                notes.repairs.append("the current has no sign, so it was negated where the discharge counter rises.")
                return signed_A, "none; taken from the charge counters"
    if voltage_V is None:
        return current_A, "charge is positive, assumed"
    response = response_sign(current_A, voltage_V)
    if (is_one_sided or high_A < idle_A) and _responds_both_ways(current_A, voltage_V):
        for counter in rows.channels.get("charge", ()):
            signed_A = np.abs(current_A) * direction_of(counter.values)
            if (way := response_sign(signed_A, voltage_V)) and not _responds_both_ways(signed_A, voltage_V):
                notes.repairs.append(f"the current has no sign, so it was given that of {quoted(counter.heading)}.")
                return way * signed_A + 0.0, "none; taken from the charge counter"
        notes.doubts.append(
            f"the current is never {'negative' if is_one_sided else 'positive'}, yet the voltage rises under some "
            "loads and falls under others. Export the current with its sign, or with the cycler's state."
        )
    if response < 0:
        notes.repairs.append(
            "this log counts discharge as positive. Its current was negated, so that positive charges."
        )
        return 0.0 - current_A, "discharge is positive, by the voltage's response; negated"
    if response == 0 and len(current_steps(current_A, voltage_V)[0]) > 10 and np.nanstd(voltage_V[:SAMPLE_ROWS]) > 0:
        notes.doubts.append("the voltage does not show which way the current is counted. Give --sign if not charge.")
    return current_A, "charge is positive, " + ("by the voltage's response" if response else "assumed")


def _responds_both_ways(current_A: Floats, voltage_V: Floats) -> bool:
    """Whether the voltage follows some steps of the current and opposes others, as when the sign is missing."""
    change_A, change_V = current_steps(current_A, voltage_V)
    if not (clear := np.abs(change_V) > max(0.2 * np.abs(change_V).max(initial=0), 0.01)).any():
        return False
    rising = np.count_nonzero((change_A * change_V)[clear] > 0)
    return bool(min(rising, clear.sum() - rising) >= max(0.15 * clear.sum(), 2))
