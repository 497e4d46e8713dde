"""A model's parameters at one SOC and temperature."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline, to_scipy

Levels = tuple[float, float, float]
"""R0 in ohms, the OCV's shift and the hysteresis magnitude."""
Pole = tuple[float, float, list[tuple[float, float]]]
"""A resistance or a lag's lead, the time constant, and each asinh input's gain and alpha."""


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


class Circuit:
    """Looks parameters up. The poles are the surface lags, which depend on temperature alone, then the RC branches."""

    def __init__(self, cell: CellModel) -> None:
        zero = Spline.constant(0)
        self._r0, self._shift = parameter(cell.r0_ohm), parameter(cell.ocv_shift_V or zero)
        self._magnitude = parameter(cell.hysteresis.magnitude_V if cell.hysteresis else zero)
        self._lags = [(parameter(lag.lead_s), parameter(lag.tau_s)) for lag in cell.surface_lags]
        self._branches = [
            (
                parameter(branch.r_ohm),
                parameter(branch.tau_s),
                [(parameter(each.gain_V), parameter(each.alpha_per_A)) for each in branch.asinh_inputs],
            )
            for branch in cell.branches
        ]
        self.at = lru_cache(8)(self._at)
        """Every parameter at an SOC and a temperature, for callers that stay there a while."""

    def levels(self, soc: float, at_C: float) -> Levels:
        return self._r0(soc, at_C), self._shift(soc, at_C), self._magnitude(soc, at_C)

    def lags(self, at_C: float) -> list[Pole]:
        return [(lead(0, at_C), tau(0, at_C), []) for lead, tau in self._lags]

    def branches(self, soc: float, at_C: float) -> list[Pole]:
        return [
            (r(soc, at_C), tau(soc, at_C), [(gain(soc, at_C), alpha(0, at_C)) for gain, alpha in inputs])
            for r, tau, inputs in self._branches
        ]

    def _at(self, soc: float, at_C: float) -> tuple[Levels, list[Pole]]:
        return self.levels(soc, at_C), self.lags(at_C) + self.branches(soc, at_C)
