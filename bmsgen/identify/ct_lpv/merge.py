"""Merging the knots that the L1 penalty left, but that the fitted voltage hardly depends on.

Each curve keeps knots of its own, and the C's table has a segment between any two knots of any curve.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from bmsgen.arrays import rms
from bmsgen.identify.common.continuous.selection import simulation_error_V
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.reduction.knots import Knots, grid, on_knots, positive_spline, with_curves
from bmsgen.identify.common.reduction.refit import Reference, refit
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import CellModel, parameters
from bmsgen.simulation.open_loop import run_open_loop

_OF_THE_ERROR = 0.15  # In quadrature, 1 % more.
_OF_THE_UNCERTAINTY = 0.5


def without_idle_knots(samples: Samples, cell: CellModel) -> CellModel:
    """On the fewest knots, shared by R0, R1 and tau, with which it keeps its voltage on the logs to a tolerance.

    That is a small share of the fit's error, and of how far the noise alone would move the fitted voltage.
    """
    problem, knots, error_V = samples.problem, Knots(cell), simulation_error_V(samples, cell)
    unknowns = sum(len(spline.control_points) for spline in parameters(cell))
    uncertainty_V = np.sqrt(long_run_variance(error_V) * unknowns / len(samples))
    tolerance_V = min(_OF_THE_ERROR * rms(error_V), _OF_THE_UNCERTAINTY * uncertainty_V)
    references = [
        Reference(log, soc0, run_open_loop(cell, log, soc0).voltage_V, np.ones(len(log), bool))
        for log, soc0 in zip(problem.logs, problem.soc0, strict=True)
    ]

    def change_V(other: CellModel) -> float:
        return rms(np.concatenate([each.error_V(other) for each in references]))

    def fewest(most: int, candidate: Callable[[int], CellModel], share: float) -> CellModel | None:
        segments = bisect_left(
            range(most), True, 1, key=lambda count: change_V(candidate(count)) <= share * tolerance_V
        )
        return candidate(segments) if segments < most else None

    if not problem.ocv_V:
        cell = fewest(knots.ocv_segments, lambda count: on_knots(cell, None, knots.ocv_V(count)), 0.5) or cell

    @cache
    def merged(segments: int) -> CellModel:
        start = on_knots(cell, knots.circuit(segments), cell.ocv_V)
        return refit(replace(start, ocv_shift_V=cell.ocv_shift_V), references)

    cell = fewest(knots.circuit_segments, merged, 1) or cell
    # The C follows a varying tau with several times the segments that the other curves need.
    tau_s = cell.branches[0].tau_s
    steady = refit(with_curves(cell, {"tau1_s": positive_spline(tau_s, np.zeros(0), grid(tau_s.knots))}), references)
    return steady if change_V(steady) <= tolerance_V else cell
