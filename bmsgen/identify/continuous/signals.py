"""The logs end to end, as both methods take them, and how their candidates are compared."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats, rms
from bmsgen.errors import warn
from bmsgen.identify.auto.samples import Samples
from bmsgen.identify.auto.service import placed
from bmsgen.identify.excitation import names
from bmsgen.identify.problem import Problem
from bmsgen.model.cell import CellModel, Rung, parameters
from bmsgen.simulation.open_loop import run_open_loop

Mask = NDArray[np.bool_]

_GROUPS = 4  # Each takes a solve of its own, so the folds are left out two at a time.
_MAX_SPREAD_K = 10.0


class Signals(Samples):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem := placed(problem))
        self.soc = np.array(problem.soc0)[self.log_index] + self.charge_Ah / problem.capacity_Ah
        self.known_V: Floats | float = float(self.voltage_V.mean())
        """What is taken off the voltage: a measured OCV, or else a constant that keeps the problem well scaled."""
        if problem.ocv_V:
            shift_V = problem.ocv_shift_V(self.soc, self.temperature_C) if problem.ocv_shift_V else 0.0
            self.known_V = problem.ocv_V(self.soc) + shift_V
        if self.warmth and np.ptp(self.warmth.span_C) > _MAX_SPREAD_K:
            low_C, high_C = self.warmth.span_C
            warn(
                f"{names(problem.logs)}: the temperature spans {low_C:.0f} to {high_C:.0f} C, and this method's model "
                "does not depend on it. Use --method auto, or fit each temperature on its own."
            )

    def decay(self, cutoff_per_s: Floats | float) -> Floats:
        """Of a filter's state over each step. Each log starts afresh."""
        decay: Floats = np.exp(-cutoff_per_s * self.step_s)
        decay[self.starts] = 0
        return decay

    def error_V(self, cell: CellModel) -> Floats:
        runs = zip(self.problem.logs, self.problem.soc0, strict=True)
        modelled_V: Floats = np.concatenate([run_open_loop(cell, log, soc0).voltage_V for log, soc0 in runs])
        return self.voltage_V - modelled_V

    def held_out_error_V(self, fit: Callable[[Mask], CellModel]) -> Floats:
        """`fit` makes a model from the equations of the samples that it is given."""
        error_V = np.empty(len(self))
        for group in range(_GROUPS):
            left_out = self.fold % _GROUPS == group
            error_V[left_out] = self.error_V(fit(~left_out))[left_out]
        return error_V

    def score(self, cell: CellModel) -> float:
        """The Bayesian information criterion of the simulation error: a knot has to earn its place."""
        points = sum(len(spline.control_points) for spline in parameters(cell))
        return float(2 * len(self) * np.log(rms(self.error_V(cell)) + 1e-9) + points * np.log(len(self)))


@dataclass(frozen=True, eq=False)
class Stage:
    """The paper's estimate, or its refinement."""

    name: str
    cell: CellModel
    held_out_error_V: Floats

    def rung(self, signals: Signals) -> Rung:
        fit_mV, held_out_mV = (
            round(1e3 * rms(error_V), 4) for error_V in (signals.error_V(self.cell), self.held_out_error_V)
        )
        return Rung(name=self.name, rmse_mV=fit_mV, held_out_rmse_mV=held_out_mV)
