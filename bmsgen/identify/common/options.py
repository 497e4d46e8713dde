"""A method's option that is a list of numbers. It is text, so that every way of giving options can hold it."""

import math
import re
from collections.abc import Sequence

from bmsgen.errors import InputError


def positive_numbers(given: str | Sequence[float], count: int, option: str) -> tuple[float, ...]:
    """Separated by commas, or by slashes where a comma means something else."""
    try:
        numbers = tuple(map(float, re.split(r"[,/]", given) if isinstance(given, str) else given))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(0 < number < math.inf for number in numbers):
        raise InputError(f"{option} is {given!r}; give {count} positive numbers, separated by commas.")
    return numbers


def as_text(numbers: Sequence[float]) -> str:
    return ",".join(map(repr, numbers))
