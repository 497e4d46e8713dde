"""What the firmware should compute, in plain floats, from the model itself and not from its tables."""

from itertools import accumulate

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.ageing import ResistanceTracker
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.settings import COUNT_RANGE, Gauge
from bmsgen.gauge.soh import watch
from bmsgen.hil.signals import NEW, EstimatorTrace, Health, Inputs, ModelTrace
from bmsgen.model.soh import SohModel
from bmsgen.simulation.open_loop import Load, open_circuit_V, soc_steps, terminal_voltage


class Reference:
    def __init__(self, gauge: Gauge) -> None:
        self._gauge, self._cell, self._options = gauge, gauge.cell, gauge.options

    def ocv_V(self, soc: float, temperature_C: float) -> float:
        return float(open_circuit_V(self._cell, soc, temperature_C))

    def run_model(self, current_A: Floats, temperature_C: Floats, soc0: float, health: Health = NEW) -> ModelTrace:
        held_A = np.clip(current_A, -self._options.max_current_A, self._options.max_current_A)
        step_s = np.full(len(held_A), self._options.period_s)
        held_A[0] = step_s[0] = 0
        moves = soc_steps(self._cell, held_A, step_s) / health.capacity
        soc = soc0 + np.cumsum(moves)
        low, high = COUNT_RANGE
        if soc.min() < low or soc.max() > high:
            counted = accumulate(moves[1:].tolist(), lambda z, move: min(max(z + move, low), high), initial=soc0)
            soc = np.array(list(counted))
        voltage_V = terminal_voltage(self._cell, soc, Load(step_s, held_A, temperature_C), soc0, health.resistance)
        return ModelTrace(voltage_V, np.clip(soc, 0, 1))

    def run_estimator(
        self, inputs: Inputs, soc0: float | None, sigma0: float, health: Health = NEW, soh: SohModel | None = None
    ) -> EstimatorTrace:
        """With `soh`, the capacity comes from its monitor and the resistance is tracked."""
        unchanged = None, np.full(len(inputs), health.capacity)
        learnt_Ah, capacity = _learnt_capacity(soh, inputs, self._cell.capacity_Ah) if soh else unchanged
        columns = inputs.current_A, inputs.voltage_V, inputs.temperature_C, inputs.sleeps_s, capacity
        samples = zip(*(column.tolist() for column in columns), strict=True)
        estimator, tracker, first = Estimator(self._gauge), ResistanceTracker() if soh else None, next(samples)
        if soc0 is None:
            estimator.start_from_voltage(*first[:3])
        else:
            estimator.start(soc0, sigma0)
        state = estimator.state
        state.resistance = health.resistance
        rows = [(state.soc, estimator.sigma, estimator.display, 0.0, state.resistance)]
        for current_A, voltage_V, at_C, sleep_s, state.capacity in samples:
            if sleep_s:
                estimator.sleep(sleep_s, current_A, at_C)
            else:
                predicted, error_V, believed = estimator.step(current_A, voltage_V, at_C)
                if tracker:
                    state.resistance = tracker.update(
                        voltage_V - predicted.rested_V, predicted.drop_V, error_V, believed
                    )
            rows.append((state.soc, estimator.sigma, estimator.display, estimator.offset_A, state.resistance))
        soc, sigma, display, offset_A, resistance = np.transpose(rows)
        return EstimatorTrace(np.clip(soc, 0, 1), sigma, display, offset_A, learnt_Ah, resistance if soh else None)


def _learnt_capacity(soh: SohModel, inputs: Inputs, model_Ah: float) -> tuple[Floats, Floats]:
    """The monitor's capacity after each step, and the share of the model's that each step counts with."""
    learnt_Ah, share = np.full(len(inputs), soh.nominal_Ah), np.ones(len(inputs))
    for event in watch(soh, inputs.as_log()):
        if event.filtered_soh is not None:
            learnt_Ah[event.sample :] = event.filtered_soh * soh.nominal_Ah
            share[event.sample + 1 :] = np.clip(event.filtered_soh * soh.nominal_Ah / model_Ah, 0.5, 2)
    return learnt_Ah, share
