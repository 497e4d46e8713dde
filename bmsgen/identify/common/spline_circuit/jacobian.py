"""One pass over the logs: the simulation error and its derivatives, reduced to normal equations."""

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.crossval import FOLDS
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.common.spline_circuit.basis import Basis, ByLog
from bmsgen.identify.common.spline_circuit.columns import Band, Columns, Product
from bmsgen.identify.common.spline_circuit.layout import Law, Layout
from bmsgen.model.cell import MAX_LEAD
from bmsgen.simulation.recursion import NOT_ZERO, recur


class Linearisation:
    """The model simulated at `theta`, with its Jacobian by `Layout.coefficients` in factored form."""

    def __init__(self, samples: Samples, layout: Layout, theta: Floats) -> None:
        self.samples, self.layout, self.theta = samples, layout, theta
        self._bands: list[Band] = []
        self._products: list[Product] = []
        self._dense: dict[int, Floats] = {}
        # Columns are built by control point; these turn them into columns by coefficient.
        self._to_coefficients: list[tuple[slice, Floats]] = []

        self.surface_soc, surface_by = self._surface()
        self._movers = list(surface_by)
        """The places of the parameters that move the surface SOC."""
        self._surface_by = np.reshape(list(surface_by.values()), (len(surface_by), len(samples)))
        position, self._position_by = self._normalise()
        self._instant_slope = np.zeros(len(samples))
        """The derivative by position of all that the voltage holds with no delay."""
        self._circuit = self._basis(layout.circuit_knots, position)
        voltage_V = self._ocv(position) + self._scaled(layout.r0, ("r0", 0), samples.current_A)
        for branch in range(layout.structure.branches):
            voltage_V += self._branch(branch)
        if layout.structure.hysteresis:
            voltage_V += self._hysteresis()
        if samples.warmth and layout.structure.ocv_slope:
            kelvin = samples.temperature_C - samples.warmth.reference_C
            voltage_V += self._instant(layout.ocv_slope, theta[layout.ocv_slope], kelvin)
        self.error_V: Floats = samples.voltage_V - voltage_V
        if self._movers:
            self._products.append(Product(self._movers, self._position_by, self._instant_slope))
        whole = {**self._dense, layout.size: self.error_V}
        self._columns = Columns(samples, layout.size + 1, self._bands, self._products, whole)

    def normal_equations(self) -> Floats:
        """[J e]'[J e] for each fold, where e is the error."""
        gram = self._columns.gram_by_fold()
        for where, matrix in self._to_coefficients:
            gram[:, :, where] = gram[:, :, where] @ matrix
            gram[:, where] = matrix.T @ gram[:, where]
        return gram

    def error_after(self, change_by_fold: Floats) -> Floats:
        """The error, to first order, with each fold's own change to the coefficients."""
        combination = np.column_stack([-change_by_fold, np.ones(FOLDS)])
        for where, matrix in self._to_coefficients:
            combination[:, where] = combination[:, where] @ matrix.T
        return self._columns.times(combination)

    def _basis(self, knots: Floats, position: Floats) -> Basis:
        """Until a parameter moves the samples along the knots, every pass has the same."""
        if self._movers:
            return Basis(knots, position)
        if (key := tuple(knots)) not in self.samples.fixed_bases:
            self.samples.fixed_bases[key] = Basis(knots, position)
        return self.samples.fixed_bases[key]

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
            by_tau = steps * (offset_soc - target)
            by[tau] = recur(decay, by_tau.copy())
            for kind, drive in (("lead", by_lead), ("lag_tau", by_tau)):
                if samples.warmth and (where := layout.laws.get((kind, speed))):
                    by |= enumerate(recur(decay, (samples.warmth.terms * drive + NOT_ZERO).T).T, where.start)
            moved, by_capacity = moved + offset_soc, by_capacity - by[lead]
        for offset, log in enumerate(samples.problem.rough_soc0):
            by[layout.soc0_shift.start + offset] = (samples.log_index == log).astype(np.float64)
        if samples.problem.rough_capacity:
            by[layout.capacity_scale.start] = by_capacity
        return soc0[samples.log_index] + moved, by

    def _normalise(self) -> tuple[Floats, Floats]:
        """Each sample's position from 0 to 1 along the knots, whose ends move with the extreme samples."""
        low, high = self.surface_soc.argmin(), self.surface_soc.argmax()
        span = self.surface_soc[high] - self.surface_soc[low]
        position = (self.surface_soc - self.surface_soc[low]) / span
        by = self._surface_by / span
        for line in by:
            line -= line[low] + position * (line[high] - line[low])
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
            if self._movers:
                self._products.append(Product(self._movers, self._surface_by, slope))
            return voltage_V
        basis, points = self._basis(self.layout.ocv_knots, position), self.layout.ocv_points_V(self.theta)
        self._bands.append(Band(self.layout.ocv, basis))
        self._to_coefficients.append((self.layout.ocv, np.tri(len(points))))
        if self._movers:
            self._instant_slope += basis.slope(points)
        return basis.value(points)

    def _instant(self, where: slice, points: Floats, signal: Floats) -> Floats:
        """A spline times a signal."""
        basis = self._circuit
        self._bands.append(Band(where, basis, signal))
        if self._movers:
            self._instant_slope += basis.slope(points) * signal
        return basis.value(points) * signal

    def _scaled(self, where: slice, law: Law, signal: Floats) -> Floats:
        """A positive spline and its temperature factor, times a signal."""
        voltage_V = self._instant(where, np.exp(self.theta[where]), self._factor(law) * signal)
        self._add_law(law, voltage_V)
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
            self._dense[layout.soc0_shift.start + offset] = start * rate * (samples.log_index == log) * (soc0[log] < 1)
        if samples.problem.rough_capacity:
            self._dense[layout.capacity_scale.start] = -by_steps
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
            self._add_law(("alpha", branch), by_alpha, decay)
        drive = share * target_V + NOT_ZERO
        if branch == layout.structure.branches - 1:
            drive[samples.starts] = self.theta[layout.start_V]
            impulse = np.full(len(samples), NOT_ZERO)
            impulse[samples.starts] = 1
            self._bands.append(Band(layout.start_V, ByLog(samples.log_index), recur(decay, impulse)))
        voltage_V = recur(decay, drive)

        by_r = by_target * input_A
        by_tau = steps * (voltage_V - target_V) / tau_s
        if layout.laws:
            self._add_law(("r", branch), by_r * r_ohm, decay)
            self._add_law(("tau", branch), by_tau * tau_s, decay)
        self._bands.append(Band(where_r, basis, by_r, decay))
        self._to_coefficients.append((where_tau, np.diag(tau_points)))
        if varying:
            self._bands.append(Band(where_tau, basis, by_tau, decay))
        else:
            self._dense[where_tau.start] = recur(decay, by_tau.copy())
        if self._movers:
            slope = by_r * basis.slope(r_points) + (by_tau * basis.slope(tau_points) if varying else 0)
            self._products.append(Product(self._movers, self._position_by, slope, decay))
        return voltage_V

    def _factor(self, law: Law) -> Floats | float:
        where, warmth = self.layout.laws.get(law), self.samples.warmth
        return warmth.factor_by_sample(self.theta[where]) if where and warmth else 1.0

    def _add_law(self, law: Law, by_logarithm: Floats, decay: Floats | None = None) -> None:
        """The derivatives by a law's terms, from the one by the logarithm of its parameter at each step."""
        where, warmth = self.layout.laws.get(law), self.samples.warmth
        if where and warmth:
            self._products.append(Product(range(where.start, where.stop), warmth.terms, by_logarithm, decay))

    def _hold(self, tau_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Each step in time constants, and the zero-order-hold weights of the input and the last state."""
        steps = self.samples.step_s / tau_s
        share = -np.expm1(-steps)
        decay = 1 - share
        decay[self.samples.starts] = 0
        return steps, share, decay
