"""The logs end to end, as both methods take them, and how their candidates are compared."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Mask, rms
from bmsgen.errors import warn
from bmsgen.identify.common.problem import Estimate, Problem, names
from bmsgen.identify.common.refinement import placed
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import CellModel, Rung, Setting, parameters
from bmsgen.simulation.open_loop import run_open_loop

_GROUPS = 4  # Each takes a solve of its own, so the folds are left out two at a time.
_MAX_SPREAD_K = 10.0


class Signals(Samples):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem := placed(problem))
        self.known_V = self.measured_ocv_V() if problem.ocv_V else float(self.voltage_V.mean())
        """What is taken off the voltage: a measured OCV, or else a constant that keeps the problem well scaled."""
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


def conclude(
    signals: Signals, stages: Sequence[Stage], settings: Mapping[str, Setting], assumptions: tuple[str, ...] = ()
) -> Estimate:
    """The last stage is the result, and all of them are on its ladder."""
    return Estimate(
        cell=stages[-1].cell,
        soc0=signals.problem.soc0,
        held_out_error_V=stages[-1].held_out_error_V,
        settings={"rung": stages[-1].name, **settings},
        ladder=tuple(stage.rung(signals) for stage in stages),
        assumptions=assumptions,
    )
