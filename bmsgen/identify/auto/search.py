"""Choosing the structure: each added term has to win on the blocks left out."""

import logging
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.auto.candidate import Candidate
from bmsgen.identify.auto.layout import Structure
from bmsgen.identify.auto.samples import FOLDS, Samples
from bmsgen.identify.ocv_curve import extend_ocv
from bmsgen.identify.problem import Estimate, Problem
from bmsgen.model.cell import MAX_BRANCHES, Branch, CellModel, SurfaceLag
from bmsgen.model.spline import Spline

_log = logging.getLogger(__name__)

_SEARCH_TOLERANCE = 0.01
_FINAL_TOLERANCE = 0.001
# Shares of the held-out squared error that a term has to save.
_MIN_GAIN = 0.01
_MIN_GAIN_VARYING_TAU = 0.15  # Small gains from this term tend not to carry over to other logs.


def identify(problem: Problem) -> Estimate:
    best = _Search(Samples(problem)).run()
    best.improve(_FINAL_TOLERANCE)
    cell, soc0 = _cell(best)
    smoothing = {f"{name}_smoothing": weight for name, weight in vars(best.smoothing).items()}
    return Estimate(
        cell=cell,
        soc0=tuple(soc0.tolist()),
        held_out_error_V=best.held_out_error_V(),
        settings={**vars(best.layout.structure), **smoothing},
    )


class _Search:
    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._best, self._score = self._fit(Structure(branches=1), None)

    def run(self) -> Candidate:
        for branches in range(2, MAX_BRANCHES + 1):
            self._try(replace(self._structure, branches=branches))
        self._try(replace(self._structure, slow_lag=True))
        self._try(replace(self._structure, fast_lag=True))
        if self._structure.lags and self._structure.branches < MAX_BRANCHES:
            self._try(replace(self._structure, branches=self._structure.branches + 1))
        if self._try(replace(self._structure, varying_tau=True), _MIN_GAIN_VARYING_TAU):
            self._prune()
        return self._best

    def _prune(self) -> None:
        """Earlier terms may have won only by standing in for time constants that vary."""
        if self._structure.lags:
            self._try(replace(self._structure, fast_lag=False, slow_lag=False), -_MIN_GAIN)
        for branches in range(self._structure.branches - 1, 0, -1):
            self._try(replace(self._structure, branches=branches), -_MIN_GAIN)

    @property
    def _structure(self) -> Structure:
        return self._best.layout.structure

    def _try(self, structure: Structure, min_gain: float = _MIN_GAIN) -> bool:
        candidate, score = self._fit(structure, self._best)
        wins = score < self._score * (1 - min_gain)
        if wins:
            self._best, self._score = candidate, score
        return wins

    def _fit(self, structure: Structure, parent: Candidate | None) -> tuple[Candidate, float]:
        candidate = Candidate(self._samples, structure, parent)
        candidate.improve(_SEARCH_TOLERANCE)
        score = candidate.score()
        typical_mV = 1e3 * np.sqrt(score * FOLDS / len(self._samples))
        _log.info("%6.2f mV on a typical fold left out: %s", typical_mV, structure)
        return candidate, score


def _cell(candidate: Candidate) -> tuple[CellModel, Floats]:
    layout, theta, samples = candidate.layout, candidate.theta, candidate.samples
    capacity_Ah, soc0 = layout.placement(theta, samples)
    surface = candidate.linearise().surface_soc

    def on_soc_axis(knots: Floats) -> Floats:
        return np.asarray(surface.min() + knots * np.ptp(surface))

    def curve(where: slice) -> Spline:
        points = np.exp(theta[where])
        return Spline(on_soc_axis(layout.circuit_knots) if len(points) > 1 else (), points)

    ocv_V = samples.problem.ocv_V or extend_ocv(Spline(on_soc_axis(layout.ocv_knots), layout.ocv_points_V(theta)))
    branches = [Branch(curve(r), curve(tau)) for r, tau in zip(layout.r, layout.tau, strict=True)]
    lags = zip(np.exp(theta[layout.lag_lead]).tolist(), np.exp(theta[layout.lag_tau]).tolist(), strict=True)
    cell = CellModel(
        capacity_Ah=capacity_Ah,
        ocv_V=ocv_V,
        r0_ohm=curve(layout.r0),
        branches=sorted(branches, key=lambda branch: np.median(branch.tau_s.control_points)),
        surface_lags=[SurfaceLag(lead_s, tau_s) for lead_s, tau_s in lags],
    )
    return cell, soc0
