"""Blocked cross-validation, to first order about a fit, from the normal equations of each fold."""

from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.spline_circuit.priors import Priors, Smoothing
from bmsgen.identify.common.spline_circuit.surrogate import Surrogate, solve_definite

_WEIGHT_RANGE = (0.03, 1e6)
_WEIGHT_FACTOR = 4.0
_MIN_GAIN_SMOOTHER = 0.001
_MIN_GAIN_ROUGHER = 0.02  # Roughness that barely pays here costs more on other logs.


class CrossValidation:
    def __init__(self, surrogate: Surrogate, theta: Floats, priors: Priors, variance_V2: float) -> None:
        layout = surrogate.layout
        self._priors, self._variance_V2, self._offset = priors, variance_V2, theta - priors.centre
        self._slopes = layout.coefficient_slopes(theta)
        self._moved = layout.coefficients(theta) - layout.coefficients(surrogate.theta)
        # [J e] becomes [J slopes, e - J moved].
        scale, shift = np.append(self._slopes, 1.0), np.append(-self._moved, 1.0)
        self._left_out = surrogate.by_fold * np.outer(scale, scale)
        crossed = surrogate.by_fold @ shift
        self._left_out[:, -1] = self._left_out[:, :, -1] = crossed * scale
        self._left_out[:, -1, -1] = crossed @ shift
        self._kept = self._left_out.sum(axis=0) - self._left_out

    def score(self, smoothing: Smoothing) -> float:
        """The geometric mean over the folds of the squared error, so that one bad block cannot decide."""
        steps = self._refit_steps(smoothing)
        combination = np.column_stack([-steps, np.ones(len(steps))])
        squared_V2 = np.einsum("fi,fi->f", combination, (self._left_out @ combination[:, :, None])[:, :, 0])
        return float(np.exp(np.mean(np.log(np.maximum(squared_V2, 1e-300)))))

    def best_smoothing(self, smoothing: Smoothing) -> Smoothing:
        """Walk each weight in turn for as long as the score improves."""
        best = self.score(smoothing)
        for name in self._priors.adjustable:
            for factor, min_gain in (
                (_WEIGHT_FACTOR, _MIN_GAIN_SMOOTHER),
                (1 / _WEIGHT_FACTOR, _MIN_GAIN_ROUGHER),
            ):
                start = smoothing
                while _WEIGHT_RANGE[0] <= (weight := getattr(smoothing, name) * factor) <= _WEIGHT_RANGE[1]:
                    trial = replace(smoothing, **{name: weight})
                    if (score := self.score(trial)) > best * (1 - min_gain):
                        break
                    smoothing, best = trial, score
                if smoothing != start:
                    break
        return smoothing

    def coefficient_changes(self, smoothing: Smoothing) -> Floats:
        """How far from the pass the coefficients land when each fold is left out."""
        return self._moved + self._slopes * self._refit_steps(smoothing)

    def _refit_steps(self, smoothing: Smoothing) -> Floats:
        penalty = self._variance_V2 * self._priors.matrix(smoothing)
        pull = penalty @ self._offset
        return np.array([solve_definite(kept[:-1, :-1] + penalty, kept[:-1, -1] - pull) for kept in self._kept])
