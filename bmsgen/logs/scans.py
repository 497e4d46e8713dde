"""Passes over a whole column that make no copy of it. On a long log, copies would cost more than the parsing."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from typing import NamedTuple

import numpy as np

from bmsgen.arrays import Floats, Ints

CHUNK_ROWS = 1 << 15  # Small enough for the CPU cache.


class Extremes(NamedTuple):
    """The lowest and highest of the values that are not NaN."""

    low: float
    high: float
    has_missing: bool

    @property
    def peak(self) -> float:
        return max(self.high, -self.low)


def _cached_per_array(scan: Callable[[Floats], Extremes]) -> Callable[[Floats], Extremes]:
    """Cache the result for a read-only array, for as long as that array lives."""
    known: dict[int, Extremes] = {}

    @wraps(scan)
    def cached(values: Floats) -> Extremes:
        if values.flags.writeable:
            return scan(values)
        if id(values) not in known:
            known[id(values)] = scan(values)
            weakref.finalize(values, known.pop, id(values), None)
        return known[id(values)]

    return cached


def _of_chunks(chunks: Iterable[Floats]) -> Extremes:
    low, high, has_missing = np.nan, np.nan, False
    for chunk in chunks:
        least, most = chunk.min(), chunk.max()
        if np.isnan(least):
            least, most, has_missing = np.fmin.reduce(chunk), np.fmax.reduce(chunk), True
        low, high = np.fmin(low, least), np.fmax(high, most)
    return Extremes(float(low), float(high), has_missing)


def _changes(values: Floats) -> Iterator[Floats]:
    return (np.diff(values[start : start + CHUNK_ROWS + 1]) for start in range(0, len(values) - 1, CHUNK_ROWS))


@_cached_per_array
def extremes(values: Floats) -> Extremes:
    return _of_chunks(values[start : start + CHUNK_ROWS] for start in range(0, len(values), CHUNK_ROWS))


@_cached_per_array
def _step_extremes(values: Floats) -> Extremes:
    return _of_chunks(_changes(values))


def steps_outside(values: Floats, low: float = -np.inf, high: float = np.inf) -> Ints:
    """The rows whose change from the row before is under `low` or over `high`."""
    least, most, _ = _step_extremes(values)
    if not (least < low or most > high):
        return np.empty(0, np.int64)
    found = (np.flatnonzero((change < low) | (change > high)) for change in _changes(values))
    return np.concatenate([k * CHUNK_ROWS + 1 + rows for k, rows in enumerate(found)])


def typical_step(values: Floats) -> float:
    """The median of an even sample of the rises, or NaN."""
    rows = np.arange(1, len(values), len(values) // CHUNK_ROWS | 1)
    rises = values[rows] - values[rows - 1]
    return float(np.median(rises[rises > 0])) if (rises > 0).any() else np.nan
