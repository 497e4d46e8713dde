"""The penalised cost near one pass over the logs, minimised without touching the logs again.

The voltage is exactly linear in the OCV and resistance coefficients, so for them the normal equations are
the whole problem, however far they move. Only the time constants and the lags need further passes.
"""

import numpy as np
from scipy.linalg import lapack

from bmsgen.arrays import Floats
from bmsgen.identify.common.spline_circuit.jacobian import Linearisation

_MAX_ITERATIONS = 40
_TOLERANCE = 1e-4


class Surrogate:
    def __init__(self, linearisation: Linearisation) -> None:
        self.layout, self.theta = linearisation.layout, linearisation.theta
        self.by_fold = linearisation.normal_equations()
        self._gram = self.by_fold.sum(axis=0)
        self._origin = self.layout.coefficients(self.theta)

    def squared_error(self, theta: Floats) -> float:
        combination = self._combination(theta)
        return max(float(combination @ self._gram @ combination), 0.0)

    def minimise(self, theta: Floats, penalty: Floats, centre: Floats, damping: Floats) -> Floats:
        """Gauss-Newton from `theta`. `damping` ties each parameter to its value in the pass; inf holds it."""
        free = np.isfinite(damping)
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
        return np.append(self._origin - self.layout.coefficients(theta), 1.0)

    def _advance(self, theta: Floats, step: Floats) -> Floats:
        """Move coefficients along a straight line, where the error is quadratic, short of reaching zero."""
        straight = np.log1p(np.clip(step, -0.9, 20.0))
        return theta + np.where(self.layout.is_exponential, straight, step)


def solve_definite(matrix: Floats, vector: Floats) -> Floats:
    """Solve normal equations that rounding may have left slightly indefinite."""
    lifted = matrix.copy()
    lifted.ravel()[:: len(matrix) + 1] *= 1 + 1e-12
    # It is symmetric, and its transpose is in LAPACK's order.
    _, solution, failed = lapack.dposv(lifted.T, vector, lower=True, overwrite_a=True)
    return np.asarray(np.linalg.lstsq(matrix, vector, rcond=None)[0] if failed else solution)
