"""What the firmware should compute, in plain floats, from the model itself and not from its tables."""

import math
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from scipy.optimize import brentq

from bmsgen.arrays import Floats
from bmsgen.emit.manifest import Gauge
from bmsgen.hil.signals import NEW, EstimatorTrace, Health, Inputs, ModelTrace
from bmsgen.model.soh import SohModel
from bmsgen.model.spline import Spline, to_scipy
from bmsgen.quantise.tuning import COUNT_RANGE
from bmsgen.simulation.open_loop import soc_steps, surface_offset, terminal_voltage
from bmsgen.soh.monitor import watch

_MAX_SIGMA = 0.5
_MIN_START_SIGMA = 1 / 64
_MIN_JUMP_V = 0.005


class Reference:
    def __init__(self, gauge: Gauge) -> None:
        self._cell, self._options, self._tuning = gauge.cell, gauge.options, gauge.tuning

    def run_model(self, current_A: Floats, soc0: float, health: Health = NEW) -> ModelTrace:
        current_A, step_s = self._held(current_A)
        moves = soc_steps(self._cell, current_A, step_s) / health.capacity
        soc = soc0 + np.cumsum(moves)
        low, high = COUNT_RANGE
        if soc.min() < low or soc.max() > high:
            counted = accumulate(moves[1:].tolist(), lambda z, move: min(max(z + move, low), high), initial=soc0)
            soc = np.array(list(counted))
        return ModelTrace(terminal_voltage(self._cell, soc, current_A, step_s, health.resistance), np.clip(soc, 0, 1))

    def run_estimator(
        self, inputs: Inputs, soc0: float | None, sigma0: float, health: Health = NEW, soh: SohModel | None = None
    ) -> EstimatorTrace:
        """With `soh`, the capacity comes from its monitor and the resistance is tracked."""
        cell, tuning, period_s = self._cell, self._tuning, self._options.period_s
        ocv, ocv_slope, r0, error = _at(cell.ocv_V), _at(cell.ocv_V, 1), _at(cell.r0_ohm), _at(tuning.error_V)
        branches = [(k, _at(branch.r_ohm), _at(branch.tau_s)) for k, branch in enumerate(cell.branches)]
        current_A, step_s = self._held(inputs.current_A)
        voltage_V = np.clip(inputs.voltage_V, 0, tuning.max_voltage_V)
        learnt_Ah, capacity = _learnt_capacity(soh, inputs, cell.capacity_Ah) if soh else (None, health.capacity)
        moves = soc_steps(cell, current_A, step_s) / capacity
        samples = [current_A, voltage_V, inputs.voltage_V, moves, surface_offset(cell, current_A, step_s)]

        if soc0 is None:
            soc0, sigma0 = self._start_from_voltage(inputs.current_A[0], voltage_V[0])
        soc, variance, bias = soc0, min(sigma0, _MAX_SIGMA) ** 2, 0.0
        branch_V = [0.0] * len(branches)
        (count_low, count_high), (soc_low, soc_high) = COUNT_RANGE, tuning.soc_range
        tracker = _ResistanceTracker() if soh else None
        resistance = health.resistance
        socs, variances, resistances = [soc], [variance], [resistance]
        for current, measured, raw, move, lead in zip(*(column[1:].tolist() for column in samples), strict=True):
            # Predict.
            soc = min(max(soc + move, count_low), count_high)
            variance += (tuning.drift + tuning.drift_per_A * abs(current)) ** 2
            surface = soc + lead
            rested, drop = ocv(surface), r0(surface) * current
            polarisation = abs(drop)
            for k, r, tau in branches:
                branch_V[k] -= math.expm1(-period_s / tau(surface)) * (r(surface) * current - branch_V[k])
                drop += branch_V[k]
                polarisation += abs(branch_V[k])

            # Correct.
            slope, lasting = ocv_slope(surface), error(surface)
            noise = (lasting**2 + (tuning.resistance_error * resistance * polarisation) ** 2) * tuning.correlation_steps
            gain = variance * slope / (variance * slope**2 + noise)
            correction = min(max(gain * (measured - rested - resistance * drop), -1), 1)
            soc = min(max(soc + correction, soc_low), soc_high)
            variance = min(variance * max(1 - gain * slope, tuning.min_variance_share), _MAX_SIGMA**2)
            bias = min((1 - gain * slope) * bias + gain * lasting, _MAX_SIGMA)
            socs.append(soc)
            variances.append(variance + bias**2)
            if tracker:
                resistance = tracker.update(raw - rested, drop, lasting)
                resistances.append(resistance)
        sigma = np.minimum(np.sqrt(variances), _MAX_SIGMA)
        return EstimatorTrace(np.clip(socs, 0, 1), sigma, learnt_Ah, np.array(resistances) if soh else None)

    def _held(self, current_A: Floats) -> tuple[Floats, Floats]:
        """The clamped current and the step lengths, with nothing happening at the start."""
        held_A = np.clip(current_A, -self._options.max_current_A, self._options.max_current_A)
        step_s = np.full(len(held_A), self._options.period_s)
        held_A[0] = step_s[0] = 0
        return held_A, step_s

    def _start_from_voltage(self, current_A: float, voltage_V: float) -> tuple[float, float]:
        ocv, limit_A = _at(self._cell.ocv_V), self._options.max_current_A

        def soc_at(ocv_V: float) -> float:
            if not ocv(0) < ocv_V < ocv(1):
                return float(ocv_V >= ocv(1))
            return float(brentq(lambda soc: ocv(soc) - ocv_V, 0, 1))

        drop_V = float(self._cell.r0_ohm(0.5)) * min(max(current_A, -limit_A), limit_A)
        doubt_V = self._tuning.start_error_V + abs(drop_V)
        below, soc, above = (soc_at(voltage_V - drop_V + offset_V) for offset_V in (-doubt_V, 0, doubt_V))
        return soc, max(above - soc, soc - below, _MIN_START_SIGMA)


class _ResistanceTracker:
    """Normalised least mean squares on the jumps of the voltage."""

    def __init__(self) -> None:
        self._scale, self._measured_V, self._modelled_V = 1.0, 0.0, 0.0

    def update(self, measured_V: float, modelled_V: float, error_V: float) -> float:
        seen_V, jump_V = measured_V - self._measured_V, modelled_V - self._modelled_V
        self._measured_V, self._modelled_V = measured_V, modelled_V
        clear_V = math.copysign(max(abs(jump_V) - _MIN_JUMP_V, 0), jump_V)
        miss = (seen_V - self._scale * jump_V) * clear_V / (jump_V**2 + (10 * error_V) ** 2)
        self._scale = min(max(self._scale + min(max(miss, -0.25), 0.25) / 256, 0.25), 4)
        return self._scale


def _learnt_capacity(soh: SohModel, inputs: Inputs, model_Ah: float) -> tuple[Floats, Floats]:
    """The monitor's capacity after each step, and the share of the model's that each step counts with."""
    learnt_Ah, share = np.full(len(inputs), soh.nominal_Ah), np.ones(len(inputs))
    for event in watch(soh, inputs.as_log()):
        if event.filtered_soh is not None:
            learnt_Ah[event.sample :] = event.filtered_soh * soh.nominal_Ah
            share[event.sample + 1 :] = np.clip(event.filtered_soh * soh.nominal_Ah / model_Ah, 0.5, 2)
    return learnt_Ah, share


def _at(spline: Spline, derivative: int = 0) -> Callable[[float], float]:
    """A spline, or its derivative, for one float at a time. Outside the knots it keeps its end value."""
    if spline.is_constant:
        value = spline.control_points[0]
        return lambda _: value
    *starts, stop = sorted(set(spline.knots))
    taylor = [to_scipy(spline)(starts, nu=derivative + order) / math.factorial(order) for order in range(4)]
    pieces = np.column_stack([starts, *taylor]).tolist()
    first = starts[0]

    def evaluate(soc: float) -> float:
        soc = first if soc < first else stop if soc > stop else soc
        piece: list[float] = pieces[bisect_right(starts, soc) - 1]
        start, a, b, c, d = piece
        x = soc - start
        return a + x * (b + x * (c + x * d))

    return evaluate
