"""From a file, or a table in memory, to a log: the one path by which every command reads one."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError, naming, require_celsius
from bmsgen.files import Content, read_content
from bmsgen.logs.columns.conversion import Measured, interpret
from bmsgen.logs.columns.options import Options, ReadOptions, checked_options
from bmsgen.logs.columns.record import Record, read_record
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.formats.frames import open_object
from bmsgen.logs.formats.limits import MAX_FILE_BYTES
from bmsgen.logs.formats.opening import open_bytes
from bmsgen.logs.log import Log, adopt
from bmsgen.logs.notes import Notes, in_all, quoted
from bmsgen.logs.repair.faults import filled, has_missing, without_wild_values
from bmsgen.logs.repair.gaps import bridge_gaps, leave_out
from bmsgen.logs.repair.order import in_order, runs_backward, spread_repeats
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.repair.selection import selection
from bmsgen.logs.scans import extremes
from bmsgen.logs.segments import find_segments, full_charges

_MAX_TIME_S = 1e11


@dataclass(frozen=True)
class Reading:
    """A log, and all that went into it."""

    log: Log
    record: Record
    measured: Measured
    samples: Samples
    whole_duration_s: float
    """Of all the rows, with the time running forward."""
    notes: Notes


def read_log(source: Any, *, temperature_C: float | None = None, **options: Unpack[ReadOptions]) -> Log:
    """Read a cycler's export or any other table of time, current and, if measured, voltage and temperature.

    `source` is a path, a data frame, a mapping of arrays or a matrix. Each repair and each doubt is a warning.

    temperature_C: stands in for a channel that the file lacks.
    columns: a heading, or a number from 1, for any of time, current, voltage, temperature, charge, step and cycle.
    units: for any of the first five, such as {"current": "mA"}.
    sheet, run: which worksheet or MATLAB struct, and which of several runs in one file, from 1.
    sign: "charge" or "discharge", whichever the file counts as positive.
    steps, cycles, time_range_s: the part to keep. Either end of the range may be None.
    """
    reading = read(source, options, temperature_C=temperature_C)
    reading.notes.announce(reading.log.name)
    return reading.log


def read(
    source: Any,
    given: ReadOptions,
    *,
    temperature_C: float | None = None,
    in_pieces: bool = False,
    data: Content | None = None,
) -> Reading:
    """`in_pieces` is for a file of separate charges, between which time may jump. `data` saves reading it again."""
    options, notes = checked_options(given), Notes()
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "log"
    if temperature_C is not None:
        require_celsius(temperature_C, f"{name}: the temperature (--temperature)")
    if is_file and data is None:
        data = read_content(Path(source), MAX_FILE_BYTES)
    # Missing values are NaN until they are repaired, and a file may hold numbers of any size.
    with naming(name), np.errstate(all="ignore"):
        book = open_object(source) if data is None else open_bytes(data, options.query, options.sheet)
        record = read_record(book, options, notes)
        del book, data
        record, measured = _oldest_first(record, options, notes)
        samples, whole_duration_s = _repaired(record, measured, notes, in_pieces=in_pieces)
        selected = selection(samples, record.rows, options)
    if samples.temperature_C is None and temperature_C is not None:
        samples = replace(samples, temperature_C=np.full(len(samples), float(temperature_C)))
    log = _as_log(samples, name)
    if selected is not None:
        first = int(np.argmax(selected))
        earlier = [k for k in full_charges(log, find_segments(log)) if k <= first]
        below_full_Ah = float(log.charge_Ah[earlier[-1]] - log.charge_Ah[first]) if earlier else None
        samples = leave_out(samples, selected)
        log = _as_log(samples, name, below_full_Ah)
    return Reading(log, record, measured, samples, whole_duration_s, notes)


def _oldest_first(record: Record, options: Options, notes: Notes) -> tuple[Record, Measured]:
    """The sign and the counter mean something only once the rows run forward."""
    measured = interpret(record, options, found := Notes())
    if runs_backward(measured.time_s):
        record = replace(record, rows=record.rows.take(slice(None, None, -1)), joints=())
        measured = interpret(
            record, options, found := Notes(["the newest row comes first, so the rows were reversed."])
        )
    notes.repairs += found.repairs
    notes.doubts += found.doubts
    return record, measured


def _as_log(samples: Samples, name: str, below_full_Ah: float | None = None) -> Log:
    columns = samples.time_s, samples.current_A, samples.voltage_V, samples.temperature_C
    is_finite = all(
        values is None or (not extremes(values).has_missing and extremes(values).peak < np.inf) for values in columns
    )
    if is_finite and samples.time_s[-1] > samples.time_s[0]:
        return adopt(*columns, name=name, below_full_Ah=below_full_Ah)
    return Log(*columns, name=name)  # Which says what is wrong.


def _repaired(record: Record, measured: Measured, notes: Notes, *, in_pieces: bool) -> tuple[Samples, float]:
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
    joints = {*record.joints, *(_starts_of_pieces(measured.time_s, rows) if in_pieces else ())}
    samples = without_wild_values(in_order(samples, rows, joints, notes), rows, notes)
    whole_duration_s = float(samples.time_s[-1] - samples.time_s[0])
    if has_missing(samples.current_A):
        current_A, mended = filled(samples.time_s, samples.current_A, only_short=True)
        samples = replace(samples, current_A=current_A).take(~np.isnan(current_A))
        require_rows(len(samples), "current")
        outcomes = ["interpolated"] * bool(mended.any()) + ["left out with its row"] * (len(samples) < len(current_A))
        report("current", f"The current was {', or for long stretches '.join(outcomes)}.")
    if samples.temperature_C is not None and has_missing(samples.temperature_C):
        temperature_C, mended = filled(samples.time_s, samples.temperature_C, only_short=False)
        samples = replace(samples, temperature_C=temperature_C if mended.any() else None)
        where = rows.where(samples.rows_of(int(np.argmax(mended))))
        notes.repairs.append(
            f"the temperature is missing or wild at {where}, and was interpolated{in_all(int(mended.sum()))}."
        )
    samples = bridge_gaps(spread_repeats(samples, notes), measured.counter, rows, joints, notes)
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
