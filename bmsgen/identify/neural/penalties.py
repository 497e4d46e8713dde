"""What holds the networks where the logs say little.

The penalties act on the learnt curves, not on the weights, so they mean the same for every architecture. All are in
units of the residual's variance, and so fade on clean data.
"""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.levenberg import Quadratic
from bmsgen.identify.common.priors import (
    ARRHENIUS,
    ARRHENIUS_SQUARE_SIGMA,
    OHMIC_STIFFNESS,
    SLOW_STIFFNESS,
    Smoothing,
    usual_tau_range_s,
)
from bmsgen.identify.neural.schedule import Schedule

_GRID = np.linspace(-1, 1, 128)
_BEND_STRIDE = 4  # A ReLU's corner has a finite curvature over this many points.
_SLOPE_WEIGHT = 0.2
_BEND_WEIGHT = 0.07
# Standard deviations of logarithms, and of the weights about their first values.
_DELTA_SIGMA = 2.0
_NOMINAL_SIGMA = 3.0
_WEIGHT_SIGMA = 3.0
_UNUSUAL_TAU_SIGMA = 0.1


class Penalties:
    def __init__(self, schedule: Schedule, first: Floats) -> None:
        self._schedule, self._first = schedule, first
        self._branches = branches = schedule.nominal.branches
        self._stiffness = np.array([OHMIC_STIFFNESS, *[1] * (branches - 1), SLOW_STIFFNESS, *[1] * branches]) ** 0.5
        self._sigma = np.full(schedule.size, _WEIGHT_SIGMA)
        self._sigma[schedule.levels], self._sigma[schedule.ocv] = _NOMINAL_SIGMA, np.inf

    def cost(self, theta: Floats, smoothing: Smoothing) -> float:
        return weighted(self.terms(theta, derivatives=False), smoothing).cost

    def terms(self, theta: Floats, *, derivatives: bool = True) -> dict[str, Quadratic]:
        """One for each field of `Smoothing`, and `fixed` for all the rest."""
        schedule = self._schedule
        size = schedule.size if derivatives else 0

        def curves(k: int) -> Floats:
            """By point and output: the derivatives by the unknowns, then the value."""
            network, where = schedule.networks[k], schedule.weights[k]
            columns = np.zeros((len(_GRID), schedule.outputs, size + 1))
            columns[..., -1] = network.values(theta[where], _GRID)
            if derivatives:
                columns[..., where] = network.jacobian(theta[where], _GRID)
            return columns

        by_soc = curves(0)
        slope, bend = _derivatives(by_soc)
        rough = (
            np.concatenate([np.sqrt(_SLOPE_WEIGHT) * slope, np.sqrt(_BEND_WEIGHT) * bend]) * self._stiffness[:, None]
        )
        fixed = _integral(by_soc / _DELTA_SIGMA) + _form(np.diag(self._sigma**-2.0), theta - self._first, size)
        fixed += self._unusual_taus(theta, by_soc)
        if len(schedule.inputs) > 1:
            fixed += self._arrhenius(curves(1))
        ocv = np.zeros((schedule.size, schedule.size))
        if free_ocv := schedule.nominal.free_ocv:
            ocv[schedule.ocv, schedule.ocv] = free_ocv.roughness
        resistance, tau = map(_integral, np.split(rough, [self._branches + 1], axis=1))
        return {"resistance": resistance, "tau": tau, "ocv": _form(ocv, theta, size), "fixed": fixed}

    def _unusual_taus(self, theta: Floats, by_soc: Floats) -> Quadratic:
        """On how far the time constants leave their usual range."""
        schedule, curves = self._schedule, by_soc.copy()
        curves[..., -1] += theta[schedule.levels]
        if curves.shape[-1] > 1:
            curves[..., schedule.levels] = np.eye(schedule.outputs)
        taus = curves[:, schedule.nominal.tau]
        low, high = np.log(usual_tau_range_s(schedule.nominal.samples))
        taus[..., -1] -= np.clip(taus[..., -1], low, high)
        return _integral(taus[taus[..., -1] != 0] / _UNUSUAL_TAU_SIGMA)

    def _arrhenius(self, by_temperature: Floats) -> Quadratic:
        """Toward a line in 1 / T with a usual slope, so that a narrow range cannot give a wild law."""
        tens_K = np.ptp(self._schedule.inputs[1].span) / 20  # Tens of kelvin in one unit of the input.
        slope, bend = _derivatives(by_temperature)
        usual, sigma = np.transpose(
            [ARRHENIUS[kind] for kind in ["r0", *["r"] * self._branches, *["tau"] * self._branches]]
        )
        slope[..., -1] += tens_K * usual
        level = by_temperature.mean(axis=0) * len(_GRID)  # Held at zero: the nominal values have the level already.
        departures = [
            slope / (tens_K * sigma[:, None]),
            bend / (2 * tens_K**2 * ARRHENIUS_SQUARE_SIGMA),
            10 * level[None],
        ]
        return _integral(np.concatenate(departures))


def weighted(terms: dict[str, Quadratic], smoothing: Smoothing) -> Quadratic:
    return sum((terms[name] * weight for name, weight in vars(smoothing).items()), terms["fixed"])


def _derivatives(curves: Floats) -> tuple[Floats, Floats]:
    step, n = _GRID[1] - _GRID[0], _BEND_STRIDE
    return np.diff(curves, axis=0) / step, (curves[2 * n :] - 2 * curves[n:-n] + curves[: -2 * n]) / (n * step) ** 2


def _integral(curves: Floats) -> Quadratic:
    """Of the squares, over the input."""
    rows = curves.reshape(-1, curves.shape[-1])
    return Quadratic.of(rows.T @ rows * (2 / len(_GRID)))


def _form(matrix: Floats, offset: Floats, size: int) -> Quadratic:
    slope = matrix @ offset
    return Quadratic(float(offset @ slope), slope[:size], matrix[:size, :size])
