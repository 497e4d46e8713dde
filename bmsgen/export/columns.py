"""The columns that a model's tables may have, and reading them from files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError, require_celsius, warn
from bmsgen.export.csv_tables import VERSION
from bmsgen.files import PathLike, read_bytes
from bmsgen.logs.columns.extraction import candidates, listed
from bmsgen.logs.columns.short_table import read_table
from bmsgen.logs.formats.headings import Quantity, Query, Unit, spellings, words_of
from bmsgen.logs.formats.limits import MAX_FILE_BYTES
from bmsgen.logs.formats.opening import open_bytes
from bmsgen.logs.formats.vocabulary import CHARGE_UNITS, FRACTION_UNITS, TEMPERATURE_UNITS, VOLTAGE_UNITS
from bmsgen.logs.ocv import soc_as_fraction
from bmsgen.model.cell import MAX_BRANCHES, CellModel
from bmsgen.model.terms import Name, possible

BRANCHES = range(1, MAX_BRANCHES + 1)
# `words_of` drops an omega from a heading, which leaves "m" of milliohms and "u" of microohms.
_OHMS = spellings((Unit("ohm"), "ohms"), (Unit("mohm", 1e-3), "m mohms milliohm milliohms"), (Unit("uohm", 1e-6), "u"))
_SECONDS = spellings((Unit("s"), "sec seconds"), (Unit("ms", 1e-3), ""), (Unit("min", 60), ""))
_FARADS = spellings((Unit("F"), "farad farads"), (Unit("kF", 1e3), ""))
_AXES = [
    Quantity("soc", ("soc|stateofcharge",), FRACTION_UNITS),
    Quantity("temperature_C", ("(cell)?(temperature|temp|t)",), TEMPERATURE_UNITS),
]


def _quantity(name: Name) -> Quantity:
    """A heading is the column's name, with any unit of its kind in place of the last word."""
    words = name.column.split("_")
    if units := {"ohm": _OHMS, "s": _SECONDS, "V": VOLTAGE_UNITS}.get(name.unit):
        return Quantity(name.column, ("r0|ro|rs" if words[0] == "r0" else "".join(words[:-1]),), units)
    return Quantity(name.column, ("".join(words).replace("perA", "(pera)?"),))


_VALUES = [
    Quantity("ocv_V", ("ocv|emf|em|opencircuitvoltage|[uv]oc",), VOLTAGE_UNITS),
    *map(_quantity, possible(CellModel)),
    *(Quantity(f"c{k}_F", (f"c{k}",), _FARADS) for k in BRANCHES),
    Quantity("capacity_Ah", ("capacity",), CHARGE_UNITS),
    Quantity("coulombic_efficiency", ("coulombicefficiency",), FRACTION_UNITS),
    Quantity("format_version", ("formatversion",)),
]
_QUERY = Query([*_AXES, *_VALUES], [[quantity.key for quantity in _VALUES]])


@dataclass(frozen=True, eq=False)
class Points:
    """One column, with the SOC and the temperature of each row. An axis that the file lacks is all zeros."""

    key: str
    file: PathLike
    soc: Floats
    temperature_C: Floats
    values: Floats

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.file}: {self.key} {problem}")

    def place(self, row: int) -> str:
        parts = [f"SOC {self.soc[row]:g}"] if self.soc.any() else []
        parts += [f"{self.temperature_C[row]:g} C"] if self.temperature_C.any() else []
        return f" at {' and '.join(parts)}" if parts else ""


def read_points(paths: Sequence[PathLike]) -> dict[str, Points]:
    """Every quantity in these files, each from one of them, with capacitances turned into time constants."""
    found: dict[str, Points] = {}
    for path in paths:
        for points in _read(path):
            if (other := found.setdefault(points.key, points)) is not points:
                raise points.refuse(
                    f"is also in {other.file}. Give each quantity in one file, with all its temperatures."
                )
    if (version := found.pop("format_version", None)) and version.values.max() > VERSION:
        raise version.refuse(f"is {version.values.max():g}, and this bmsgen reads up to {VERSION}. Upgrade bmsgen.")
    return found


def _read(path: PathLike) -> list[Points]:
    data = read_bytes(Path(path), MAX_FILE_BYTES)
    columns = read_table(path, _QUERY, data)
    _check_unknown_columns(path, data)
    absent = np.zeros(len(next(iter(columns.values()))))
    soc, temperature_C = soc_as_fraction(columns.pop("soc", absent), path), columns.pop("temperature_C", absent)
    if soc.min() < -0.2 or soc.max() > 1.2:
        raise InputError(f"{path}: SOC runs from {soc.min():g} to {soc.max():g}. Give fractions from 0 to 1.")
    for extreme_C in (temperature_C.min(), temperature_C.max()):
        require_celsius(extreme_C, f"{path}: a temperature")
    for k in BRANCHES:
        if (c_F := columns.pop(f"c{k}_F", None)) is not None:
            if f"r{k}_ohm" not in columns:
                raise InputError(f"{path}: c{k}_F has no r{k}_ohm beside it. Put them in one file, or give tau{k}_s.")
            tau_s = c_F * columns[f"r{k}_ohm"]
            if not np.allclose(columns.setdefault(f"tau{k}_s", tau_s), tau_s, rtol=0.02):
                raise InputError(f"{path}: tau{k}_s is not r{k}_ohm times c{k}_F. Check their units, or keep one.")
    return [_deduplicated(Points(key, path, soc, temperature_C, values)) for key, values in columns.items()]


def _check_unknown_columns(path: PathLike, data: bytes) -> None:
    """Refuse one that looks like part of the circuit, as dropping it would give a wrong model. Warn of the others."""
    table = candidates(open_bytes(data, _QUERY, None), _QUERY)[0]
    used = {column.position for columns in _QUERY.find(table.headings, table.units).values() for column in columns}
    others = [heading for k, heading in enumerate(table.headings) if k not in used and heading.strip()]
    for heading in (each for each in others if re.match(r"(r|c|tau)\d", "".join(words_of(each)))):
        raise InputError(
            f"{path}: {listed([heading])} looks like part of the circuit, but is not known. A model has up to "
            f"{MAX_BRANCHES} branches, with headings such as r1_ohm, r1_mohm, tau1_s and c1_F. Rename or remove it."
        )
    if others:
        warn(f"{path}: no model has {listed(others)}, so that was left out.")


def _deduplicated(points: Points) -> Points:
    """One row for each temperature and SOC, sorted in that order. Repeated rows have to agree."""
    places = np.column_stack([points.temperature_C, points.soc])
    _, first, group = np.unique(places, axis=0, return_index=True, return_inverse=True)
    if (differing := np.flatnonzero(~np.isclose(points.values, points.values[first][group.ravel()], atol=0))).size:
        raise points.refuse(
            f"has two values{points.place(differing[0])}. Give one for each soc and temperature_C: for a table by "
            "current or direction, keep the rows nearest to the product's load."
        )
    return replace(
        points, soc=points.soc[first], temperature_C=points.temperature_C[first], values=points.values[first]
    )
