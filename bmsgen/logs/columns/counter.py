"""The cycler's own count of charge: a check on the units, and the only record of the charge in a gap."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.logs.columns.rows import Channel, Rows, in_standard_units
from bmsgen.logs.scans import extremes

_WINDOW_ROWS = 100_000
_BLOCKS = 24
_AGREEMENT = 0.1
_MIN_FRACTION_AGREEING = 0.6


@dataclass(frozen=True)
class Counter:
    """One signed column, one that rises either way, or a pair for charge and discharge. Each may be reset."""

    channels: tuple[Channel, ...]
    is_unsigned: bool
    ratio: float = 1.0
    """Counts per Ah of logged current, where a count is 1 Ah if the unit is known. Negative if it counts discharge."""
    resets: bool = False

    @property
    def heading(self) -> str:
        return " and ".join(channel.heading for channel in self.channels)

    @property
    def has_unit(self) -> bool:
        return all(channel.unit for channel in self.channels)

    @property
    def only_rises(self) -> bool:
        return self.is_unsigned or len(self.channels) == 2

    def counted(self, before: Ints, after: Ints, direction: Floats) -> tuple[Floats, Floats]:
        """The change in the count between these rows, and the part of that change which may be a reset to zero."""
        total, reset = np.zeros(len(after)), np.zeros(len(after))
        for channel, sign in zip(self.channels, (1, -1), strict=False):
            old, new = (channel.values[rows] * (channel.unit.scale if channel.unit else 1) for rows in (before, after))
            if self.only_rises:
                old, new = np.abs(old), np.abs(new)
            was_reset = new < old if self.only_rises else np.abs(new) < np.abs(new - old)
            total += sign * (new - old)
            reset -= sign * old * was_reset
        return (total * direction, reset * direction) if self.is_unsigned else (total, reset)


def find_counter(rows: Rows, time_s: Floats, current_A: Floats) -> Counter | None:
    """The first column that keeps in proportion to the logged current."""
    options = [
        Counter((channel,), unsigned) for unsigned in (False, True) for channel in rows.channels.get("charge", ())
    ]
    if (charged := rows.first("charged")) and (discharged := rows.first("discharged")):
        options.insert(0, Counter((charged, discharged), False))
    elif extremes(current_A).low * extremes(current_A).high >= 0:  # One of a pair is enough if it flows one way.
        options += [Counter((channel,), False) for channel in (charged, rows.first("discharged")) if channel]
    if not options or len(time_s) < 2:
        return None
    peak = int(np.argmax(np.nan_to_num(np.abs(current_A[:: (stride := len(time_s) // _WINDOW_ROWS + 1)])))) * stride
    start = max(min(peak, len(time_s) - _WINDOW_ROWS), 0)
    after = np.arange(start + 1, min(start + _WINDOW_ROWS, len(time_s)))
    logged_Ah = current_A[after] * (time_s[after] - time_s[after - 1]) / 3600
    # Rows that repeat a time are kept: under a coarse clock, the counter still moves in them.
    flowing = (time_s[after] >= time_s[after - 1]) & (
        np.abs(current_A[after]) > 0.02 * np.fmax.reduce(np.abs(current_A[after]))
    )
    for counter in options:
        total, reset = counter.counted(after - 1, after, np.sign(current_A[after]))
        usable = flowing & np.isfinite(total + logged_Ah)
        counted, logged = (np.sign(current_A[after]) * (total - reset))[usable], np.abs(logged_Ah[usable])
        # Each block has to span many ticks of a coarse counter, and the blocks that hold a gap are outvoted.
        count = min(max(int(np.count_nonzero(counted)) // 20, 1), _BLOCKS)
        if np.count_nonzero(counted) < 3:
            continue
        ratios = np.array(
            [counted[block].sum() / logged[block].sum() for block in np.array_split(np.arange(len(logged)), count)]
        )
        ratio = float(np.median(ratios))
        is_steady = ratio and np.mean(np.abs(ratios / ratio - 1) < _AGREEMENT) >= _MIN_FRACTION_AGREEING
        if is_steady and abs(counted.sum()) > 0.8 * np.abs(counted).sum():
            resets = np.abs(reset) > 10 * np.abs(ratio * logged_Ah)
            return Counter(counter.channels, counter.is_unsigned, ratio, bool(resets.any()))
    return None


def discharging_by_counters(rows: Rows) -> Floats | None:
    """For a current without a sign: 1 where the discharge counter was the last of a pair to rise, else 0."""
    if not ((charged := rows.first("charged")) and (discharged := rows.first("discharged"))):
        return None
    up, down = (np.diff(np.abs(in_standard_units(each)), prepend=np.nan) > 0 for each in (charged, discharged))
    if not (down & ~up).any():
        return None
    return _by_next_move(up, down).astype(float)


def direction_of(count: Floats) -> Floats:
    """1 where a signed counter rises and -1 where it falls. A lone step against its neighbours' is a reset."""
    change = np.sign(np.diff(count, prepend=np.nan))
    is_kept = (change == np.roll(change, 1)) | (change == np.roll(change, -1))
    up, down = is_kept & (change > 0), is_kept & (change < 0)
    return np.where(_by_next_move(up, down), -1.0, 1.0) if down.any() else np.ones(len(count))


def _by_next_move(up: Mask, down: Mask) -> Mask:
    """True where the counter's next move is down. A step's first row can come before its counter has moved."""
    moving = np.flatnonzero(up != down)
    return down[moving[np.minimum(np.searchsorted(moving, np.arange(len(up))), len(moving) - 1)]]
