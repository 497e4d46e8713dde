"""One constant circuit: its simulation error, the Jacobian of that, and its fit.

v = OCV(z) + q / C0 + R0 i + sum_k v_k        v_k' = (R_k i - v_k) / tau_k
"""

from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.identify.common.levenberg import Bounds, Quadratic, descend
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.ocv_forms import FreeOcv, with_capacitor
from bmsgen.identify.common.samples import Samples
from bmsgen.model.cell import Branch, CellModel
from bmsgen.simulation.recursion import NOT_ZERO, recur

MIN_EFFICIENCY = 0.9
_TAU_GRID = 9
_RESISTANCE_RANGE = (1e-4, 1e4)  # Of the resistance that the current's steps show.
_MAX_CAPACITOR_SHARE = 0.5  # Of the lowest OCV, across all of the SOC.
_EFFICIENCY_STEP = 1e-6
_NOISE_FLOOR_V = 1e-5  # Keeps the OCV's smoothing alive on a noise-free log.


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
        widest_s = samples.spacing_s / 3, max(samples.longest_s / 4, 20 * samples.spacing_s)
        self.bounds = self._bounds(capacitor, efficiency, tau_range_s or widest_s)
        self.theta = self._first_guess()
        self._variance_V2 = 0.0

    def fit(self, start: Floats | None = None, tolerance: float = 1e-6) -> "Circuit":
        """The OCV's smoothing scales with the residual's variance, so the second round fits with the first's."""
        if start is not None:
            self.theta = np.clip(start, self.bounds.lower, self.bounds.upper)
        for each in (1e-2, tolerance):
            self._variance_V2 = long_run_variance(self.error_V(self.theta)) + _NOISE_FLOOR_V**2
            self.theta = descend(self._cost, self._linearise, self.theta, self.bounds, tolerance=each, max_steps=40)
        return self

    @property
    def free(self) -> Mask:
        """The unknowns that are neither held nor on a bound."""
        return (self.theta > self.bounds.lower) & (self.theta < self.bounds.upper)

    def soc(self, efficiency: float) -> Floats:
        return np.asarray(self.samples.soc - (1 - efficiency) * self._charged_soc)

    def error_V(self, theta: Floats) -> Floats:
        """The model's voltage less the measured one."""
        per_ohm = np.array([self.samples.current_A, *map(self._filtered_A, np.exp(theta[self.tau]))])
        return np.asarray(self.rested_V(theta) + np.exp(theta[self.r]) @ per_ohm - self.samples.voltage_V)

    def jacobian(self, theta: Floats) -> Floats:
        samples, r_ohm = self.samples, np.exp(theta[self.r])
        columns = np.zeros((len(samples), len(theta)), order="F")
        columns[:, 0] = r_ohm[0] * samples.current_A
        for k, tau_s in enumerate(np.exp(theta[self.tau])):
            decay, filtered_A = self._decay(tau_s), self._filtered_A(tau_s)
            behind_A = np.append(0, filtered_A[:-1]) - samples.current_A
            columns[:, 1 + k] = r_ohm[1 + k] * filtered_A
            columns[:, self.tau.start + k] = r_ohm[1 + k] * recur(decay, decay * samples.step_s / tau_s * behind_A)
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
        return Quadratic(float(theta @ matrix @ theta), matrix @ theta, matrix)

    def cell(self) -> CellModel:
        theta, problem = self.theta, self.samples.problem
        r_ohm, tau_s = np.exp(theta[self.r]), np.exp(theta[self.tau])
        ocv_V = self.free_ocv.spline(self.soc(theta[self.efficiency]), theta[self.ocv]) if self.free_ocv else None
        ocv_V = ocv_V or problem.ocv_V
        assert ocv_V
        return CellModel(
            capacity_Ah=problem.capacity_Ah,
            ocv_V=with_capacitor(ocv_V, theta[self.capacitor], self._empty_at_soc),
            ocv_shift_V=problem.ocv_shift_V,
            r0_ohm=r_ohm[0],
            branches=[Branch(r_ohm[1 + k], tau_s[k]) for k in np.argsort(tau_s)],
            coulombic_efficiency=theta[self.efficiency],
        )

    def _cost(self, theta: Floats) -> float:
        error_V = self.error_V(theta)
        return float(error_V @ error_V) + self.penalty(theta).cost

    def _linearise(self, theta: Floats) -> Quadratic:
        columns = np.column_stack([self.jacobian(theta), self.error_V(theta)])
        return Quadratic.of(columns.T @ columns) + self.penalty(theta)

    def _decay(self, tau_s: float) -> Floats:
        decay: Floats = np.exp(-self.samples.step_s / tau_s)
        decay[self.samples.starts] = 0
        return decay

    def _filtered_A(self, tau_s: float) -> Floats:
        """A branch's voltage for each ohm. Every log starts at rest."""
        return recur(self._decay(tau_s), -np.expm1(-self.samples.step_s / tau_s) * self.samples.current_A + NOT_ZERO)

    def _ocv_basis(self, efficiency: float) -> csr_array:
        assert self.free_ocv
        return self.free_ocv.basis(self.soc(efficiency), self.soc(efficiency))

    def rested_V(self, theta: Floats) -> Floats:
        soc, problem = self.soc(theta[self.efficiency]), self.samples.problem
        rested_V = theta[self.capacitor] * (soc - self._empty_at_soc)
        if self.free_ocv:
            rested_V += self._basis(theta[self.efficiency]) @ self.free_ocv.points_V(theta[self.ocv])
        for curve in filter(None, (problem.ocv_V, problem.ocv_shift_V)):
            rested_V += curve(soc, self.samples.temperature_C)
        return np.asarray(rested_V)

    def _bounds(self, capacitor: bool, efficiency: float | None, tau_range_s: tuple[float, float]) -> Bounds:
        samples, size = self.samples, self.ocv.stop
        limits, stride = np.tile([-np.inf, np.inf], (size, 1)), np.full(size, 2.0)
        limits[self.r] = np.log(step_resistance_ohm(samples.problem.logs) * np.array(_RESISTANCE_RANGE))
        limits[self.tau] = np.log(tau_range_s)
        limits[self.capacitor] = 0
        if capacitor and samples.problem.ocv_V:
            limits[self.capacitor, 1] = _MAX_CAPACITOR_SHARE * samples.problem.ocv_V.control_points[0]
        limits[self.efficiency] = (MIN_EFFICIENCY, 1) if efficiency is None else efficiency
        stride[[self.capacitor, self.efficiency]] = 0.5, 0.05
        return Bounds(limits[:, 0], limits[:, 1], stride)

    def _first_guess(self) -> Floats:
        """The best of a grid of time constants, for each of which the rest is linear."""
        theta, samples = np.zeros(self.ocv.stop), self.samples
        theta[self.efficiency] = efficiency = self.bounds.upper[self.efficiency]
        grid = np.linspace(self.bounds.lower[self.tau.start], self.bounds.upper[self.tau.start], _TAU_GRID + 2)[1:-1]
        target_V = samples.voltage_V if self.free_ocv else samples.voltage_V - self.rested_V(theta)
        columns = np.column_stack([samples.current_A, *map(self._filtered_A, np.exp(grid)), target_V])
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
