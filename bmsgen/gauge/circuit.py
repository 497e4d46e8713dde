"""A model's parameters at one SOC and temperature."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cache

import numpy as np

from bmsgen.model.spline import Spline, to_scipy


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def scalar(spline: Spline, derivative: int = 0) -> Callable[[float], float]:
    """A spline, or its derivative, for one float at a time. Outside the knots it keeps its end value."""
    if spline.is_constant:
        value = spline.control_points[0]
        return lambda _: value
    *starts, stop = sorted(set(spline.knots))
    taylor = [to_scipy(spline)(starts, nu=derivative + order) / math.factorial(order) for order in range(4)]
    pieces = np.column_stack([starts, *taylor]).tolist()
    first = starts[0]

    def evaluate(soc: float) -> float:
        soc = first if soc < first else stop if soc > stop else soc
        piece: list[float] = pieces[bisect_right(starts, soc) - 1]
        start, a, b, c, d = piece
        x = soc - start
        return a + x * (b + x * (c + x * d))

    return evaluate


def parameter(spline: Spline) -> Callable[[float, float], float]:
    """A circuit parameter as a function of SOC and temperature in degrees Celsius."""
    by_soc = scalar(spline)
    if not spline.temperature_factor:
        return lambda soc, _: by_soc(soc)
    factor = cache(scalar(spline.temperature_factor))
    return lambda soc, at_C: by_soc(soc) * factor(at_C)
