"""The Kalman filter on the SOC and the current sensor's offset."""

import math

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.settings import Gauge, correction_bits, max_offset_A, offset_memory_bits

MAX_SIGMA = 0.5


class Filter:
    """The covariance of SOC and offset is [[P, -X], [-X, B]], with the offset in amperes."""

    def __init__(self, gauge: Gauge, sigma: float) -> None:
        self._tuning, period_s = gauge.tuning, gauge.options.period_s
        self._soc_per_A = period_s / (3600 * gauge.cell.capacity_Ah)
        memory = 2 ** offset_memory_bits(gauge.tuning, self._soc_per_A, period_s)
        self._max_X = memory * self._soc_per_A * gauge.tuning.offset_A**2
        self._max_offset_A = max_offset_A(gauge.tuning, gauge.options)
        self._max_correction = 2.0 ** -correction_bits(period_s)
        self.P, self.X, self.B = min(sigma, MAX_SIGMA) ** 2, 0.0, gauge.tuning.offset_A**2
        self.offset_A = self.bias = 0.0

    @property
    def sigma(self) -> float:
        return min(math.sqrt(self.P + self.bias**2), MAX_SIGMA)

    def predict(self) -> None:
        X = min(self.X + self._soc_per_A * self.B, self._max_X)
        self.P, self.X = self.P + self._soc_per_A * (self.X + X), X

    def widen(self, drift: float, periods: float) -> None:
        start_B = self._tuning.offset_A**2
        self.B = min(self.B + start_B * self._tuning.offset_wander * periods, start_B)
        self.P = min(self.P + drift**2, MAX_SIGMA**2)

    def correct(self, h: float, r: float, error_V: float, innovation_V: float) -> float:
        """Returns the correction to the SOC."""
        P, X, limit_A = self.P, self.X, self._max_offset_A
        weight = h / (P * h**2 + r)
        share = P * weight * h
        self.offset_A = clamp(self.offset_A - X * weight * innovation_V, -limit_A, limit_A)
        self.P = P * max(1 - share, self._tuning.min_variance_share)
        self.X, self.B = X * (1 - share), max(self.B - X**2 * weight * h, 0)
        self.bias = min(self.bias * (1 - share) + P * weight * error_V, MAX_SIGMA)
        return clamp(P * weight * innovation_V, -self._max_correction, self._max_correction)
