"""From a file, or a table in memory, to a log: the one path by which every command reads one."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from bmsgen.errors import InputError, naming, require_celsius
from bmsgen.files import Content, read_content
from bmsgen.logs.columns.conversion import Measured, convert
from bmsgen.logs.columns.options import Options, ReadOptions, checked_options
from bmsgen.logs.columns.record import Record, read_record
from bmsgen.logs.columns.series import probes_of_cells
from bmsgen.logs.columns.temperature import read_temperature
from bmsgen.logs.formats.frames import open_object
from bmsgen.logs.formats.limits import MAX_FILE_BYTES
from bmsgen.logs.formats.opening import open_bytes
from bmsgen.logs.log import Log, log_without_copy, measured_voltage
from bmsgen.logs.notes import Notes
from bmsgen.logs.repair.faults import filled
from bmsgen.logs.repair.gaps import leave_out
from bmsgen.logs.repair.order import runs_backward
from bmsgen.logs.repair.pipeline import repair
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.repair.selection import selection
from bmsgen.logs.scans import extremes
from bmsgen.logs.segments import find_segments, full_charges


@dataclass(frozen=True)
class Reading:
    """A log, and all that went into it."""

    log: Log
    record: Record
    measured: Measured
    samples: Samples
    whole_duration_s: float
    """Before any row is left out or selected, with the time running forward."""
    notes: Notes


def read_log(source: Any, *, temperature_C: float | None = None, **options: Unpack[ReadOptions]) -> Log:
    """Read a cycler's export or any other table of time, current and, if measured, voltage and temperature.

    `source` is a path, a data frame, a mapping of arrays or a matrix. Each repair and each doubt is a warning.

    temperature_C: stands in for a channel that the file lacks.
    columns: a heading, or a number from 1, for any of time, current, voltage, temperature, charge, step and cycle.
    units: for any of the first five, such as {"current": "mA"}.
    sheet, run: which worksheet, MATLAB struct or file of an archive, and which of several runs in one file, from 1.
    sign: "charge" or "discharge", whichever the file counts as positive.
    steps, cycles, time_range_s: the part to keep. Either end of the range may be None.
    cell: of cells in series, one by its number from 1, or "mean".
    series_cells: how many the pack's voltage is across, for the mean cell.
    """
    reading = read(source, options, temperature_C=temperature_C)
    reading.notes.announce(reading.log.name)
    return reading.log


def read_cells(source: Any, *, temperature_C: float | None = None, **options: Unpack[ReadOptions]) -> list[Log]:
    """A log for each cell of a series string, with the same times and currents. The options are those of `read_log`."""
    reading = read(source, options | {"cell": "mean"}, temperature_C=temperature_C)
    log, samples, channels = reading.log, reading.samples, reading.record.rows.channels
    if not (cells := channels.get("cell_voltage")):
        raise InputError(f"{log.name}: it has no voltage for each cell. Name those columns V1, V2 and so on.")
    reading.notes.announce(log.name)
    volts = np.array([filled(log.time_s, samples.column(cell.values), only_short=False)[0] for cell in cells])
    volts += measured_voltage(log) - volts.mean(axis=0)  # Only samples that a repair put in differ.
    temperatures_C = [log.temperature_C] * len(cells)
    for k, probe in enumerate(probes_of_cells(channels.get("temperature", []), len(cells))):
        alone = replace(reading.record, rows=replace(reading.record.rows, channels={"temperature": [probe]}))
        with np.errstate(all="ignore"):
            own_C = read_temperature(alone, reading.measured.current_A, checked_options(options), {}, Notes())
        if own_C is not None and not np.isnan(own_C := samples.column(own_C)).all():
            temperatures_C[k] = filled(log.time_s, own_C, only_short=False)[0]
    return [
        replace(log, voltage_V=voltage_V, temperature_C=at_C, name=f"{log.name}, cell {k}")
        for k, (voltage_V, at_C) in enumerate(zip(volts, temperatures_C, strict=True), 1)
    ]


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
        samples, whole_duration_s = repair(record, measured, notes, in_pieces=in_pieces)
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
    """Convert the record; and again in reverse if it runs backward, as the sign and the counter need time order."""
    measured = convert(record, options, found := Notes())
    if runs_backward(measured.time_s):
        record = replace(record, rows=record.rows.take(slice(None, None, -1)), part_starts=())
        measured = convert(record, options, found := Notes(["the newest row comes first, so the rows were reversed."]))
    notes.repairs += found.repairs
    notes.doubts += found.doubts
    return record, measured


def _as_log(samples: Samples, name: str, below_full_Ah: float | None = None) -> Log:
    columns = samples.time_s, samples.current_A, samples.voltage_V, samples.temperature_C
    is_finite = all(
        values is None or (not extremes(values).has_missing and extremes(values).peak < np.inf) for values in columns
    )
    if is_finite and samples.time_s[-1] > samples.time_s[0]:
        return log_without_copy(columns, name, below_full_Ah)
    return Log(*columns, name=name)  # Its own checks raise the error.
