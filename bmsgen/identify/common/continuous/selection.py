"""How the continuous-time methods compare their candidates, and report the paper's estimate beside its refinement."""

from collections.abc import Callable, Mapping

import numpy as np

from bmsgen.arrays import Floats, Mask, rms
from bmsgen.identify.common.problem import Estimate, rung_of
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import CellModel, Setting, parameters
from bmsgen.simulation.open_loop import run_open_loop

_GROUPS = 4  # Each takes a solve of its own, so the folds are left out two at a time.


def simulation_error_V(samples: Samples, cell: CellModel) -> Floats:
    runs = zip(samples.problem.logs, samples.problem.soc0, strict=True)
    modelled_V: Floats = np.concatenate([run_open_loop(cell, log, soc0).voltage_V for log, soc0 in runs])
    return samples.voltage_V - modelled_V


def cross_validate(samples: Samples, fit: Callable[[Mask], CellModel]) -> Floats:
    """The held-out error. `fit` makes a model from the equations of the samples that it is given."""
    error_V = np.empty(len(samples))
    for group in range(_GROUPS):
        left_out = samples.fold % _GROUPS == group
        error_V[left_out] = simulation_error_V(samples, fit(~left_out))[left_out]
    return error_V


def bic(samples: Samples, cell: CellModel) -> float:
    """The Bayesian information criterion of the simulation error, which charges for each control point."""
    points, count = sum(len(spline.control_points) for spline in parameters(cell)), len(samples)
    return float(2 * count * np.log(rms(simulation_error_V(samples, cell)) + 1e-9) + points * np.log(count))


def best_stage(
    samples: Samples,
    stages: Mapping[str, tuple[CellModel, Floats]],
    settings: Mapping[str, Setting],
    assumptions: tuple[str, ...] = (),
) -> Estimate:
    """Each stage is a model and its held-out error. All are on the ladder.

    The better on the median fold wins, so that the one block that holds the knee cannot decide.
    """
    by_fold = {name: np.bincount(samples.fold, error_V**2) for name, (_, error_V) in stages.items()}
    total = sum(by_fold.values()) + 1e-300
    best = min(stages, key=lambda name: float(np.median(by_fold[name] / total)))
    return Estimate(
        cell=stages[best][0],
        soc0=samples.problem.soc0,
        held_out_error_V=stages[best][1],
        settings={"rung": best, **settings},
        ladder=tuple(rung_of(name, simulation_error_V(samples, cell), held) for name, (cell, held) in stages.items()),
        assumptions=assumptions,
    )
