"""Keeping the charge right across a gap in the file, and across rows that are left out."""

from collections.abc import Collection

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.logs.columns.counter import Counter
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.notes import Notes, in_all
from bmsgen.logs.repair.samples import Samples
from bmsgen.logs.scans import CHUNK_ROWS, extremes, steps_outside, typical_step
from bmsgen.logs.sign import median_resistance_ohm

_LONG_STEPS = 5  # A step this many times the usual one is checked against the charge counter.
_GAP_STEPS = 10  # A step this many times those around it is a gap.
_MIN_GAP_S = 30.0
_NEIGHBOURS = 3
_NEGLIGIBLE = 5e-4  # Of the range of charge that the log covers.
_IDLE = 0.01  # Of the peak current.
_SAME = 0.05
_RESTED_SHIFT_V = 0.03
_RECOVERY_V = 0.002
_SETTLED_S = 1800.0
_SETTLED_DROP = 2  # Drop under a long load over the ohmic drop: polarisation about doubles it.
_LOADED_FRACTION = 1 / 3  # Of a gap that ends at rest, the part under load: tests mostly rest.


def bridge_gaps(
    samples: Samples, counter: Counter | None, rows: Rows, part_starts: Collection[int], notes: Notes
) -> Samples:
    """Correct the charge in each gap, over which the current of the next sample would otherwise be counted."""
    time_s, current_A = samples.time_s, samples.current_A
    usual_s = typical_step(time_s)
    long = steps_outside(time_s, high=_LONG_STEPS * usual_s)
    long = long[~np.isin(samples.rows_of(long), list(part_starts))]
    if not long.size:
        return samples
    length_s, near_s = time_s[long] - time_s[long - 1], _steps_near(time_s, long, usual_s)
    is_gap = length_s > np.maximum(_GAP_STEPS * near_s, _MIN_GAP_S)
    if (sparse := np.count_nonzero(~is_gap)) > 1:
        notes.remarks.append(
            f"the sample rate varies: {sparse:,} steps last up to {length_s[~is_gap].max():.4g} s, and most "
            f"{usual_s:.3g} s. Each counts for its own length."
        )
    peak_A, logged_Ah = extremes(current_A).peak, current_A[long] * length_s / 3600
    moved_Ah = np.full(len(long), np.nan) if counter is None else _counted(counter, samples, long, near_s, rows)
    moved_Ah[np.abs(moved_Ah) > 2 * peak_A * length_s / 3600] = np.nan
    # A counter that ticks coarsely cannot correct an ordinary step.
    negligible_Ah = _NEGLIGIBLE * _charge_range_Ah(samples, usual_s) * np.where(is_gap, 1, 20)
    by_counter = np.abs(moved_Ah - logged_Ah) > np.maximum(negligible_Ah, _SAME * np.abs(logged_Ah))
    # Without a voltage this is a load profile, whose long steps mean what they say.
    unknown = is_gap & np.isnan(moved_Ah) & (samples.voltage_V is not None)
    flowed, paused, doubtful = (np.zeros(len(long), bool) for _ in range(3))
    if unknown.any():
        at_rest = np.abs(current_A[long]) <= _IDLE * peak_A
        flowed = unknown & ~at_rest & _kept_flowing(samples, long, peak_A)
        paused = unknown & ~at_rest & ~flowed
        doubtful = unknown & at_rest & _moved_unlike_a_rest(samples, long, peak_A)
        moved_Ah[paused] = (current_A[long] * near_s / 3600)[paused]

    def report(sentences: list[str], which: Mask, text: str) -> None:
        if which.any():
            k = int(np.argmax(which))
            where = rows.where(samples.rows_of(long[k]))
            sentences.append(f"there is a gap of {length_s[k]:,.0f} s before {where}{in_all(int(which.sum()))}. {text}")

    remedy = "Export the cycler's charge counter too, or give --time-range."
    report(
        notes.repairs,
        by_counter,
        f"The cycler's counter shows {moved_Ah[by_counter].sum():.4g} Ah there, which was put in.",
    )
    report(
        notes.repairs,
        paused,
        f"The cell was taken to rest there. If it did not, the SOC is wrong from then on. {remedy}",
    )
    report(notes.doubts, flowed, f"The current was taken to flow on through it. {remedy}")
    report(notes.doubts, doubtful, f"The voltage moved, so charge may have passed that is not counted. {remedy}")
    sound = is_gap & ~(by_counter | paused | doubtful | flowed)
    report(notes.remarks, sound, "Nothing shows that charge was missed there.")
    mend = by_counter | paused
    return _with_charge(samples, long[mend], moved_Ah[mend], near_s[mend])


def rest_between_parts(samples: Samples, part_starts: Collection[int]) -> Samples:
    """No charge passes in the pauses between parts that were placed by their dates."""
    after = np.flatnonzero(np.isin(samples.rows_of(np.arange(len(samples))), list(part_starts))[1:]) + 1
    usual_s = typical_step(samples.time_s)
    after = after[samples.time_s[after] - samples.time_s[after - 1] > _LONG_STEPS * usual_s]
    return _with_charge(samples, after, samples.current_A[after] * usual_s / 3600, np.full(len(after), usual_s))


def _steps_near(time_s: Floats, after: Ints, usual_s: float) -> Floats:
    """The usual step just before each of these samples' own, or just after, whichever is longer."""
    offsets = np.arange(1, _NEIGHBOURS + 1)
    near = after[:, None, None] + np.array([-offsets, offsets])
    step_s = time_s.take(near, mode="clip") - time_s.take(near - 1, mode="clip")
    is_inside = (near > 0) & (near < len(time_s))
    return np.asarray(np.median(np.where(is_inside, step_s, usual_s), axis=2).max(axis=1))


def _charge_range_Ah(samples: Samples, usual_s: float) -> float:
    stride = len(samples) // CHUNK_ROWS | 1
    step_s = np.minimum(np.diff(samples.time_s[::stride]), _LONG_STEPS * usual_s * stride)
    return float(np.ptp(np.cumsum(samples.current_A[stride::stride] * step_s)) / 3600)


def _kept_flowing(samples: Samples, after: Ints, peak_A: float) -> Mask:
    """Whether the current flowed all through each gap.

    A steady current did, unless the voltage recovered. One that began from rest did if the voltage moved further
    than its drop explains.
    """
    assert samples.voltage_V is not None
    before_A, after_A = samples.current_A[after - 1], samples.current_A[after]
    onward_V = (samples.voltage_V[after] - samples.voltage_V[after - 1]) * np.sign(after_A)
    drop_V = _SETTLED_DROP * median_resistance_ohm(samples.current_A, samples.voltage_V) * np.abs(after_A)
    is_steady = np.abs(after_A - before_A) <= _SAME * np.abs(after_A)
    from_rest = np.abs(before_A) <= _IDLE * peak_A
    return np.asarray((is_steady & ~(onward_V < -_RECOVERY_V)) | (from_rest & (onward_V > drop_V + _RESTED_SHIFT_V)))


def _moved_unlike_a_rest(samples: Samples, after: Ints, peak_A: float) -> Mask:
    """Whether the voltage moved in a gap as relaxation cannot: the way of the last load, or after a long rest."""
    loaded = np.flatnonzero(np.abs(samples.current_A) > _IDLE * peak_A)
    if samples.voltage_V is None or not loaded.size:
        return np.zeros(len(after), bool)
    last = loaded[np.maximum(np.searchsorted(loaded, after) - 1, 0)]
    shift_V = samples.voltage_V[after] - samples.voltage_V[after - 1]
    has_settled = (last >= after) | (samples.time_s[after - 1] - samples.time_s[last] > _SETTLED_S)
    return np.asarray((np.abs(shift_V) > _RESTED_SHIFT_V) & (has_settled | (shift_V * samples.current_A[last] > 0)))


def _counted(counter: Counter, samples: Samples, long: Ints, near_s: Floats, rows: Rows) -> Floats:
    """The charge in Ah over each long step, or NaN where the counter may have been reset in it."""
    before, after = samples.rows_of(long - 1), samples.rows_of(long)
    direction = np.sign(samples.current_A[long])
    total, reset = (each / counter.ratio for each in counter.counted(before, after, direction))
    is_fresh = np.abs(total - reset) <= 2 * np.abs(samples.current_A[long]) * near_s / 3600 + 1e-3 * np.abs(total)
    unsure = (reset != 0) & (counter.only_rises or counter.resets or is_fresh)
    if counter.is_unsigned:
        unsure |= direction * np.sign(samples.current_A[long - 1]) <= 0
    if counter.resets and (step := rows.first("step")):
        # A counter that is reset at each step has missed any step that lay wholly in the gap.
        unsure |= ~np.isin(step.values[after] - step.values[before], (0, 1))
    return np.where(unsure, np.nan, total)


def leave_out(samples: Samples, keep: Mask) -> Samples:
    """The samples to keep. The charge that passed in the others, between the first and the last, stays counted."""
    kept, edges = samples.take(keep), np.flatnonzero(keep[1:] != keep[:-1]) + 1
    starts, stops = edges[int(not keep[0]) :: 2], edges[int(not keep[0]) + 1 :: 2]
    if not stops.size:
        return kept
    # Only each hole's rows and the one after it are summed, to avoid a pass over the whole log.
    starts = starts[: len(stops)]
    counts = stops - starts + 1
    firsts = np.cumsum(counts) - counts
    rows = np.arange(counts.sum()) + np.repeat(starts - firsts, counts)
    step_s = samples.time_s[rows] - samples.time_s[rows - 1]
    moved_Ah = np.add.reduceat(samples.current_A[rows] * step_s, firsts) / 3600
    after = stops - np.cumsum(counts - 1) - (0 if keep[0] else edges[0])
    logged_Ah = kept.current_A[after] * (kept.time_s[after] - kept.time_s[after - 1]) / 3600
    mend = np.abs(moved_Ah - logged_Ah) > _NEGLIGIBLE * _charge_range_Ah(samples, np.inf)
    return _with_charge(kept, after[mend], moved_Ah[mend], step_s[firsts + counts - 1][mend])


def _with_charge(samples: Samples, after: Ints, moved_Ah: Floats, last_s: Floats) -> Samples:
    """One new sample in each gap carries its charge. Its voltage is that after the gap, with the load's drop."""
    if not after.size:
        return samples
    length_s, after_A = samples.time_s[after] - samples.time_s[after - 1], samples.current_A[after]
    at_rest = np.abs(after_A) <= _IDLE * extremes(samples.current_A).peak
    first_s = np.where(at_rest, _LOADED_FRACTION * length_s, np.maximum(length_s - last_s, length_s / 2))
    new_A = (3600 * moved_Ah - after_A * (length_s - first_s)) / first_s
    longer = samples.take(np.insert(np.arange(len(samples)), after, after))
    new = after + np.arange(len(after))
    longer.time_s[new], longer.current_A[new] = samples.time_s[after - 1] + first_s, new_A
    if samples.voltage_V is not None and longer.voltage_V is not None:
        r_ohm = _SETTLED_DROP * median_resistance_ohm(samples.current_A, samples.voltage_V)
        longer.voltage_V[new] += r_ohm * (new_A - after_A)
    return longer
