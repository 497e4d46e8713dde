"""Which terms a model has, and the unknowns that each adds to the fit, with their priors.

Whatever must be positive is fitted as a logarithm, so no iterate is unphysical. The splines' knots span 0 to 1 over
the range of surface SOC in the logs, and stretch with that range as the fit moves it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats
from bmsgen.identify.common.priors import OHMIC_STIFFNESS, SLOW_STIFFNESS, usual_tau_range_s, widest_tau_range_s
from bmsgen.identify.common.samples import Samples
from bmsgen.model.spline import DEGREE, knot_vector

OCV_SEGMENTS = 24
CIRCUIT_SEGMENTS = 10
_POINTS = CIRCUIT_SEGMENTS + DEGREE

_TAU_SIGMA = 1.5
_SLOW_TAU_SIGMA = 0.3  # A very slow branch mimics the OCV on the fit log, and on no other.
_OCV_SLOPE_SIGMA_V_PER_K = 3e-4
# Where each branch starts between the usual fast and slow time constants, in their logarithms, by number of branches.
_TAU_PLACES = {1: [0.6], 2: [0.3, 0.85], 3: [0.0, 0.5, 1.0], 4: [-0.2, 0.25, 0.6, 1.0]}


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


@dataclass(frozen=True, eq=False)
class Unknown:
    """One number or one curve's control points. The fit starts at `centre`, and a Gaussian prior pulls toward it."""

    kind: str
    centre: ArrayLike
    sigma: ArrayLike = 10.0
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    which: int | str = 0
    """The branch or lag that has it."""
    size: int = 1
    column: str = ""
    """The model's parameter that it is the logarithm of, as `model.terms` names it."""
    linear: bool = False
    """The voltage is linear in it or, if it is a logarithm, in its exponential."""
    logarithm: bool = True
    scale: ArrayLike = 1.0
    """A change that is large for it."""
    roughness: tuple[str, float] | None = None
    """The field of `Smoothing` that weighs its roughness, and a factor on that."""
    of_branches: bool = False
    """It means something else once the number of branches changes."""


def unknowns(structure: Structure, samples: Samples, ocv_knots: Floats) -> Iterator[Unknown]:
    """All but the temperature laws, which follow from these. The OCV's come first."""
    problem = samples.problem
    if not problem.ocv_V:
        yield from _straight_ocv(samples, ocv_knots)
    yield _curve("r0", samples.step_ohm, "r0_ohm", OHMIC_STIFFNESS)
    for k in range(structure.branches):
        stiffness = SLOW_STIFFNESS if k == structure.branches - 1 else 1.0
        yield _curve("r", samples.step_ohm / 3, f"r{k + 1}_ohm", stiffness, which=k, of_branches=True)
    if structure.hysteresis:
        yield _curve("hysteresis", 0.008, "hysteresis_V", SLOW_STIFFNESS, sigma=3.0)
        yield Unknown("hysteresis_rate", np.log(30), 0.7, (np.log(3), np.log(500)), column="hysteresis_rate")
    if structure.ocv_slope:
        sigma, roughness = _OCV_SLOPE_SIGMA_V_PER_K * np.sqrt(CIRCUIT_SEGMENTS + 1), _OCV_SLOPE_SIGMA_V_PER_K**-2
        yield Unknown(
            "ocv_slope", 0, sigma, size=_POINTS, linear=True, logarithm=False, roughness=("resistance", roughness)
        )
    # Logs often start unrelaxed: the slowest branch's first voltage in each.
    yield Unknown("start_V", 0, 0.003, size=len(problem.logs), linear=True, logarithm=False, of_branches=True)
    yield from _time_constants(structure, samples)
    for k in range(structure.asinh_branches):
        centre, low, high = np.log(np.array([0.5, 0.01, 30]) / problem.capacity_Ah)  # In reciprocal C-rates.
        yield Unknown("alpha", centre, 1.5, (low, high), which=k, column=f"alpha{k + 1}_1_per_A", of_branches=True)
    yield Unknown("soc0_shift", 0, 0.1, (-0.3, 0.3), size=len(problem.free_soc0), logarithm=False, scale=0.03)
    yield Unknown("capacity_ratio", 0, 0.1, (-0.3, 0.3), size=int(problem.free_capacity), scale=0.03)


def _curve(kind: str, start: float, column: str, stiffness: float, **more: Any) -> Unknown:
    """A positive spline over SOC that the voltage is linear in. It starts constant, where it has no roughness."""
    roughness = "resistance", stiffness
    return Unknown(kind, np.log(start), size=_POINTS, column=column, linear=True, roughness=roughness, **more)


def _straight_ocv(samples: Samples, knots: Floats) -> Iterator[Unknown]:
    """The first control point, then each rise to the next, starting on a line through the unloaded voltages."""
    low_V, high_V = np.quantile(samples.voltage_V - samples.step_ohm * samples.current_A, [0.02, 0.98])
    padded = knot_vector(knots)
    rises_V = max(high_V - low_V, 0.01) * ((padded[DEGREE + 1 : -1] - padded[1 : -DEGREE - 1]) / DEGREE)
    yield Unknown("ocv_start", low_V, linear=True, logarithm=False)
    yield Unknown("ocv_rises", np.log(rises_V), size=len(rises_V), linear=True, roughness=("ocv", 1.0))


def _time_constants(structure: Structure, samples: Samples) -> Iterator[Unknown]:
    """Of the branches, and each surface lag's lead and time constant."""
    fast_s, slow_s = 2 * samples.spacing_s, usual_tau_range_s(samples)[1]
    bounds, size = tuple(np.log(widest_tau_range_s(samples))), _POINTS if structure.varying_tau else 1
    for k, place in enumerate(_TAU_PLACES[structure.branches]):
        # The square roots keep the prior and the damping of a whole curve equal to those of one number.
        yield Unknown(
            "tau",
            np.log(fast_s * (slow_s / fast_s) ** place),
            (_SLOW_TAU_SIGMA if place > 0.8 else _TAU_SIGMA) * np.sqrt(size),
            bounds,
            which=k,
            size=size,
            column=f"tau{k + 1}_s",
            scale=np.sqrt(size),
            roughness=("tau", 1.0),
            of_branches=True,
        )
    # Under the largest current, the surface is never more than a whole capacity ahead.
    longest_lead_s = 3600 * samples.problem.capacity_Ah / np.abs(samples.current_A).max()
    starts = {"fast": (20.0, 2 * fast_s, _TAU_SIGMA), "slow": (50.0, slow_s / 2, _SLOW_TAU_SIGMA)}
    for number, speed in enumerate(structure.lags, 1):
        lead_s, tau_s, sigma = starts[speed]
        lead = np.log(min(lead_s, longest_lead_s / 20))
        yield Unknown("lead", lead, 1.0, (-np.inf, np.log(longest_lead_s)), which=speed, column=f"lag{number}_lead_s")
        yield Unknown("lag_tau", np.log(tau_s), sigma, bounds, which=speed, column=f"lag{number}_tau_s")
