"""Finding each curve's points in a grid, however it is laid out.

A grid is one or more blocks of header rows and data rows. In a block, columns of charge pair up with columns of
voltage, and other columns may split a pair's rows into several curves.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress

import numpy as np
import polars as pl

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError
from bmsgen.logs.curves.grid import Grid, is_measure
from bmsgen.logs.curves.labels import (
    C_RATE,
    CHARGE,
    CURRENT,
    FRACTION,
    NAMEABLE,
    PERCENT,
    REMAINING,
    TEMPERATURE,
    VOLTAGE,
    Conditions,
    conditions_in,
    is_of_charging,
    is_time,
    role_of,
)
from bmsgen.logs.formats.headings import NoSuchColumn, Quantity, Unit, words_of
from bmsgen.logs.formats.numbers import BadField, numbers, uses_decimal_comma
from bmsgen.logs.notes import Notes, in_all, quoted

_TOTALS = re.compile(r"(?i)(totals?|sum|summe|average|mean):?")
_SAME_LOAD = 1.05  # Rows whose currents are within this ratio are of one curve.
_SAME_K = 2.5


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve's points as the file has them."""

    label: str
    conditions: Conditions
    titles: Sequence[str]
    """Lines above the table, the nearest first."""
    charge: Floats
    unit: Unit | None
    counts_down: bool
    """The heading says that the charge is what is left."""
    voltage_V: Floats
    places: Sequence[str]
    """Each point's line, for messages."""


@dataclass(frozen=True)
class _Column:
    position: int
    heading: str
    labels: Sequence[str]
    """Its text in each header row, the nearest first."""
    quantity: Quantity | None
    unit: Unit | None


@dataclass
class _Block:
    header: list[Sequence[str]] = field(default_factory=list)
    rows: list[Sequence[str]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)

    def fields(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self.rows]


def find_traces(grid: Grid, named: Mapping[str, str | int], units: Mapping[str, str], notes: Notes) -> list[Trace]:
    """`named` and `units` are the user's, as for a log. A grid that is no table of curves raises NoSuchColumn."""
    traces, columns, titles = list[Trace](), list[_Column](), list[str]()
    for block in _blocks(grid):
        width = sum(any(block.fields(k)) for k in range(max(map(len, block.rows))))
        is_title = [_is_title(row, k, width) for k, row in enumerate(reversed(block.header))][::-1]
        header = [row for row, above in zip(block.header, is_title, strict=True) if not above]
        own = _columns(block, header, named, units)
        if columns and all(sum(map(bool, row)) == 1 for row in header):  # It goes on under the header before.
            own = [replace(old, labels=new.labels) for old, new in zip(columns, own, strict=False)]
        lines = [" ".join(filter(None, row)) for row in compress(block.header, is_title)]
        columns, titles = own, [*lines[::-1], *titles]
        traces += _traces(block, columns, titles, notes)
    return traces


def _is_title(row: Sequence[str], rows_below: int, width: int) -> bool:
    """A line, or a name and its value, that is about the whole table. Over a single curve, a line is its label."""
    first, *others = list(filter(None, row)) or [""]
    if not others:
        return width > 2 or rows_below > 1
    return len(others) == 1 and rows_below > (width == 2) and conditions_in(first) == Conditions()


def _blocks(grid: Grid) -> list[_Block]:
    blocks, firsts = [_Block()], [next(filter(None, row), "") for row in grid.rows]
    counts = Counter(firsts)
    for number, (row, first) in enumerate(zip(grid.rows, firsts, strict=True), 1):
        if not first or _TOTALS.fullmatch(first):
            continue
        block, measures = blocks[-1], sum(map(is_measure, row))
        # A header may hold numbers, as in "Current (A), 0.5, 1". Unlike the name of a series, it is on few rows.
        is_heading = role_of(first, by_unit=False) and conditions_in(first) == Conditions()
        is_heading = is_heading and 5 * counts[first] < len(firsts)
        if measures > (0 if block.rows else 1) and not is_heading and not re.match(r"#(?![A-Z/0]+[!?])", first):
            block.rows.append(row)
            block.places.append(f"{grid.row_word} {number}")
        elif not block.rows:
            block.header.append(_with_units(row, first))
        elif any(role_of(each) or conditions_in(each) != Conditions() for each in row if each):
            blocks.append(_Block([row]))  # A header or a label starts a new block, and a remark does not.
    if not (blocks := [block for block in blocks if block.rows]):
        raise NoSuchColumn("it holds no rows of capacity and voltage. Give a table of the curves' points.")
    return blocks


def _with_units(row: Sequence[str], first: str) -> Sequence[str]:
    """A header row such as "Current (A), 0.5, 1, 2" as labels that stand by themselves."""
    quantity, unit = role_of(first) or (None, None)
    if quantity not in (CURRENT, TEMPERATURE) or not any(map(is_measure, row)):
        return row
    if quantity is TEMPERATURE:
        suffix = "K" if unit and unit.name == "K" else f"°{unit.name if unit else 'C'}"
    else:
        suffix = unit.name if unit else "C" if "rate" in first.lower() else "A"
    return [f"{each} {suffix}" if is_measure(each) else "" if each == first else each for each in row]


def _columns(
    block: _Block, header: Sequence[Sequence[str]], named: Mapping[str, str | int], units: Mapping[str, str]
) -> list[_Column]:
    columns = []
    for k in range(max(map(len, block.rows))):
        labels = [row[k] if k < len(row) else "" for row in reversed(header)]
        # Names and units stand in the rows next to the data. Further up there may be anything.
        near = [text for text, row in zip(labels[:2], header[::-1], strict=False) if sum(map(bool, row)) > 1]
        if any(map(is_time, filter(None, near))) and any(block.fields(k)):
            raise NoSuchColumn("it has a time column, so it is a log. Read it as one.")
        options = [role for text in (*near[:1], " ".join(near[::-1])) if (role := role_of(text))]
        quantity, unit = max(options[::-1], key=lambda role: role[1] is not None) if options else (None, None)
        for key, name in named.items():
            if str(name) == str(k + 1) or any(words_of(str(name)) == words_of(text) for text in near if text):
                quantity, unit = NAMEABLE[key], unit if quantity is NAMEABLE[key] else None
        heading = next(filter(None, near), "")
        if quantity is CURRENT and not unit and re.search("(?i)rate|倍率", heading):
            unit = C_RATE
        columns.append(_Column(k, heading, labels, quantity, unit))
    for key in (key for key in named if all(each.quantity is not NAMEABLE[key] for each in columns)):
        raise InputError(f"it has no column {quoted(named[key])}. Correct --column {key}.")
    return [_in_given_unit(each, units) for each in _with_axes(block, columns)]


def _in_given_unit(column: _Column, units: Mapping[str, str]) -> _Column:
    quantity = CHARGE if column.quantity is REMAINING else column.quantity
    if not (quantity and quantity.key in units):
        return column
    if not (unit := quantity.unit(units[quantity.key])):
        known = ", ".join(dict.fromkeys(each.name for each in quantity.units.values()))
        raise InputError(f"{quoted(units[quantity.key])} is no unit of {quantity.key}. Give --unit one of {known}.")
    return replace(column, unit=unit)


def _with_axes(block: _Block, columns: Sequence[_Column]) -> list[_Column]:
    """A column under X, Y, a label alone or nothing is told by its values: a voltage stays far from zero."""
    has_both = {VOLTAGE} < {each.quantity for each in columns} - {None, CURRENT, TEMPERATURE}
    found = []
    for column in columns:
        filled = list(filter(None, block.fields(column.position)))
        is_open = re.fullmatch(r"(?i)[xy]?\W?\d*|(curve|dataset|series).*", column.heading) and not has_both
        is_labelled = conditions_in(column.heading) != Conditions() or is_of_charging(column.heading)
        is_axis = re.search(r"(?i)(^|[\s_])[xy]($|[\s_])", column.heading) and not has_both
        if (
            not column.quantity
            and (is_open or is_labelled or is_axis)
            and 2 * sum(map(is_measure, filled)) > len(filled)
        ):
            values = np.abs(_numbers(block, column, VOLTAGE, None, strict=False)[0])
            low, high = np.nanquantile(values, [0.03, 0.97]) if np.isfinite(values).any() else (0, 0)
            column = replace(column, quantity=VOLTAGE if low > 0.3 * high else CHARGE)
        found.append(column)
    return found


def _traces(block: _Block, columns: Sequence[_Column], titles: Sequence[str], notes: Notes) -> Iterator[Trace]:
    used = [each for each in columns if any(block.fields(each.position))]
    charges = [each for each in columns if each.quantity in (CHARGE, REMAINING)]
    voltages = [each for each in columns if each.quantity is VOLTAGE]
    if not (charges and voltages):
        raise NoSuchColumn(
            f"it has no column of {'voltage' if charges else 'capacity'}. Head the columns as in c_rate, capacity_Ah, "
            "voltage_V."
        )
    pairs = _pairs(charges, voltages, [each for each in used if not each.quantity])
    comma = uses_decimal_comma([pl.Series(block.fields(each.position)) for each in (*charges, *voltages)])
    for number, (x, y) in enumerate(pairs):
        (charge, unit), (voltage, voltage_unit) = (
            _numbers(block, x, CHARGE, comma),
            _numbers(block, y, VOLTAGE, comma),
        )
        is_whole, is_shared = np.isfinite(charge + voltage), len(charges) != len(voltages) and len(pairs) > 1
        if not is_shared and (halves := np.flatnonzero(np.isfinite(charge) != np.isfinite(voltage))).size:
            notes.repairs.append(f"left out {block.places[halves[0]]}, which has half a point{in_all(halves.size)}.")
        if not is_whole.any():
            continue
        scale = voltage_unit.scale if voltage_unit else 1e-3 if np.nanmedian(voltage) > 200 else 1.0
        if unit is None and re.search(r"(?i)soc|dod|state|depth", " ".join(x.labels[:2])):
            unit = PERCENT if np.nanmax(charge) > 5 else FRACTION
        own = [each for each, peers in ((x, charges), (y, voltages)) if len(peers) >= len(pairs) or len(pairs) == 1]
        labels = _labels(own, columns)
        # Together, the labels show which number is in degrees. Where they disagree, the nearest counts.
        conditions = reduce(Conditions.over, map(conditions_in, ["; ".join(labels), *labels]))
        for (name, stated), rows in _groups(block, used, number, len(pairs), is_whole, notes).items():
            yield Trace(
                label=name or " ".join(labels[::-1]),
                conditions=stated.over(conditions),
                titles=titles,
                charge=charge[rows],
                unit=unit,
                counts_down=x.quantity is REMAINING,
                voltage_V=scale * voltage[rows],
                places=[block.places[k] for k in rows],
            )


def _pairs(
    charges: Sequence[_Column], voltages: Sequence[_Column], others: Sequence[_Column]
) -> list[tuple[_Column, _Column]]:
    if len(charges) == len(voltages):
        return list(zip(charges, voltages, strict=True))
    if len(voltages) == 1:
        if len({conditions_in(" ".join(each.labels)) for each in charges}) > 1:
            return [(each, voltages[0]) for each in charges]
        # The same charge in several ways, of which ampere-hours say the most.
        return [(max(charges, key=lambda each: bool(each.unit and "Ah" in each.unit.name)), voltages[0])]
    for y in voltages:
        is_first = len(charges) > 1 and y.position < charges[0].position
        if is_first or any(each.position == y.position - 1 for each in others):
            raise InputError(
                f"the voltage in column {y.position + 1} has no capacity before it. Head that Ah, mAh or %."
            )
    return [([charges[0], *(x for x in charges if x.position < y.position)][-1], y) for y in voltages]


def _labels(own: Sequence[_Column], columns: Sequence[_Column]) -> list[str]:
    """For each header row, the nearest first. A label runs on to the right over blanks, as a merged cell does."""
    found = []
    for level in range(len(own[0].labels)):
        texts = [each.labels[level] for each in own if each.labels[level]]
        texts = texts or [each.labels[level] for each in columns[: own[0].position] if each.labels[level]][-1:]
        found += [text for text in texts if conditions_in(text) != Conditions() or not role_of(text)][:2]
    return [text for text in dict.fromkeys(found) if not re.fullmatch(r"(?i)[xy]\d*", text)]


def _numbers(
    block: _Block, column: _Column, quantity: Quantity, comma: bool | None, *, strict: bool = True
) -> tuple[Floats, Unit | None]:
    texts = block.fields(column.position)
    try:
        values, unit = numbers(pl.Series(texts, dtype=pl.String), quantity, column.unit, comma)
    except BadField as error:
        raise InputError(f"{block.places[error.index]} {error}") from None
    array = values.fill_null(np.nan).to_numpy()
    for k in (k for k in np.flatnonzero(~np.isfinite(array)) if strict and texts[k]):
        raise InputError(f"{block.places[k]} has {quoted(texts[k])} for the {quantity.key}. Correct or remove it.")
    return array, unit


def _groups(
    block: _Block, columns: Sequence[_Column], pair: int, pairs: int, is_whole: Mask, notes: Notes
) -> dict[tuple[str, Conditions], list[int]]:
    """A pair's rows, by the name and the conditions that other columns give them."""
    stated, names = [Conditions()] * len(block.rows), [""] * len(block.rows)
    for quantity in (CURRENT, TEMPERATURE, None):
        found = [each for each in columns if each.quantity is quantity]
        for column in found[pair : pair + 1] if len(found) == pairs > 1 else found:
            texts = block.fields(column.position)
            for k in range(1, len(texts)):  # A merged cell holds its text in its first row alone.
                texts[k] = texts[k] or texts[k - 1]
            if quantity:
                own = _conditions(block, column, texts, notes)
            elif not all(map(is_measure, filter(None, texts))) and 3 * len(set(texts)) <= len(texts):
                has_load = any(each.has_load for each in stated)
                meanings = {text: conditions_in(text, bare_is_temperature=has_load) for text in set(texts)}
                if set(meanings.values()) == {Conditions()} and not any(map(is_of_charging, meanings)):
                    continue
                own, names = [meanings[text] for text in texts], texts
            else:
                continue
            stated = [_merged(old, new) for old, new in zip(stated, own, strict=True)]
    groups: dict[tuple[str, Conditions], list[int]] = {}
    for k in np.flatnonzero(is_whole).tolist():
        groups.setdefault((names[k], stated[k]), []).append(k)
    return groups


def _merged(old: Conditions, new: Conditions) -> Conditions:
    return replace(new, **{key: value for key, value in vars(old).items() if value is not None})


def _conditions(block: _Block, column: _Column, texts: Sequence[str], notes: Notes) -> list[Conditions]:
    """From a column of currents, rates or temperatures. Readings that scatter about one value become that value."""
    assert column.quantity
    is_load, unit = column.quantity is CURRENT, column.unit
    if is_load and not unit and any(map(is_measure, texts)):
        notes.doubts.append(f"read {quoted(column.heading)} in A. Give --unit current=mA or current=C if it is not.")
    meanings = {}
    for text in dict.fromkeys(texts):
        number = re.sub(r"^'|^=\"|\"$", "", text).replace(",", ".").replace("\N{MINUS SIGN}", "-")
        if re.fullmatch(r"(?i)[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", number):
            value = float(number) * unit.scale + unit.offset if unit else float(number)
            key = "temperature_C" if not is_load else "c_rate" if unit == C_RATE else "current_A"
            meanings[text] = Conditions(**{key: abs(value) if is_load else value})
        else:
            meanings[text] = conditions_in(text.lstrip("-") if is_load else text, bare_is_temperature=not is_load)
        if not (meanings[text].has_load if is_load else meanings[text].temperature_C is not None):
            place = block.places[texts.index(text)]
            raise InputError(
                f"{place} has {quoted(text) if text else 'nothing'} for the {column.quantity.key}. Correct it."
            )
    for key in ("c_rate", "current_A", "temperature_C"):
        levels = np.unique([value for each in meanings.values() if (value := getattr(each, key)) is not None])
        is_apart = np.diff(levels) > (_SAME_K if key == "temperature_C" else (_SAME_LOAD - 1) * levels[:-1])
        usual = {each: float(np.median(run)) for run in np.split(levels, np.flatnonzero(is_apart) + 1) for each in run}
        meanings = {text: replace(each, **{key: usual.get(getattr(each, key))}) for text, each in meanings.items()}
    return [meanings[text] for text in texts]
