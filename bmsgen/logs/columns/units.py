"""A column's unit: as the user says, as the file says, or as its numbers show."""

from dataclasses import dataclass

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Channel, in_standard_units
from bmsgen.logs.columns.series import CELL_V, CONVERTED, advice_on_pack
from bmsgen.logs.formats.headings import Unit
from bmsgen.logs.formats.vocabulary import LAYOUT, TIME_UNITS, VOLTAGE_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

MAX_VOLTAGE_V = 60.0
SAMPLE_ROWS = 20_000
TIME_CHOICES = [TIME_UNITS[name] for name in ("s", "ms", "us", "ns", "min", "h", "d")]
_NEAR = 1.25


@dataclass(frozen=True)
class Source:
    """The column that a quantity was read from, its unit, and the basis for that unit, as `inspect` shows them."""

    heading: str
    unit: str = ""
    basis: str = ""


def stated_unit(channel: Channel, key: str, record: Record | None, options: Options) -> tuple[Unit | None, str]:
    if key in options.units:
        return options.units[key], "given"
    if channel.unit and channel.unit != LAYOUT:
        return channel.unit, "stated"
    return None, "usual for this cycler" if record and record.vendor and record.vendor.bare_units_are_si else "assumed"


def nearest_unit(ratio: float, units: list[Unit]) -> Unit | None:
    return next((unit for unit in units if 1 / _NEAR < ratio / unit.scale < _NEAR), None)


def read_voltage(record: Record, options: Options, notes: Notes) -> tuple[Floats, Source]:
    channel = record.rows.channels["voltage"][0]
    unit, basis = stated_unit(channel, "voltage", None, options)
    if channel.unit is CONVERTED:
        unit = channel.unit
    middle, unit = typical(channel.values), unit or VOLTAGE_UNITS["v"]
    fitting = next((each for each in VOLTAGE_UNITS.values() if CELL_V[0] <= middle * each.scale <= CELL_V[1]), None)
    if not fitting and basis == "assumed" and 1000 * CELL_V[1] < middle < 1000 * MAX_VOLTAGE_V:
        fitting = VOLTAGE_UNITS["mv"]
    if fitting and basis == "assumed" and fitting == unit:
        basis = "by its size"
    elif fitting and basis != "given" and fitting != unit:
        notes.repairs.append(f"{quoted(channel.heading)} is about {middle:.4g}, so it was read in {fitting.name}.")
        unit, basis = fitting, "by its size"
    middle_V = middle * unit.scale
    if middle_V > MAX_VOLTAGE_V:
        raise InputError(
            f"the voltage is about {middle_V:g} V, too high for a cell. {advice_on_pack(record.rows, middle_V)} "
            "Give --unit voltage=10mV, or the like, if it is not in volts."
        )
    if middle_V > CELL_V[1] and (options.cell or options.series_cells or "cell_voltage" not in record.rows.channels):
        remedy = "Check --series." if options.series_cells else advice_on_pack(record.rows, middle_V)
        notes.doubts.append(f"the voltage is about {middle_V:.3g} V, so cells in series were read as one. {remedy}")
    if options.series_cells and 0 < middle_V < CELL_V[0]:
        raise InputError(f"the mean of {options.series_cells} cells would be at {middle_V:.3g} V. Check --series.")
    if middle < 0 and extremes(channel.values).high < 0 and middle_V < -CELL_V[0]:
        raise InputError(f"the voltage is about {middle_V:g} V. Check the sense wires, and negate it.")
    return in_standard_units(channel, unit), Source(channel.heading, unit.name, basis)
