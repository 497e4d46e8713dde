"""The direction of a current that was logged without a sign, stretch by stretch, from the voltage.

The log is cut wherever the current steps or the voltage jumps. At each cut the voltage should move by about R times
the change of the signed current, and within each stretch it should drift the way of the current. Dynamic programming
finds the signs that fit both best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask, typical
from bmsgen.logs.columns.decision import CLEAR
from bmsgen.logs.sign import median_resistance_ohm, robust_peak_A

_IDLE, _STEP = 0.01, 0.03  # Of the peak current.
_MIN_NOISE_V, _MIN_DRIFT_V = 0.001, 0.02
_TURN_V, _MAX_RECOVERY_V = 0.5, 0.15
_MAX_DRIFT_COST = 5 * CLEAR
_SWITCH_COST = CLEAR / 4
_MAX_STRETCHES = 200_000
_SIGNS = np.array([1.0, -1.0])


@dataclass(frozen=True)
class Directions:
    signs: Floats
    """For each row, 1 for a charge and -1 for a discharge."""
    is_unsure: Mask


class Stretches:
    """`size_A` and `voltage_V` have no missing values. `breaks` are the rows after which time was not logged."""

    def __init__(self, size_A: Floats, voltage_V: Floats, breaks: Ints) -> None:
        peak_A, change_V = robust_peak_A(size_A), np.diff(voltage_V)
        self._size_A = size_A = np.where(size_A > _IDLE * peak_A, size_A, 0)
        self._voltage_V, self._breaks = voltage_V, breaks
        self._noise_V = max(
            _MIN_NOISE_V, 2 * typical(np.abs(np.diff(change_V[:: len(change_V) // 20_000 + 1], append=0)))
        )
        self._r_ohm = median_resistance_ohm(size_A, voltage_V, of_sizes=True)
        is_cut = (np.abs(np.diff(size_A)) > _STEP * peak_A) | ((size_A[1:] > 0) != (size_A[:-1] > 0))
        # A jump stands out from its neighbours, as the knee at the end of a discharge does not.
        least_V = np.maximum(3 * self._noise_V + self._r_ohm * size_A[1:], _MIN_DRIFT_V / 2)
        jumps = np.flatnonzero((size_A[1:] > 0) & (np.abs(change_V) > least_V))
        jumps = jumps[np.abs(change_V[jumps]) > 2 * np.abs(change_V.take(jumps + 1, mode="clip"))]
        if not self._r_ohm and jumps.size:  # The size never steps, so only a reversal can show the resistance.
            self._r_ohm = float(np.quantile(np.abs(change_V[jumps]) / size_A[jumps + 1], 0.75)) / 2
        is_cut[jumps] = True
        is_cut[breaks - 1] = True
        is_cut[[row for row in _turning_points(voltage_V) if row < len(is_cut)]] = True
        self._first = np.append(0, np.flatnonzero(is_cut) + 1)
        self._last = np.append(self._first[1:], len(size_A)) - 1

    @cached_property
    def _drift_costs(self) -> Floats:
        """By stretch and sign. A drift the wrong way may be the recovery from a heavier load just before."""
        size_A, first, last = self._size_A, self._first, self._last
        before_A = np.maximum.reduce([size_A[last].take(np.arange(len(last)) - k, mode="clip") for k in range(1, 6)])
        eased_A = np.maximum(np.maximum(before_A, size_A[first]) - size_A[last], 0)
        recovery_V = np.minimum(2 * self._r_ohm * eased_A, _MAX_RECOVERY_V)
        drift = (self._voltage_V[last] - self._voltage_V[first]) / (_MIN_DRIFT_V + recovery_V)
        return np.asarray(np.clip(-np.outer(drift * (size_A[first] > 0), _SIGNS), 0, _MAX_DRIFT_COST))

    @cached_property
    def _cut_costs(self) -> Floats:
        """By cut, sign before and sign after. An error counts relative to the step, as R is only roughly known."""
        after = self._first[1:]
        old_A, new_A = (self._size_A[rows][:, None, None] for rows in (after - 1, after))
        seen_V = (self._voltage_V[after] - self._voltage_V[after - 1])[:, None, None]
        expected_V = self._r_ohm * (new_A * _SIGNS - old_A * _SIGNS[:, None])
        costs = 2 * np.abs(seen_V - expected_V) / (self._noise_V + np.maximum(np.abs(seen_V), np.abs(expected_V)))
        reversal = np.minimum(old_A, new_A) / np.maximum(old_A, new_A).clip(1e-300)
        costs += (1 - np.eye(2)) * _SWITCH_COST * (0.2 + 2 * reversal)
        costs[np.isin(after, self._breaks)] = 0
        return np.asarray(costs)

    def cost(self, signs: Floats) -> float:
        """Of a sign for each row."""
        states, stretches = (signs[(self._first + self._last + 1) // 2] < 0).astype(int), np.arange(len(self._first))
        cuts = self._cut_costs[stretches[:-1], states[:-1], states[1:]]
        return float(self._drift_costs[stretches, states].sum() + cuts.sum())

    def best(self, min_gain: float) -> Directions | None:
        """None if one direction throughout fits about as well: within `min_gain` of the cost, which noise sets."""
        each_way = self._drift_costs.sum(axis=0) + self._cut_costs[:, [0, 1], [0, 1]].sum(axis=0)
        floor = self._cut_costs.min(axis=(1, 2)).sum()
        if each_way.min() - floor < 2 * CLEAR + min_gain * floor or len(self._first) > _MAX_STRETCHES:
            return None
        # The least cost of all that lies before each stretch, and of all after it, for either sign of its own.
        before = _least_costs(self._drift_costs, self._cut_costs)
        after = _least_costs(self._drift_costs[::-1], self._cut_costs[::-1].transpose(0, 2, 1))[::-1]
        totals = before + self._drift_costs + after
        lead, counts = totals[:, 1] - totals[:, 0], self._last - self._first + 1
        is_sure = (np.abs(lead) > CLEAR) & (self._size_A[self._first] > 0)
        gain = each_way.min() - totals[0].min()
        if gain < 2 * CLEAR + min_gain * totals[0].min() or len(set(np.sign(lead[is_sure]))) < 2:
            return None
        return Directions(np.repeat(np.where(lead > 0, 1.0, -1.0), counts), np.repeat(np.abs(lead) < CLEAR / 2, counts))


def _turning_points(voltage_V: Floats) -> list[int]:
    """The rows at which the voltage turns round, by more than warming or recovery could make it."""
    stride = len(voltage_V) // 4000 + 1
    coarse_V = voltage_V[::stride].tolist()
    turns, way, low, high = [], 0, 0, 0
    for k, value in enumerate(coarse_V):
        low, high = (k if value < coarse_V[low] else low), (k if value > coarse_V[high] else high)
        for new_way, extreme in ((1, low), (-1, high)):
            if way != new_way and new_way * (value - coarse_V[extreme]) > _TURN_V:
                start = max(extreme - 1, 0) * stride
                turns += [start + int(np.argmin(new_way * voltage_V[start : start + 2 * stride + 1]))] * bool(way)
                way, low, high = new_way, k, k
                break
    return turns


def _least_costs(own: Floats, cuts: Floats) -> Floats:
    up = down = 0.0
    found = [(up, down)]
    for (own_up, own_down), (from_up, from_down) in zip(own.tolist(), cuts.tolist(), strict=False):
        up, down = up + own_up, down + own_down
        up, down = min(up + from_up[0], down + from_down[0]), min(up + from_up[1], down + from_down[1])
        found.append((up, down))
    return np.array(found)
