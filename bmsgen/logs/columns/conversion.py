"""A record's columns in bmsgen's units and sign."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.columns.counter import Counter, find_counter
from bmsgen.logs.columns.elapsed import read_time
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.polarity import signed_current
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import in_standard_units
from bmsgen.logs.columns.scales import settle_units
from bmsgen.logs.columns.temperature import read_temperature
from bmsgen.logs.columns.units import Source, read_voltage, stated_unit
from bmsgen.logs.formats.vocabulary import CHARGE_UNITS
from bmsgen.logs.notes import Notes, quoted


@dataclass(frozen=True)
class Measured:
    """A record in bmsgen's units and sign, row for row, with NaN where a value is missing."""

    time_s: Floats
    current_A: Floats
    voltage_V: Floats | None
    temperature_C: Floats | None
    counter: Counter | None
    sources: dict[str, Source]
    sign: str


def convert(record: Record, options: Options, notes: Notes) -> Measured:
    rows, sources = record.rows, dict[str, Source]()
    if "charge" in options.units:
        for key in {"charge", "charged", "discharged"} & rows.channels.keys():
            rows.channels[key] = [replace(channel, unit=options.units["charge"]) for channel in rows.channels[key]]
    time_s, sources["time"] = read_time(record, options, notes)
    current = rows.channels["current"][0]
    current_unit, basis = stated_unit(current, "current", record, options)
    current_A = in_standard_units(current, current_unit)
    sources["current"] = Source(current.heading, current_unit.name if current_unit else "A", basis)
    if current_unit in CHARGE_UNITS.values():
        step_s = np.diff(time_s, prepend=np.nan)
        current_A = np.where(step_s > 0, 3600 * current_A / step_s, 0)
        notes.repairs.append(f"there is no current column, so {quoted(current.heading)} was divided by the time step.")
    voltage_V = None
    if "voltage" in rows.channels:
        voltage_V, sources["voltage"] = read_voltage(record, options, notes)
    current_A, sign = signed_current(time_s, current_A, voltage_V, record, options.sign, notes)
    counter = find_counter(rows, time_s, current_A)
    time_s, current_A, counter = settle_units(time_s, current_A, voltage_V, counter, sources, notes)
    if counter:
        stated = counter.channels[0].unit
        unit = stated.name if stated else "Ah" if abs(counter.ratio) == 1 else "mAh"
        sources["charge"] = Source(counter.heading, unit, "agrees with the current")
    temperature_C = read_temperature(record, current_A, options, sources, notes)
    sources |= {key: Source(rows.channels[key][0].heading) for key in ("step", "cycle") if key in rows.channels}
    return Measured(time_s, current_A, voltage_V, temperature_C, counter, sources, sign)
