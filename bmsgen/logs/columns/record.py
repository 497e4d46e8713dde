"""A file's record of one test: the right table, run and columns."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.columns.choice import chosen_channel, net_current
from bmsgen.logs.columns.extraction import candidates, listed, read_rows
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.parts import read_parts
from bmsgen.logs.columns.rows import TIMES, Rows, require_agreement
from bmsgen.logs.columns.series import choose_cell
from bmsgen.logs.columns.side_sheets import add_side_temperature
from bmsgen.logs.formats.headings import QUALIFIED, VAGUE, Column, Query, words_of
from bmsgen.logs.formats.table import Book, Table
from bmsgen.logs.formats.vocabulary import SUMMARY_SHEET, Vendor, vendor_of
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

_MAX_CANDIDATES = 16
_PAIR = "charge_current", "discharge_current"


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
    has_pauses: bool = False
    """Whether the time between the parts is known, and was not logged."""


def read_record(book: Book, options: Options, notes: Notes) -> Record:
    tables = candidates(book, options.query, options.sheet)
    tables = [table for table in tables if not re.match(SUMMARY_SHEET, table.name.rpartition("/")[2])] or tables
    vendor = vendor_of(tables[0].headings)
    parts = read_parts(tables, lambda table, said: _rows(table, vendor, options, said), book.has_default, notes)
    rows = parts.rows
    if "temperature" not in rows.channels:
        folder = tables[0].name.rpartition("/")[0]  # In an archive, another file's is not this test's.
        names = {table.name for table in tables}
        sides = [t for t in book.tables if t.name not in names and t.name.rpartition("/")[0] == folder]
        add_side_temperature(rows, sides, notes)
    rows = _chosen_run(rows, options.run, notes)
    choose_cell(rows, options, notes)
    _warn_of_unused_columns(tables[0], rows, options.query, notes)
    _warn_of_other_cells(rows, notes)
    names_used = tuple(filter(None, parts.names))
    return Record(book.format, vendor, names_used, rows, rows.time_key, parts.starts, parts.are_dated)


def _warn_of_unused_columns(table: Table, rows: Rows, query: Query, notes: Notes) -> None:
    """Warn of a heading that looks like a voltage or temperature but was not taken for it, if the log has none."""
    found = query.find(table.headings, table.units)
    taken = {c.position for key, each in found.items() for c in each if c.rank < VAGUE and key != "cell_voltage"}
    others = [heading for k, heading in enumerate(table.headings) if k not in taken]
    for key, hint in (("voltage", r"\bvolt|电压|. m?v$"), ("temperature", r"\btemp|温度|\b(deg ?c|t c)$")):
        unknown = [heading for heading in others if re.search(hint, " ".join(words_of(heading)))]
        if unknown and key not in rows.channels and all(column.rank == VAGUE for column in found.get(key, ())):
            notes.doubts.append(
                f"{quoted(unknown[0])} was not taken for the cell's {key}. Give --column {key}=NAME if it is."
            )


def _rows(table: Table, vendor: Vendor | None, options: Options, notes: Notes) -> Rows:
    """With one column for the current, and at most one for the voltage."""
    found, query = _candidate_columns(table, vendor, options), options.query
    time_key = next(key for key in TIMES if key in found)
    # Dates are slow to parse, and beside another time a few are enough.
    core, as_text = (time_key, "current", *_PAIR, "voltage"), ["clock"] * (time_key != "clock")
    rows = read_rows(table, query, found, core, first_notes := Notes(), as_text)
    if _PAIR[0] in found:
        rows.channels["current"] = [net_current(*(rows.channels.pop(key)[0] for key in _PAIR))]
    chosen: dict[str, int | None] = {
        key: chosen_channel(rows, key, notes) for key in ("current", "voltage") if key in rows.channels
    }
    if chosen["current"] is None:
        raise InputError(
            f"no current_A column, as the voltage does not respond to {listed([c.heading for c in found['current']])}. "
            "Name it with --column current=NAME."
        )
    if any(k != 0 for k in chosen.values()) and _PAIR[0] not in found:  # Rows were judged by the first candidates.
        found |= {key: [] if k is None else [found[key][k]] for key, k in chosen.items()}
        chosen = {key: 0 for key in chosen if found[key]}
        rows = read_rows(table, query, {key: each for key, each in found.items() if each}, core, notes, as_text)
    else:
        notes.repairs += first_notes.repairs
        notes.doubts += first_notes.doubts
    for key, k in chosen.items():
        rows.channels[key] = [] if k is None else [rows.channels[key][k]]
    for key in (key for key in (time_key, "current", "voltage", "step", "cycle") if key in rows.channels):
        if alive := [channel for channel in rows.channels[key] if not np.isnan(extremes(channel.values).high)]:
            rows.channels[key] = alive
        elif key in (time_key, "current"):
            raise InputError(f"{rows.channels[key][0].first_fault}. Give a file with numbers in that column.")
        elif (dead := rows.channels.pop(key)) and key == "voltage":
            notes.repairs.append(f"{quoted(dead[0].heading)} holds no numbers, so the voltage was left out.")
    if time_key != "clock":
        times = rows.channels[time_key]
        require_agreement(times, [each.rank for each in times], "time_s", "Choose with --column time=NAME.")
    return rows


def _candidate_columns(table: Table, vendor: Vendor | None, options: Options) -> dict[str, list[Column]]:
    """Only those that could be chosen, as each takes time to parse."""
    found, named = table.require(options.query), options.query.named
    if vendor and vendor.step_time and "time" not in named:
        for column in [
            c for c in found.get("time", ()) if re.fullmatch(vendor.step_time, "".join(words_of(c.heading)))
        ]:
            found["time"].remove(column)
            found.setdefault("step_time", []).append(column)
    _take_bare_t_for_temperature(found)
    _prefer_mean_current(found)
    known = {column.position for columns in found.values() for column in columns if column.rank < VAGUE}
    for key in ("time", "current", "voltage"):
        columns = [c for c in found.get(key, ()) if c.rank < VAGUE or c.position not in known]
        has_plain = any(c.rank < QUALIFIED for c in columns) or (key == "time" and any(map(found.get, TIMES[1:])))
        found[key] = [c for c in columns if c.rank < QUALIFIED or not has_plain][:_MAX_CANDIDATES]
    paired = {found[key][0].position for key in _PAIR} if all(key in found for key in _PAIR) else ()
    if not any(column.rank < VAGUE and column.position not in paired for column in found["current"]):
        if paired:
            found["current"] = []
        else:
            found["current"] = next(filter(None, map(found.get, (*_PAIR, "increment"))), found["current"])
    unused = ["increment", *_PAIR * bool(found["current"]), *["step_time"] * bool(found["time"])]
    if not options.cell and (
        "voltage" in named
        or (found["voltage"] and found["voltage"][0].rank < QUALIFIED and len(found.get("cell_voltage", ())) < 2)
    ):
        unused.append("cell_voltage")
    if "cell_voltage" not in found or "cell_voltage" in unused:
        found["temperature"] = found.get("temperature", [])[:_MAX_CANDIDATES]
    found = {key: columns for key, columns in found.items() if columns and key not in unused}
    if not found.keys() & {"current", *_PAIR}:
        raise InputError("no current_A column. Name it with --column current=NAME.")
    return found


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
    time = rows.channels[rows.time_key][0].values
    for labels in rows.texts.get("cell", ()):
        names = labels.cast(pl.String, strict=False)
        changes = np.flatnonzero((names[1:] != names[:-1]).fill_null(False).to_numpy())
        if 4 * np.count_nonzero(time[changes + 1] <= time[changes]) > changes.size and 2 * names.n_unique() < len(rows):
            notes.doubts.append(
                f"it seems to hold several cells ({listed(names.drop_nulls().unique(maintain_order=True).to_list())}), "
                "which were read as one. Export each to a file of its own."
            )
            return


def _chosen_run(rows: Rows, run: int | None, notes: Notes) -> Rows:
    """A cycler that is started again appends a new preamble, and counts the time afresh."""
    time = rows.channels[rows.time_key][0].values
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
