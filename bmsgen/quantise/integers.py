"""The integer forms that the runtime takes."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError

ONE_Q30 = 1 << 30
ONE_Q60 = 1 << 60
MAX_SHIFT = 62


def nearest(value: float) -> int:
    """The runtime's rounding rule: ties go upward."""
    return math.floor(value + 0.5)


def binary_point(largest: float) -> int:
    """The most fraction bits that keep a value within 2^30."""
    mantissa, exponent = math.frexp(largest)
    return 30 - exponent + (mantissa == 0.5)


@dataclass(frozen=True)
class Gain:
    """mantissa / 2^shift."""

    mantissa: int
    shift: int

    @classmethod
    def of(cls, value: float) -> "Gain":
        shift = min(binary_point(value), MAX_SHIFT)
        if shift < 0:
            raise InputError(f"a scale factor of {value:.3g} would overflow. Check the model's units.")
        return cls(nearest(math.ldexp(value, shift)), shift)

    @property
    def value(self) -> float:
        return math.ldexp(self.mantissa, -self.shift)


@dataclass(frozen=True)
class Scaled:
    """mantissa 2^exponent, for a positive value of any size."""

    mantissa: int
    exponent: int

    @classmethod
    def of(cls, value: float) -> "Scaled":
        fraction, exponent = math.frexp(value)
        return cls(nearest(math.ldexp(fraction, 31)), exponent - 31)


@dataclass(frozen=True)
class Term:
    """The fields of bmsgen_term_t."""

    level: int = 0
    by_soc: int = 0
    by_temperature: int = 0
    shift: int = 0
    description: str = "none"


@dataclass(frozen=True)
class Column:
    description: str
    points: tuple[int, ...]


@dataclass(frozen=True)
class Table:
    """Bezier control points for columns that share their knots (Q30)."""

    knots: tuple[int, ...]
    columns: tuple[Column, ...]

    @property
    def segments(self) -> int:
        return len(self.knots) - 1

    @property
    def inverse_widths(self) -> tuple[Gain, ...]:
        return tuple(Gain.of(ONE_Q30 / (self.knots[k + 1] - self.knots[k])) for k in range(self.segments))

    @property
    def size_bytes(self) -> int:
        return 4 * len(self.knots) + 5 * self.segments + 4 * sum(len(column.points) for column in self.columns)
