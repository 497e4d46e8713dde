"""What one voltage says of the SOC, by trying every SOC on a grid. Unlike the filter, it cannot miss a distant one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.tuning import GRID, GRID_STEPS, Gauge, grid_ocv_V

MAX_DROP_V = 2**29 * 1e-6
_OUTLIER = 2**-14  # The likelihood of a voltage that no SOC explains.
_MIDDLE = GRID_STEPS // 2
LOWER, UPPER, WHOLE = slice(_MIDDLE), slice(_MIDDLE, None), slice(None)
"""Parts of the grid."""
_MOMENTS = np.array([[1, j, (j - _MIDDLE) ** 2] for j in range(len(GRID))], float).T

_Volts = TypeVar("_Volts", float, Floats)


@dataclass(frozen=True)
class Posterior:
    """From a prior that is uniform from 0 to 1."""

    likelihood: float
    """The mean over the grid."""
    soc: float
    variance: float


def posterior_of(sums: Sequence[float]) -> Posterior:
    """From the sums of `Scan.sums` over the whole grid."""
    total, first, second = sums
    soc = first / total / GRID_STEPS
    return Posterior(total / len(GRID), soc, max(second / total / GRID_STEPS**2 - (soc - 0.5) ** 2, 0))


def likelihood(miss_V: _Volts, variance_V2: _Volts) -> _Volts:
    """Student's t with three degrees of freedom, scaled to a peak of 1: a model's errors have heavy tails."""
    return (variance_V2 / (variance_V2 + miss_V**2)) ** 2 + _OUTLIER


def interpolate(table: tuple[float, ...], soc: float) -> float:
    """Linear on the grid, and constant outside it."""
    position = GRID_STEPS * clamp(soc, 0, 1)
    below = min(int(position), GRID_STEPS - 1)
    return table[below] + (position - below) * (table[below + 1] - table[below])


class Scan:
    def __init__(self, gauge: Gauge) -> None:
        self._shape, self._ocv_V = gauge.tuning.resistance_shape, np.array(grid_ocv_V(gauge.cell))
        padded_V = np.pad(self._ocv_V, 1, "edge")
        self._step_V = (padded_V[2:] - padded_V[:-2]) / 2  # A steep OCV must not fall between two points.

    def largest_drop_V(self, drop_V: float, soc: float) -> float:
        """What a drop at this SOC would be where the resistance is largest."""
        return clamp(drop_V / interpolate(self._shape, soc), -MAX_DROP_V, MAX_DROP_V)

    def sums(self, voltage_V: float, largest_drop_V: float, width_V: float, part: slice = WHOLE) -> Floats:
        """Of each point's likelihood w_j, of j w_j and of (j - 16)^2 w_j."""
        miss_V = voltage_V - self._ocv_V - largest_drop_V * np.array(self._shape)
        return np.asarray(_MOMENTS[:, part] @ likelihood(miss_V, width_V**2 + self._step_V**2)[part])
