"""All fit logs end to end, cut into the blocks that cross-validation leaves out."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.constants import ROOM_C
from bmsgen.identify.common.arrhenius import Warmth
from bmsgen.identify.common.crossval import assign_folds
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.spline_circuit.basis import Basis
from bmsgen.identify.common.temperature import spans_temperature
from bmsgen.logs.log import measured_voltage, temperature_or
from bmsgen.model.cell import MAX_DROP_OCVS


class Samples:
    def __init__(self, problem: Problem) -> None:
        logs = problem.logs
        self.problem = problem
        self.step_s = np.concatenate([log.step_s for log in logs])
        self.current_A = np.concatenate([log.current_A for log in logs])
        self.voltage_V = np.concatenate([measured_voltage(log) for log in logs])
        self.charge_Ah = np.concatenate([log.charge_Ah for log in logs])
        self.temperature_C = np.concatenate([temperature_or(log, ROOM_C) for log in logs])
        self.warmth = Warmth(self.temperature_C) if spans_temperature(problem.logs) else None
        self.log_index = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
        self.soc = np.array(problem.soc0)[self.log_index] + self.charge_Ah / problem.capacity_Ah
        self.starts = np.flatnonzero(np.diff(self.log_index, prepend=-1))
        self.block_edges, self.fold = assign_folds(len(self))
        self.max_drop_V = MAX_DROP_OCVS * float(self.voltage_V.max())
        self.longest_s = max(log.duration_s for log in logs)
        # Rests are often logged slowly; what limits the fastest branch is the spacing after a current step.
        change_A = np.abs(np.diff(self.current_A))
        after_step_s = self.step_s[2:][change_A[:-1] > 0.05 * change_A.max()]
        usable_s = after_step_s[after_step_s > 0] if after_step_s.any() else self.step_s[self.step_s > 0]
        self.spacing_s = float(np.median(usable_s))
        self.step_ohm = step_resistance_ohm(logs)
        self.unloaded_span_V = np.quantile(self.voltage_V - self.step_ohm * self.current_A, [0.02, 0.98])
        self.fixed_bases: dict[tuple[float, ...], Basis] = {}
        """By their knots, for the passes that leave each sample at its mean SOC."""

    def measured_ocv_V(self) -> Floats:
        """The problem's own curve at each sample, with its temperature slope."""
        ocv_V, shift_V = self.problem.ocv_V, self.problem.ocv_shift_V
        assert ocv_V
        return ocv_V(self.soc) + (shift_V(self.soc, self.temperature_C) if shift_V else 0.0)

    def __len__(self) -> int:
        return len(self.step_s)
