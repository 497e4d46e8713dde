"""The one exception and the one warning that bmsgen raises on purpose."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

CELSIUS_RANGE = (-55.0, 120.0)
"""What a working cell's temperature can be."""


class InputError(ValueError):
    """A file, argument or tool is unusable. The message names it, the cause and the remedy."""


class BmsgenWarning(UserWarning):
    """The work went ahead, but on an assumption or outside the data."""


def warn(message: str) -> None:
    warnings.warn(message, BmsgenWarning, stacklevel=3)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """bmsgen's own warnings go into the list, and are not shown."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.simplefilter("always", BmsgenWarning)
        warnings.showwarning = lambda message, *rest: (
            messages.append(str(message)) if isinstance(message, BmsgenWarning) else show(message, *rest)
        )
        yield messages


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put a file's name in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise error from None


def require_number(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} is a {type(value).__name__}; give one number")
    if not math.isfinite(value):
        raise InputError(f"{what} is {value}; give a finite number.")
    return float(value)


def require_positive(value: float, what: str) -> None:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{what} is {value:g}; give a positive number.")


def require_soc(value: float, what: str = "the start SOC (--soc0)") -> None:
    if not 0 <= value <= 1:
        raise InputError(f"{what} is {value:g}; give a fraction from 0 to 1, such as 0.8 for 80 %.")


def require_celsius(value: float, what: str) -> None:
    if not CELSIUS_RANGE[0] <= value <= CELSIUS_RANGE[1]:
        raise InputError(
            f"{what} is {value:g}; give degrees Celsius, from {CELSIUS_RANGE[0]:g} to {CELSIUS_RANGE[1]:g}."
        )
