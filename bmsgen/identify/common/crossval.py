"""Blocked cross-validation, to first order about a fit, and the smoothing that it chooses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.identify.common.levenberg import Quadratic
from bmsgen.identify.common.priors import Smoothing

# The factors by which a weight is tried, and the fraction of the score that each has to save. A rougher curve has to
# save more, because roughness that barely pays here costs more on other logs.
_MOVES = ((4.0, 0.001), (0.25, 0.02))


class Refits:
    """What fitting again without each group of samples would give, from each group's sum of squares."""

    def __init__(self, groups: Sequence[Quadratic], free: Mask | None = None) -> None:
        self._groups, self._free = groups, free
        self.whole = sum(groups[1:], groups[0])

    def steps(self, penalty: Quadratic) -> Floats:
        """How the unknowns move, with a row for each group that is left out."""
        whole = self.whole + penalty
        return np.array([(whole - group).best_step(self._free) for group in self._groups])

    def squared_errors(self, penalty: Quadratic) -> Floats:
        """Of each group, when it is left out. They are positive, so that they have logarithms."""
        squares = [group.after(step) for group, step in zip(self._groups, self.steps(penalty), strict=True)]
        return np.maximum(squares, 1e-300)


def squares_by_group(columns: Floats, group: Ints) -> list[Quadratic]:
    """`columns` is a Jacobian with the residual last, and `group` numbers its rows from 0."""
    return [Quadratic.of(rows.T @ rows) for rows in (columns[group == k] for k in range(group.max() + 1))]


def residual_after(columns: Floats, steps: Floats) -> Floats:
    """To first order, with a step of its own for each row."""
    return np.asarray(columns[:, -1] + np.einsum("ni,ni->n", columns[:, :-1], steps))


def best_smoothing(
    smoothing: Smoothing, score: Callable[[Smoothing], float], ranges: Mapping[str, tuple[float, float]]
) -> Smoothing:
    """Walk each weight in turn, within its range, for as long as the score falls."""
    best = score(smoothing)
    for name, (low, high) in ranges.items():
        start = smoothing
        for factor, min_gain in _MOVES:
            while low <= (weight := factor * getattr(smoothing, name)) <= high:
                if (found := score(trial := replace(smoothing, **{name: weight}))) > best * (1 - min_gain):
                    break
                smoothing, best = trial, found
            if smoothing != start:
                break
    return smoothing
