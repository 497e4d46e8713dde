"""The repairs, in the order in which they depend on each other."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.logs.columns.conversion import Measured
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.notes import Notes, in_all, quoted
from bmsgen.logs.repair.faults import filled, has_missing, without_implausible_values
from bmsgen.logs.repair.gaps import bridge_gaps, leave_out, rest_between_parts
from bmsgen.logs.repair.order import in_order, spread_repeats
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.repair.tapers import count_tapers
from bmsgen.logs.scans import extremes

_MAX_TIME_S = 1e11


def repair(record: Record, measured: Measured, notes: Notes, *, in_pieces: bool) -> tuple[Samples, float]:
    """The sound samples, and the duration of all the rows. Each change to the data is added to `notes`."""
    rows = record.rows
    samples = Samples(measured.time_s, measured.current_A, measured.voltage_V, measured.temperature_C)

    def report(key: str, outcome: str) -> None:
        if (channel := rows.first(key)) and channel.first_fault:
            notes.repairs.append(f"{channel.first_fault}. {outcome}")

    def require_rows(count: int, key: str) -> None:
        if count < 2 <= len(rows) and (channel := rows.first(key)):
            raise InputError(
                f"{channel.first_fault or quoted(channel.heading) + ' has too few values'}. Export it again."
            )

    if has_missing(samples.time_s):
        samples = samples.take(~np.isnan(samples.time_s))
        require_rows(len(samples), record.time_key)
        report(record.time_key, "Such rows were left out.")
    if not len(samples) or not extremes(samples.time_s).peak < _MAX_TIME_S:
        raise InputError("the time reaches thousands of years. Give --unit time, or remove the bad rows.")
    part_starts = {*record.part_starts, *(_starts_of_pieces(measured.time_s, rows) if in_pieces else ())}
    samples = without_implausible_values(in_order(samples, rows, part_starts, notes), rows, notes)
    whole_duration_s = float(samples.time_s[-1] - samples.time_s[0])
    if has_missing(samples.current_A):
        current_A, interpolated = filled(samples.time_s, samples.current_A, only_short=True)
        samples = replace(samples, current_A=current_A).take(~np.isnan(current_A))
        require_rows(len(samples), "current")
        outcomes = ["interpolated"] * bool(interpolated.any()) + ["left out with its row"] * (
            len(samples) < len(current_A)
        )
        report("current", f"The current was {', or for long stretches '.join(outcomes)}.")
    if samples.temperature_C is not None and has_missing(samples.temperature_C):
        temperature_C, interpolated = filled(samples.time_s, samples.temperature_C, only_short=False)
        samples = replace(samples, temperature_C=temperature_C if interpolated.any() else None)
        where = rows.where(samples.rows_of(int(np.argmax(interpolated))))
        notes.repairs.append(
            f"the temperature is missing or wild at {where}, and was interpolated{in_all(int(interpolated.sum()))}."
        )
    samples = spread_repeats(samples, notes)
    if measured.counter:
        samples = count_tapers(samples, measured.counter, notes)
    samples = bridge_gaps(samples, measured.counter, rows, part_starts, notes)
    if record.has_pauses:
        samples = rest_between_parts(samples, record.part_starts)
    if samples.voltage_V is not None and has_missing(samples.voltage_V):
        known = ~np.isnan(samples.voltage_V)
        require_rows(int(known.sum()), "voltage")
        samples = leave_out(samples, known)
        report("voltage", "Such rows were left out, and their charge kept.")
    return samples, whole_duration_s


def _starts_of_pieces(time_s: Floats, rows: Rows) -> list[int]:
    """Where the cycle changes, or the time goes back and stays back."""
    is_new = (np.diff(time_s) < 0) & np.append(time_s[2:] < time_s[:-2], False)[: len(time_s) - 1]
    if cycle := rows.first("cycle"):
        is_new |= np.abs(np.diff(cycle.values)) > 0
    return list(np.flatnonzero(is_new) + 1)
