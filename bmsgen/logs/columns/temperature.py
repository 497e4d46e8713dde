"""The cell's temperature, chosen among a record's probes."""

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import CELSIUS_RANGE
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import in_standard_units
from bmsgen.logs.columns.units import Source, stated_unit
from bmsgen.logs.formats.vocabulary import KELVIN, TEMPERATURE_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

_MAX_HOLE = 0.25  # Of the rows.
_HOT_C = 62.0  # Above most chambers, and below a room in Fahrenheit.


def read_temperature(record: Record, options: Options, sources: dict[str, Source], notes: Notes) -> Floats | None:
    """The best-named channel whose probe works, in degrees Celsius."""
    dead: list[str] = []
    channels = record.rows.channels.get("temperature", [])
    chosen, (coldest_C, hottest_C) = None, CELSIUS_RANGE
    for channel in channels:
        unit, basis = stated_unit(channel, "temperature", record, options)
        middle = typical(channel.values)
        is_kelvin = basis != "given" and unit != KELVIN and coldest_C <= middle + KELVIN.offset <= hottest_C
        unit = KELVIN if is_kelvin else unit or TEMPERATURE_UNITS["c"]
        values = in_standard_units(channel, unit)
        low_C, high_C, has_missing = extremes(values)
        if has_missing or not coldest_C <= low_C <= high_C <= hottest_C:
            values = np.where((values >= coldest_C) & (values <= hottest_C), values, np.nan)
            alive = np.flatnonzero(~np.isnan(values))
            longest_hole = np.diff(alive, prepend=-1, append=len(values)).max() - 1
            if not alive.size or longest_hole > max(_MAX_HOLE * len(values), 1):
                cause = "drops out for long" if alive.size else f"reads {middle:.5g}"
                dead.append(f"{quoted(channel.heading)} {'is empty' if np.isnan(middle) else cause}")
                continue
        # A cycler logs zero for a probe that is not there, but a person writes it for a chamber at 0 C.
        may_be_unplugged = record.vendor or channel is not channels[-1]
        if low_C == high_C == 0 and may_be_unplugged and "temperature" not in options.query.named:
            dead.append(f"{quoted(channel.heading)} is always 0")
            continue
        if is_kelvin:
            notes.repairs.append(f"{quoted(channel.heading)} is about {middle:.4g}, so it was read in kelvin.")
        elif basis == "assumed" and middle > _HOT_C:
            notes.doubts.append(
                f"{quoted(channel.heading)} has no unit and is about {middle:.3g}, which was read in C. "
                "Give --unit temperature=F if it is not."
            )
        sources["temperature"] = Source(channel.heading, unit.name, "by its size" if is_kelvin else basis)
        chosen = values
        break
    if dead:
        others = f", like {len(dead) - 1} more" if len(dead) > 1 else ""
        outcome = "was left out" if chosen is None else f"comes from {quoted(sources['temperature'].heading)}"
        notes.repairs.append(f"{dead[0]}{others}, so the temperature {outcome}.")
    return chosen
