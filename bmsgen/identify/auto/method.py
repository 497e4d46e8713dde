"""Choosing the structure: each added term has to win on the blocks left out."""

import copy
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bmsgen.identify.common.problem import Estimate, Problem
from bmsgen.identify.common.samples import FOLDS, Samples
from bmsgen.identify.common.spline_circuit.build import build_cell, is_physical
from bmsgen.identify.common.spline_circuit.candidate import Candidate
from bmsgen.identify.common.spline_circuit.structure import Structure
from bmsgen.model.cell import MAX_BRANCHES

_log = logging.getLogger(__name__)

_SEARCH_TOLERANCE = 0.01
_FINAL_TOLERANCE = 0.001
# Fractions of the held-out squared error that a term has to save.
_MIN_GAIN = 0.01
_MIN_GAIN_EXTRA = 0.05
_MIN_GAIN_V = 1.5e-4  # And this much squared, so that a fit near the noise does not collect idle terms.
_LINEAR_BRANCHES = 3
_MAX_ASINH_BRANCHES = 2
_MIN_OCV_SLOPE_SPAN_K = 20.0  # Over less, the OCV moves by a few millivolts, which self-heating would mimic.
_MIN_GAIN_CURVE = 0.15  # Small gains from one more curve over SOC tend not to carry over to other logs.


def identify(problem: Problem) -> Estimate:
    found = _Search(Samples(problem)).run()
    best = copy.copy(found)
    best.improve(_FINAL_TOLERANCE)
    if not is_physical(best):
        best = found
    cell, soc0 = build_cell(best)
    return Estimate(
        cell=cell,
        soc0=soc0,
        held_out_error_V=best.held_out_error_V(),
        settings={**vars(best.layout.structure), **best.smoothing.settings()},
    )


class _Search:
    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._best, self._score = self._fit(Structure(branches=1), None)

    def run(self) -> Candidate:
        if self._samples.arrhenius:
            self._try(_MIN_GAIN_EXTRA, temperature=True)
        for branches in range(2, _LINEAR_BRANCHES + 1):
            self._try(_MIN_GAIN, branches=branches)
        self._try(_MIN_GAIN, slow_lag=True)
        self._try(_MIN_GAIN, fast_lag=True)
        if self._structure.lags and self._structure.branches < _LINEAR_BRANCHES:
            self._try(_MIN_GAIN, branches=self._structure.branches + 1)
        if self._samples.arrhenius and not self._structure.temperature:
            self._try(_MIN_GAIN_EXTRA, temperature=True)
        self._try(_MIN_GAIN_EXTRA, hysteresis=True)
        for count in range(1, min(self._structure.branches, _MAX_ASINH_BRANCHES) + 1):
            self._try(_MIN_GAIN_EXTRA, asinh_branches=count)
        if self._structure.asinh_branches and self._structure.branches == _LINEAR_BRANCHES:
            # Each electrode has its own kinetics, and diffusion still needs two branches beside those.
            self._try(_MIN_GAIN_CURVE, branches=MAX_BRANCHES, asinh_branches=_MAX_ASINH_BRANCHES)
        if (
            self._structure.temperature
            and not self._samples.problem.ocv_V
            and np.ptp(self._samples.temperature_C) >= _MIN_OCV_SLOPE_SPAN_K
        ):
            self._try(_MIN_GAIN_CURVE, ocv_slope=True)
        if self._try(_MIN_GAIN_CURVE, varying_tau=True):
            self._prune()
        return self._best

    def _prune(self) -> None:
        """Earlier terms may have won only by standing in for time constants that vary."""
        if self._structure.lags:
            self._try(-_MIN_GAIN, fast_lag=False, slow_lag=False)
        for branches in range(self._structure.branches - 1, 0, -1):
            asinh_branches = min(self._structure.asinh_branches, branches)
            self._try(-_MIN_GAIN, branches=branches, asinh_branches=asinh_branches)

    @property
    def _structure(self) -> Structure:
        return self._best.layout.structure

    def _try(self, min_gain: float, **changes: Any) -> bool:
        """Keep the best structure with these changes if it saves this fraction of the score."""
        candidate, score = self._fit(replace(self._structure, **changes), self._best)
        floor = np.sign(min_gain) * _MIN_GAIN_V**2 * len(self._samples) / FOLDS
        wins = score < self._score * (1 - min_gain) - floor and is_physical(candidate)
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
