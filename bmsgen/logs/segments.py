"""What the cell was doing: rests, steady charges and discharges, dynamic loads, and charges to full."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.logs.sign import median_resistance_ohm

_IDLE = 0.002  # Of the peak current.
_MIN_SEGMENT_S = 120.0
_SWING = 0.1  # Of a segment's peak current.
_MAX_SWINGS = 5
_TAPER = 0.25  # Of the current at which the voltage reached its limit.
_HELD_V = 0.01
_MIN_HOLD_S = 120.0
_LFP_FULL_V, _OXIDE_FULL_V = (3.5, 3.7), (4.05, 4.5)


@dataclass(frozen=True)
class Segment:
    kind: str
    """One of "rest", "charge", "discharge" and "dynamic"."""
    start: int
    stop: int
    start_s: float
    duration_s: float
    charge_Ah: float


def find_segments(log: Log) -> list[Segment]:
    """Long stretches with one sign of current stand alone, and the short ones between them merge."""
    current_A, time_s, charge_Ah = log.current_A, log.time_s, log.charge_Ah
    idle_A = _IDLE * np.abs(current_A).max()
    state = (current_A > idle_A).astype(np.int8) - (current_A < -idle_A)
    edges = np.concatenate([[0], np.flatnonzero(state[1:] != state[:-1]) + 1, [len(log)]])
    long = np.flatnonzero(np.diff(time_s[np.maximum(edges - 1, 0)]) >= min(_MIN_SEGMENT_S, log.duration_s / 10))
    segments: list[Segment] = []
    for start, stop in pairwise(np.unique([0, *edges[long], *edges[long + 1], len(log)]).tolist()):
        kind = "dynamic"
        if state[start:stop].min() == state[start:stop].max() and _is_smooth(current_A[start:stop], idle_A):
            kind = ("rest", "charge", "discharge")[state[start]]
        if segments and (segments[-1].kind == kind or not segments[-1].duration_s):
            start = segments.pop().start
        first = max(start - 1, 0)
        spans = (float(values[stop - 1] - values[first]) for values in (time_s, charge_Ah))
        segments.append(Segment(kind, start, stop, float(time_s[first]), *spans))
    return segments


def _is_smooth(current_A: Floats, idle_A: float) -> bool:
    swing_A = max(_SWING * np.abs(current_A).max(), 2 * idle_A)
    return int(np.count_nonzero(np.abs(np.diff(current_A)) > swing_A)) <= _MAX_SWINGS


def full_charges(log: Log, segments: list[Segment]) -> list[int]:
    """The last sample of each charge that was held at a full cell's voltage until its current had tapered."""
    if log.voltage_V is None:
        return []
    found, r_ohm = [], median_resistance_ohm(log.current_A, log.voltage_V)
    for segment in (segment for segment in segments if segment.kind == "charge"):
        rows = slice(segment.start, segment.stop)
        time_s, current_A, voltage_V = log.time_s[rows], log.current_A[rows], log.voltage_V[rows]
        top_V = float(np.median(voltage_V[-5:]))
        reached = int(np.argmax(voltage_V >= top_V - _HELD_V))
        spread_V = np.quantile(np.abs(voltage_V[reached:] - top_V), 0.9)
        is_held = time_s[-1] - time_s[reached] >= _MIN_HOLD_S and spread_V <= _HELD_V
        is_phosphate = _LFP_FULL_V[0] <= top_V <= _LFP_FULL_V[1] and _has_plateau(log, segment, r_ohm)
        is_oxide = _OXIDE_FULL_V[0] <= top_V <= _OXIDE_FULL_V[1]
        if is_held and current_A[-1] <= _TAPER * current_A[reached] and (is_phosphate or is_oxide):
            found.append(segment.stop - 1)
    return found


def _has_plateau(log: Log, segment: Segment, r_ohm: float) -> bool:
    """Tells a full LFP cell, flat and then steep, from an oxide cell charged to 3.6 V for storage, which slopes."""
    assert log.voltage_V is not None
    rows = slice(segment.start, segment.stop)
    fraction = np.cumsum(log.current_A[rows] * np.diff(log.time_s[rows], prepend=segment.start_s))
    early_V, late_V, end_V = np.interp(
        np.array([0.3, 0.6, 1]) * fraction[-1], fraction, log.voltage_V[rows] - r_ohm * log.current_A[rows]
    )
    return bool(end_V - late_V > 3 * (late_V - early_V) and log.voltage_V.max() < _OXIDE_FULL_V[0])
