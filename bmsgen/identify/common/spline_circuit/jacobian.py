"""One pass over the logs: the simulation error and its derivatives, reduced to normal equations."""

from weakref import WeakKeyDictionary

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.identify.common.samples import FOLDS, Samples
from bmsgen.identify.common.spline_circuit.basis import Basis, ByLog
from bmsgen.identify.common.spline_circuit.columns import Band, Columns, Product
from bmsgen.identify.common.spline_circuit.layout import Key, Layout
from bmsgen.model.cell import MAX_DROP_OCVS, MAX_LEAD
from bmsgen.simulation.recursion import NOT_ZERO, recur

_FIXED_BASES = WeakKeyDictionary[Samples, dict[tuple[float, ...], Basis]]()
"""By their knots. Until an unknown moves the surface SOC, every pass over the same samples has the same bases."""


class Linearisation:
    """The model simulated at `theta`, with its Jacobian by `Layout.coefficients` in factored form.

    A name that starts with `by_` is a derivative by that quantity. Ahead of a recursion, it is that of the drive.
    """

    def __init__(self, layout: Layout, theta: Floats) -> None:
        self.samples, self.layout, self.theta = (samples := layout.samples), layout, theta
        self._bands: list[Band] = []
        self._products: list[Product] = []
        self._dense: dict[int, Floats] = {}
        # Columns are built by control point; these turn them into columns by coefficient.
        self._to_coefficients: list[tuple[slice, Floats]] = []

        self.surface_soc, surface_by = self._surface()
        self._shifting = list(surface_by)
        """The places in theta of the unknowns that shift the surface SOC, and with it every spline."""
        self._surface_by = np.reshape(list(surface_by.values()), (len(surface_by), len(samples)))
        position, self._position_by = self._normalise()
        self._instant_slope = np.zeros(len(samples))
        """The derivative by position of the terms that act with no delay."""
        self._circuit = self._basis(layout.circuit_knots, position)
        voltage_V = self._ocv(position) + self._scaled(("r0", 0), samples.current_A)
        for branch in range(layout.structure.branches):
            voltage_V += self._branch(branch)
        if layout.structure.hysteresis:
            voltage_V += self._hysteresis()
        if samples.arrhenius and layout.structure.ocv_slope:
            kelvin = samples.temperature_C - samples.arrhenius.reference_C
            voltage_V += self._instant(layout["ocv_slope"], theta[layout["ocv_slope"]], kelvin)
        self.error_V: Floats = samples.voltage_V - voltage_V
        self._add_shift(self._position_by, self._instant_slope)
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
        bases = {} if self._shifting else _FIXED_BASES.setdefault(self.samples, {})
        if (key := tuple(knots)) not in bases:
            bases[key] = Basis(knots, position)
        return bases[key]

    def _surface(self) -> tuple[Floats, dict[int, Floats]]:
        """Surface SOC, and its derivative by each unknown that shifts it."""
        samples, layout = self.samples, self.layout
        capacity_Ah, soc0 = layout.placement(self.theta)
        moved = samples.charge_Ah / capacity_Ah
        by, by_capacity = {}, -moved
        for speed in layout.structure.lags:
            target = self._value(("lead", speed)) * samples.current_A / (3600 * capacity_Ah)
            lag = samples.lag(self._value(("lag_tau", speed)))
            by_lead, target = lag.gain * target * (np.abs(target) < MAX_LEAD), np.clip(target, -MAX_LEAD, MAX_LEAD)
            offset_soc = lag.follow(target)
            for kind, drive in (("lead", by_lead), ("lag_tau", lag.steps * (offset_soc - target))):
                by[layout[kind, speed].start] = lag.filter(drive)
                if samples.arrhenius and (where := layout.law(kind, speed)):
                    by |= enumerate(lag.filter((samples.arrhenius.terms * drive).T).T, where.start)
            moved, by_capacity = moved + offset_soc, by_capacity - by[layout["lead", speed].start]
        for place, log in enumerate(samples.problem.free_soc0, layout["soc0_shift"].start):
            by[place] = (samples.log_index == log).astype(np.float64)
        if samples.problem.free_capacity:
            by[layout["capacity_ratio"].start] = by_capacity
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
        problem, surface = self.samples.problem, self.surface_soc
        if problem.ocv_V:
            voltage_V, slope = problem.ocv_V(surface), problem.ocv_V.slope(surface)
            if (shift_V := problem.ocv_shift_V) and shift_V.temperature_factor:
                kelvin = shift_V.temperature_factor(self.samples.temperature_C)
                voltage_V, slope = voltage_V + kelvin * shift_V(surface), slope + kelvin * shift_V.slope(surface)
            self._add_shift(self._surface_by, slope)
            return voltage_V
        basis, points = self._basis(self.layout.ocv_knots, position), self.layout.ocv_points_V(self.theta)
        self._bands.append(Band(self.layout.ocv, basis))
        self._to_coefficients.append((self.layout.ocv, np.tri(len(points))))
        if self._shifting:
            self._instant_slope += basis.slope(points)
        return basis.value(points)

    def _instant(self, where: slice, points: Floats, signal: Floats) -> Floats:
        """A spline times a signal."""
        self._bands.append(Band(where, self._circuit, signal))
        if self._shifting:
            self._instant_slope += self._circuit.slope(points) * signal
        return self._circuit.value(points) * signal

    def _scaled(self, key: Key, signal: Floats) -> Floats:
        """A positive spline and its temperature factor, times a signal."""
        voltage_V = self._instant(self.layout[key], self._points(key), self._factor(key) * signal)
        self._add_law(key, voltage_V)
        return voltage_V

    def _hysteresis(self) -> Floats:
        samples, layout, key = self.samples, self.layout, ("hysteresis", 0)
        capacity_Ah, soc0 = layout.placement(self.theta)
        (rate,), target = self._points(("hysteresis_rate", 0)), np.sign(samples.current_A)
        steps = rate * np.abs(samples.current_A) * samples.step_s / (3600 * capacity_Ah)
        decay, from_full = np.exp(-steps), rate * np.maximum(1 - soc0, 0)
        drive = (1 - decay) * target
        decay[samples.starts], drive[samples.starts] = 0, 2 * np.exp(-from_full) - 1
        state = recur(decay, drive)

        # The rate and the start SOC also act through each log's first state, whose effect decays as `start_V`.
        magnitude_V = self._circuit.value(self._points(key)) * self._factor(key)
        start = np.full(len(samples), NOT_ZERO)
        start[samples.starts] = 2 * np.exp(-from_full)
        start_V = magnitude_V * recur(decay, start)
        by_steps = magnitude_V * recur(decay, steps * (target - state))
        self._dense[layout["hysteresis_rate"].start] = by_steps - start_V * from_full[samples.log_index]
        for place, log in enumerate(samples.problem.free_soc0, layout["soc0_shift"].start):
            self._dense[place] = start_V * rate * (samples.log_index == log) * (soc0[log] < 1)
        if samples.problem.free_capacity:
            self._dense[layout["capacity_ratio"].start] = -by_steps
        return self._scaled(key, state)

    def _branch(self, k: int) -> Floats:
        samples, layout, basis = self.samples, self.layout, self._circuit
        r_points, tau_points, varying = self._points(("r", k)), self._points(("tau", k)), layout.structure.varying_tau
        tau_s = basis.value(tau_points) if varying else tau_points
        lag = samples.lag(tau_s * self._factor(("tau", k)))
        r_ohm, factor, input_A = basis.value(r_points), self._factor(("r", k)), samples.current_A
        if saturates := k < layout.structure.asinh_branches:
            # Over alpha, so that the resistance is still the slope at small currents.
            alpha_per_A = self._value(("alpha", k))
            input_A = np.arcsinh(alpha_per_A * samples.current_A) / alpha_per_A
        limit_V = MAX_DROP_OCVS * samples.voltage_V.max()
        target_V = np.clip(r_ohm * factor * input_A, -limit_V, limit_V)
        by_target = lag.gain * factor * (np.abs(target_V) < limit_V)
        if saturates:
            by_alpha = by_target * r_ohm * (samples.current_A / np.hypot(1, alpha_per_A * samples.current_A) - input_A)
            self._dense[layout["alpha", k].start] = lag.filter(by_alpha)
            self._add_law(("alpha", k), by_alpha, lag.decay)
        drive = lag.gain * target_V
        if k == layout.structure.branches - 1:
            impulse = np.zeros(len(samples))
            drive[samples.starts], impulse[samples.starts] = self.theta[layout["start_V"]], 1
            self._bands.append(Band(layout["start_V"], ByLog(samples.log_index), lag.filter(impulse)))
        voltage_V = lag.filter(drive)

        by_r, by_tau = by_target * input_A, lag.steps * (voltage_V - target_V) / tau_s
        if layout.structure.temperature:
            self._add_law(("r", k), by_r * r_ohm, lag.decay)
            self._add_law(("tau", k), by_tau * tau_s, lag.decay)
        self._bands.append(Band(layout["r", k], basis, by_r, lag.decay))
        self._to_coefficients.append((layout["tau", k], np.diag(tau_points)))
        if varying:
            self._bands.append(Band(layout["tau", k], basis, by_tau, lag.decay))
        else:
            self._dense[layout["tau", k].start] = lag.filter(by_tau)
        if self._shifting:
            slope = by_r * basis.slope(r_points) + (by_tau * basis.slope(tau_points) if varying else 0)
            self._add_shift(self._position_by, slope, lag.decay)
        return voltage_V

    def _points(self, key: Key) -> Floats:
        return np.exp(self.theta[self.layout[key]])

    def _factor(self, key: Key) -> Floats | float:
        where, arrhenius = self.layout.law(*key), self.samples.arrhenius
        return arrhenius.factor_by_sample(self.theta[where]) if where and arrhenius else 1.0

    def _value(self, key: Key) -> Floats:
        """Of a parameter that depends on temperature alone."""
        return self._points(key) * self._factor(key)

    def _add_law(self, key: Key, by_logarithm: Floats, decay: Floats | None = None) -> None:
        """The derivatives by a law's terms, from the one by the logarithm of its parameter at each step."""
        where, arrhenius = self.layout.law(*key), self.samples.arrhenius
        if where and arrhenius:
            self._products.append(Product(range(where.start, where.stop), arrhenius.terms, by_logarithm, decay))

    def _add_shift(self, axis_by: Floats, by_axis: Floats, decay: Floats | None = None) -> None:
        """The chain rule for the unknowns that shift a term along its axis, which is the position or the SOC."""
        if self._shifting:
            self._products.append(Product(self._shifting, axis_by, by_axis, decay))
