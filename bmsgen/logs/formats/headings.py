"""Recognising a quantity and its unit in a column's heading, however it is spelt."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from bmsgen.errors import InputError
from bmsgen.logs.notes import quoted

_MAX_HEADING = 80
_MAX_UNIT_WORDS = 4
_GARBLED = r"(?:[\xa1-\u1fff\u2013-\u202e\u2030-\u205e\u2100-\u2fff\ufffd?])+"
_MIN_JOINED_NAME = 4  # "timems" is a time in ms, but "tmin" need not be one in minutes.

QUALIFIED, VAGUE = 10, 20
"""The ranks of `Quantity.qualified`, from the first, and of a heading with only a hint or a unit."""
# A word that makes a column something other than a measurement of the cell.
_NOT_MEASURED = re.compile(
    r"[uvi]?(min|max|set|ref|lim)(imum|point|it|ited)?|low(est)?|high(est)?|peak|target|control|cutoff|nominal|rated"
    r"|supply|vcc|vdd|input|start|onese?t|end|initial|final|delta|diff|drop|range|offset|error|std|ripple|ocv|oc|open"
    r"|model|sim|simulated|pred|predicted|est|estimated|aux|shunt|balance|bleed|d[qvi]|m?ah|m?wh|per|ece|ac|rms"
)


@dataclass(frozen=True)
class Unit:
    """bmsgen's value is `scale` times the file's, plus `offset`."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Quantity:
    """A column to look for. Its names are patterns for a heading's `words_of`, joined, without the unit."""

    key: str
    names: tuple[str, ...]
    """In order of preference."""
    units: Mapping[str, Unit] = field(default_factory=dict)
    names_with_unit: str | None = None
    """Names of last resort, such as "v", which count only beside a unit."""
    label: str = ""
    """The heading to recommend, if it is not the key."""
    text: bool = False
    qualified: tuple[str, ...] = ()
    """Names such as "avg_current", which count only where there is no plain one."""
    hint: str | None = None
    """A pattern for the last word of any other heading that might be this quantity. Its unit serves as well."""

    def unit(self, spelling: str) -> Unit | None:
        return self.units.get("".join(words_of(spelling)))


@dataclass(frozen=True)
class Column:
    position: int
    heading: str
    rank: int
    unit: Unit | None


def spellings(*units: tuple[Unit, str]) -> dict[str, Unit]:
    """Each unit under its own name, and under the other spellings that are listed with it."""
    return {spelling: unit for unit, listed in units for spelling in (*listed.split(), "".join(words_of(unit.name)))}


def words_of(heading: str) -> list[str]:
    """In lower case, without accents, punctuation or characters garbled by a wrong code page."""
    return list(_words_of(heading[:_MAX_HEADING]))


@lru_cache(maxsize=1 << 12)
def _words_of(heading: str) -> list[str]:
    text = heading.replace("\N{DEGREE CELSIUS}", " C").replace("\N{DEGREE FAHRENHEIT}", " F")
    # A degree sign or a micro sign may have been garbled into any other character.
    text = re.sub(rf"{_GARBLED}(?=[CFKc]\b)", " ", text)
    text = re.sub(rf"(?<![A-Za-z0-9]){_GARBLED}(?=(?i:a|ah|v|s)(?![A-Za-z]))", "u", text)
    text = re.sub(r"(?<=[a-z]{2}[a-ln-tv-z])(?=Ah\b)", " ", text)  # As in chgAh.
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).lower()
    return re.findall(r"[a-z0-9]+|%|[\u4e00-\u9fff]+", text)


@lru_cache(maxsize=1 << 14)
def recognise(heading: str, quantity: Quantity) -> tuple[int, Unit | None] | None:
    """The rank of the heading among the quantity's names, and the unit that it states."""
    words = words_of(heading)
    if match := _by_name(words, quantity, quantity.names, quantity.names_with_unit):
        return match
    # A remark may stand around the unit, as in "Total Time (Hours in hh:mm:ss.xxx)".
    if "time" in quantity.key and (parts := re.fullmatch(r"([^(\[]+)[(\[]([^/]+)[)\]]\s*", heading[:_MAX_HEADING])):
        unit = next(filter(None, map(quantity.units.get, words_of(parts[2]))), None)
        if unit and (match := _by_name(words_of(parts[1]), quantity, quantity.names, None)):
            return match[0], unit
    spaced = words_of(re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z]{2})", " ", heading[:_MAX_HEADING]))
    last_unit = quantity.units.get(spaced[-1]) if spaced else None
    if match := _by_name(words, quantity, quantity.qualified, None):
        return QUALIFIED + match[0], match[1] or last_unit
    if quantity.hint and 1 < len(spaced) < 7 and (last_unit or re.fullmatch(quantity.hint, spaced[-1])):
        return None if any(map(_NOT_MEASURED.fullmatch, re.findall("[a-z]+", " ".join(spaced)))) else (VAGUE, last_unit)
    return None


def _by_name(
    words: Sequence[str], quantity: Quantity, names: Sequence[str], names_with_unit: str | None
) -> tuple[int, Unit | None] | None:
    whole = "".join(words)
    cuts = [len("".join(words[:k])) for k in range(max(len(words) - _MAX_UNIT_WORDS, 0), len(words))]
    for cut in (*reversed(cuts), len(whole), *range(_MIN_JOINED_NAME, len(whole))) if names or names_with_unit else ():
        name, unit = whole[:cut], quantity.units.get(whole[cut:])
        if unit or cut == len(whole):
            is_plural = whole[cut:] == "s" and cut not in cuts  # "Steps" is not "Step (s)".
            for rank, pattern in enumerate((*names, names_with_unit) if unit and not is_plural else names):
                if pattern is not None and (
                    re.fullmatch(pattern, name) or (unit and re.fullmatch(pattern, name.removesuffix("in")))
                ):
                    return rank, unit or quantity.units.get(whole)
    return None


@dataclass(frozen=True)
class Query:
    """The columns to find in a file."""

    quantities: Sequence[Quantity]
    needed: Sequence[Sequence[str]]
    """Groups of keys: the file must have one of each group."""
    expected: Sequence[str] = ()
    """Keys that make one header, or one sheet, a better choice than another."""
    named: Mapping[str, str | int] = field(default_factory=dict)
    """The user's choice for a key: a heading, or a column's number from 1."""

    def __getitem__(self, key: str) -> Quantity:
        return next(quantity for quantity in self.quantities if quantity.key == key)

    def find(self, headings: Sequence[str], units: Sequence[str] = ()) -> dict[str, list[Column]]:
        """The candidates for each key that has any, the best first. `units` is a row of them under the headings."""
        chosen = {key: _position(name, headings) for key, name in self.named.items()}
        found: dict[str, list[Column]] = {}
        for position, heading in enumerate(headings):
            below = units[position].strip() if position < len(units) else ""
            is_blank = not (below or any(map(str.isalpha, heading[:_MAX_HEADING])) or "%" in heading)
            for quantity in self.quantities if not is_blank or position in chosen.values() else ():
                if chosen.get(quantity.key, -1) == position:
                    match: tuple[int, Unit | None] | None = 0, _trailing_unit(heading, quantity)
                elif quantity.key in chosen or position in chosen.values():
                    continue
                else:
                    match = recognise(heading, quantity) or (
                        recognise(f"{heading} {below}", quantity) if below else None
                    )
                # In a row of units, "T" over "C" is no time, and "Current" over "A/g" no current.
                is_foreign = quantity.units and len("".join(words_of(below))) > 0 and not quantity.unit(below)
                if match and (match[1] or quantity.key in chosen or not is_foreign or _is_remark(below)):
                    column = Column(position, heading.strip(), match[0], match[1] or quantity.unit(below))
                    found.setdefault(quantity.key, []).append(column)
        return {key: sorted(columns, key=lambda column: column.rank) for key, columns in found.items()}

    def missing(self, found: Mapping[str, object]) -> list[str]:
        groups = [*([key] for key in self.named), *self.needed]
        return [group[0] for group in groups if not any(key in found for key in group)]

    def score(self, headings: Sequence[str], units: Sequence[str] = ()) -> tuple[int, int]:
        """Higher is better, up to (0, 0)."""
        found = self.find(headings, units)
        return -len(self.missing(found)), -sum(
            not any(k in found for k in (key, f"cell_{key}")) for key in self.expected
        )

    def require(self, headings: Sequence[str], units: Sequence[str]) -> dict[str, list[Column]]:
        found = self.find(headings, units)
        if missing := self.missing(found):
            shown = [quoted(heading) for heading in headings if heading.strip()]
            among = f"among {', '.join(shown[:30])}{', ...' * (len(shown) > 30)}" if shown else "as there is no header"
            if (key := missing[0]) in self.named:
                raise NoSuchColumn(f"no column {quoted(self.named[key])} {among}. Correct --column {key}.")
            wanted = ", ".join(self[group[0]].label or group[0] for group in self.needed)
            option = f", or --column {key}=NAME (or its number)" if self.expected else ""
            raise NoSuchColumn(
                f"no {self[key].label or key} column {among}. Give a header that names {wanted}{option}."
            )
        return found


class NoSuchColumn(InputError):
    """The file is sound, but is not the kind of table that was asked for."""


def _is_remark(below: str) -> bool:
    """Text in the row of units, such as "unit" or "yyyy-mm-dd", that is no unit of another quantity either."""
    return len("".join(words_of(below))) > 3 and "/" not in below


def _position(name: str | int, headings: Sequence[str]) -> int | None:
    wanted = str(name).strip()
    if isinstance(name, str):
        for spell in (str.strip, words_of):
            if spell(wanted) and spell(wanted) in (spelt := [spell(heading) for heading in headings]):
                return spelt.index(spell(wanted))
    return int(wanted) - 1 if re.fullmatch(r"[1-9]\d{0,4}", wanted) and int(wanted) <= len(headings) else None


def _trailing_unit(heading: str, quantity: Quantity) -> Unit | None:
    if (match := recognise(heading, quantity)) and match[0] < VAGUE:
        return match[1]
    words = words_of(heading)
    tails = ("".join(words[k:]) for k in range(max(len(words) - _MAX_UNIT_WORDS, 1), len(words)))
    return next((quantity.units[tail] for tail in tails if tail in quantity.units), None)
