"""Making time run forward: stray stamps, overlaps, restarts and clocks that are too coarse."""

import sys
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.errors import InputError
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.notes import Notes, in_all
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.scans import steps_outside, typical_step

_MAX_STRAYS = 3  # Consecutive rows that are out of order.
_MAX_BACKWARD_FRACTION = 0.2
_NEAR_STEPS = 10
_MIN_FRACTION_COARSE = 0.2
_WRAPS_S = (86400.0, 43200.0, 3600.0)  # Midnight, a clock of twelve hours, and minutes alone or summer time.


def runs_backward(time_s: Floats) -> bool:
    return steps_outside(time_s, 0).size > 1 and not steps_outside(time_s, high=0).size


def in_order(samples: Samples, rows: Rows, expected: Collection[int], notes: Notes) -> Samples:
    """`expected` holds the rows at which the time may start afresh without remark."""
    time_s = samples.time_s
    backward = steps_outside(time_s, 0)
    if not backward.size:
        return samples
    is_expected = np.isin(samples.rows_of(backward), list(expected))
    if np.count_nonzero(~is_expected) > max(_MAX_BACKWARD_FRACTION * len(samples), 1):
        raise InputError(
            f"time runs backward at {rows.where(samples.rows_of(backward[0]))}, and at {backward.size - 1:,} more. "
            "Sort the rows by time, or name the test time with --column time=NAME."
        )
    step_s = np.diff(time_s)
    usual_s = np.nan_to_num(typical_step(time_s), nan=1.0)
    keep, shift_s = np.ones(len(samples), bool), np.zeros(len(samples))
    found: dict[str, list[int]] = {"stray": [], "overlap": [], "restart": []}
    settled = start = 0
    for k, is_part_start in zip(backward.tolist(), is_expected.tolist(), strict=True):
        if k < settled:
            continue
        near_s = _NEAR_STEPS * max(
            usual_s, step_s[max(k - 1 - _NEAR_STEPS, 0) : k - 1].max(initial=0) if k - start > 2 * _NEAR_STEPS else 0
        )
        if not is_part_start and (span := _strays(time_s, k, start, near_s, usual_s)):
            found["stray"] += span
        elif not is_part_start and (span := _overlap(samples, k, start)):
            found["overlap"] += span
        else:
            shift_s[k], start = time_s[k - 1] + _step_at_restart(time_s, k, usual_s) - time_s[k], k
            found["restart"] += [] if is_part_start else [k]
            continue
        keep[span.start : span.stop], settled = False, span.stop + 1
    for kind, what in (
        ("stray", "the time at {} is out of order, and the row was left out{}."),
        ("overlap", "{} repeats an earlier row, and was left out{}."),
        ("restart", "the time starts afresh at {}, and was continued from the row before{}."),
    ):
        if found[kind]:
            notes.repairs.append(what.format(rows.where(samples.rows_of(found[kind][0])), in_all(len(found[kind]))))
    samples = replace(samples, time_s=time_s + np.cumsum(shift_s)).take(keep)
    return replace(samples, time_s=np.maximum.accumulate(samples.time_s))  # Against rounding.


def _strays(time_s: Floats, k: int, start: int, near_s: float, usual_s: float) -> range:
    """The fewest rows, at the backward step `k`, whose removal puts the time in order."""
    for count in range(1, _MAX_STRAYS + 1):
        if k + count < len(time_s) and 0 <= time_s[k + count] - time_s[k - 1] <= near_s:
            # A step time that restarts after a short step also catches up soon, but from zero and at the usual pace.
            is_even = abs(time_s[k]) <= 1.5 * usual_s and time_s[k + count] - time_s[k] <= (count + 0.5) * usual_s
            if not is_even or k - start < 2:
                return range(k, k + count)
        if (
            k - count > start
            and 0 <= time_s[k] - time_s[k - count - 1] < (time_s[k - count] - time_s[k - count - 1]) / 1.5
        ):
            return range(k - count, k)
    if k == len(time_s) - 1:
        return range(k, k + 1)
    return range(1) if k == 1 and time_s[0] - time_s[1] > near_s else range(0)


def _overlap(samples: Samples, k: int, start: int) -> range:
    """The rows from `k` that repeat those just before, as when two exports were pasted together."""
    time_s = samples.time_s
    first = start + int(np.searchsorted(time_s[start:k], time_s[k]))
    count = k - first
    for values in (time_s, samples.current_A, samples.voltage_V):
        if values is not None and not np.array_equal(values[first:k], values[k : k + count], equal_nan=True):
            return range(0)
    return range(k, k + count) if samples.voltage_V is not None else range(0)


def _step_at_restart(time_s: Floats, k: int, usual_s: float) -> float:
    for wrap_s in _WRAPS_S:
        if 0 <= (step_s := time_s[k] + wrap_s - time_s[k - 1]) <= 2 * usual_s and step_s:
            return float(step_s)
    following_s = time_s[k + 1] - time_s[k] if k + 1 < len(time_s) else usual_s
    return float(time_s[k]) if 0 <= time_s[k] <= 2 * max(following_s, usual_s) else usual_s


def spread_repeats(samples: Samples, notes: Notes) -> Samples:
    """Spread rows that share a time, if the clock is too coarse. A few are a cycler changing step, and stay."""
    repeats = steps_outside(samples.time_s, sys.float_info.min)
    if not 0 < repeats.size < len(samples) - 1:
        return samples
    if not _is_coarse(samples, repeats):
        notes.remarks.append(f"{repeats.size:,} row(s) repeat the time of the row before, and count as instants.")
        return samples
    starts = np.delete(np.arange(len(samples)), repeats)
    counts, tick_s = np.diff(starts, append=len(samples)), float(np.diff(samples.time_s[starts]).min())
    usual = max(np.median(counts), counts[0])
    place = np.arange(len(samples)) - np.repeat(starts, counts).astype(float)
    # The first and the last tick are cut by the ends of the log.
    place[: counts[0]] += usual - counts[0]
    shares = counts.astype(float)
    shares[0], shares[-1] = usual, max(np.median(counts), counts[-1])
    notes.repairs.append(
        f"the time is in whole steps of {tick_s:g} s, so rows that share one were spread evenly over it."
    )
    return replace(samples, time_s=samples.time_s + tick_s * place / np.repeat(shares, counts))


def _is_coarse(samples: Samples, repeats: Ints) -> bool:
    """Many stamps are shared, all fall on the ticks of one clock, and the rows are not just written twice."""
    stamps, shared = len(samples) - repeats.size, np.count_nonzero(np.diff(repeats, prepend=-1) > 1)
    if stamps < 3 or shared <= _MIN_FRACTION_COARSE * stamps:
        return False
    step_s = np.diff(samples.time_s)
    ticks = step_s / step_s[step_s > 0].min()
    columns = [values for values in (samples.current_A, samples.voltage_V) if values is not None]
    is_doubled = shared == repeats.size and all((values[repeats] == values[repeats - 1]).all() for values in columns)
    return np.allclose(ticks, ticks.round(), atol=0.01) and not is_doubled
