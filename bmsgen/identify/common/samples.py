"""All fit logs end to end, cut into the blocks that cross-validation leaves out."""

from functools import cached_property

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.constants import ROOM_C
from bmsgen.identify.common.arrhenius import Arrhenius
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.temperature import spans_temperature
from bmsgen.logs.log import measured_voltage, temperature_or
from bmsgen.simulation.recursion import Lag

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
        self.temperature_C = np.concatenate([temperature_or(log, ROOM_C) for log in logs])
        self.arrhenius = Arrhenius(self.temperature_C) if spans_temperature(logs) else None
        self.log_index = np.repeat(np.arange(len(logs)), [len(log) for log in logs])
        self.soc = np.array(problem.soc0)[self.log_index] + self.charge_Ah / problem.capacity_Ah
        self.starts = np.flatnonzero(np.diff(self.log_index, prepend=-1))
        self.block_edges, self.fold = assign_folds(len(self))
        self.longest_s = max(log.duration_s for log in logs)
        self.step_ohm = step_resistance_ohm(logs)
        # Rests are often logged slowly; what limits the fastest branch is the spacing after a current step.
        change_A = np.abs(np.diff(self.current_A))
        after_step_s = self.step_s[2:][change_A[:-1] > 0.05 * change_A.max()]
        usable_s = after_step_s[after_step_s > 0] if after_step_s.any() else self.step_s[self.step_s > 0]
        self.spacing_s = float(np.median(usable_s))

    def __len__(self) -> int:
        return len(self.step_s)

    @cached_property
    def baseline_V(self) -> Floats | float:
        """To take off the voltage: the measured OCV, or else the mean, which keeps a regression well scaled."""
        ocv_V, shift_V = self.problem.ocv_V, self.problem.ocv_shift_V
        if not ocv_V:
            return float(self.voltage_V.mean())
        return ocv_V(self.soc) + (shift_V(self.soc, self.temperature_C) if shift_V else 0.0)

    def lag(self, tau_s: Floats | float) -> Lag:
        """A first-order lag that starts each log at rest."""
        return Lag(self.step_s, tau_s, self.starts)

    def drops_per_ohm(self, taus_s: Floats) -> Floats:
        """The voltage across each ohm of R0, then of a branch with each time constant, as columns."""
        return np.column_stack([self.current_A, *(self.lag(tau_s).follow(self.current_A) for tau_s in taus_s)])


def assign_folds(count: int) -> tuple[Ints, Ints]:
    """Where each block starts and the last one stops, and each sample's fold."""
    edges = np.linspace(0, count, _BLOCKS + 1).astype(np.int64)
    return edges, np.repeat(np.arange(_BLOCKS) % FOLDS, np.diff(edges))
