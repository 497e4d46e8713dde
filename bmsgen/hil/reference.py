"""What the firmware should compute, in plain floats, from the model itself and not from its tables."""

from itertools import accumulate

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.ageing import TrackingMonitor
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.settings import COUNT_RANGE, Gauge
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
        columns = inputs.current_A, inputs.voltage_V, inputs.temperature_C, inputs.sleeps_s
        samples = zip(*(column.tolist() for column in columns), strict=True)
        estimator, monitor, first = Estimator(self._gauge), soh and TrackingMonitor(self._gauge, soh), next(samples)
        if soc0 is None:
            estimator.start_from_voltage(*first[:3])
        else:
            estimator.start(soc0, sigma0)
        estimator.set_health(health.capacity * self._cell.capacity_Ah, health.resistance)

        def outputs() -> tuple[float, ...]:
            learnt = (monitor.capacity_Ah, monitor.resistance_ratio) if monitor else ()
            return estimator.soc, estimator.soc_sigma, estimator.display_soc, estimator.current_offset_A, *learnt

        rows = [outputs()]
        for current_A, voltage_V, at_C, sleep_s in samples:
            if sleep_s:
                estimator.sleep(sleep_s, current_A, at_C)
            elif monitor:
                monitor.step_with(estimator, current_A, voltage_V, at_C)
            else:
                estimator.step(current_A, voltage_V, at_C)
            rows.append(outputs())
        return EstimatorTrace(*np.transpose(rows))
