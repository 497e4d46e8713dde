"""Temperature laws: the logarithm of a factor is a short polynomial in the Arrhenius coordinate 1 / T."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.constants import ZERO_C_IN_K
from bmsgen.identify.common.temperature import factor_spline
from bmsgen.model.spline import Spline

TERMS = 2


class Arrhenius:
    """A law is the coefficients of that coordinate and of its square. Its factor is 1 at `reference_C`."""

    def __init__(self, temperature_C: Floats) -> None:
        self.span_C = float(temperature_C.min()), float(temperature_C.max())
        self.reference_C = float(np.round(temperature_C.mean()))
        self.terms = self._terms(temperature_C)
        """By term and sample."""
        # A sensor reads few distinct values, so one exponential for each is much cheaper than one for each sample.
        levels_C, self._level = np.unique(temperature_C, return_inverse=True)
        self._terms_by_level = self._terms(levels_C)

    def factor_by_sample(self, law: Floats) -> Floats:
        return np.asarray(np.exp(law @ self._terms_by_level).take(self._level))

    def factor(self, law: Floats) -> Spline:
        return factor_spline(lambda temperature_C: np.exp(law @ self._terms(temperature_C)), self.span_C)

    def _terms(self, temperature_C: Floats) -> Floats:
        """The coordinate is scaled to grow by 1 for 10 K of cooling at room temperature."""
        cold = (1 / (temperature_C + ZERO_C_IN_K) - 1 / (self.reference_C + ZERO_C_IN_K)) * (25 + ZERO_C_IN_K) ** 2 / 10
        return np.array([cold**power for power in range(1, TERMS + 1)])
