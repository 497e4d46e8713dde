"""One constant circuit: its simulation error, the Jacobian of that, and its fit.

v = OCV(z) + q / C0 + R0 i + sum_k v_k        v_k' = (R_k i - v_k) / tau_k
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from bmsgen.arrays import Floats, Mask, rms
from bmsgen.errors import InputError
from bmsgen.identify.common.levenberg import Bounds, LeastSquares, Quadratic
from bmsgen.identify.common.noise import FLOOR_V, long_run_variance
from bmsgen.identify.common.ocv_forms import FreeOcv
from bmsgen.identify.common.priors import widest_tau_range_s
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import DEGREE, Spline, knot_vector

MIN_EFFICIENCY = 0.9
_TAU_GRID = 9
_RESISTANCE_RANGE = (1e-4, 1e4)  # Of the resistance that the current's steps show.
_MAX_CAPACITOR_FRACTION = 0.5  # Of the lowest OCV, across all of the SOC.
_EFFICIENCY_STEP = 1e-6
# A fitted OCV also takes up some of the resistances' change with SOC, so it gains a little even on the true curve.
_SUSPECT_RATIO = 3.0
_NEGLIGIBLE_V = 0.01


def require_efficiency(efficiency: float | None) -> None:
    if efficiency is not None and not 0.5 <= efficiency <= 1:
        raise InputError(f"the coulombic efficiency (--efficiency) is {efficiency:g}; give a fraction from 0.5 to 1.")


class Circuit:
    """`theta` holds the logarithms of the resistances and time constants, then the rest as they are.

    The capacitor is there as its volts per unit of SOC, so that 0 means none. An efficiency of None is fitted.
    """

    def __init__(
        self,
        samples: Samples,
        branches: int,
        *,
        efficiency: float | None,
        capacitor: bool = False,
        tau_range_s: tuple[float, float] | None = None,
    ) -> None:
        self.samples, self.branches, self.fits_efficiency = samples, branches, efficiency is None
        self.free_ocv = None if samples.problem.ocv_V else FreeOcv(samples.soc)
        self.r, self.tau = slice(0, branches + 1), slice(branches + 1, 2 * branches + 1)
        self.capacitor, self.efficiency = self.tau.stop, self.tau.stop + 1
        self.ocv = slice(self.efficiency + 1, self.efficiency + 1 + (self.free_ocv.size if self.free_ocv else 0))
        taken_in = [np.cumsum(np.maximum(log.current_A, 0) * log.step_s) for log in samples.problem.logs]
        self._charged_soc = np.concatenate(taken_in) / (3600 * samples.problem.capacity_Ah)
        self._empty_at_soc = max(samples.problem.soc0)
        self._basis = lru_cache(2)(self._ocv_basis)
        self.bounds = self._bounds(capacitor, efficiency, tau_range_s or widest_tau_range_s(samples))
        self.theta = self._first_guess()
        self._variance_V2 = 0.0

    def fit(self, start: Floats | None = None, tolerance: float = 1e-6) -> "Circuit":
        """The OCV's smoothing scales with the residual's variance, so the second round fits with the first's."""
        if start is not None:
            self.theta = np.clip(start, self.bounds.lower, self.bounds.upper)
        for each in (1e-2, tolerance):
            self._variance_V2 = long_run_variance(self.error_V(self.theta), FLOOR_V)
            self.theta = LeastSquares(self._cost, self._linearise, self.theta, self.bounds, each, max_steps=40).solve()
        return self

    @property
    def free(self) -> Mask:
        """The unknowns that are neither held nor on a bound."""
        return (self.theta > self.bounds.lower) & (self.theta < self.bounds.upper)

    def soc(self, efficiency: float) -> Floats:
        return np.asarray(self.samples.soc - (1 - efficiency) * self._charged_soc)

    def error_V(self, theta: Floats) -> Floats:
        """The model's voltage less the measured one."""
        drop_V = self.samples.drops_per_ohm(np.exp(theta[self.tau])) @ np.exp(theta[self.r])
        return np.asarray(self.rested_V(theta) + drop_V - self.samples.voltage_V)

    def jacobian(self, theta: Floats) -> Floats:
        samples, r_ohm = self.samples, np.exp(theta[self.r])
        columns = np.zeros((len(samples), len(theta)), order="F")
        columns[:, 0] = r_ohm[0] * samples.current_A
        for k, tau_s in enumerate(np.exp(theta[self.tau])):
            lag, target_V = samples.lag(tau_s), r_ohm[1 + k] * samples.current_A
            columns[:, 1 + k] = branch_V = lag.follow(target_V)
            columns[:, self.tau.start + k] = lag.filter(lag.steps * (branch_V - target_V))
        columns[:, self.capacitor] = self.soc(theta[self.efficiency]) - self._empty_at_soc
        if self.fits_efficiency:
            # A fitted OCV's knots stretch with the range of SOC, which a difference takes into account.
            lower = theta - _EFFICIENCY_STEP * (np.arange(len(theta)) == self.efficiency)
            columns[:, self.efficiency] = (self.rested_V(theta) - self.rested_V(lower)) / _EFFICIENCY_STEP
        if self.free_ocv:
            columns[:, self.ocv] = self._basis(theta[self.efficiency]) @ self.free_ocv.points_jacobian(theta[self.ocv])
        return columns

    def penalty(self, theta: Floats) -> Quadratic:
        """On the roughness of a fitted OCV. The circuit's own parameters have none."""
        matrix = np.zeros((len(theta), len(theta)))
        if self.free_ocv:
            matrix[self.ocv, self.ocv] = self._variance_V2 * self.free_ocv.roughness
        return Quadratic.form(matrix, theta)

    def cell(self, theta: Floats) -> CellModel:
        r_ohm, tau_s, efficiency = np.exp(theta[self.r]), np.exp(theta[self.tau]), theta[self.efficiency]
        cell = self.samples.problem.cell(
            self.free_ocv.spline(self.soc(efficiency), theta[self.ocv]) if self.free_ocv else None,
            r0_ohm=r_ohm[0],
            branches=[Branch(r_ohm[1 + k], tau_s[k]) for k in np.argsort(tau_s)],
            coulombic_efficiency=efficiency,
        )
        # The capacitor's voltage is a line in SOC, which a spline holds exactly by its Greville abscissae.
        soc = np.convolve(knot_vector(cell.ocv_V.knots)[1:-1], np.ones(DEGREE) / DEGREE, mode="valid")
        points_V = cell.ocv_V.control_points + theta[self.capacitor] * (soc - self._empty_at_soc)
        return replace(cell, ocv_V=Spline(cell.ocv_V.knots, points_V))

    def ocv_warnings(self) -> Iterator[str]:
        """If a measured OCV does not belong to the logs. A slow branch can hide that under their mean current."""
        given_V = rms(self.error_V(self.theta))
        if self.free_ocv or given_V < _NEGLIGIBLE_V:
            return
        samples = Samples(replace(self.samples.problem, ocv_V=None, ocv_shift_V=None))
        freed = Circuit(samples, self.branches, efficiency=self.theta[self.efficiency]).fit(tolerance=1e-2)
        if given_V > _SUSPECT_RATIO * (fitted_V := rms(freed.error_V(freed.theta))):
            yield (
                f"the measured OCV may not match the logs: a constant circuit is off by {1e3 * given_V:.0f} mV with "
                f"it, and {1e3 * fitted_V:.1f} mV with a fitted one. Resistances that make up for that fail under "
                "other loads. Check --capacity and --soc0, or use --ocv-form spline."
            )

    def _cost(self, theta: Floats) -> float:
        error_V = self.error_V(theta)
        return float(error_V @ error_V) + self.penalty(theta).cost

    def _linearise(self, theta: Floats) -> Quadratic:
        columns = np.column_stack([self.jacobian(theta), self.error_V(theta)])
        return Quadratic.of(columns.T @ columns) + self.penalty(theta)

    def _ocv_basis(self, efficiency: float) -> csr_array:
        assert self.free_ocv
        return self.free_ocv.basis(self.soc(efficiency), self.soc(efficiency))

    def rested_V(self, theta: Floats) -> Floats:
        """The OCV plus the capacitor's voltage."""
        soc, problem = self.soc(theta[self.efficiency]), self.samples.problem
        rested_V = theta[self.capacitor] * (soc - self._empty_at_soc)
        if self.free_ocv:
            rested_V += self._basis(theta[self.efficiency]) @ self.free_ocv.points_V(theta[self.ocv])
        for curve in filter(None, (problem.ocv_V, problem.ocv_shift_V)):
            rested_V += curve(soc, self.samples.temperature_C)
        return np.asarray(rested_V)

    def _bounds(self, capacitor: bool, efficiency: float | None, tau_range_s: tuple[float, float]) -> Bounds:
        samples, size = self.samples, self.ocv.stop
        limits, scale = np.tile([-np.inf, np.inf], (size, 1)), np.full(size, 2.0)
        limits[self.r] = np.log(samples.step_ohm * np.array(_RESISTANCE_RANGE))
        limits[self.tau] = np.log(tau_range_s)
        limits[self.capacitor] = 0
        if capacitor and samples.problem.ocv_V:
            limits[self.capacitor, 1] = _MAX_CAPACITOR_FRACTION * samples.problem.ocv_V.control_points[0]
        limits[self.efficiency] = (MIN_EFFICIENCY, 1) if efficiency is None else efficiency
        scale[[self.capacitor, self.efficiency]] = 0.5, 0.05
        return Bounds(limits[:, 0], limits[:, 1], scale)

    def _first_guess(self) -> Floats:
        """The best of a grid of time constants, for each of which the rest is linear."""
        theta, samples = np.zeros(self.ocv.stop), self.samples
        theta[self.efficiency] = efficiency = self.bounds.upper[self.efficiency]
        grid = np.linspace(self.bounds.lower[self.tau.start], self.bounds.upper[self.tau.start], _TAU_GRID + 2)[1:-1]
        target_V = samples.voltage_V if self.free_ocv else samples.voltage_V - self.rested_V(theta)
        columns = np.column_stack([samples.drops_per_ohm(np.exp(grid)), target_V])
        unexplained = columns
        if self.free_ocv:
            basis = self._basis(efficiency)
            unexplained = columns - basis @ np.linalg.lstsq((basis.T @ basis).toarray(), basis.T @ columns, 1e-10)[0]
        reduced = np.asarray(np.linalg.qr(unexplained, mode="r"))
        choices = ([0, *each] for each in combinations(range(1, _TAU_GRID + 1), self.branches))
        (r_ohm, _), used = min(((nnls(reduced[:, c], reduced[:, -1]), c) for c in choices), key=lambda x: x[0][1])
        theta[self.r] = np.log(np.maximum(r_ohm, 100 * np.exp(self.bounds.lower[0])))
        theta[self.tau] = grid[np.array(used[1:]) - 1]
        if self.free_ocv:
            theta[self.ocv] = self.free_ocv.through(self.soc(efficiency), target_V - columns[:, used] @ r_ohm)
        return np.clip(theta, self.bounds.lower, self.bounds.upper)
