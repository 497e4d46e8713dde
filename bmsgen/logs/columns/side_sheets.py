"""The temperature that Arbin and Neware can put on sheets of its own."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.logs.columns.extraction import read_rows
from bmsgen.logs.columns.rows import Rows, joined
from bmsgen.logs.columns.times import seconds
from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.table import Table
from bmsgen.logs.formats.vocabulary import CLOCK, TEMPERATURE
from bmsgen.logs.notes import Notes, quoted

_QUERY = Query([TEMPERATURE, CLOCK], [("temperature",)])
_MIN_ROWS = 10  # A sheet of settings or of totals has fewer.
_MAX_UNCOVERED = 0.05  # Of the test's duration, at either end.


def add_side_temperature(rows: Rows, tables: Sequence[Table], notes: Notes) -> None:
    """Join it to `rows` row for row, or else by the dates and times."""
    sides = _sides(tables)
    name, side = max(sides, key=lambda each: (len(each[1]) == len(rows), len(each[1])), default=("", None))
    if side is None or len(side) < min(_MIN_ROWS, len(rows)):
        return
    channels = [replace(each, heading=f"{name}: {each.heading}") for each in side.channels["temperature"]]
    if len(side) == len(rows):
        rows.channels["temperature"] = channels
    elif (own_s := _dates_s(rows)) is not None and (side_s := _dates_s(side)) is not None and _covers(side_s, own_s):
        rows.channels["temperature"] = [
            replace(each, values=np.interp(own_s, side_s, each.values)) for each in channels
        ]
        notes.repairs.append(f"the temperature on {quoted(name)} was matched to the rows by its dates and times.")
    else:
        notes.doubts.append(
            f"the temperature on {quoted(name)} has {len(side):,} rows against {len(rows):,}, and was left out. "
            "Export it beside the voltage, or give --temperature."
        )


def _sides(tables: Sequence[Table]) -> list[tuple[str, Rows]]:
    """Each sheet with a temperature, and each long one that runs on over sheets with the same header."""
    alike: dict[tuple[str, ...], list[tuple[str, Rows]]] = {}
    for table in tables:
        if table.name and "temperature" in (found := _QUERY.find(table.headings, table.units)):
            with suppress(InputError):
                side = read_rows(table, _QUERY, found, ["temperature"], Notes(), ["clock"])
                alike.setdefault((*table.headings, *table.units), []).append((table.name, side))
    sides = [side for group in alike.values() for side in group]
    for (name, first), *later in alike.values():
        if rest := [side for other, side in later if other.startswith(name)]:
            sides.append((name, joined([first, *rest])))
    return sides


def _dates_s(rows: Rows) -> Floats | None:
    if clock := rows.first("clock"):
        return clock.values if clock.written_as == "date" else None
    timed = seconds(rows.texts["clock"][0]) if "clock" in rows.texts else None
    return timed[0].to_numpy() if timed and timed[1] == "date" else None


def _covers(side_s: Floats, own_s: Floats) -> bool:
    slack_s = _MAX_UNCOVERED * (own_s[-1] - own_s[0])
    return bool((np.diff(side_s) >= 0).all() and side_s[0] < own_s[0] + slack_s and side_s[-1] > own_s[-1] - slack_s)
