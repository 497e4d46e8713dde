"""What a user can say about a file where its content does not."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TypedDict

from bmsgen.errors import InputError
from bmsgen.logs.formats.headings import Query, Unit
from bmsgen.logs.formats.vocabulary import LAYOUT, QUANTITIES
from bmsgen.logs.notes import quoted

NAMEABLE = ("time", "current", "voltage", "temperature", "charge", "step", "cycle")
SIGNS = ("charge", "discharge")
_MAX_SERIES_CELLS = 1000


class ReadOptions(TypedDict, total=False):
    columns: Mapping[str, str | int] | None
    units: Mapping[str, str] | None
    sheet: str | None
    run: int | None
    sign: str | None
    steps: int | Sequence[int] | None
    cycles: int | Sequence[int] | None
    time_range_s: tuple[float | None, float | None] | None
    cell: int | str | None
    series_cells: int | None


@dataclass(frozen=True)
class Options:
    """`ReadOptions`, checked."""

    query: Query
    units: Mapping[str, Unit] = field(default_factory=dict)
    sheet: str | None = None
    run: int | None = None
    sign: str | None = None
    steps: tuple[int, ...] = ()
    cycles: tuple[int, ...] = ()
    time_range_s: tuple[float, float] | None = None
    cell: int | str | None = None
    """A number from 1, or "mean"."""
    series_cells: int | None = None


def checked_options(given: ReadOptions) -> Options:
    for keyword in given.keys() - ReadOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {keyword!r}")
    columns, units = given.get("columns") or {}, given.get("units") or {}
    for option, keys, allowed in (("--column", columns, NAMEABLE), ("--unit", units, NAMEABLE[:5])):
        for key in sorted(keys.keys() - set(allowed)):
            raise InputError(f"{option} cannot name {quoted(key)}. Choose from: {', '.join(allowed)}.")
    if (sign := given.get("sign")) not in (None, *SIGNS):
        raise InputError(
            f"--sign is {quoted(sign)}. Give the one that the file counts as positive: charge or discharge."
        )
    cell, series_cells = given.get("cell"), given.get("series_cells")
    if cell not in (None, "mean") and not (isinstance(cell, Integral) and int(cell) > 0):
        raise InputError(f"--cell is {quoted(cell)}. Give a number from 1, or mean. Only `replay` takes all.")
    if series_cells is not None and not (isinstance(series_cells, Integral) and 0 < series_cells <= _MAX_SERIES_CELLS):
        raise InputError(f"--series is {quoted(series_cells)}. Give the number of cells, 1 to {_MAX_SERIES_CELLS:,}.")
    currents = "current", "increment", "charge_current", "discharge_current"
    query = Query(QUANTITIES, [("time", "step_time", "clock"), currents], ("voltage",), columns)
    return Options(
        query,
        {key: _unit(query, key, text) for key, text in units.items()},
        given.get("sheet"),
        given.get("run"),
        sign,
        _whole_numbers(given.get("steps"), "--step"),
        _whole_numbers(given.get("cycles"), "--cycle"),
        _span(given.get("time_range_s")),
        int(cell) if isinstance(cell, Integral) else cell,
        series_cells and int(series_cells),
    )


def _unit(query: Query, key: str, text: str) -> Unit:
    """Parse a unit, which may have a multiple for a BMS's raw counts, as in "10mA"."""
    parts = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][+-]?\d{1,2})?)?\s*(.*)", str(text), re.DOTALL)
    assert parts
    multiple, unit = float(parts[1] or 1), query[key].unit(parts[2])
    if unit is None or unit == LAYOUT or not 1e-12 <= multiple <= 1e12:
        known = dict.fromkeys(each.name for each in query[key].units.values() if each.name.isalpha())
        raise InputError(f"--unit {key} is {quoted(text)}. Give one of {', '.join(known)}, after any multiple.")
    return unit if multiple == 1 else Unit(f"{multiple:g}{unit.name}", multiple * unit.scale, unit.offset)


def _whole_numbers(given: int | Sequence[int] | None, option: str) -> tuple[int, ...]:
    values = () if given is None else tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(value, Integral) and abs(value) < 2**53 for value in values):
        raise InputError(f"{option} is {quoted(given)}. Give whole numbers.")
    return tuple(map(int, values))


def _span(given: tuple[float | None, float | None] | None) -> tuple[float, float] | None:
    if given is None:
        return None
    start_s, stop_s = (
        default if end is None else float(end) for end, default in zip(given, (-math.inf, math.inf), strict=True)
    )
    if not start_s < stop_s:
        raise InputError(f"--time-range runs from {start_s:g} to {stop_s:g} s. Give the earlier time first.")
    return start_s, stop_s
