"""The overpotential: what is left of the voltage once the EMF is taken off."""

from collections.abc import Sequence

import numpy as np

from bmsgen.identify.common.crossval import assign_folds
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.samples import Samples

_MIN_SOC = 0.2  # Below this the overpotential depends on SOC, which the model leaves out.


class Overpotential:
    """All logs end to end. `used` marks the samples to fit: of the chosen logs, and not near empty."""

    def __init__(self, problem: Problem, chosen: Sequence[int]) -> None:
        samples = Samples(problem)
        self.capacity_Ah, self.log_index, soc = problem.capacity_Ah, samples.log_index, samples.soc
        self.step_s, self.current_A, self.temperature_C = samples.step_s, samples.current_A, samples.temperature_C
        self.is_start = np.diff(self.log_index, prepend=-1) != 0
        self.voltage_V = samples.voltage_V - samples.measured_ocv_V()

        of_chosen = np.isin(self.log_index, chosen)
        self.used = of_chosen & (soc >= min(_MIN_SOC, np.median(soc[of_chosen])))
        self.fold = np.zeros(len(soc), np.int64)
        self.fold[self.used] = assign_folds(int(self.used.sum()))[1]
        self.span_C = float(self.temperature_C[self.used].min()), float(self.temperature_C[self.used].max())
        self.period_s = float(np.median(self.step_s[self.used & (self.step_s > 0) & (self.current_A != 0)]))
        """The sampling time that A and B refer to."""
