"""The runtime's arithmetic against Python's unbounded integers."""

import math
from fractions import Fraction

import cffi
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsgen.hil.compiler import find_compiler
from tests.support import C_SOURCES, ROOT, run

HALF = Fraction(1, 2)


def signed(bits):
    limit = 2 ** (bits - 1)
    near_powers = st.builds(lambda n, d, s: s * (2**n + d), st.integers(0, bits - 1), st.integers(-1, 1), SIGNS)
    return st.integers(-limit, limit - 1) | near_powers.filter(lambda x: -limit <= x < limit)


SIGNS = st.sampled_from([-1, 1])
SHIFTS = st.integers(0, 62)
SCALED = st.tuples(st.integers(2**30, 2**31) | st.sampled_from([2**30, 2**31]), st.integers(-150, 150))


@pytest.fixture(scope="module")
def c(tmp_path_factory):
    library = tmp_path_factory.mktemp("primitives") / "primitives.so"
    run(
        *find_compiler(),
        "-O2",
        "-shared",
        "-fPIC",
        f"-I{ROOT / 'c_runtime'}",
        C_SOURCES / "primitives.c",
        "-o",
        library,
    )
    ffi = cffi.FFI()
    ffi.cdef("typedef struct { uint32_t mantissa; int16_t exponent; } bmsgen_scaled_t;")
    ffi.cdef("typedef struct { int32_t mantissa; uint8_t shift; } bmsgen_gain_t;")
    lines = (C_SOURCES / "primitives.c").read_text().splitlines()
    ffi.cdef("".join(line.split("{")[0] + ";" for line in lines if "{ return" in line))
    return ffi.dlopen(str(library))


def rounded(value):
    return math.floor(value + HALF)


def exact(scaled):
    return scaled[0] * Fraction(2) ** scaled[1]


def assert_scaled(result, expected):
    assert 2**30 <= result.mantissa <= 2**31
    assert abs(result.mantissa - expected / Fraction(2) ** result.exponent) <= HALF + Fraction(1, 2**29)


@given(signed(63), SHIFTS)
def test_shifts_round_to_nearest_with_ties_upward(c, x, shift):
    assert c.round_shift(x, shift) == rounded(Fraction(x, 2**shift))


@given(signed(32), signed(32), SHIFTS)
def test_any_product_is_exact_before_it_is_rounded(c, a, b, shift):
    assert c.multiply(a, b, shift) == rounded(Fraction(a * b, 2**shift))


@given(signed(63), signed(63).map(abs).filter(bool))
def test_division_follows_the_same_rounding_rule(c, a, b):
    assert c.divide(a, b) == rounded(Fraction(a, b))


@given(signed(64))
def test_saturation_is_symmetric(c, x):
    assert c.saturate(x) == max(min(x, 2**31 - 1), 1 - 2**31)


@given(signed(31), signed(31), st.integers(0, 2**30))
def test_interpolation_is_exact_before_it_is_rounded(c, a, b, t):
    assert c.interpolate(a, b, t) == rounded(a + Fraction(t * (b - a), 2**30))


@given(signed(65).map(abs).filter(lambda x: x < 2**64))
def test_the_square_root_rounds_down(c, x):
    assert c.square_root(x) == math.isqrt(x)


@given(signed(64), SHIFTS)
def test_a_scaled_number_is_always_positive(c, x, point):
    assert_scaled(c.scaled_from(x, point), Fraction(max(x, 1), 2**point))


@given(SCALED, SHIFTS)
def test_a_scaled_number_saturates_on_the_way_back(c, x, point):
    assert c.scaled_to(x, point) == min(rounded(exact(x) * 2**point), 2**60)


@given(SCALED, SCALED)
def test_scaled_products_and_quotients_are_good_to_half_a_bit(c, a, b):
    assert_scaled(c.scaled_multiply(a, b), exact(a) * exact(b))
    assert_scaled(c.scaled_reciprocal(a), 1 / exact(a))


@given(SCALED, SCALED, st.integers(-70, 70))
def test_scaled_sums_are_good_to_half_a_bit(c, a, b, gap):
    b = (b[0], a[1] + gap)
    assert_scaled(c.scaled_add(a, b), exact(a) + exact(b))


@given(SCALED)
def test_a_scaled_root_rounds_down(c, x):
    root = c.scaled_sqrt(x)
    assert exact((root.mantissa, root.exponent)) ** 2 <= exact(x) < exact((root.mantissa + 1, root.exponent)) ** 2


@settings(max_examples=1000)
@given(st.integers(2**30, 2**31), st.integers(-85, 5) | st.integers(-38, -24))
def test_the_hold_share_keeps_its_relative_precision_at_any_size(c, mantissa, exponent):
    share = c.hold_share((mantissa, exponent))
    expected = -math.expm1(-math.ldexp(mantissa, exponent))
    assert math.ldexp(share.mantissa, -30 - share.shift) == pytest.approx(expected, rel=2**-26, abs=0)


@settings(max_examples=1000)
@given(st.integers(2**30, 2**31), st.integers(-100, 60) | st.integers(-36, -20))
def test_asinh_is_good_to_a_bit(c, mantissa, exponent):
    expected = min(math.asinh(math.ldexp(mantissa, exponent)) * 2**26, 2**31 - 1)
    assert abs(c.arcsinh((mantissa, exponent)) - expected) <= 1


@given(st.lists(signed(31), min_size=4, max_size=4), signed(32))
def test_a_table_is_its_bernstein_polynomial(c, points, soc):
    t = min(max(Fraction(soc, 2**30), 0), 1)
    expected = sum(math.comb(3, k) * t**k * (1 - t) ** (3 - k) * point for k, point in enumerate(points))
    assert abs(c.one_segment(points, soc) - expected) <= 3 * HALF
