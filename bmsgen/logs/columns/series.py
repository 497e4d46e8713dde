"""Logs of cells in series, as a BMS or a drone writes them: the pack's voltage, each cell's, or both."""

import re
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.rows import Channel, Rows, in_standard_units
from bmsgen.logs.formats.headings import QUALIFIED, Unit, words_of
from bmsgen.logs.notes import Notes, in_all, quoted

CELL_V = (1.0, 5.5)
CONVERTED = Unit("V")
"""The unit of each cell's channel once it is in volts, whatever the file's was."""
_USUAL_V = 3.7


class SeveralCells(InputError):
    """The user has to choose among cells in series."""


def choose_cell(rows: Rows, options: Options, notes: Notes) -> None:
    """Leave the voltage that was asked for in `rows`, and under "cell_voltage" only the cells of a series string."""
    cells, whole = (
        _live_cells(rows.channels.pop("cell_voltage", []), options.units.get("voltage")),
        rows.first("voltage"),
    )
    whole_V = typical(in_standard_units(whole, options.units.get("voltage"))) if whole else np.nan
    sum_V = sum(typical(cell.values) for cell in cells)
    if len(cells) > 1 and whole and not options.cell and not any(0.8 < whole_V * k / sum_V < 1.25 for k in (1, 1e-3)):
        cells = []  # Auxiliary channels beside one cell's voltage.
    if len(cells) > 1:
        rows.channels["cell_voltage"] = cells
    count = options.series_cells or len(cells) * (len(cells) > 1) or _stated_count(rows)
    span = f"{quoted(cells[0].heading)} to {quoted(cells[-1].heading)}" if cells else ""
    if isinstance(options.cell, int):
        if options.cell > len(cells):
            has = f"the voltages of {len(cells)} cell(s)" if cells else "no voltage for each cell"
            remedy = "Give --cell a number from 1." if cells else "Give --series N for the mean of N."
            raise InputError(f"it has {has}, so there is no cell {options.cell}. {remedy}")
        _use(rows, cells[options.cell - 1])
        probes = rows.channels.get("temperature", [])
        if len(own := probes_of_cells(probes, len(cells))) > 1:
            rows.channels["temperature"] = [
                own[options.cell - 1],
                *(p for p in probes if p is not own[options.cell - 1]),
            ]
    elif (options.cell or options.series_cells) and cells and (len(cells) == count or not (count or whole)):
        mean_V = np.mean([cell.values for cell in cells], axis=0)
        _use(rows, replace(cells[0], heading=f"mean of {cells[0].heading} to {cells[-1].heading}", values=mean_V))
    elif options.cell or options.series_cells:
        if not (whole and count):
            raise InputError("it does not say how many cells are in series. Give --series N, and the pack's voltage.")
        rows.channels["voltage"] = [replace(whole, heading=f"{whole.heading} / {count}", values=whole.values / count)]
    elif len(cells) > 1:
        remedy = "Give --cell 1, or another number, for one of them, or --cell mean for the mean cell."
        if not whole or sum_V > 60:
            raise SeveralCells(f"it holds {len(cells)} cells, as {span}. {remedy}")
        notes.doubts.append(f"it holds {len(cells)} cells in series, as {span}, which were read as one. {remedy}")
    elif cells and (not whole or (whole.rank >= QUALIFIED and whole_V < 1.5 * sum_V)):
        _use(rows, cells[0])  # At the cell's own terminals, where the pack's voltage includes the leads.


def advice_on_pack(rows: Rows, voltage_V: float) -> str:
    """For a voltage that no single cell has."""
    if count := _stated_count(rows):
        return f"Give --series {count} for the mean of the {count} cells that it states."
    return f"For the mean cell of a pack, give their number, as with --series {max(round(voltage_V / _USUAL_V), 2)}."


def probes_of_cells(probes: list[Channel], count: int) -> list[Channel]:
    """A probe for each cell, if there are as many numbered ones as cells."""
    return next((family for family in _families(probes) if len(family) == count), [])


def _use(rows: Rows, cell: Channel) -> None:
    missing = np.flatnonzero(np.isnan(cell.values))
    fault = f"{rows.where(missing[0])} has no {quoted(cell.heading)}{in_all(missing.size)}" if missing.size else ""
    rows.channels["voltage"] = [replace(cell, first_fault=fault)]


def _stated_count(rows: Rows) -> int:
    count = typical(channel.values) if (channel := rows.first("cell_count")) else 0
    return round(count) if 1 < count < 1000 else 0


def _families(channels: list[Channel]) -> list[list[Channel]]:
    """Those whose headings differ only in a number, in the order of that number. The largest family comes first."""
    families: dict[str, dict[int, Channel]] = {}
    for channel in channels:
        name = " ".join(words_of(channel.heading))
        if number := re.search(r"\d+", name):
            families.setdefault(re.sub(r"\d+", "#", name), {}).setdefault(int(number[0]), channel)
    return sorted(([each[k] for k in sorted(each)] for each in families.values()), key=len, reverse=True)


def _live_cells(channels: list[Channel], given: Unit | None) -> list[Channel]:
    """In volts, with NaN for a dropout. A BMS pads its list with cells that are not there."""
    for family in _families(channels):
        first = next((each for each in family if typical(each.values) > 0), family[0])
        sizes = [*filter(None, [given]), Unit("V"), Unit("mV", 1e-3), Unit("uV", 1e-6)]
        unit = next((each for each in sizes if CELL_V[0] <= typical(first.values) * each.scale <= CELL_V[1]), None)
        volts = [in_standard_units(each, unit) for each in family] if unit else []
        # A balance lead gives each tap's voltage above the pack's negative end.
        if len(volts) > 1 and max(1.5 * typical(volts[0]), CELL_V[1]) < typical(volts[1]) < 2.5 * typical(volts[0]):
            volts = list(np.diff(volts, axis=0, prepend=0))
        cells = [
            replace(each, values=_without_dropouts(values), unit=CONVERTED)
            for each, values in zip(family, volts, strict=False)
            if CELL_V[0] / 2 < typical(values) < CELL_V[1]
        ]
        if cells:
            return cells
    return []


def _without_dropouts(voltage_V: Floats) -> Floats:
    return np.where((voltage_V > 0) & (voltage_V < 2 * CELL_V[1]), voltage_V, np.nan)
