"""A table's rows of data, apart from its blank lines, comments, repeated headers and damaged rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.columns.rows import TIMES, Channel, Rows
from bmsgen.logs.columns.times import seconds
from bmsgen.logs.formats.headings import VAGUE, Column, Query, recognise
from bmsgen.logs.formats.numbers import BadField, numbers, uses_decimal_comma
from bmsgen.logs.formats.table import LINE, RAGGED, Book, Table
from bmsgen.logs.notes import Notes, in_all, quoted
from bmsgen.logs.scans import extremes

_NAMES_SHOWN = 8
_MAX_UNREAD = 0.05  # Of the rows. More unreadable fields than this mean an unknown format, not damage.


def candidates(book: Book, query: Query, sheet: str | None = None) -> list[Table]:
    """The tables that have the most of what is wanted."""
    tables = list(book.tables)
    if sheet is not None:
        tables = [table for table in tables if table.name == sheet] or [
            table for table in tables if re.search(rf"(?i)(^|[./]){re.escape(sheet)}($|[./(])", table.name)
        ]
        if not tables:
            names = [table.name for table in book.tables if table.name]
            remedy = f"Choose from: {listed(names)}." if names else "It has none, so leave out --sheet."
            raise InputError(f"there is no sheet or struct {quoted(sheet)}. {remedy}")
    if not tables:
        raise InputError("it has no sheet of data. Export it again.")
    scores = [(*query.score(t.headings, t.units), not _is_vague(t, query)) for t in tables]
    return [table for table, score in zip(tables, scores, strict=True) if score == max(scores)]


def _is_vague(table: Table, query: Query) -> bool:
    found = query.find(table.headings, table.units)
    return any(found[key][0].rank == VAGUE for key in found)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(map(quoted, names[:_NAMES_SHOWN])) + more


def read_rows(
    table: Table,
    query: Query,
    found: Mapping[str, Sequence[Column]],
    core: Sequence[str],
    notes: Notes,
    as_text: Sequence[str] = (),
) -> Rows:
    """A row is data if it has a number for one of the `core` keys. Text, and the keys `as_text`, stay as they are."""
    fields = table.load(sorted({column.position for columns in found.values() for column in columns}))
    lines = (
        fields[LINE].to_numpy() if LINE in fields.columns else range(table.first_line, table.first_line + len(fields))
    )
    rows = Rows({}, {}, lines, table.line_word)
    is_text = {key: query[key].text or key in as_text for key in found}
    plain = [fields[str(c.position)] for key, columns in found.items() if not is_text[key] for c in columns]
    comma = uses_decimal_comma(plain)
    for key, columns in found.items():
        if is_text[key]:
            rows.texts[key] = [fields[str(column.position)] for column in columns]
            continue
        try:
            rows.channels[key] = [_channel(fields[str(c.position)], query, key, c, comma) for c in columns]
        except BadField as error:
            if key in core:
                raise InputError(f"{rows.where(error.index)} {error}") from None
            notes.repairs.append(f"{quoted(columns[0].heading)} was left out, as {rows.where(error.index)} {error}")
    notes.doubts += table.doubts
    core_columns = [(key, found[key][0]) for key in core if key in found]
    values = [channel.values for key in core for channel in rows.channels.get(key, ())]
    if RAGGED in fields.columns or any(extremes(each).has_missing for each in values):
        rows = _only_data(rows, fields, core_columns, query, notes)
    if not len(rows):
        raise InputError("there is a header but no data. Export the rows too.")
    return rows


def _channel(fields: pl.Series, query: Query, key: str, column: Column, comma: bool | None) -> Channel:
    unit, written_as = column.unit, "number"
    if key in TIMES and (timed := seconds(fields)):
        values, written_as = timed
    else:
        values, unit = numbers(fields, query[key], unit, comma)
    array = values.to_numpy()
    if np.isinf(extremes(array).peak):
        array = np.where(np.isinf(array), np.nan, array)
    array.setflags(write=False)
    return Channel(
        column.heading or f"column {column.position + 1}", array, unit, written_as, "", column.position, column.rank
    )


def _only_data(
    rows: Rows, fields: pl.DataFrame, core: Sequence[tuple[str, Column]], query: Query, notes: Notes
) -> Rows:
    """Drop the rows that are not data, note each kind, and record where a new run starts under its own header."""
    numeric = [(key, column) for key, column in core if key in rows.channels]
    present = np.array([np.any([~np.isnan(c.values) for c in rows.channels[key]], axis=0) for key, _ in numeric])
    keep, complete = np.asarray(present.any(axis=0)), present[present.any(axis=1)].all(axis=0)
    if numeric[0][0] in TIMES and present[0].any():
        keep[len(keep) - int(np.argmax(present[0][::-1])) :] = False  # Totals under the table have no time.
    ragged = fields[RAGGED].to_numpy() if RAGGED in fields.columns else np.zeros(len(fields), bool)
    others = np.flatnonzero(~keep)
    words = (
        fields[others]
        .fill_nan(None)
        .select(pl.exclude(LINE, RAGGED).cast(pl.String, strict=False).str.strip_chars(" \t\r\ufeff").fill_null(""))
    )
    is_header = np.all([(words[str(column.position)] == column.heading).to_numpy() for _, column in numeric], axis=0)
    is_filled = words.select(pl.any_horizontal(pl.all() != "")).to_series().to_numpy()
    is_header &= is_filled
    for k in np.flatnonzero(is_filled & ~is_header)[:10_000]:
        texts = [words[str(column.position)][int(k)] for _, column in numeric]
        if len(texts) > 1 and all(any(recognise(text, query[key]) for key, _ in numeric) for text in texts):
            raise InputError(
                f"{rows.where(others[k])} is a second header, with other columns or units. Split the file there."
            )
    restarts, skipped = [], np.zeros(len(fields), bool)
    skipped[others[is_filled & ~is_header]] = True
    sound = np.flatnonzero(complete & ~ragged) if is_header.any() else others[:0]
    for row in others[is_header]:
        above = np.searchsorted(sound, row)
        preamble = slice(sound[above - 1] + 1 if above else 0, row)
        if skipped[preamble].any():
            restarts.append(row)
            keep[preamble] = skipped[preamble] = False
        skipped[row + 1 : row + 2] = False  # Its row of units.
    if (prose := np.flatnonzero(skipped)).size and keep.any():
        notes.repairs.append(f"{rows.where(prose[0])} is not data, and was left out{in_all(prose.size)}.")
    if keep.sum() > 1 and (broken := np.flatnonzero(ragged & keep)).size:
        if 2 * broken.size > keep.sum():
            raise InputError(
                f"{rows.where(broken[0])} and most others do not have a field for each heading. Export it again."
            )
        keep[broken] = False
        if broken[-1] == len(fields) - 1:
            notes.repairs.append(f"{rows.where(broken[-1])} is cut short, and was left out.")
            broken = broken[:-1]
        if broken.size:
            notes.repairs.append(
                f"{rows.where(broken[0])} has too few or too many fields, and was left out{in_all(broken.size)}."
            )
    for key, column in numeric:
        first = rows.channels[key][0]
        if (faults := np.flatnonzero(keep & np.isnan(first.values))).size:
            field = fields[str(column.position)][int(faults[0])]
            shown = quoted(field) if isinstance(field, str) and field.strip() else "nothing"
            fault = (
                f"{rows.where(faults[0])} has {shown} for {quoted(first.heading)}, not a number{in_all(faults.size)}"
            )
            rows.channels[key][0] = replace(first, first_fault=fault)
            unread = fields[str(column.position)].gather(faults).cast(pl.String, strict=False).str.contains(r"\d").sum()
            if unread > max(_MAX_UNREAD * keep.sum(), 3):
                raise InputError(f"{fault}. Export that column as plain numbers.")
    count = int(np.count_nonzero(keep))
    kept = rows.take(slice(count) if keep[:count].all() else keep)  # A slice makes no copy.
    kept.restarts = sorted(set(np.cumsum(keep)[restarts].tolist()) - {0, len(kept)}) if restarts else []
    return kept
