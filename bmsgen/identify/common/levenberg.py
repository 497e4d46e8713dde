"""Levenberg-Marquardt: damped Gauss-Newton steps on normal equations, within bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats, Mask

FIRST_DAMPING = 0.01
_MAX_DAMPING = 1e6
_TRIALS_PER_STEP = 4
_ROUNDING = 1e-12  # Of the diagonal: what keeps a sum of squares definite in floats.


@dataclass(frozen=True, eq=False)
class Bounds:
    """An unknown whose two bounds are equal is held."""

    lower: Floats
    upper: Floats
    scale: Floats
    """A change that is large for each unknown. Damping is relative to it."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A sum of squares near a point: after a step d it is cost + 2 d' slope + d' curvature d."""

    cost: float
    slope: Floats
    curvature: Floats

    @classmethod
    def of(cls, gram: Floats) -> "Quadratic":
        """From the products of the Jacobian's columns and, last, the residual."""
        return cls(float(gram[-1, -1]), gram[:-1, -1], gram[:-1, :-1])

    @classmethod
    def form(cls, matrix: Floats, x: Floats) -> "Quadratic":
        """The penalty x' matrix x."""
        return cls(float(x @ matrix @ x), matrix @ x, matrix)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.cost + other.cost, self.slope + other.slope, self.curvature + other.curvature)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.cost - other.cost, self.slope - other.slope, self.curvature - other.curvature)

    def __mul__(self, weight: float) -> "Quadratic":
        return Quadratic(weight * self.cost, weight * self.slope, weight * self.curvature)

    def after(self, step: Floats) -> float:
        return float(self.cost + step @ (2 * self.slope + self.curvature @ step))

    def damped(self, damping: float, scale: Floats) -> "Quadratic":
        """A step of `scale` in any unknown then adds `damping` times the cost."""
        return Quadratic(self.cost, self.slope, self.curvature + np.diag(damping * self.cost / scale**2))

    def best_step(self, free: Mask | None = None) -> Floats:
        if free is None:
            return -solve_definite(self.curvature, self.slope)
        step = np.zeros(len(free))
        step[free] = -solve_definite(self.curvature[np.ix_(free, free)], self.slope[free])
        return step

    def minimum_within(self, bounds: Bounds, theta: Floats) -> Floats:
        """`theta` is the point that this is near. An unknown that stops on a bound equals it exactly."""
        free = bounds.lower < bounds.upper
        best, lower, upper = theta + self.best_step(free), bounds.lower[free], bounds.upper[free]
        if ((best < bounds.lower) | (best > bounds.upper)).any():
            curvature = self.curvature[np.ix_(free, free)]
            unit = np.diag(curvature) ** -0.5
            root = cholesky(curvature * np.outer(unit, unit) + _ROUNDING * np.eye(len(unit)))
            target = -solve_triangular(root, unit * self.slope[free], trans="T")
            found = lsq_linear(root, target, (np.array([lower, upper]) - theta[free]) / unit, "bvls", tol=1e-14)
            best[free] = np.choose(found.active_mask.astype(int) + 1, [lower, theta[free] + unit * found.x, upper])
        return np.clip(best, bounds.lower, bounds.upper)


class Fit(Protocol):
    """What `descend` moves."""

    def propose(self, damping: float) -> tuple[Floats, float] | None:
        """A point to try, and the fall in cost that the linearisation promises there. None once it has converged."""

    def attempt(self, trial: Floats) -> float:
        """Move there if it is better, and return the true fall in cost."""


def descend(fit: Fit, max_trials: int, damping: float = FIRST_DAMPING) -> float:
    """The damping falls while steps keep their promise, and rises when they do not. Returns its last value."""
    for _ in range(max_trials):
        if not (proposal := fit.propose(damping)):
            break
        trial, promised = proposal
        gained = fit.attempt(trial)
        damping *= 0.25 if gained > 0.6 * promised else 1 if gained > 0.2 * promised else 8
    return damping


@dataclass(eq=False)
class LeastSquares:
    """A `Fit` from a cost and its linearisation. It ends when two steps in a row gain under `tolerance` of the cost."""

    cost: Callable[[Floats], float]
    linearise: Callable[[Floats], Quadratic]
    theta: Floats
    bounds: Bounds
    tolerance: float
    max_steps: int

    def solve(self) -> Floats:
        self._here: Quadratic | None = None
        self._steps = self._small_gains = 0
        descend(self, _TRIALS_PER_STEP * self.max_steps)
        return self.theta

    def propose(self, damping: float) -> tuple[Floats, float] | None:
        if self._small_gains == 2 or self._steps == self.max_steps or damping > _MAX_DAMPING:
            return None
        here = self._here = self._here or self.linearise(self.theta)
        trial = here.damped(damping, self.bounds.scale).minimum_within(self.bounds, self.theta)
        if (excess := np.abs((trial - self.theta) / self.bounds.scale).max()) > 1:
            trial = self.theta + (trial - self.theta) / excess
        return trial, max(here.cost - here.after(trial - self.theta), 0)

    def attempt(self, trial: Floats) -> float:
        assert self._here
        if (gained := self._here.cost - self.cost(trial)) > 0:
            self._small_gains = self._small_gains + 1 if gained < self.tolerance * self._here.cost else 0
            self.theta, self._here, self._steps = trial, None, self._steps + 1
        return gained


def solve_definite(matrix: Floats, vector: Floats) -> Floats:
    """Solve normal equations that rounding may have left slightly indefinite."""
    lifted = matrix.copy()
    lifted.ravel()[:: len(matrix) + 1] *= 1 + _ROUNDING
    # It is symmetric, and its transpose is in LAPACK's order.
    _, solution, failed = lapack.dposv(lifted.T, vector, lower=True, overwrite_a=True)
    return np.asarray(np.linalg.lstsq(matrix, vector, rcond=None)[0] if failed else solution)
