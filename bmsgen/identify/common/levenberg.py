"""Damped Gauss-Newton steps on normal equations, within bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from bmsgen.arrays import Floats, Mask

_MIN_DAMPING = 1e-9
_MAX_DAMPING = 1e6
_ROUNDING = 1e-11  # Of the diagonal: what keeps a sum of squares definite in floats.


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

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.cost + other.cost, self.slope + other.slope, self.curvature + other.curvature)

    def __mul__(self, weight: float) -> "Quadratic":
        return Quadratic(weight * self.cost, weight * self.slope, weight * self.curvature)

    def after(self, step: Floats) -> float:
        return float(self.cost + step @ (2 * self.slope + self.curvature @ step))

    def best_step(self, free: Mask, damping: Floats | float = 0.0) -> Floats:
        """Only where `free` is true. `damping` adds to the curvature's diagonal."""
        moving = np.flatnonzero(free)
        matrix = self.curvature[np.ix_(moving, moving)]
        extra = np.broadcast_to(damping, free.shape)[moving]
        matrix[np.diag_indices_from(matrix)] += extra + _ROUNDING * np.diag(matrix) + 1e-100
        step = np.zeros(len(free))
        step[moving] = -cho_solve(cho_factor(matrix, check_finite=False), self.slope[moving], check_finite=False)
        return step


@dataclass(frozen=True, eq=False)
class Bounds:
    """An unknown whose two bounds are equal is held."""

    lower: Floats
    upper: Floats
    stride: Floats
    """A change that is large for each unknown."""


def descend(
    cost: Callable[[Floats], float],
    linearise: Callable[[Floats], Quadratic],
    theta: Floats,
    bounds: Bounds,
    *,
    tolerance: float,
    max_steps: int,
) -> Floats:
    """Step until two in a row each gain less than this share of the cost."""
    damping, small_gains = 1e-2, 0
    for _ in range(max_steps):
        here = linearise(theta)
        pinned = ((theta <= bounds.lower) & (here.slope >= 0)) | ((theta >= bounds.upper) & (here.slope <= 0))
        while True:
            step = here.best_step(~pinned, damping * here.cost / bounds.stride**2)
            trial = np.clip(theta + step / max(np.abs(step / bounds.stride).max(), 1), bounds.lower, bounds.upper)
            gain, promised = here.cost - cost(trial), here.cost - here.after(trial - theta)
            if gain > 0:
                break
            if (damping := 5 * damping) > _MAX_DAMPING:
                return theta
        theta = trial
        damping = max(damping * (0.25 if gain > 0.6 * promised else 1 if gain > 0.2 * promised else 3), _MIN_DAMPING)
        small_gains = small_gains + 1 if gain < tolerance * here.cost else 0
        if small_gains == 2:
            break
    return theta
