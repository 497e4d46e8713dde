"""Functions as columns of Bezier control points, each with the error that it can cause."""

import math
from collections.abc import Sequence

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.model.spline import Spline
from bmsgen.quantise.integers import ONE_Q30, Column, Precision, Table, max_frac_bits, nearest
from bmsgen.quantise.segments import MAX_SEGMENTS, Curve

_KNOT_RANGE = (-0.5, 1.49)
_MAX_OCV_V = 250.0
POINTS16_STEP = 1 << 14
_POINTS16_MAX = 0xFFFF


def ocv_table(ocv_V: Spline, ocv16: bool) -> tuple[Table, int, float]:
    """The model's own spline: dropping knots would save little and would blur the slope.

    Returns the table, its fraction bits and its error. On a flat curve, whole microvolts would give too coarse a slope.
    """
    if ocv_V.control_points[-1] > _MAX_OCV_V:
        raise InputError(f"an OCV over {_MAX_OCV_V:g} V could overflow. Give the model of one cell, in volts.")
    knots = soc_joints([ocv_V])
    if len(knots) > MAX_SEGMENTS + 1:
        raise InputError(f"the OCV has {len(knots) - 1} segments, and a table holds {MAX_SEGMENTS}. Use fewer knots.")
    curve = Curve(ocv_V, lambda _: 1.0)
    step_V = float(np.abs(np.diff(curve.control_points(knots))).max())
    frac_bits = max_frac_bits(1e6 * max(2 * ocv_V.control_points[-1], 3.001 * step_V))
    description = f"OCV (microvolts, Q{frac_bits}): {ocv_V.control_points[0]:.4g} to {ocv_V.control_points[-1]:.4g} V"
    # The position's truncation stands in for that of the weights. Horner's rule rounds as often as their sum does.
    points, error_V = column(curve, knots, math.ldexp(1e-6, -frac_bits), description, Precision.FULL)
    error_V += 3 * step_V * 2**-16 * ocv16
    return table(knots, [points]), frac_bits, error_V + 0.5e-6


def curve_frac_bits(curve: Curve, knots: Sequence[float], scale: float = 1.0) -> int:
    """The most fraction bits for the curve times a scale."""
    points = curve.control_points(knots)
    return max_frac_bits(scale * max(np.abs(points).max(), np.abs(np.diff(points)).max()))


def column(
    curve: Curve, knots: Sequence[float], bit: float, description: str, precision: Precision
) -> tuple[Column, float]:
    """The curve in multiples of `bit` (of 2^14 `bit` in 16 bits), and its worst weighted error, rounding included."""
    step = bit * (POINTS16_STEP if precision is Precision.POINTS16 else 1)
    rounded = tuple(nearest(value / step) for value in curve.control_points(knots))
    if precision is Precision.POINTS16:
        fits = min(rounded) >= 0 and max(rounded) <= _POINTS16_MAX + 1
        rounded = tuple(min(point, _POINTS16_MAX) for point in rounded)
    else:
        fits = max(map(abs, rounded)) <= 1.25 * ONE_Q30 and np.abs(np.diff(rounded)).max() <= ONE_Q30
    if not fits:
        raise InputError(f"{description} could overflow. Check the model's units.")
    points = step * np.array(rounded, np.float64)
    cost = curve.worst_cost(knots, points, evaluation_error(points, bit, precision.weights16))
    return Column(description, rounded), cost


def evaluation_error(points: Floats, bit: float, weights16: bool) -> Floats:
    """How far the C's value can be from the cubic, in each segment.

    Two things add. The position t is truncated by up to a bit, and the slope by t is at most three times a difference
    between control points. The weight of each difference is off: by 1.75 bits of Q29, or with 16-bit weights too high
    by up to a bit of Q16. Each of three products is then rounded, or with 16-bit weights their sum truncated.
    """
    steps = np.diff(points).reshape(-1, 3)
    by_q29 = 2.0**-29 * (2 * 3 * np.abs(steps).max(1) + 1.75 * np.abs(steps).sum(1))
    rises, falls = np.maximum(steps, 0), np.maximum(-steps, 0)
    by_q16 = np.maximum(3 * rises.max(1) + falls.sum(1), 3 * falls.max(1) + rises.sum(1))
    return np.asarray(by_q29 + (bit + 2.0**-16 * by_q16 if weights16 else 1.5 * bit))


def table(knots: Sequence[float], columns: Sequence[Column], *, points16: bool = False) -> Table:
    return Table(tuple(nearest(knot * ONE_Q30) for knot in knots), tuple(columns), points16)


def on_grid(knots: Sequence[float]) -> list[float]:
    """Rounded to Q30, rising and distinct."""
    return sorted({math.ldexp(nearest(knot * ONE_Q30), -30) for knot in knots})


def soc_joints(splines: Sequence[Spline]) -> list[float]:
    """Every knot of these splines."""
    knots = [knot for spline in splines for knot in spline.knots] or [0.0, 1.0]
    if min(knots) < _KNOT_RANGE[0] or max(knots) > _KNOT_RANGE[1]:
        raise InputError(
            f"the model's knots span SOC {min(knots):.3g} to {max(knots):.3g}, and a table holds "
            f"{_KNOT_RANGE[0]:g} to {_KNOT_RANGE[1]:g}. Give SOC as a fraction, and check the capacity."
        )
    if len(joints := on_grid(knots)) < 2:
        raise InputError("the model's knots are too close together for a table. Give SOC as a fraction.")
    return joints
