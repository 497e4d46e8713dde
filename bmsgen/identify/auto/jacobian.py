"""One pass over the logs: the simulation error and its derivatives, reduced to normal equations."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline

from bmsgen.arrays import Floats, Ints
from bmsgen.identify.auto.layout import Law, Layout
from bmsgen.identify.auto.samples import Samples
from bmsgen.identify.folds import FOLDS
from bmsgen.model.cell import MAX_LEAD
from bmsgen.model.spline import DEGREE, knot_vector
from bmsgen.simulation.recursion import NOT_ZERO, recur

_CHUNK_ROWS = 2048  # Keeps the Jacobian in cache, and memory independent of its height.


class _Basis:
    """The four B-splines that are nonzero at each sample."""

    def __init__(self, knots: Floats, position: Floats) -> None:
        self._knots, self._position = knot_vector(knots), position
        self._matrix = BSpline.design_matrix(position, self._knots, DEGREE, extrapolate=True)
        self.columns: Ints = self._matrix.indices.reshape(-1, DEGREE + 1)
        self.weights: Floats = self._matrix.data.reshape(-1, DEGREE + 1)

    def value(self, points: Floats) -> Floats:
        return np.asarray(self._matrix @ points)

    def slope(self, points: Floats) -> Floats:
        return np.asarray(BSpline.construct_fast(self._knots, points, DEGREE)(self._position, nu=1))


@dataclass(frozen=True)
class _Band:
    """Columns with a few entries in each row, passed through a branch's recursion if `decay` is given."""

    where: slice
    columns: Ints
    weights: Floats
    scale: Floats | None = None
    decay: Floats | None = None


class Linearisation:
    """The model simulated at `theta`, with its Jacobian by `Layout.coefficients` in factored form."""

    def __init__(self, samples: Samples, layout: Layout, theta: Floats) -> None:
        self.samples, self.layout, self.theta = samples, layout, theta
        self._bands: list[_Band] = []
        self._dense: dict[int, Floats] = {}
        # Columns are built by control point; this turns them into columns by coefficient.
        self._to_coefficients = np.eye(layout.size + 1)

        self.surface_soc, self._surface_by = self._surface()
        position, self._position_by = self._normalise()
        self._circuit = _Basis(layout.circuit_knots, position)
        voltage_V = self._ocv(position) + self._scaled(layout.r0, ("r0", 0), samples.current_A)
        for branch in range(layout.structure.branches):
            voltage_V += self._branch(branch)
        if layout.structure.hysteresis:
            voltage_V += self._hysteresis()
        if samples.warmth and layout.structure.ocv_slope:
            kelvin = samples.temperature_C - samples.warmth.reference_C
            voltage_V += self._instant(layout.ocv_slope, theta[layout.ocv_slope], kelvin)
        self.error_V: Floats = samples.voltage_V - voltage_V

    def normal_equations(self) -> Floats:
        """[J e]'[J e] for each fold, where e is the error."""
        gram = np.zeros((FOLDS, self.layout.size + 1, self.layout.size + 1))
        for fold, _, block in self._blocks():
            gram[fold] += block.T @ block
        return np.asarray(self._to_coefficients.T @ gram @ self._to_coefficients)

    def error_after(self, change_by_fold: Floats) -> Floats:
        """The error, to first order, with each fold's own change to the coefficients."""
        combination = np.column_stack([-change_by_fold, np.ones(FOLDS)]) @ self._to_coefficients.T
        error_V = np.empty(len(self.samples))
        for fold, rows, block in self._blocks():
            error_V[rows] = block @ combination[fold]
        return error_V

    def _surface(self) -> tuple[Floats, dict[int, Floats]]:
        """Surface SOC, and its derivative by each parameter that moves it."""
        samples, layout, theta = self.samples, self.layout, self.theta
        capacity_Ah, soc0 = layout.placement(theta, samples)
        moved = samples.charge_Ah / capacity_Ah
        by, by_capacity = {}, -moved
        for lag, speed in enumerate(layout.structure.lags):
            lead, tau = layout.lag_lead.start + lag, layout.lag_tau.start + lag
            target = np.exp(theta[lead]) * self._factor(("lead", speed)) * samples.current_A / (3600 * capacity_Ah)
            steps, share, decay = self._hold(np.exp(theta[tau]) * self._factor(("lag_tau", speed)))
            by_lead, target = share * target * (np.abs(target) < MAX_LEAD), np.clip(target, -MAX_LEAD, MAX_LEAD)
            offset_soc = recur(decay, share * target + NOT_ZERO)
            by[lead] = recur(decay, by_lead + NOT_ZERO)
            by[tau] = recur(decay, steps * (offset_soc - target))
            by |= self._by_law(("lead", speed), by_lead, decay)
            by |= self._by_law(("lag_tau", speed), steps * (offset_soc - target), decay)
            moved, by_capacity = moved + offset_soc, by_capacity - by[lead]
        for offset, log in enumerate(samples.problem.rough_soc0):
            by[layout.soc0_shift.start + offset] = (samples.log_index == log).astype(np.float64)
        if samples.problem.rough_capacity:
            by[layout.capacity_scale.start] = by_capacity
        return soc0[samples.log_index] + moved, by

    def _normalise(self) -> tuple[Floats, dict[int, Floats]]:
        """Each sample's position from 0 to 1 along the knots, whose ends move with the extreme samples."""
        low, high = self.surface_soc.argmin(), self.surface_soc.argmax()
        span = self.surface_soc[high] - self.surface_soc[low]
        position = (self.surface_soc - self.surface_soc[low]) / span
        by = {k: (d - d[low] - position * (d[high] - d[low])) / span for k, d in self._surface_by.items()}
        return position, by

    def _ocv(self, position: Floats) -> Floats:
        if measured := self.samples.problem.ocv_V:
            slope = measured.slope(self.surface_soc)
            voltage_V = measured(self.surface_soc)
            if (shift_V := self.samples.problem.ocv_shift_V) and shift_V.temperature_factor:
                kelvin = shift_V.temperature_factor(self.samples.temperature_C)
                slope, voltage_V = (
                    slope + kelvin * shift_V.slope(self.surface_soc),
                    voltage_V + kelvin * shift_V(self.surface_soc),
                )
            self._dense.update({k: slope * by for k, by in self._surface_by.items()})
            return voltage_V
        basis, points = _Basis(self.layout.ocv_knots, position), self.layout.ocv_points_V(self.theta)
        self._bands.append(_Band(self.layout.ocv, basis.columns, basis.weights))
        self._to_coefficients[self.layout.ocv, self.layout.ocv] = np.tri(len(points))
        if self._position_by:
            slope = basis.slope(points)
            self._dense.update({k: slope * by for k, by in self._position_by.items()})
        return basis.value(points)

    def _instant(self, where: slice, points: Floats, signal: Floats) -> Floats:
        """A spline times a signal."""
        basis = self._circuit
        self._bands.append(_Band(where, basis.columns, basis.weights, signal))
        if self._position_by:
            slope = basis.slope(points) * signal
            for k, by in self._position_by.items():
                self._dense[k] += slope * by
        return basis.value(points) * signal

    def _scaled(self, where: slice, law: Law, signal: Floats) -> Floats:
        """A positive spline and its temperature factor, times a signal."""
        voltage_V = self._instant(where, np.exp(self.theta[where]), self._factor(law) * signal)
        self._dense |= self._by_law(law, voltage_V)
        return voltage_V

    def _hysteresis(self) -> Floats:
        samples, layout = self.samples, self.layout
        capacity_Ah, soc0 = layout.placement(self.theta, samples)
        rate, target = np.exp(self.theta[layout.hysteresis_rate.start]), np.sign(samples.current_A)
        steps = rate * np.abs(samples.current_A) * samples.step_s / (3600 * capacity_Ah)
        decay, from_full = np.exp(-steps), rate * np.maximum(1 - soc0, 0)
        drive = (1 - decay) * target
        decay[samples.starts], drive[samples.starts] = 0, 2 * np.exp(-from_full) - 1
        state = recur(decay, drive)
        voltage_V = self._scaled(layout.hysteresis, ("hysteresis", 0), state)

        magnitude_V = self._circuit.value(np.exp(self.theta[layout.hysteresis])) * self._factor(("hysteresis", 0))
        start = np.zeros(len(samples))
        start[samples.starts] = 2 * np.exp(-from_full)
        start = magnitude_V * recur(decay, start + NOT_ZERO)
        by_steps = magnitude_V * recur(decay, steps * (target - state))
        self._dense[layout.hysteresis_rate.start] = by_steps - start * from_full[samples.log_index]
        for offset, log in enumerate(samples.problem.rough_soc0):
            self._dense[layout.soc0_shift.start + offset] += start * rate * (samples.log_index == log) * (soc0[log] < 1)
        if samples.problem.rough_capacity:
            self._dense[layout.capacity_scale.start] -= by_steps
        return voltage_V

    def _branch(self, branch: int) -> Floats:
        samples, layout, basis = self.samples, self.layout, self._circuit
        where_r, where_tau = layout.r[branch], layout.tau[branch]
        r_points, tau_points = np.exp(self.theta[where_r]), np.exp(self.theta[where_tau])
        varying = layout.structure.varying_tau
        tau_s = basis.value(tau_points) if varying else tau_points
        steps, share, decay = self._hold(tau_s * self._factor(("tau", branch)))
        r_ohm, factor, input_A = basis.value(r_points), self._factor(("r", branch)), samples.current_A
        saturates = branch < layout.structure.asinh_branches
        if saturates:
            # Over alpha, so that the resistance is still the slope at small currents.
            alpha_per_A = np.exp(self.theta[layout.alpha.start + branch]) * self._factor(("alpha", branch))
            input_A = np.arcsinh(alpha_per_A * samples.current_A) / alpha_per_A
        target_V = np.clip(r_ohm * factor * input_A, -samples.max_drop_V, samples.max_drop_V)
        by_target = share * factor * (np.abs(target_V) < samples.max_drop_V)
        if saturates:
            by_alpha = by_target * r_ohm * (samples.current_A / np.hypot(1, alpha_per_A * samples.current_A) - input_A)
            self._dense[layout.alpha.start + branch] = recur(decay, by_alpha + NOT_ZERO)
            self._dense |= self._by_law(("alpha", branch), by_alpha, decay)
        drive = share * target_V + NOT_ZERO
        if branch == layout.structure.branches - 1:
            drive[samples.starts] = self.theta[layout.start_V]
            impulse = np.zeros((len(samples), 1))
            impulse[samples.starts] = 1
            self._bands.append(_Band(layout.start_V, samples.log_index[:, None], impulse, decay=decay))
        voltage_V = recur(decay, drive)

        by_r = by_target * input_A
        by_tau = steps * (voltage_V - target_V) / tau_s
        self._dense |= self._by_law(("r", branch), by_r * r_ohm, decay)
        self._dense |= self._by_law(("tau", branch), by_tau * tau_s, decay)
        self._bands.append(_Band(where_r, basis.columns, basis.weights, by_r, decay))
        self._to_coefficients[where_tau, where_tau] = np.diag(tau_points)
        if varying:
            self._bands.append(_Band(where_tau, basis.columns, basis.weights, by_tau, decay))
        else:
            self._dense[where_tau.start] = recur(decay, by_tau.copy())
        if self._position_by:
            slope = by_r * basis.slope(r_points) + (by_tau * basis.slope(tau_points) if varying else 0)
            for k, by in self._position_by.items():
                self._dense[k] += recur(decay, slope * by + NOT_ZERO)
        return voltage_V

    def _factor(self, law: Law) -> Floats | float:
        where, warmth = self.layout.laws.get(law), self.samples.warmth
        return np.exp(self.theta[where] @ warmth.terms) if where and warmth else 1.0

    def _by_law(self, law: Law, by_logarithm: Floats, decay: Floats | None = None) -> dict[int, Floats]:
        """The derivatives by a law's terms, from the one by the logarithm of its parameter at each step."""
        where, warmth = self.layout.laws.get(law), self.samples.warmth
        if not (where and warmth):
            return {}
        columns = (warmth.terms * by_logarithm + NOT_ZERO).T
        return dict(enumerate((columns if decay is None else recur(decay, columns)).T, where.start))

    def _hold(self, tau_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Each step in time constants, and the zero-order-hold weights of the input and the last state."""
        steps = self.samples.step_s / tau_s
        share = -np.expm1(-steps)
        decay = 1 - share
        decay[self.samples.starts] = 0
        return steps, share, decay

    def _blocks(self) -> Iterator[tuple[int, slice, Floats]]:
        """[J e] by control point, as runs of rows that lie in one fold."""
        samples = self.samples
        previous_row = np.zeros(self.layout.size + 1)
        for start in range(0, len(samples), _CHUNK_ROWS):
            stop = min(start + _CHUNK_ROWS, len(samples))
            chunk = self._chunk(slice(start, stop), previous_row)
            previous_row = chunk[-1]
            inner = samples.block_edges[(samples.block_edges > start) & (samples.block_edges < stop)]
            for first, last in pairwise([start, *inner, stop]):
                yield samples.fold[first], slice(first, last), chunk[first - start : last - start]

    def _chunk(self, rows: slice, previous_row: Floats) -> Floats:
        height = rows.stop - rows.start
        chunk = np.full((height, self.layout.size + 1), NOT_ZERO, order="F")
        flat, row = chunk.reshape(-1, order="F"), np.arange(height)[:, None]
        for band in self._bands:
            weights = band.weights[rows] if band.scale is None else band.weights[rows] * band.scale[rows, None]
            flat[(band.columns[rows] + band.where.start) * height + row] = weights + NOT_ZERO
            if band.decay is not None:
                chunk[0, band.where] += band.decay[rows.start] * previous_row[band.where]
                chunk[:, band.where] = recur(band.decay[rows], chunk[:, band.where])
        for column, values in self._dense.items():
            chunk[:, column] = values[rows]
        chunk[:, -1] = self.error_V[rows]
        return chunk
