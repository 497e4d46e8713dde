"""A column's unit: as the user says, as the file says, or as its numbers show."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.columns.counter import Counter
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Channel, in_standard_units
from bmsgen.logs.formats.headings import Unit
from bmsgen.logs.formats.vocabulary import CURRENT_UNITS, LAYOUT, SECOND, TIME_UNITS, VOLTAGE_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes
from bmsgen.logs.sign import median_resistance_ohm, robust_peak_A

MAX_VOLTAGE_V = 60.0
SAMPLE_ROWS = 20_000
TIME_CHOICES = [TIME_UNITS[name] for name in ("s", "ms", "us", "ns", "min", "h", "d")]
_CELL_V = (1.0, 5.5)
_MAX_BARE_CURRENT_A = 2500.0
_MIN_RESISTANCE_OHM = 8e-5  # Half the resistance of the largest cells.
_MAX_DURATION_S = 2 * 365 * 86400
_NEAR = 1.25
_MILLIAMP = CURRENT_UNITS["ma"]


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


def read_voltage(channel: Channel, options: Options, notes: Notes) -> tuple[Floats, Source]:
    unit, basis = stated_unit(channel, "voltage", None, options)
    middle, unit = typical(channel.values), unit or VOLTAGE_UNITS["v"]
    fitting = next((each for each in VOLTAGE_UNITS.values() if _CELL_V[0] <= middle * each.scale <= _CELL_V[1]), None)
    if fitting and basis == "assumed" and fitting == unit:
        basis = "by its size"
    elif fitting and basis != "given" and fitting != unit:
        notes.repairs.append(f"{quoted(channel.heading)} is about {middle:.4g}, so it was read in {fitting.name}.")
        unit, basis = fitting, "by its size"
    if middle * unit.scale > MAX_VOLTAGE_V:
        raise InputError(
            f"the voltage is about {middle * unit.scale:g} V, too high for a cell. Give --unit voltage=mV if it is in "
            "millivolts, or --column voltage=NAME for one cell of a pack."
        )
    if middle < 0 and extremes(channel.values).high < 0 and middle * unit.scale < -_CELL_V[0]:
        raise InputError(f"the voltage is about {middle * unit.scale:g} V. Check the sense wires, and negate it.")
    return in_standard_units(channel, unit), Source(channel.heading, unit.name, basis)


def units_by_counter(
    counter: Counter, time_s: Floats, current_A: Floats, sources: dict[str, Source], notes: Notes
) -> tuple[Floats, Floats, Counter | None]:
    """Settle an assumed unit of time or current: the counter gives their product. It is dropped if it disagrees."""
    ratio, direction = abs(counter.ratio), float(np.sign(counter.ratio))
    unknown = [key for key in ("time", "current") if sources[key].basis.startswith("assumed")]
    if nearest_unit(ratio, [SECOND]) or (not counter.has_unit and nearest_unit(ratio / 1000, [SECOND])):
        # Without a unit it may count mAh of a current in mA, which agrees just as well.
        for key in unknown if counter.has_unit else set(unknown) - {"current"}:
            sources[key] = replace(sources[key], basis="by the charge counter")
        return time_s, current_A, replace(counter, ratio=direction * (1 if ratio < 2 else 1000))
    slow, small = nearest_unit(ratio, TIME_CHOICES[4:]), nearest_unit(ratio, [_MILLIAMP, CURRENT_UNITS["ua"]])
    if "time" in unknown and (slow or (small and unknown == ["time"] and counter.has_unit)):
        key, unit = "time", slow or nearest_unit(ratio, TIME_CHOICES)
    elif small and unknown == ["current"] and counter.has_unit:
        key, unit = "current", small
    elif small and not counter.has_unit and sources["current"].unit != "A":
        return time_s, current_A, None
    else:
        if counter.has_unit and not 0.5 < ratio < 2:
            notes.doubts.append(
                f"{quoted(counter.heading)} counts {ratio:.3g} times the charge that the current and the time give, "
                "so one of them is not in the unit that it was read in. Give --unit time, current or charge."
            )
        return time_s, current_A, None
    assert unit is not None
    notes.repairs.append(f"{quoted(sources[key].heading)} was read in {unit.name}, as the charge counter shows.")
    sources[key] = Source(sources[key].heading, unit.name, "by the charge counter")
    scaled = (time_s * unit.scale, current_A) if key == "time" else (time_s, current_A * unit.scale)
    return *scaled, replace(counter, ratio=direction)


def check_assumed_units(
    time_s: Floats, current_A: Floats, voltage_V: Floats | None, sources: dict[str, Source], notes: Notes
) -> Floats:
    """Warn of units that are assumed or implausible. Returns the current, rescaled if it can only be in mA."""
    time, current = sources["time"], sources["current"]
    span_s = extremes(time_s).high - extremes(time_s).low
    if time.basis.startswith("assumed"):
        notes.doubts.append(
            f"{quoted(time.heading)} has no unit, and was read in s. Give --unit time=min, or the like, if it is not."
        )
    elif time.basis != "given" and span_s > _MAX_DURATION_S and typical(np.diff(time_s[:SAMPLE_ROWS])) > 3600:
        notes.doubts.append(
            f"{quoted(time.heading)} spans {span_s / 365.25 / 86400:.3g} years, with hours between rows. "
            "If it is not in its stated unit, give --unit time=ms, or a multiple such as 0.1s."
        )
    peak_A = robust_peak_A(current_A)
    r_ohm = 0.0 if voltage_V is None else median_resistance_ohm(current_A, voltage_V)
    resistance_is_too_low = peak_A > 20 and 0 < r_ohm < _MIN_RESISTANCE_OHM
    if current.basis == "assumed" and peak_A > _MAX_BARE_CURRENT_A and r_ohm < _MIN_RESISTANCE_OHM:
        notes.doubts.append(
            f"{quoted(current.heading)} has no unit and reaches {peak_A:.4g}, so it was read in mA. "
            "Give --unit current if it is not."
        )
        sources["current"] = Source(current.heading, "mA", "by its size")
        return current_A / 1000
    if current.basis != "given" and resistance_is_too_low:
        notes.doubts.append(
            f"read in {current.unit}, {quoted(current.heading)} reaches {peak_A:.4g} A and gives the cell "
            f"{1e3 * r_ohm:.2g} mOhm, too little for most. Give --unit current=mA if that is its unit."
        )
    elif current.basis == "assumed" and peak_A:
        notes.doubts.append(
            f"{quoted(current.heading)} has no unit, and was read in A. Give --unit current=mA if it is not."
        )
    return current_A
