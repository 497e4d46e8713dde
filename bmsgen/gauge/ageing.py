"""The SOC estimator and the SOH monitor as one: the monitor gives the capacity, and keeps the learnt resistance."""

import math

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import Status, Verdict
from bmsgen.gauge.model import CAPACITY_RANGE, RESISTANCE_RANGE
from bmsgen.gauge.plausibility import within
from bmsgen.gauge.scan import interpolate
from bmsgen.gauge.soh import Monitor
from bmsgen.gauge.tuning import Gauge
from bmsgen.model.soh import SohModel

_MIN_CHANGE = 2**-12  # Of the inverse capacity; less is no new result.
_MIN_JUMP_V = 0.005  # Smaller jumps are mostly the current sensor's noise.
_STEP_SIZE, _MAX_CHANGE = 1 / 256, 1 / 1024


class TrackingMonitor(Monitor):
    def __init__(self, gauge: Gauge, model: SohModel) -> None:
        super().__init__(model, gauge.options.period_s)

    @property
    def resistance_ratio(self) -> float:
        return self.state.resistance

    def restore(self, capacity_Ah: float, resistance_ratio: float = 0.0) -> None:
        super().restore(capacity_Ah)
        self.state.resistance = clamp(resistance_ratio or 1.0, *RESISTANCE_RANGE)

    def step_with(self, estimator: Estimator, current_A: float, voltage_V: float, temperature_C: float) -> Status:
        """Both steps. The estimator takes each new capacity once, and goes on learning from there."""
        state, inverse = estimator.state, clamp(estimator.cell.capacity_Ah / self.capacity_Ah, *CAPACITY_RANGE)
        if self.state.results and abs(inverse - state.monitor_capacity) > _MIN_CHANGE:
            estimator.set_health(self.capacity_Ah, self.state.resistance)
            state.monitor_capacity = inverse
        state.model.resistance = self.state.resistance
        last_voltage_uV, last_innovation_V = state.history.voltage_uV, state.history.innovation_V
        status = estimator.step(current_A, voltage_V, temperature_C)
        if not (last_innovation_V is None or state.history.innovation_V is None or status & ~Status.OUTSIDE_FIT):
            missed_V = state.history.innovation_V - last_innovation_V
            if within(last_voltage_uV / 1e6, estimator.tuning.plausible_V):
                _track_resistance(estimator, voltage_V - last_voltage_uV / 1e6 - missed_V, missed_V)
        self.state.resistance = state.model.resistance
        accepted = self.step(current_A, voltage_V, temperature_C) == Verdict.ACCEPTED
        return status | Status.SOH_UPDATED if accepted else status


def _track_resistance(estimator: Estimator, jump_V: float, missed_V: float) -> None:
    """Normalised least mean squares on a load step, which a block's mean hides from the filter.

    `jump_V` is the step that the model predicted, and `missed_V` how much further the voltage went.
    """
    if abs(jump_V) > _MIN_JUMP_V:
        model, error_V = estimator.state.model, interpolate(estimator.tuning.error_V, estimator.state.lookup_soc[0])
        change = missed_V * (jump_V - math.copysign(_MIN_JUMP_V, jump_V)) / (jump_V**2 + (4 * error_V) ** 2)
        change = clamp(_STEP_SIZE * change, -_MAX_CHANGE, _MAX_CHANGE)
        model.resistance = clamp(model.resistance * (1 + change), *RESISTANCE_RANGE)
