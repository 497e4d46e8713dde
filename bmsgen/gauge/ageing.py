"""The SOC estimator and the SOH monitor as one: the monitor gives the capacity, and keeps the learnt resistance."""

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import Status, Verdict
from bmsgen.gauge.model import CAPACITY_RANGE, RESISTANCE_RANGE
from bmsgen.gauge.soh import Monitor
from bmsgen.gauge.tuning import Gauge
from bmsgen.model.soh import SohModel

_MIN_CHANGE = 2**-12  # Of the inverse capacity; less is no new result.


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
        status = estimator.step(current_A, voltage_V, temperature_C)
        self.state.resistance = state.model.resistance
        accepted = self.step(current_A, voltage_V, temperature_C) == Verdict.ACCEPTED
        return status | Status.SOH_UPDATED if accepted else status
