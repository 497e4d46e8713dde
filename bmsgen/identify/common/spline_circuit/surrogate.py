"""The penalised cost near one pass over the logs, minimised without touching the logs again.

The voltage is exactly linear in the OCV and resistance coefficients, so for them the normal equations are
the whole problem, however far they move. Only the time constants and the lags need further passes.
"""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.levenberg import Quadratic, solve_definite
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation

_MAX_ITERATIONS = 40
_TOLERANCE = 1e-4


class Surrogate:
    def __init__(self, linearisation: Linearisation) -> None:
        self.layout, self.theta = linearisation.layout, linearisation.theta
        self._by_fold = linearisation.normal_equations()
        self._gram = self._by_fold.sum(axis=0)
        self._origin = self.layout.coefficients(self.theta)

    def squared_error(self, theta: Floats) -> float:
        combination = self._combination(theta)
        return max(float(combination @ self._gram @ combination), 0.0)

    def folds_near(self, theta: Floats) -> list[Quadratic]:
        """Each fold's squared error, as a function of a step from `theta`."""
        slopes, combination = self.layout.coefficient_slopes(theta), self._combination(theta)
        outer = np.outer(slopes, slopes)
        return [
            Quadratic(float(crossed @ combination), -slopes * crossed[:-1], gram[:-1, :-1] * outer)
            for gram, crossed in zip(self._by_fold, self._by_fold @ combination, strict=True)
        ]

    def minimise(self, theta: Floats, penalty: Floats, damping: Floats) -> Floats:
        """One step of the fit, from `theta`. `damping` ties each unknown to its value in the pass; inf holds it.

        The error is quadratic in the coefficients and the penalty in their logarithms, so this takes a few solves.
        """
        free, centre = np.isfinite(damping), self.layout.centre
        pull = np.where(free, damping, 0.0)

        def cost(at: Floats) -> float:
            offset = at - centre
            return self.squared_error(at) + float(offset @ penalty @ offset + pull @ (at - self.theta) ** 2)

        best, among_free = cost(theta), np.ix_(free, free)
        gram, stiffness = self._gram[:-1, :-1][among_free], (penalty + np.diag(pull))[among_free]
        for _ in range(_MAX_ITERATIONS):
            slopes = self.layout.coefficient_slopes(theta)
            descent = slopes * (self._gram @ self._combination(theta))[:-1]
            descent -= penalty @ (theta - centre) + pull * (theta - self.theta)
            step = np.zeros_like(theta)
            step[free] = solve_definite(gram * np.outer(slopes[free], slopes[free]) + stiffness, descent[free])
            trials = (self._advance(theta, step * 0.5**halvings) for halvings in range(12))
            better = next(((value, trial) for trial in trials if (value := cost(trial)) < best), None)
            if better is None:
                break
            gain, (best, theta) = best - better[0], better
            if gain < _TOLERANCE * best:
                break
        return theta

    def _combination(self, theta: Floats) -> Floats:
        """The weights of the columns [J e] whose sum is the error at `theta`."""
        return np.append(self._origin - self.layout.coefficients(theta), 1.0)

    def _advance(self, theta: Floats, step: Floats) -> Floats:
        """Take the step in the coefficients, where the error is quadratic, and stop short of zero."""
        straight = np.log1p(np.clip(step, -0.9, 20.0))
        return theta + np.where(self.layout.is_exponential, straight, step)
