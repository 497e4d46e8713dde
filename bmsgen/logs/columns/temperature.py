"""The cell's temperature, chosen among a record's probes."""

import re

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import CELSIUS_RANGE
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Channel, in_standard_units
from bmsgen.logs.columns.units import Source, stated_unit
from bmsgen.logs.formats.vocabulary import CHAMBER_RANK, KELVIN, TEMPERATURE_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import CHUNK_ROWS, extremes

_MAX_HOLE = 0.25  # Of the rows.
_UNPLUGGED_C = (0, -40, -50, -55, 85)  # What loggers and sensors give for a probe that is not there.
_WARMING_K = 2.0
_HOT_C = 62.0  # Above most chambers, and below a room in Fahrenheit.


def read_temperature(
    record: Record, current_A: Floats, options: Options, sources: dict[str, Source], notes: Notes
) -> Floats | None:
    """The best-named channel whose probe works, in degrees Celsius."""
    dead: list[str] = []
    channels = record.rows.channels.get("temperature", [])
    channels = channels if options.cell else _warming_first(channels, current_A)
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
        # A person writes 0 for a chamber at 0 C, but under a plain heading and in a file of their own making.
        is_probe = record.vendor or len(channels) > 1 or re.search(r"(?i)aux|\d", channel.heading)
        if low_C == high_C and low_C in _UNPLUGGED_C and is_probe and "temperature" not in options.query.named:
            dead.append(f"{quoted(channel.heading)} is always {low_C:g}")
            continue
        if channel.rank == CHAMBER_RANK and not dead:
            notes.doubts.append(
                f"the temperature is that of the surroundings, {quoted(channel.heading)}, and the cell is warmer "
                "under a heavy load. Give --column temperature=NAME for a probe on the cell, or to accept this one."
            )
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
        if chosen is None:
            outcome += ". Give --column temperature=NAME if another column holds it, or --temperature"
        elif channel.rank == CHAMBER_RANK:
            outcome += ", which is that of the surroundings"
        notes.repairs.append(f"{dead[0]}{others}, so the temperature {outcome}.")
    return chosen


def _warming_first(channels: list[Channel], current_A: Floats) -> list[Channel]:
    """Of probes that are only numbered, the first may be in the air. The cell's is the one that a load warms."""
    equals = [channel for channel in channels if channel.rank == channels[0].rank]
    if len(equals) < 2:
        return channels
    stride = len(current_A) // CHUNK_ROWS + 1
    heat = np.nan_to_num(current_A[::stride]) ** 2

    def warming_K(channel: Channel) -> float:
        values = in_standard_units(channel)[::stride]
        if (
            not heat.any()
            or not np.nanmax(values, initial=0) - typical(values) < 60
            or np.isnan(values).mean() > _MAX_HOLE
        ):
            return 0.0
        return float(np.average(np.nan_to_num(values - np.nanquantile(values, 0.05)), weights=heat))

    first_K, *_ = rises_K = [warming_K(channel) for channel in equals]
    warmest = equals[int(np.argmax(rises_K))]
    if max(rises_K) < max(_WARMING_K, 5 * first_K):
        return channels
    return [warmest, *(channel for channel in channels if channel is not warmest)]
