"""All fit logs end to end, cut into the blocks that cross-validation leaves out."""

import numpy as np

from bmsgen.identify.problem import Problem
from bmsgen.logs.log import measured_voltage

FOLDS = 8
# Blocks outlast the residual's correlation, yet are short enough that a spline can bridge a missing one.
_BLOCKS = 96


class Samples:
    def __init__(self, problem: Problem) -> None:
        logs = problem.logs
        self.problem = problem
        self.step_s = np.concatenate([log.step_s for log in logs])
        self.current_A = np.concatenate([log.current_A for log in logs])
        self.voltage_V = np.concatenate([measured_voltage(log) for log in logs])
        self.charge_Ah = np.concatenate([log.charge_Ah for log in logs])
        self.log_index = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
        self.starts = np.flatnonzero(np.diff(self.log_index, prepend=-1))
        self.block_edges = np.linspace(0, len(self), _BLOCKS + 1).astype(np.int64)
        self.fold = np.repeat(np.arange(_BLOCKS) % FOLDS, np.diff(self.block_edges))
        self.longest_s = max(log.duration_s for log in logs)
        # Rests are often logged slowly; what limits the fastest branch is the spacing after a current step.
        change_A = np.abs(np.diff(self.current_A))
        after_step_s = self.step_s[2:][change_A[:-1] > 0.05 * change_A.max()]
        usable_s = after_step_s[after_step_s > 0] if after_step_s.any() else self.step_s[self.step_s > 0]
        self.spacing_s = float(np.median(usable_s))

    def __len__(self) -> int:
        return len(self.step_s)
