"""How the reader settles what headings leave open: each reading has a cost, for how unlike a cell it is.

A cost is roughly a squared number of standard deviations. One clear winner is used and reported. A tie is a question
that names the option to answer it with.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

from bmsgen.errors import InputError

CLEAR = 2.0
"""The lead in cost that makes a winner."""

Reading = TypeVar("Reading")


def clear_winner(costs: Mapping[Reading, float], question: Callable[[list[Reading]], str]) -> Reading:
    """`question` is given the readings that tie, the best first."""
    ranked = sorted(costs, key=lambda reading: costs[reading])
    tied = [reading for reading in ranked if not costs[reading] >= costs[ranked[0]] + CLEAR]
    if len(tied) > 1:
        raise InputError(question(tied))
    return ranked[0]
