"""A record's time in seconds, from its test time, its step times or its clock."""

from dataclasses import replace

import numpy as np
import polars as pl

from bmsgen.arrays import Floats, typical
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Rows, in_standard_units
from bmsgen.logs.columns.times import seconds
from bmsgen.logs.columns.units import SAMPLE_ROWS, TIME_CHOICES, Source, nearest_unit, stated_unit
from bmsgen.logs.formats.headings import Unit
from bmsgen.logs.formats.vocabulary import HOURS_AND_MINUTES, SECOND, TIME_UNITS
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

_CLOCK_SAMPLES = 40


def read_time(record: Record, options: Options, notes: Notes) -> tuple[Floats, Source]:
    rows = record.rows
    channel = min(
        rows.channels[record.time_key][:2],
        key=lambda each: record.time_key == "clock" and not np.nanstd(each.values[:SAMPLE_ROWS]),
    )
    unit, basis = stated_unit(channel, "time", record, options)
    values = channel.values
    if channel.written_as == "date":
        return _since_first(values).round(6), Source(channel.heading, "date and time", "stated")
    if channel.written_as != "number":
        is_open = channel.written_as == "m:s"
        if not (is_open and (basis == "given" or unit == HOURS_AND_MINUTES)):
            unit, basis = SECOND, "assumed" if is_open else "stated"
    elif unit is None and (epoch := _epoch_unit(values, is_dated=record.time_key == "clock")):
        unit, basis = epoch, "by its size"
        if epoch.name == "d":
            return (86400 * _since_first(values)).round(3), Source(channel.heading, "d", basis)
    if record.time_key == "step_time":
        values = _accumulated(values, rows)
    clock_s, at = _clock_sample(rows)
    if channel.written_as == "duration" and clock_s is not None and (clock_s % 86400 == 0).all():
        values = _with_dates(values, rows)
    elif basis != "given" and clock_s is not None and (seen := _unit_by_clock(values[at], clock_s)):
        if seen != (unit or SECOND):
            notes.repairs.append(
                f"{quoted(channel.heading)} was read in {seen.name}, as its pace against the dates and times shows."
            )
        unit, basis = seen, "by the dates and times" if seen != unit or basis == "assumed" else basis
    time_s = in_standard_units(replace(channel, values=values), unit or SECOND)
    name = "h:m:s" if channel.written_as == "duration" else (unit or SECOND).name
    steps = ", added up over the steps" if record.time_key == "step_time" else ""
    return time_s, Source(channel.heading, name, basis + steps)


def _since_first(values: Floats) -> Floats:
    return np.asarray(values - values[np.argmin(np.isnan(values))])


def _epoch_unit(values: Floats, *, is_dated: bool) -> Unit | None:
    """The unit in which these are dates from 1990 to 2100: a Unix time, or a spreadsheet's or MATLAB's day number."""
    middle = typical(values)
    for unit in TIME_CHOICES[:4]:
        if 6.3e8 < middle * unit.scale < 4.1e9 and extremes(values).low > middle / 2:
            return unit
    is_day = 32874 < middle < 73051 or 726834 < middle < 767011
    return TIME_UNITS["d"] if is_dated and is_day and 0 < typical(np.diff(values[:SAMPLE_ROWS])) < 0.01 else None


def _accumulated(step_time: Floats, rows: Rows) -> Floats:
    """The test time, from a time that restarts at each step."""
    known = np.flatnonzero(~np.isnan(step_time))
    elapsed = step_time[known]
    is_new = np.diff(elapsed) < 0
    for channel in filter(None, (rows.first("step"), rows.first("cycle"))):
        is_new |= np.abs(np.diff(channel.values[known])) > 0
    total = step_time.copy()
    total[known[1:]] += np.cumsum(np.where(is_new, elapsed[:-1], 0))
    return total


def _clock_sample(rows: Rows) -> tuple[Floats | None, list[int]]:
    """The wall clock in seconds at a few rows, if the file has one, and those rows."""
    at = np.unique(np.linspace(0, len(rows) - 1, _CLOCK_SAMPLES).astype(int)).tolist()
    for fields in rows.texts.get("clock", ()):
        sample = fields.gather(at)
        if timed := seconds(sample):
            return timed[0].to_numpy(), at
        if sample.dtype == pl.String or sample.dtype.is_numeric():
            values = sample.cast(pl.Float64, strict=False).to_numpy()
            is_day = 32874 < typical(values) < 73051 and (values % 1).any() and np.ptp(values) < 1000
            days = TIME_UNITS["d"] if is_day and np.diff(values).min(initial=1) < 0.9 else None
            if unit := _epoch_unit(values, is_dated=False) or days:
                return values * unit.scale, at
    return None, at


def _unit_by_clock(values: Floats, clock_s: Floats) -> Unit | None:
    """The unit in which the values keep pace with the clock. Spans vote, so that a pause does not decide."""
    for lag in (1, max(len(values) // 4, 1)):
        span, span_s = values[lag:] - values[:-lag], clock_s[lag:] - clock_s[:-lag]
        votes = [nearest_unit(ratio, TIME_CHOICES) for ratio in (span_s / span)[span > 0]]
        for unit in TIME_CHOICES:
            if votes.count(unit) > max(0.6 * len(votes), 2):
                return unit
    return None


def _with_dates(time_of_day_s: Floats, rows: Rows) -> Floats:
    """Add the column of dates to a column of times of day."""
    timed = seconds(rows.texts["clock"][0])
    if timed is None or extremes(time_of_day_s).high > 86400:
        return time_of_day_s
    dates_s = timed[0].to_numpy()
    # An elapsed time beside the date does not wrap when the date changes.
    if (np.diff(time_of_day_s)[np.diff(dates_s) == 86400] > 0).any():
        return time_of_day_s
    return np.asarray(time_of_day_s + (dates_s - extremes(dates_s).low))
