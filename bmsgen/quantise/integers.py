"""The integer forms that the runtime takes."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from itertools import pairwise

from bmsgen.errors import InputError

ONE_Q30 = 1 << 30
INT16_MAX = 2**15 - 1
INT32_MAX = 2**31 - 1
MIN_TERM_SHIFT, MAX_SHIFT = 2, 62


def nearest(value: float) -> int:
    """The runtime's rounding rule: ties go upward."""
    return math.floor(value + 0.5)


def span_text(values: Iterable[float]) -> str:
    """The least and the greatest, to three figures, for a comment in the C."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{float(f'{end:.3g}'):g}" for end in (ordered[0], ordered[-1])))


def max_frac_bits(largest: float) -> int:
    """The most fraction bits that keep a value within 2^30."""
    mantissa, exponent = math.frexp(largest)
    return 30 - exponent + (mantissa == 0.5)


@dataclass(frozen=True)
class Gain:
    """bmsgen_gain_t: mantissa / 2^shift."""

    mantissa: int
    shift: int

    @classmethod
    def of(cls, value: float) -> "Gain":
        shift = min(max_frac_bits(value), MAX_SHIFT)
        if shift < 0:
            raise InputError(f"a scale factor of {value:.3g} would overflow. Check the model's units.")
        return cls(nearest(math.ldexp(value, shift)), shift)


@dataclass(frozen=True)
class Float31:
    """bmsgen_float31_t: mantissa 2^exponent, for a positive value of any size."""

    mantissa: int
    exponent: int

    @classmethod
    def of(cls, value: float) -> "Float31":
        fraction, exponent = math.frexp(value)
        return cls(min(nearest(math.ldexp(fraction, 31)), INT32_MAX), exponent - 31)


@dataclass(frozen=True)
class Term:
    """The fields of bmsgen_term_t."""

    constant: int = 0
    by_soc: int = 0
    by_temperature: int = 0
    shift: int = MIN_TERM_SHIFT
    description: str = "none"


class Precision(Enum):
    """How the C reads a table, from the fastest and smallest way to the most exact."""

    POINTS16 = "16-bit weights and points"
    WEIGHTS16 = "16-bit weights"
    OCV16 = "a 16-bit position in the OCV's segments"
    FULL = "30-bit weights"

    @property
    def weights16(self) -> bool:
        return self in (Precision.POINTS16, Precision.WEIGHTS16)

    @property
    def ocv16(self) -> bool:
        return self is not Precision.FULL


@dataclass(frozen=True)
class Column:
    description: str
    points: tuple[int, ...]


@dataclass(frozen=True)
class Table:
    """Bezier control points for columns that share their knots (Q30). bmsgen_table_t describes each property."""

    knots: tuple[int, ...]
    columns: tuple[Column, ...]
    points16: bool = False

    @property
    def segments(self) -> int:
        return len(self.knots) - 1

    @property
    def span(self) -> tuple[int, int]:
        return self.knots[0], self.knots[-1] - 1

    @property
    def bin_shift(self) -> int:
        """One to three bins for each segment."""
        return max((self.span[1] - self.span[0]).bit_length() - self.segments.bit_length() - 1, 0)

    @property
    def bin_segment(self) -> tuple[int, ...]:
        starts = range(self.knots[0], self.knots[-1], 1 << self.bin_shift)
        return tuple(bisect_right(self.knots, start) - 1 for start in starts)

    @property
    def width_shift(self) -> tuple[int, ...]:
        return tuple(31 - (stop - start).bit_length() for start, stop in pairwise(self.knots))

    @property
    def inverse_width(self) -> tuple[int, ...]:
        widths = (
            (stop - start) << shift for (start, stop), shift in zip(pairwise(self.knots), self.width_shift, strict=True)
        )
        return tuple(min(2**61 // width, INT32_MAX) for width in widths)

    @property
    def size_bytes(self) -> int:
        points = sum(len(column.points) for column in self.columns)
        return 4 * len(self.knots) + len(self.bin_segment) + 5 * self.segments + (2 if self.points16 else 4) * points
