"""Choosing among a file's sheets, structs and runs, and joining those that are one test."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.columns.extraction import candidates, listed, read_rows
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.rows import TIMES, Rows, in_standard_units, joined, require_agreement
from bmsgen.logs.columns.side_sheets import add_side_temperature
from bmsgen.logs.formats.headings import Column, Query, words_of
from bmsgen.logs.formats.table import Book, Table
from bmsgen.logs.formats.vocabulary import SUMMARY_SHEET, Vendor, vendor_of
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

_CONTINUOUS_V = 0.02
_MAX_PROBES = 16


@dataclass(frozen=True)
class Record:
    """The data rows of one test, as written."""

    format: str
    vendor: Vendor | None
    parts: tuple[str, ...]
    rows: Rows
    time_key: str
    part_starts: tuple[int, ...] = ()
    """The first row of each later part."""


def read_record(book: Book, options: Options, notes: Notes) -> Record:
    tables = candidates(book, options.query, options.sheet)
    tables = [table for table in tables if not re.match(SUMMARY_SHEET, table.name)] or tables
    vendor = vendor_of(tables[0].headings)
    parts = [_rows(tables[0], vendor, options.query, notes)]
    for table in tables[1:]:
        later_notes = Notes()
        try:
            later = _rows(table, vendor, options.query, later_notes)
        except InputError:
            break
        if not _follows(parts[-1], later, book.in_sequence, table.name.startswith(tables[0].name)):
            break
        parts.append(later)
        notes.repairs += [f"in {quoted(table.name)}, {sentence}" for sentence in later_notes.repairs]
    names = [table.name for table in tables]
    used, unused = names[: len(parts)], names[len(parts) :]
    if len(used) > 1:
        notes.repairs.append(f"{listed(used)} follow on from each other, and were joined. Give --sheet for one alone.")
    if unused:
        notes.doubts.append(f"read {listed(used)}, but not {listed(unused)}. Give --sheet to choose.")
    rows = joined(parts) if len(parts) > 1 else parts[0]
    if "temperature" not in rows.channels:
        add_side_temperature(rows, [table for table in book.tables if table.name not in names], notes)
    _warn_of_unused_columns(tables[0], rows, options.query, notes)
    part_starts = np.cumsum([len(part) for part in parts[:-1]], dtype=int).tolist()
    rows = _chosen_run(rows, options.run, notes)
    _warn_of_other_cells(rows, notes)
    return Record(book.format, vendor, tuple(filter(None, used)), rows, _time_key(rows), tuple(part_starts))


def _warn_of_unused_columns(table: Table, rows: Rows, query: Query, notes: Notes) -> None:
    """Warn of an unrecognised heading that looks like a voltage or temperature, if the log has none."""
    found = query.find(table.headings, table.units)
    taken = {column.position for columns in found.values() for column in columns}
    others = [heading for k, heading in enumerate(table.headings) if k not in taken]
    for key, hint in (("voltage", r"\bvolt|电压"), ("temperature", r"\btemp|温度|\b(deg ?c|t c)$")):
        unknown = [heading for heading in others if re.search(hint, " ".join(words_of(heading)))]
        if unknown and key not in found and key not in rows.channels:
            notes.doubts.append(
                f"{quoted(unknown[0])} was not taken for the cell's {key}. Give --column {key}=NAME if it is."
            )


def _time_key(rows: Rows) -> str:
    return next(key for key in TIMES if key in rows.channels)


def _rows(table: Table, vendor: Vendor | None, query: Query, notes: Notes) -> Rows:
    found = query.require(table.headings, table.units)
    if vendor and vendor.step_time and "time" not in query.named:
        for column in [
            c for c in found.get("time", ()) if re.fullmatch(vendor.step_time, "".join(words_of(c.heading)))
        ]:
            found["time"].remove(column)
            found.setdefault("step_time", []).append(column)
    _take_bare_t_for_temperature(found)
    _prefer_mean_current(found)
    found.setdefault("current", found.pop("increment", []))
    found = {key: columns[:_MAX_PROBES] for key, columns in found.items() if columns}
    time_key = next(key for key in TIMES if key in found)
    if time_key == "time":
        found.pop("step_time", None)
    # Dates are slow to parse, and beside another time a few are enough.
    core, as_text = (time_key, "current", "voltage"), ["clock"] * (time_key != "clock")
    rows = read_rows(table, query, found, core, notes, as_text)
    for key in (*core, "step", "cycle"):
        if key not in rows.channels:
            continue
        alive = [k for k, channel in enumerate(rows.channels[key]) if not np.isnan(extremes(channel.values).high)]
        if alive:
            rows.channels[key] = [rows.channels[key][k] for k in alive]
            if key in core and key != "clock":
                option = f"Choose with --column {key.removeprefix('step_')}=NAME."
                require_agreement(
                    rows.channels[key], [found[key][k].rank for k in alive], query[key].label or key, option
                )
        elif key in (time_key, "current"):
            raise InputError(f"{rows.channels[key][0].first_fault}. Give a file with numbers in that column.")
        elif (dead := rows.channels.pop(key)) and key == "voltage":
            notes.repairs.append(f"{quoted(dead[0].heading)} holds no numbers, so the voltage was left out.")
    return rows


def _take_bare_t_for_temperature(found: dict[str, list[Column]]) -> None:
    """Beside another time, a bare T is the temperature."""
    for column in [c for c in found.get("time", ()) if c.heading == "T" and not c.unit]:
        if len(found["time"]) > 1:
            found["time"].remove(column)
            found.setdefault("temperature", []).append(column)


def _prefer_mean_current(found: dict[str, list[Column]]) -> None:
    """BioLogic can export both, as I and <I>. A log's current is a mean, and its voltage is not."""
    for key, wants_mean in (("current", True), ("voltage", False)):
        if columns := found.get(key):
            best = [c for c in columns if c.rank == columns[0].rank]
            if wanted := [c for c in best if c.heading.startswith("<") == wants_mean]:
                found[key] = wanted + columns[len(best) :]


def _warn_of_other_cells(rows: Rows, notes: Notes) -> None:
    """Warn if the rows are of several cells, interleaved or one after another, as a database may export them."""
    time = rows.channels[_time_key(rows)][0].values
    for labels in rows.texts.get("cell", ()):
        names = labels.cast(pl.String, strict=False)
        changes = np.flatnonzero((names[1:] != names[:-1]).fill_null(False).to_numpy())
        if 4 * np.count_nonzero(time[changes + 1] <= time[changes]) > changes.size and 2 * names.n_unique() < len(rows):
            notes.doubts.append(
                f"it seems to hold several cells ({listed(names.drop_nulls().unique(maintain_order=True).to_list())}), "
                "which were read as one. Export each to a file of its own."
            )
            return


def _follows(earlier: Rows, later: Rows, in_sequence: bool, is_named_alike: bool) -> bool:
    """Whether `later` continues `earlier`: in its time or, in a format of consecutive parts, in its voltage."""

    def layout(rows: Rows) -> object:
        columns = {key: [(c.heading, c.unit, c.written_as) for c in found] for key, found in rows.channels.items()}
        return columns, {key: len(found) for key, found in rows.texts.items()}

    if layout(earlier) != layout(later):
        return False
    key = _time_key(earlier)
    before, after = earlier.channels[key][0].values, later.channels[key][0].values
    if key == "step_time":
        return is_named_alike
    if 0 <= after[0] - before[-1] <= 2 * np.fmax.reduce(np.diff(before), initial=0):
        return True
    voltages = earlier.first("voltage"), later.first("voltage")
    if not (in_sequence and voltages[0] and voltages[1]):
        return False
    return bool(abs(in_standard_units(voltages[0])[-1] - in_standard_units(voltages[1])[0]) < _CONTINUOUS_V)


def _chosen_run(rows: Rows, run: int | None, notes: Notes) -> Rows:
    """A cycler that is started again appends a new preamble, and counts the time afresh."""
    time = rows.channels[_time_key(rows)][0].values
    starts = [row for row in rows.restarts if time[row] < time[row - 1]]
    runs = list(pairwise([0, *starts, len(rows)]))
    if run is not None and run not in range(1, len(runs) + 1):
        raise InputError(f"it holds {len(runs)} run(s), so there is no run {run}. Give --run a number from 1.")
    if len(runs) == 1:
        return rows
    if run is None:
        notes.doubts.append(
            f"it holds {len(runs)} runs, each with its own header, and the last was read. Give --run to choose."
        )
    return rows.take(slice(*runs[(run or 0) - 1]))
