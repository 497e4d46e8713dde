"""The Kalman filter on the SOC and the current sensor's offset."""

import math
from dataclasses import dataclass

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.settings import Gauge, correction_bits, max_offset_A, offset_memory_bits

MAX_SIGMA = 0.5


@dataclass(slots=True)
class FilterState:
    """The covariance of SOC and offset is [[P, -X], [-X, B]], with the offset in amperes."""

    P: float
    X: float
    B: float
    offset_A: float = 0.0
    bias: float = 0.0

    @property
    def sigma(self) -> float:
        return min(math.sqrt(self.P + self.bias**2), MAX_SIGMA)


class Filter:
    def __init__(self, gauge: Gauge) -> None:
        self._tuning, period_s = gauge.tuning, gauge.options.period_s
        self._soc_per_A = period_s / (3600 * gauge.cell.capacity_Ah)
        memory = 2 ** offset_memory_bits(gauge.tuning, self._soc_per_A, period_s)
        self._max_X = memory * self._soc_per_A * gauge.tuning.offset_A**2
        self.max_offset_A = max_offset_A(gauge.tuning, gauge.options)
        self._max_correction = 2.0 ** -correction_bits(period_s)

    def start(self, sigma: float) -> FilterState:
        return FilterState(min(sigma, MAX_SIGMA) ** 2, 0.0, self._tuning.offset_A**2)

    def predict(self, state: FilterState) -> None:
        X = min(state.X + self._soc_per_A * state.B, self._max_X)
        state.P, state.X = state.P + self._soc_per_A * (state.X + X), X

    def widen(self, state: FilterState, drift: float, periods: float) -> None:
        start_B = self._tuning.offset_A**2
        state.B = min(state.B + start_B * self._tuning.offset_wander * periods, start_B)
        state.P = min(state.P + drift**2, MAX_SIGMA**2)

    def correct(self, state: FilterState, h: float, r: float, error_V: float, innovation_V: float) -> float:
        """Returns the correction to the SOC."""
        P, X, limit_A = state.P, state.X, self.max_offset_A
        weight = h / (P * h**2 + r)
        share = P * weight * h
        state.offset_A = clamp(state.offset_A - X * weight * innovation_V, -limit_A, limit_A)
        state.P = P * max(1 - share, self._tuning.min_variance_share)
        state.X, state.B = X * (1 - share), max(state.B - X**2 * weight * h, 0)
        state.bias = min(state.bias * (1 - share) + P * weight * error_V, MAX_SIGMA)
        return clamp(P * weight * innovation_V, -self._max_correction, self._max_correction)
