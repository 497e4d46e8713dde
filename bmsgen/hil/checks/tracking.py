"""Following a run of the C with the float code, without failing on a threshold that rounding decided.

The float code runs free, so that drift shows. Where it parts from the C, runs from the C's own states find the call at
which they part. That is a near-tie only if the float code, moved by no more than rounding, then does what the C did.
It goes on from the C's state there, and nowhere else. A field's name only sets how finely it is compared.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np

from bmsgen.arrays import Floats

_CHUNK = 512  # Calls between copies of the float state.
_ROUNDING = 2**-13  # Of a field's size: a few operations on 16-bit mantissas.
_SAME_STATE = 2**-8  # Of a field's size: what one call's rounding may leave, cancellation included.
_LAST_BITS = 1e-8  # A few bits of Q30, for a field that is nearly zero.
_COARSE_BITS = {"reversal": 2**-12}  # The same for a field that the C keeps in 16 bits, and that is often small.
# As shares of the tolerances: a run from the C's state that is further off than the first has parted from it. A
# near-tie is one call that accounts for at least the second, and of which the float code then leaves the third.
_PARTED, _JUMP, _EXPLAINED = 1 / 2, 1 / 4, 1 / 8

States = list[Any]


class Replica(Protocol):
    """The float code, with the calls that the C got."""

    states: States

    def perform(self, row: int) -> Sequence[float]:
        """Make one call, and return all that is compared after it."""

    def arguments(self, row: int) -> Sequence[float]: ...


@dataclass(frozen=True, eq=False)
class Outcome:
    differences: Floats
    """The float code less the C, by call and quantity."""
    near_ties: int
    failed_row: int | None
    """The first call after which a difference is past its tolerance."""
    faulty_row: int | None
    """The call, at or before that one, at which the two parted."""


@dataclass(frozen=True, eq=False)
class Tracker:
    replica: Callable[[float], Replica]
    """Makes the float code, for a cell whose OCV is so many volts higher."""
    values: Floats
    """What the C gave, by call and quantity."""
    tolerances: Floats
    states_after: Callable[[int], States | None]
    """The C's, as the float code's. None while it is midway through work that the float code does in one call."""
    error_bound_V: float

    def follow(self) -> Outcome:
        replica, count = self.replica(0.0), len(self.values)
        differences, near_ties, row, synchronised = np.zeros(self.values.shape), 0, 0, -1
        while row < count:
            before, stop = deepcopy(replica.states) if row else None, min(row + _CHUNK, count)
            differences[row:stop] = self._run(replica, None, row, stop)
            past = np.flatnonzero(self._shares(differences[row:stop]) > 1)
            if not past.size:
                row = stop
                continue
            failed = row + int(past[0])
            self._run(replica, before, row, failed + 1)
            start, end, explained = self._explain(replica.states, differences[failed], synchronised, failed)
            if explained is None:
                differences[failed + 1 :] = self._run(replica, None, failed + 1, count)
                return Outcome(differences, near_ties, failed, start + 1)
            differences[start + 1 : end + 1] = explained
            near_ties, synchronised, row = near_ties + 1, end, end + 1
            replica.states = self.states_after(end) or replica.states
        return Outcome(differences, near_ties, None, None)

    def _explain(self, free: States, gap: Floats, synchronised: int, failed: int) -> tuple[int, int, Floats | None]:
        """The rows before and after the calls at which the two parted; for a near-tie, the differences in those."""
        # A threshold that only sets a status bit leaves the free run's state as good as it was.
        if self._shares(gap * (self.tolerances > 0)) <= _PARTED and self._same(free, self.states_after(failed)):
            start = self._comparable(failed - 1, -1)
            if (explained := self._reproduce(start, failed)) is not None:
                return start, failed, explained

        @cache
        def off(row: int) -> float:
            """How far a run from the C's state after this row gets from the C, as a share of the tolerances."""
            start = self._comparable(row, -1)
            return float(self._shares(self._run_on(self._states(start), start + 1, failed + 1)).max(initial=0))

        # Search backward in growing strides, as most faults are recent, and then by halves.
        parted, following, stride = synchronised, failed, 1
        while following - parted > 1:
            row = max(following - stride, (parted + following) // 2)
            parted, following, stride = (row, following, stride) if off(row) > _PARTED else (parted, row, 2 * stride)
        start, end = self._comparable(parted, -1), self._comparable(following, 1)
        is_jump = off(start) >= _JUMP + (off(end) if end < failed else 0)
        return start, end, self._reproduce(start, end) if is_jump else None

    def _reproduce(self, start: int, end: int) -> Floats | None:
        """The differences of a run from the C's state, moved within rounding, that ends in the C's state."""
        wanted = self.states_after(end)
        for replica, states in self._perturbations(start, end):
            differences = self._run(replica, states, start + 1, end + 1)
            if self._shares(differences).max() <= _EXPLAINED and (not wanted or self._same(replica.states, wanted)):
                return differences
        return None

    def _perturbations(self, start: int, end: int) -> Iterator[tuple[Replica, States | None]]:
        """None; the model's voltage moved by its error bound, or by the share of it that fits; each field moved."""
        yield self._scratch, self._states(start)
        plain = self._run_on(self._states(start), start + 1, end + 1) / np.maximum(self.tolerances, _LAST_BITS)
        worst = np.unravel_index(np.argmax(np.abs(plain)), plain.shape)
        for shift_V in (self.error_bound_V, -self.error_bound_V):
            yield (shifted := self.replica(shift_V)), self._states(start)
            moved = self._run(shifted, self._states(start), start + 1, end + 1) / np.maximum(
                self.tolerances, _LAST_BITS
            )
            if plain[worst] * moved[worst] < 0:
                yield self.replica(shift_V * plain[worst] / (plain[worst] - moved[worst])), self._states(start)
        arguments = self._scratch.arguments(start)
        for number, (_, value, _) in enumerate(_leaves(self._states(start))):
            # A copy of an argument has no rounding, and moving it would hide a reading that repeats.
            if isinstance(value, float) and not any(math.isclose(value, each) for each in arguments):
                for sign in (1, -1):
                    states = self._states(start)
                    _, _, assign = list(_leaves(states))[number]
                    assign(value + sign * (_ROUNDING * max(abs(value), self._sizes[number]) + _LAST_BITS))
                    yield self._scratch, states

    def _same(self, ours: States, theirs: States | None) -> bool:
        """Counters and flags are equal, and the rest within rounding."""
        if theirs is None:
            return False
        for (name, a, _), (_, b, _), size in zip(_leaves(ours), _leaves(theirs), self._sizes, strict=True):
            if not (isinstance(a, float) or isinstance(b, float)) or a is None or b is None:
                if a != b:
                    return False
            elif not (math.isnan(a) and math.isnan(b)) and a != b:
                floor = self.error_bound_V if name.endswith("_V") else _COARSE_BITS.get(name, _LAST_BITS)
                if not abs(a - b) <= _SAME_STATE * max(abs(a), size) + floor:
                    return False
        return True

    @cached_property
    def _sizes(self) -> list[float]:
        """Each field's usual size in this run, for one that is just passing through zero."""
        rows = {self._comparable(row, -1) for row in np.linspace(0, len(self.values) - 1, 9, dtype=int).tolist()}
        samples = [
            [each[1] if isinstance(each[1], float) else 0 for each in _leaves(self._states(row))] for row in rows
        ]
        return list(np.median(np.abs(np.nan_to_num([sample for sample in samples if sample], posinf=0)), axis=0))

    @cached_property
    def _scratch(self) -> Replica:
        return self.replica(0.0)

    def _comparable(self, row: int, direction: int) -> int:
        """The nearest row that way after which the C has a state that the float code can take."""
        while 0 <= row < len(self.values) - (direction > 0) and self.states_after(row) is None:
            row += direction
        return row

    def _states(self, row: int) -> States | None:
        return self.states_after(row) if row >= 0 else None

    def _run_on(self, states: States | None, first: int, stop: int) -> Floats:
        return self._run(self._scratch, deepcopy(states), first, stop)

    def _run(self, replica: Replica, states: States | None, first: int, stop: int) -> Floats:
        """The differences in these calls, from `states` if they are given."""
        if states:
            replica.states = states
        try:
            values = np.array([replica.perform(row) for row in range(first, stop)], np.float64)
        except (ArithmeticError, ValueError):  # Wrong C can leave a state that the float code has no answer for.
            return np.full(self.values[first:stop].shape, np.inf)
        return np.asarray(values.reshape(-1, len(self.tolerances)) - self.values[first:stop])

    def _shares(self, differences: Floats) -> Floats:
        """For each call, the largest difference over its tolerance."""
        shares = np.abs(differences) / np.maximum(self.tolerances, _LAST_BITS)
        return np.asarray(np.nan_to_num(shares, nan=np.inf).max(axis=-1))


def _leaves(node: Any, name: str = "") -> Iterator[tuple[str, Any, Callable[[Any], None]]]:
    """The name and the value of each field of nested dataclasses and lists, and a function that assigns it."""
    children: list[tuple[str, Any, Callable[[Any], None]]] = []
    if is_dataclass(node):
        children = [(each.name, getattr(node, each.name), partial(setattr, node, each.name)) for each in fields(node)]
    elif isinstance(node, list):
        children = [(name, child, partial(node.__setitem__, k)) for k, child in enumerate(node)]
    for child in children:
        yield from _leaves(child[1], child[0]) if is_dataclass(child[1]) or isinstance(child[1], list) else [child]
