"""The overpotential: what is left of the voltage once the EMF is taken off."""

from collections.abc import Sequence

import numpy as np

from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.samples import Samples, assign_folds

_MIN_SOC = 0.2  # Below this the overpotential depends on SOC, which the model leaves out.


class Overpotential(Samples):
    """`used` marks the samples to fit: of the chosen logs, and not near empty. The folds divide those alone."""

    def __init__(self, problem: Problem, chosen: Sequence[int]) -> None:
        super().__init__(problem)
        self.overpotential_V = self.voltage_V - self.baseline_V
        of_chosen = np.isin(self.log_index, chosen)
        self.used = of_chosen & (self.soc >= min(_MIN_SOC, np.median(self.soc[of_chosen])))
        self.fold[self.used] = assign_folds(int(self.used.sum()))[1]
        self.span_C = float(self.temperature_C[self.used].min()), float(self.temperature_C[self.used].max())
        self.period_s = float(np.median(self.step_s[self.used & (self.step_s > 0) & (self.current_A != 0)]))
        """The sampling time that A and B refer to."""
