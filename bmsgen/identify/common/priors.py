"""The prior weights of every fit that has them: what holds a parameter where the logs say little."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.samples import Samples

ARRHENIUS = {
    "r0": (0.2, 0.15),
    "r": (0.4, 0.2),
    "tau": (0.1, 0.2),
    "alpha": (0.4, 0.2),
    "lead": (0.4, 0.2),
    "lag_tau": (0.1, 0.2),
    "hysteresis": (0.1, 0.1),
}
"""How much each parameter's logarithm grows for 10 K of cooling, and the sigma of that. 0.4 is about 30 kJ/mol."""
ARRHENIUS_SQUARE_SIGMA = 0.03
"""Of the coefficient of the squared term, which bends the Arrhenius line."""

# Factors on a roughness penalty. Without them R0 trades against the fastest branch, and the slowest against the OCV.
OHMIC_STIFFNESS = 100.0
SLOW_STIFFNESS = 30.0

_CURVATURE_WEIGHT = 3.0
_SLOW_TAU_S = 200.0


@dataclass(frozen=True)
class Smoothing:
    """Weights of the roughness penalties, in units of the residual's variance."""

    ocv: float = 1.0
    resistance: float = 10.0
    tau: float = 100.0

    def settings(self) -> dict[str, float]:
        return {f"{name}_smoothing": weight for name, weight in vars(self).items()}


def roughness(points: int) -> Floats:
    """R for which x' R x is the sum of the squared first and weighted second differences along a curve x."""
    first, second = np.diff(np.eye(points), axis=0), _CURVATURE_WEIGHT * np.diff(np.eye(points), 2, axis=0)
    return np.asarray(first.T @ first + second.T @ second)


def usual_tau_range_s(samples: Samples) -> tuple[float, float]:
    """A faster branch mimics R0 at the logs' spacing. A slower one mimics the OCV under their mean current."""
    return samples.spacing_s, max(min(_SLOW_TAU_S, samples.longest_s / 15), 20 * samples.spacing_s)


def widest_tau_range_s(samples: Samples) -> tuple[float, float]:
    """What the logs can show at all."""
    return samples.spacing_s / 3, max(samples.longest_s / 4, 2 * usual_tau_range_s(samples)[1])
