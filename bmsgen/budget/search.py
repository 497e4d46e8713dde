"""The choice of least error that fits, found with few measurements: each takes a cross compiler seconds."""

import math
from collections.abc import Callable, Sequence
from functools import cache

Choice = tuple[int, ...]
"""For each way of reducing, how many levels down it has gone."""


class Search:
    """`excess` is how far a choice is over the budget: 0 if it fits and infinite if it cannot be built."""

    def __init__(
        self, depths: Sequence[int], error: Callable[[Choice], float], excess: Callable[[Choice], float]
    ) -> None:
        self._depths, self._error, self._measure = tuple(depths), cache(error), excess
        self._excesses = dict[Choice, float]()
        # By way, as last seen: the excess that a step removes, and the squared error that it adds per unit of that.
        self._savings = dict.fromkeys(range(len(depths)), math.inf)
        self._prices = dict.fromkeys(range(len(depths)), 0.0)

    def run(self, *, deepest_is_least: bool) -> Choice:
        """The best choice that fits, or else the one that comes closest.

        Go down by the cheapest step until it fits. A late step may make an earlier one needless, so then go back up
        wherever that still fits.
        """
        full = (0,) * len(self._depths)
        if not self._excess(full):
            return full
        least = self._depths if deepest_is_least and math.isfinite(self._excess(self._depths)) else self._least()
        if self._excess(least):
            return min(full, least, key=self._excess)
        here: Choice | None = full
        while here and self._excess(here):
            here = self._cheapest_step(here)
        best = min((choice for choice, excess in self._excesses.items() if not excess), key=self._error)
        while better := self._step_back(best):
            best = better
        return best

    def _excess(self, choice: Choice) -> float:
        if choice not in self._excesses:
            self._excesses[choice] = self._measure(choice)
        return self._excesses[choice]

    def _least(self) -> Choice:
        """The deepest choice, less each way that turns out to cost more than it saves."""
        least = self._depths
        for way, depth in enumerate(self._depths):
            if self._excess(least):
                least = min(least, _moved(least, way, -depth), key=self._excess)
        return least

    def _cheapest_step(self, here: Choice) -> Choice | None:
        """Prices seldom fall, so only the lowest is brought up to date: first its error, and then its saving."""
        excess, refitted, offers = self._excess(here), set[int](), dict[int, Choice | None]()

        def price(there: Choice, way: int) -> float:
            return max(self._error(there) ** 2 - self._error(here) ** 2, 0) / min(self._savings[way], excess)

        while (way := min(self._prices, key=self._prices.__getitem__)) not in offers:
            below = [_moved(here, way, levels) for levels in range(1, self._depths[way] - here[way] + 1)]
            if below and way not in refitted:
                refitted.add(way)
                self._prices[way] = price(below[0], way)
            elif there := next((each for each in below if self._excess(each) < excess), None):
                offers[way], self._savings[way] = there, excess - self._excess(there)
                self._prices[way] = price(there, way)
            else:
                offers[way], self._prices[way] = None, math.inf
        return offers[way]

    def _step_back(self, here: Choice) -> Choice | None:
        above = sorted((_moved(here, way, -1) for way, level in enumerate(here) if level), key=self._error)
        return next((each for each in above if self._error(each) < self._error(here) and not self._excess(each)), None)


def _moved(choice: Choice, way: int, levels: int) -> Choice:
    return (*choice[:way], choice[way] + levels, *choice[way + 1 :])
