"""Named columns out of delimited text."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats
from bmsgen.errors import InputError, warn
from bmsgen.files import decode

_HEADER_SEARCH_LINES = 50


@dataclass(frozen=True)
class Column:
    """A quantity to look for. Names and units are in lower case, letters and digits only."""

    key: str
    names: tuple[str, ...]
    units: Mapping[str, float]
    """The factor from each accepted unit to bmsgen's. The empty unit stands for a bare name."""
    required: bool = True
    lenient: bool = False
    """Bad values drop the column with a warning, instead of refusing the file."""
    text: bool = False

    def factor(self, heading: str) -> float | None:
        plain = re.sub(r"[^a-z0-9%]", "", heading.lower())
        spellings = {name + unit: factor for name in self.names for unit, factor in self.units.items()}
        return spellings.get(plain)


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    headings: list[str]
    found: dict[str, tuple[int, float]]
    """Position and unit factor, by column key."""


def read_columns(data: bytes, columns: Sequence[Column], source: str) -> dict[str, NDArray[Any]]:
    """The columns that the text has, in bmsgen's units."""
    text = decode(data)
    if "\0" in text[:4096]:
        raise InputError(f"{source}: this is not a text file. Export it as CSV.")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    try:
        header = _find_header(lines, columns, source)
        numeric = None if any(column.text for column in columns) else _parse_clean(lines, header)
        values = numeric or _parse_row_by_row(lines, header, columns, source)
    except csv.Error as error:
        raise InputError(f"{source}: cannot split it into columns ({error}). Export it as CSV.") from None
    return {
        key: column if header.found[key][1] == 1 else column * header.found[key][1] for key, column in values.items()
    }


def _find_header(lines: list[str], columns: Sequence[Column], source: str) -> _Header:
    best = _Header(0, ",", [], {})
    for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in ",;\t":
            headings = _split(line, delimiter)
            found = {
                column.key: (position, factor)
                for column in columns
                for position, heading in enumerate(headings)
                if (factor := column.factor(heading)) is not None
            }
            if len(found) > len(best.found):
                best = _Header(number, delimiter, headings, found)
    wanted = ", ".join(column.key for column in columns if column.required)
    if not any(line.strip() for line in lines):
        raise InputError(f"{source}: the file is empty. Give a CSV file with the columns {wanted}.")
    for column in columns:
        matches = [heading for heading in best.headings if column.factor(heading) is not None]
        if column.required and not matches:
            raise InputError(
                f"{source}: no {column.key} column in {lines[best.line][:100]!r}. "
                f"Give a CSV file whose header names {wanted}."
            )
        if len(matches) > 1:
            raise InputError(f"{source}: {' and '.join(map(repr, matches))} could each be {column.key}. Keep one.")
    return best


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _parse_clean(lines: list[str], header: _Header) -> dict[str, Floats] | None:
    """The fast path: every row complete and numeric. None if any is not."""
    rows = [line for line in lines[header.line + 1 :] if line]
    if {row.count(header.delimiter) for row in rows} != {len(header.headings) - 1}:
        return None
    positions = [position for position, _ in header.found.values()]
    try:
        table = np.loadtxt(rows, delimiter=header.delimiter, usecols=positions, ndmin=2, comments=None)
    except ValueError:
        return None
    return dict(zip(header.found, table.T, strict=True)) if np.isfinite(table).all() else None


def _parse_row_by_row(
    lines: list[str], header: _Header, columns: Sequence[Column], source: str
) -> dict[str, NDArray[Any]]:
    split = (_split(line, header.delimiter) for line in lines[header.line + 1 :])
    rows = [(number, fields) for number, fields in enumerate(split, header.line + 2) if "".join(fields).strip()]
    if len(rows) > 1 and len(rows[-1][1]) < len(rows[-2][1]):
        warn(f"{source}: line {rows.pop()[0]} is cut short, and was left out.")
    if not rows:
        raise InputError(f"{source}: there is a header but no data. Export the rows too.")
    for number, fields in rows:
        if any(field.strip() for field in fields[len(header.headings) :]):
            raise InputError(
                f"{source}: line {number} has {len(fields)} fields under {len(header.headings)} headings. "
                "Use decimal points, or separate the fields with semicolons."
            )
    values = {}
    _require_one_decimal_mark(rows, header, columns, source)
    for column in (column for column in columns if column.key in header.found):
        position = header.found[column.key][0]
        cells = [fields[position] if position < len(fields) else "" for _, fields in rows]
        if column.text:
            values[column.key] = np.array([cell.strip() for cell in cells])
            continue
        numbers = np.array([_number(cell, decimal_comma=header.delimiter != ",") for cell in cells])
        bad = np.flatnonzero(~np.isfinite(numbers))
        if not bad.size:
            values[column.key] = numbers
            continue
        problem = f"{source}: line {rows[bad[0]][0]} has {cells[bad[0]][:40]!r} for {column.key}, not a number."
        if not column.lenient:
            raise InputError(f"{problem} Correct or remove that line ({bad.size} in all).")
        warn(f"{problem} The column was left out.")
    return values


def _require_one_decimal_mark(
    rows: list[tuple[int, list[str]]], header: _Header, columns: Sequence[Column], source: str
) -> None:
    """Beside decimal commas, 1.020 is a thousand and twenty as often as not."""
    positions = [header.found[column.key][0] for column in columns if column.key in header.found and not column.text]
    cells = [(number, fields[k].strip()) for number, fields in rows for k in positions if k < len(fields)]
    if header.delimiter != "," and any("," in cell for _, cell in cells):
        for number, cell in cells:
            if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell):
                raise InputError(
                    f"{source}: line {number} has {cell!r} among decimal commas, where the point may mark thousands. "
                    "Export it without thousands separators, and with one decimal mark."
                )


def _number(cell: str, *, decimal_comma: bool) -> float:
    try:
        return float((cell.replace(",", ".") if decimal_comma else cell).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
