"""What holds the fit where the logs say little: starting values, bounds and roughness penalties."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.layout import Layout
from bmsgen.model.spline import DEGREE, knot_vector

# Standard deviations about the starting values; logarithms unless a unit is named.
_LEVEL_SIGMA = 10.0
_TAU_SIGMA = 1.5
_SLOW_TAU_SIGMA = 0.3  # A very slow branch mimics the OCV on the fit log, and on no other.
_LEAD_SIGMA = 1.0
_START_SIGMA_V = 0.003
_PLACEMENT_SIGMA = 0.1
_ALPHA_SIGMA = 1.5
_HYSTERESIS_V, _HYSTERESIS_SIGMA = 0.008, 3.0
_HYSTERESIS_RATE, _HYSTERESIS_RATE_SIGMA = 30.0, 0.7
_OCV_SLOPE_SIGMA_V_PER_K = 3e-4
# How much each logarithm grows for 10 K of cooling, and its deviation. 0.4 is an activation energy of 30 kJ/mol.
_LAWS = {
    "r0": (0.2, 0.15),
    "r": (0.4, 0.2),
    "tau": (0.1, 0.2),
    "alpha": (0.4, 0.2),
    "lead": (0.4, 0.2),
    "lag_tau": (0.1, 0.2),
    "hysteresis": (0.1, 0.1),
}
_BEND_SIGMA = 0.03

_SLOW_TAU_S = 200.0
_CURVATURE_WEIGHT = 3.0
# Left as free as the rest, R0 trades against the fastest branch, and the slowest branch against the OCV.
_OHMIC_STIFFNESS = 100.0
_SLOW_STIFFNESS = 30.0


@dataclass(frozen=True)
class Smoothing:
    """Weights of the roughness penalties, in units of the residual's variance."""

    ocv: float = 1.0
    resistance: float = 10.0
    tau: float = 100.0


class Priors:
    def __init__(self, samples: Samples, layout: Layout) -> None:
        self.centre = np.zeros(layout.size)
        self.lower = np.full(layout.size, -np.inf)
        self.upper = np.full(layout.size, np.inf)
        self.stride = np.ones(layout.size)
        """A change that is large for each nonlinear parameter."""
        self._sigma = np.full(layout.size, _LEVEL_SIGMA)
        self._set_levels(samples, layout)
        self._set_dynamics(samples, layout)
        self._set_extras(samples, layout)
        for where in (layout.soc0_shift, layout.capacity_scale):
            self._set(where, 0.0, _PLACEMENT_SIGMA, -0.3, 0.3)
            self.stride[where] = 0.03
        rises = slice(min(1, layout.ocv.stop), layout.ocv.stop)
        self._roughness = {
            "ocv": _roughness([rises], layout.size),
            "resistance": _OHMIC_STIFFNESS * _roughness([layout.r0], layout.size)
            + _roughness(layout.r[:-1], layout.size)
            + _SLOW_STIFFNESS * _roughness([layout.r[-1], layout.hysteresis], layout.size)
            + _roughness([layout.ocv_slope], layout.size) / _OCV_SLOPE_SIGMA_V_PER_K**2,
            "tau": _roughness(layout.tau, layout.size),
        }
        self.adjustable = [name for name, matrix in self._roughness.items() if matrix.any()]
        self._matrices: dict[Smoothing, Floats] = {}

    def matrix(self, smoothing: Smoothing) -> Floats:
        """P in the penalty (theta - centre)' P (theta - centre)."""
        if smoothing not in self._matrices:
            rough = sum(getattr(smoothing, name) * matrix for name, matrix in self._roughness.items())
            self._matrices[smoothing] = rough + np.diag(self._sigma**-2.0)
        return self._matrices[smoothing]

    def _set(self, where: slice | int, centre: float, sigma: float, lower: float, upper: float) -> None:
        self.centre[where], self._sigma[where] = centre, sigma
        self.lower[where], self.upper[where] = lower, upper

    def _set_levels(self, samples: Samples, layout: Layout) -> None:
        """A straight OCV and constant resistances, which the roughness penalties leave free."""
        r_ohm, (low_V, high_V) = samples.step_ohm, samples.unloaded_span_V
        if layout.ocv.stop:
            knots = knot_vector(layout.ocv_knots)
            spacing = (knots[DEGREE + 1 : -1] - knots[1 : -DEGREE - 1]) / DEGREE
            self.centre[layout.ocv] = [low_V, *np.log(max(high_V - low_V, 0.01) * spacing)]
        self.centre[layout.r0] = np.log(r_ohm)
        for where in layout.r:
            self.centre[where] = np.log(r_ohm / 3)
        self._sigma[layout.start_V] = _START_SIGMA_V

    def _set_dynamics(self, samples: Samples, layout: Layout) -> None:
        fast_s = 2 * samples.spacing_s
        slow_s = max(min(_SLOW_TAU_S, samples.longest_s / 15), 10 * fast_s)
        bounds = np.log(samples.spacing_s / 3), np.log(max(samples.longest_s / 4, 2 * slow_s))
        places = {1: [0.6], 2: [0.3, 0.85], 3: [0.0, 0.5, 1.0], 4: [-0.2, 0.25, 0.6, 1.0]}[layout.structure.branches]
        for where, place in zip(layout.tau, places, strict=True):
            sigma = _SLOW_TAU_SIGMA if place > 0.8 else _TAU_SIGMA
            tau_s = fast_s * (slow_s / fast_s) ** place
            self._set(where, np.log(tau_s), sigma * np.sqrt(where.stop - where.start), *bounds)
        # Under the largest current, the surface is never more than a whole capacity ahead.
        longest_lead_s = 3600 * samples.problem.capacity_Ah / np.abs(samples.current_A).max()
        starts = {"fast": (20.0, 2 * fast_s, _TAU_SIGMA), "slow": (50.0, slow_s / 2, _SLOW_TAU_SIGMA)}
        for lag, speed in enumerate(layout.structure.lags):
            lead_s, tau_s, sigma = starts[speed]
            lead = np.log(min(lead_s, longest_lead_s / 20))
            self._set(layout.lag_lead.start + lag, lead, _LEAD_SIGMA, -np.inf, np.log(longest_lead_s))
            self._set(layout.lag_tau.start + lag, np.log(tau_s), sigma, *bounds)

    def _set_extras(self, samples: Samples, layout: Layout) -> None:
        one_c_A = samples.problem.capacity_Ah
        self._set(layout.alpha, np.log(0.5 / one_c_A), _ALPHA_SIGMA, np.log(0.01 / one_c_A), np.log(30 / one_c_A))
        self._set(layout.hysteresis, np.log(_HYSTERESIS_V), _HYSTERESIS_SIGMA, -np.inf, np.inf)
        self._set(layout.hysteresis_rate, np.log(_HYSTERESIS_RATE), _HYSTERESIS_RATE_SIGMA, np.log(3), np.log(500))
        self._sigma[layout.ocv_slope] = _OCV_SLOPE_SIGMA_V_PER_K * np.sqrt(len(layout.circuit_knots))
        for (kind, _), where in layout.laws.items():
            assert samples.warmth
            self.stride[where] = 1 / np.abs(samples.warmth.terms).max(axis=1)
            self._set(where, 0.0, _BEND_SIGMA, -0.3, 0.3)
            self._set(where.start, *_LAWS[kind], -0.6 if "tau" in kind else 0.0, 1.3)


def _roughness(curves: list[slice], size: int) -> Floats:
    """Squared first and second differences along each curve's logarithms."""
    matrix = np.zeros((size, size))
    for where in curves:
        identity = np.eye(where.stop - where.start)
        if len(identity) > 2:
            first, second = np.diff(identity, axis=0), _CURVATURE_WEIGHT * np.diff(identity, 2, axis=0)
            matrix[where, where] = first.T @ first + second.T @ second
    return matrix
