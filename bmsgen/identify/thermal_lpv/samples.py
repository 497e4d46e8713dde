"""The overpotential: what is left of the voltage once the EMF is taken off."""

from collections.abc import Sequence

import numpy as np

from bmsgen.identify.folds import assign_folds
from bmsgen.identify.problem import Problem
from bmsgen.logs.log import measured_voltage, temperature_of

_MIN_SOC = 0.2  # Below this the overpotential depends on SOC, which the model leaves out.


class Overpotential:
    """All logs end to end. `used` marks the samples to fit: of the chosen logs, and not near empty."""

    def __init__(self, problem: Problem, chosen: Sequence[int]) -> None:
        assert problem.ocv_V
        logs = problem.logs
        self.capacity_Ah = problem.capacity_Ah
        self.log_index = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
        self.is_start = np.diff(self.log_index, prepend=-1) != 0
        self.step_s = np.concatenate([log.step_s for log in logs])
        self.current_A = np.concatenate([log.current_A for log in logs])
        self.temperature_C = np.concatenate([temperature_of(log) for log in logs])
        soc = np.concatenate(
            [z + log.charge_Ah / problem.capacity_Ah for log, z in zip(logs, problem.soc0, strict=True)]
        )
        emf_V = problem.ocv_V(soc) + (problem.ocv_shift_V(soc, self.temperature_C) if problem.ocv_shift_V else 0.0)
        self.voltage_V = np.concatenate([measured_voltage(log) for log in logs]) - emf_V

        of_chosen = np.isin(self.log_index, chosen)
        self.used = of_chosen & (soc >= min(_MIN_SOC, np.median(soc[of_chosen])))
        self.fold = np.zeros(len(soc), np.int64)
        self.fold[self.used] = assign_folds(int(self.used.sum()))[1]
        self.span_C = float(self.temperature_C[self.used].min()), float(self.temperature_C[self.used].max())
        self.period_s = float(np.median(self.step_s[self.used & (self.step_s > 0) & (self.current_A != 0)]))
        """The sampling time that A and B refer to."""
