"""The runtime's arithmetic against Python's unbounded integers."""

import math
import zlib
from fractions import Fraction

import cffi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsgen.hil.compiler import find_compiler
from bmsgen.quantise.tables import evaluation_error
from tests.support import C_SOURCES, ROOT, run

HALF = Fraction(1, 2)


def signed(bits):
    limit = 2 ** (bits - 1)
    near_powers = st.builds(lambda n, d, s: s * (2**n + d), st.integers(0, bits - 1), st.integers(-1, 1), SIGNS)
    return st.integers(-limit, limit - 1) | near_powers.filter(lambda x: -limit <= x < limit)


SIGNS = st.sampled_from([-1, 1])
SHIFTS = st.integers(0, 62)
UNSIGNED = signed(33).map(abs).filter(lambda x: x < 2**32)
NEGATABLE = signed(32).filter(lambda x: x > -(2**31))
Q30 = signed(31) | st.just(2**30)
WORDS = signed(33).map(lambda x: min(abs(x), 2**32 - 1))
EXPONENTS = st.integers(-150, 150)
FLOAT31 = st.tuples(st.integers(2**30, 2**31 - 1) | st.sampled_from([2**30, 2**31 - 1]), EXPONENTS)
PROCESSORS = {
    "long multiply": ["-DBMSGEN_SPLIT_MULTIPLY=0"],
    "Cortex-M0": ["-DBMSGEN_SPLIT_MULTIPLY=1", "-DBMSGEN_HAS_CLZ=0"],
}
PLAIN_MODEL = """FACTORS=0 LAGS=0 BRANCHES=2 ASINH_INPUTS=0 HYSTERESIS=0 OCV_SHIFT=0 FRACTIONS=1 OCV16=1 WEIGHTS16=1
POINTS16=1"""


def build(folder, flags):
    source, library = C_SOURCES / "primitives.c", folder / "primitives.so"
    run(*find_compiler(), "-O2", "-shared", "-fPIC", *flags, f"-I{ROOT / 'c_runtime'}", source, "-o", library)
    ffi = cffi.FFI()
    ffi.cdef("typedef struct { uint32_t mantissa; int exponent; } bmsgen_float16_t;")
    ffi.cdef("typedef struct { int32_t mantissa; int exponent; } bmsgen_float31_t;")
    ffi.cdef("typedef struct { int32_t mantissa; uint8_t shift; } bmsgen_gain_t;")
    ffi.cdef("".join(line.split("{")[0] + ";" for line in source.read_text().splitlines() if "{ return" in line))
    return ffi.dlopen(str(library))


@pytest.fixture(scope="module", params=PROCESSORS)
def builds(request, tmp_path_factory):
    """For a model with every term, and for a plain one with 16-bit tables."""
    flags = PROCESSORS[request.param]
    plain = [f"-DBMSGEN_{switch}" for switch in PLAIN_MODEL.split()]
    return [build(tmp_path_factory.mktemp("primitives"), each) for each in (flags, flags + plain)]


@pytest.fixture(scope="module")
def c(builds):
    return builds[0]


def rounded(value):
    return math.floor(value + HALF)


def exact(float31):
    return float31[0] * Fraction(2) ** float31[1]


def value(result):
    return exact((result.mantissa, result.exponent))


def assert_float31(result, expected):
    assert 2**30 <= result.mantissa < 2**31
    assert abs(result.mantissa - expected / Fraction(2) ** result.exponent) <= 1


@given(signed(63), SHIFTS, signed(31), st.integers(0, 30))
def test_shifts_round_to_nearest_with_ties_upward(c, x, shift, short_x, short_shift):
    assert c.round64(x, shift) == rounded(Fraction(x, 2**shift))
    assert c.round32(short_x, short_shift) == rounded(Fraction(short_x, 2**short_shift))


@given(signed(32), signed(32), SHIFTS)
def test_any_product_is_exact_before_it_is_rounded(builds, a, b, shift):
    for c in builds:
        assert c.multiply(a, b, shift) == rounded(Fraction(a * b, 2**shift))
        assert c.mul_high(a, b) == a * b >> 32


@given(Q30, Q30)
def test_so_is_a_product_with_a_q30_factor(c, x, factor):
    assert c.mul_q30(x, factor) == rounded(Fraction(x * factor, 2**30))


@settings(max_examples=500)
@given(signed(32), signed(32), st.integers(2, 62), Q30.map(abs) | st.just(2**30))
def test_so_is_a_product_that_is_then_clamped(c, a, b, shift, limit):
    assert c.mul_clamped(a, b, shift, limit) == max(min(rounded(Fraction(a * b, 2**shift)), limit), -limit)


@given(UNSIGNED, Q30, SHIFTS | st.integers(63, 255))
def test_an_accumulator_carries_a_shifted_change_into_its_high_word(c, before, x, shift):
    low = cffi.FFI().new("uint32_t *", before)
    high = c.accumulate_shifted(low, x, shift)
    assert high * 2**32 + low[0] == before + (rounded(Fraction(x * 2**32, 2**shift)) if shift <= 62 else 0)


@given(UNSIGNED, signed(32), st.integers(0, 2**16 - 1))
def test_so_is_a_product_with_16_bits(c, size, x, factor):
    assert c.mul_q16_u32(size, factor) == size * factor >> 16
    assert c.mul_q16_round(x, factor) == rounded(Fraction(x * factor, 2**16))


@given(signed(63), signed(63).map(abs).filter(bool))
def test_division_follows_the_same_rounding_rule(c, a, b):
    assert c.divide(a, b) == rounded(Fraction(a, b))


@given(signed(64))
def test_saturation_is_symmetric(c, x):
    assert c.saturate(x) == max(min(x, 2**31 - 1), 1 - 2**31)


@given(signed(32), signed(31).map(abs), st.integers(-1, 1))
def test_a_size_is_clamped_exactly_at_its_limit(c, x, limit, step):
    for each in (x, limit + step, step - limit):
        assert c.clamp_size(each, limit) == max(min(each, limit), -limit)


@given(signed(32) | st.integers(0, 10**6))
def test_parts_per_million_come_back_unchanged(c, ppm):
    assert c.to_ppm(c.from_ppm(ppm)) == min(max(ppm, 0), 10**6)


@given(UNSIGNED.filter(bool), EXPONENTS)
def test_a_float16_number_keeps_the_leading_16_bits(c, x, exponent):
    assert c.leading_zeros(x) == 32 - x.bit_length()
    factor = c.float16_from(x, exponent)
    assert 2**15 <= factor.mantissa < 2**16
    assert factor.mantissa == math.floor(exact((x, exponent - factor.exponent)))


def test_every_float16_reciprocal_is_as_good_as_it_says(c):
    for mantissa in range(2**15, 2**16):
        inverse = c.float16_reciprocal((mantissa, 0))
        assert inverse.mantissa < 2**16
        assert 1 - 2**-13 < math.ldexp(inverse.mantissa * mantissa, inverse.exponent) <= 1


def test_a_root_is_good_to_26_bits_at_both_ends_of_every_first_guess(c):
    for top in range(2**14, 2**16):
        for x in (top << 16, top << 16 | 0xFFFF):
            assert abs(c.sqrt_q30(x) / math.sqrt(x << 30) - 1) < 2**-26


@given(UNSIGNED, st.integers(-70, 40))
def test_a_float16_number_is_rounded_and_saturated_on_the_way_back(c, mantissa, frac_bits):
    assert c.float16_to((mantissa, 0), frac_bits) == min(rounded(exact((mantissa, frac_bits))), 2**30)


@settings(max_examples=500)
@given(NEGATABLE, UNSIGNED.filter(bool), st.integers(0, 30))
def test_a_quotient_is_good_to_12_bits_and_saturates(c, a, b, frac_bits):
    expected = max(min(Fraction(a * 2**frac_bits, b), 2**30), -(2**30))
    assert abs(c.quotient(a, b, frac_bits) - expected) <= HALF + abs(expected) / 2**12
    assert c.quotient(-a, b, frac_bits) == -c.quotient(a, b, frac_bits)


@settings(max_examples=500)
@given(signed(64))
def test_an_integers_root_is_good_to_13_bits_and_never_zero(c, x):
    expected = min(math.sqrt(max(x, 1)), 2**30)
    assert abs(c.root(x) - expected) <= 0.5 + expected / 2**26


@settings(max_examples=500)
@given(WORDS, WORDS.filter(bool), WORDS, st.integers(0, 24))
def test_the_likelihood_is_students_t_above_a_floor(c, miss, a, b, shift):
    for each in (miss, miss >> shift, a, 0):
        expected = Fraction(a * a + b * b, a * a + b * b + each * each) ** 2 + Fraction(1, 2**14)
        assert abs(c.likelihood(each, a, b) / 2**20 - expected) <= 2**-20 + math.sqrt(expected) * 2**-11


@given(WORDS, WORDS.filter(bool))
def test_a_share_is_good_to_12_bits_and_at_most_one(c, a, b):
    for part in (min(a, b), b, 0):
        expected = Fraction(part << 30, b)
        assert abs(c.share(part, b) - expected) <= 1 + expected / 2**12
        assert c.share(part, b) <= 2**30


@given(signed(32), st.integers(0, 30))
def test_a_value_is_clamped_to_so_many_bits(c, x, bits):
    assert c.clamp_bits(x, bits) == min(max(x, -(2**bits)), 2**bits - 1)


@given(st.binary(max_size=40))
def test_the_crc_is_zlibs(c, data):
    assert c.crc32(data, len(data)) == zlib.crc32(data)


@given(signed(64), SHIFTS)
def test_a_float31_number_is_always_positive(c, x, frac_bits):
    assert_float31(c.float31_from(x, frac_bits), Fraction(max(x, 1), 2**frac_bits))


@given(FLOAT31, SHIFTS)
def test_a_float31_number_saturates_on_the_way_back(c, x, frac_bits):
    assert c.float31_to(x, frac_bits) == min(rounded(exact(x) * 2**frac_bits), 2**60)


@given(FLOAT31, FLOAT31)
def test_float31_products_and_quotients_are_good_to_a_bit(c, a, b):
    assert_float31(c.float31_multiply(a, b), exact(a) * exact(b))
    assert_float31(c.float31_reciprocal(a), 1 / exact(a))


@given(signed(32), FLOAT31, st.integers(2, 70))
def test_an_integer_times_a_float31_is_rounded_and_saturated(c, x, factor, shift):
    expected = max(min(rounded(Fraction(x * factor[0], 2**shift)), 2**30), -(2**30))
    assert c.float31_scale(x, factor, -factor[1] - shift) == expected


@given(FLOAT31)
def test_a_float31_root_is_good_to_26_bits(c, x):
    assert abs(value(c.float31_sqrt(x)) ** 2 / exact(x) - 1) < 2**-25


@settings(max_examples=500)
@given(st.integers(2**30, 2**31 - 1), st.integers(-85, 5) | st.integers(-38, -24))
def test_the_zoh_gain_keeps_its_relative_precision_at_any_size(c, mantissa, exponent):
    gain = c.zoh_gain((mantissa, exponent))
    expected = -math.expm1(-math.ldexp(mantissa, exponent))
    assert math.ldexp(gain.mantissa, -30 - gain.shift) == pytest.approx(expected, rel=2**-26, abs=0)


@settings(max_examples=500)
@given(UNSIGNED)
def test_a_decay_is_good_to_26_bits_and_stays_from_0_to_1(c, x):
    kept = c.exp_minus(x)
    assert 0 <= kept <= 2**30
    assert abs(kept / 2**30 - math.exp(-x / 2**26)) <= 2**-26


@settings(max_examples=500)
@given(st.integers(2**30, 2**31 - 1), st.integers(-100, 13) | st.integers(-36, -20))
def test_asinh_is_good_to_three_bits(c, mantissa, exponent):
    expected = math.asinh(math.ldexp(mantissa, exponent)) * 2**26
    assert abs(c.arcsinh((mantissa, exponent)) - expected) <= 3


@given(st.lists(st.integers(0, 2**30 // 3), min_size=4, max_size=4), signed(32))
def test_the_ocv_is_its_bernstein_polynomial_within_the_generators_bound(builds, steps, soc):
    points = np.cumsum([steps[0] // 2, *steps[1:]]).tolist()
    t = min(max(Fraction(soc, 2**30), 0), 1)
    expected = sum(math.comb(3, k) * t**k * (1 - t) ** (3 - k) * point for k, point in enumerate(points))
    for ocv16, c in enumerate(builds):
        bound = evaluation_error(np.array(points, float), 1.0, weights16=False)[0] + 3 * max(steps[1:]) * 2**-16 * ocv16
        assert abs(c.rising_segment(points, soc) - expected) <= bound


@given(st.lists(signed(31), min_size=4, max_size=4).filter(lambda p: abs(np.diff(p)).max() <= 2**30), signed(32))
def test_a_table_is_its_bernstein_polynomial_within_the_generators_bound(builds, points, soc):
    t = min(max(Fraction(soc, 2**30), 0), 1)
    expected = sum(math.comb(3, k) * t**k * (1 - t) ** (3 - k) * point for k, point in enumerate(points))
    for weights16, c in enumerate(builds):
        bound = evaluation_error(np.array(points, float), 1.0, weights16=bool(weights16))[0]
        assert abs(c.one_segment(points, soc) - expected) <= bound
