"""The state-space model, and its temperature laws.

    o[k] = A(T) o[k-1] + B_0(T) i[k] + sum_n B_n(T) asinh(alpha_n i[k])
    y[k] = o[k] + D(T) i[k]

A is affine in T, and each B and D is c + d exp(beta T). Each law is held as its values at the coldest and the
warmest sample. It is monotonic between them, so bounds on those two keep it physical throughout.
"""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.temperature import factor_spline
from bmsgen.identify.thermal_lpv.overpotential import Overpotential
from bmsgen.model.cell import AsinhInput, Branch
from bmsgen.model.spline import Spline

_SEGMENT_K = 5.0
_NEGLIGIBLE = 1e-4  # Of the largest drop.


def blend(temperature_C: Floats, span_C: tuple[float, float], beta_per_K: float) -> Floats:
    """The weights of a law's cold and warm values, as two rows. A beta of 0 gives the affine law."""
    fraction = (temperature_C - span_C[0]) / (span_C[1] - span_C[0])
    if exponent := beta_per_K * (span_C[1] - span_C[0]):
        fraction = np.expm1(exponent * fraction) / np.expm1(exponent)
    return np.array([1 - fraction, fraction])


@dataclass(frozen=True, eq=False)
class Laws:
    ends: Floats
    """A row of cold and warm values for each of A, D, B_0 and the B_n."""
    beta_b_per_K: float = 0.0
    beta_d_per_K: float = 0.0
    alphas_per_A: tuple[float, ...] = ()

    def weights(self, temperature_C: Floats, span_C: tuple[float, float]) -> list[Floats]:
        """For each row of `ends`."""
        a, d, b = (
            blend(np.clip(temperature_C, *span_C), span_C, beta) for beta in (0, self.beta_d_per_K, self.beta_b_per_K)
        )
        return [a, d, *[b] * (1 + len(self.alphas_per_A))]

    def inputs(self, current_A: Floats) -> list[Floats]:
        return [current_A, *(np.arcsinh(alpha * current_A) for alpha in self.alphas_per_A)]


class Response:
    """The model's overpotential less the measured one. A step that is not one period long is held exactly."""

    def __init__(self, laws: Laws, data: Overpotential) -> None:
        self._data, self._inputs = data, laws.inputs(data.current_A)
        self._weights = laws.weights(data.temperature_C, data.span_C)
        self._a, d, *b = (ends @ weights for ends, weights in zip(laws.ends, self._weights, strict=True))
        self._lag = data.lag(-data.period_s / np.log(self._a))
        self._gain = self._lag.gain / (1 - self._a)
        self._drive = sum(each * signal for each, signal in zip(b, self._inputs, strict=True))
        self._state_V = self._lag.filter(self._gain * self._drive)
        self.error_V: Floats = self._state_V + d * data.current_A - data.overpotential_V

    def jacobian(self) -> Floats:
        """By each entry of `Laws.ends`."""
        by_decay = self._data.step_s / self._data.period_s * self._lag.decay / self._a
        by_a = by_decay * np.roll(self._state_V, 1) + (self._gain - by_decay) / (1 - self._a) * self._drive
        signals = [by_a, self._data.current_A, *(self._gain * signal for signal in self._inputs)]
        columns = np.vstack([weights * signal for weights, signal in zip(self._weights, signals, strict=True)]).T
        result = self._lag.filter(columns)
        result[:, 2:4] = columns[:, 2:4]  # D acts with no delay.
        return result


def as_circuit(laws: Laws, data: Overpotential) -> tuple[Spline, Branch]:
    """R0 is D; the branch has tau = -period / ln A, and each gain is its B over 1 - A."""

    def law(row: int, temperature_C: Floats) -> Floats:
        return np.asarray(laws.ends[row] @ laws.weights(temperature_C, data.span_C)[row])

    def spline(row: int) -> Spline:
        def value(at_C: Floats) -> Floats:
            if row == 0:
                return -data.period_s / np.log(law(0, at_C))
            return law(1, at_C) if row == 1 else law(row, at_C) / (1 - law(0, at_C))

        level = float(value(np.array([np.mean(data.span_C)]))[0])
        if not np.ptp(laws.ends, axis=1).any():
            return Spline.constant(level)
        return Spline((), [level], factor_spline(lambda at_C: value(at_C) / level, data.span_C, _SEGMENT_K))

    peaks = [
        np.abs(signal).max() * ends.max()
        for signal, ends in zip(laws.inputs(data.current_A), laws.ends[2:], strict=True)
    ]
    linear, *kept = (peak > _NEGLIGIBLE * max(peaks) for peak in peaks)
    inputs = [AsinhInput(spline(3 + n), alpha) for n, alpha in enumerate(laws.alphas_per_A) if kept[n]]
    return spline(1), Branch(spline(2) if linear else 0, spline(0), inputs)
