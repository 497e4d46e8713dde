"""A candidate model's structure, and where each of its unknowns sits in the parameter vector.

Whatever must be positive is stored as a logarithm, so no iterate is unphysical. The splines' knots span
0 to 1 over the range of surface SOC in the logs, and stretch with that range as the fit moves it.
"""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.arrhenius import TERMS
from bmsgen.identify.common.ocv_curve import graded_knots
from bmsgen.identify.common.samples import Samples

OCV_SEGMENTS = 24
CIRCUIT_SEGMENTS = 10

Law = tuple[str, int | str]
"""A kind of parameter, and which branch or lag has it."""


@dataclass(frozen=True)
class Structure:
    branches: int
    fast_lag: bool = False
    slow_lag: bool = False
    varying_tau: bool = False
    temperature: bool = False
    asinh_branches: int = 0
    """So many of the fastest branches are driven by an asinh of the current."""
    hysteresis: bool = False
    ocv_slope: bool = False

    @property
    def lags(self) -> list[str]:
        return ["fast"] * self.fast_lag + ["slow"] * self.slow_lag

    def __str__(self) -> str:
        terms = [f"{self.branches} RC", *(f"{speed} surface lag" for speed in self.lags)]
        optional = {
            "temperature": self.temperature,
            f"{self.asinh_branches} asinh": self.asinh_branches,
            "hysteresis": self.hysteresis,
            "OCV by temperature": self.ocv_slope,
            "time constants by SOC": self.varying_tau,
        }
        return ", ".join(terms + [name for name, present in optional.items() if present])


class Layout:
    """Slices of the parameter vector. The voltage is linear in all that comes before `linear.stop`."""

    def __init__(self, structure: Structure, samples: Samples) -> None:
        problem = samples.problem
        self.structure = structure
        soc = samples.soc
        self.ocv_knots = graded_knots(soc.min(), soc.max(), OCV_SEGMENTS)
        self.circuit_knots = graded_knots(soc.min(), soc.max(), CIRCUIT_SEGMENTS)
        points = len(self.circuit_knots) + 2

        self.size = 0
        # The first control point in volts, then the logarithm of each rise to the next.
        self.ocv = self._take(0 if problem.ocv_V else len(self.ocv_knots) + 2)
        self.r0 = self._take(points)
        self.r = [self._take(points) for _ in range(structure.branches)]
        self.hysteresis = self._take(points * structure.hysteresis)
        self.ocv_slope = self._take(points * structure.ocv_slope)
        # Logs often start unrelaxed: the slowest branch's first voltage in each.
        self.start_V = self._take(len(problem.logs))
        self.linear = slice(0, self.size)
        self.tau = [self._take(points if structure.varying_tau else 1) for _ in range(structure.branches)]
        self.lag_lead = self._take(len(structure.lags))
        self.lag_tau = self._take(len(structure.lags))
        self.alpha = self._take(structure.asinh_branches)
        self.hysteresis_rate = self._take(int(structure.hysteresis))
        lawful: list[Law] = [("r0", 0), *((kind, k) for kind in ("r", "tau") for k in range(structure.branches))]
        lawful += [("alpha", k) for k in range(structure.asinh_branches)]
        lawful += [(kind, speed) for kind in ("lead", "lag_tau") for speed in structure.lags]
        lawful += [("hysteresis", 0)] * structure.hysteresis
        self.laws = {key: self._take(TERMS) for key in lawful if structure.temperature}
        self.soc0_shift = self._take(len(problem.rough_soc0))
        self.capacity_scale = self._take(int(problem.rough_capacity))

        self.is_exponential = np.full(self.size, False)
        self.is_exponential[min(1, self.ocv.stop) : self.ocv_slope.start] = True

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def coefficients(self, theta: Floats) -> Floats:
        """The coordinates in which the voltage is linearised: exactly so for the linear ones."""
        values = theta.copy()
        values[self.is_exponential] = np.exp(theta[self.is_exponential])
        return values

    def coefficient_slopes(self, theta: Floats) -> Floats:
        return np.where(self.is_exponential, self.coefficients(theta), 1.0)

    def ocv_points_V(self, theta: Floats) -> Floats:
        return np.cumsum(self.coefficients(theta)[self.ocv])

    def placement(self, theta: Floats, samples: Samples) -> tuple[float, Floats]:
        """The capacity in Ah and each log's start SOC."""
        soc0 = np.array(samples.problem.soc0)
        soc0[list(samples.problem.rough_soc0)] += theta[self.soc0_shift]
        return samples.problem.capacity_Ah * float(np.exp(theta[self.capacity_scale].sum())), soc0
