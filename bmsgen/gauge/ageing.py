"""The SOC estimator and the SOH monitor as one: each result and each load step is a measurement for the filter."""

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.filter import CAPACITY, RESISTANCE
from bmsgen.gauge.interface import Status, Verdict
from bmsgen.gauge.model import CAPACITY_RANGE, RESISTANCE_RANGE
from bmsgen.gauge.plausibility import within
from bmsgen.gauge.soh import Monitor
from bmsgen.gauge.tuning import Gauge
from bmsgen.model.soh import SohModel

_MIN_CHANGE = 2**-12  # Of the inverse capacity; less is no other value.
_RESULT_SIGMA = 0.02  # For a model that has no record of its error.
_STEP_SIGMA = 0.2  # A load step shows only the fast part of the resistance. Half its residual is added.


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
        """Both steps. The estimator takes a capacity that it has not seen, as after its own start or the monitor's."""
        state, inverse = estimator.state, _inverse(estimator, self.capacity_Ah)
        if self.state.results and abs(inverse - state.monitor_capacity) > _MIN_CHANGE:
            state.model.capacity, state.monitor_capacity = 1 / inverse, inverse
            estimator.filter.know_capacity(state.filter)
        state.model.resistance = self.state.resistance
        last_voltage_uV, last_innovation_V = state.history.voltage_uV, state.history.innovation_V
        status = estimator.step(current_A, voltage_V, temperature_C)
        if not (last_innovation_V is None or state.history.innovation_V is None or status & ~Status.OUTSIDE_FIT):
            missed_V = state.history.innovation_V - last_innovation_V
            if within(last_voltage_uV / 1e6, estimator.tuning.plausible_V):
                _measure_resistance(estimator, voltage_V - last_voltage_uV / 1e6 - missed_V, missed_V)
        if self.step(current_A, voltage_V, temperature_C) == Verdict.ACCEPTED:
            status |= Status.SOH_UPDATED
            self._measure_capacity(estimator)
        self.state.resistance = state.model.resistance
        return status

    def _measure_capacity(self, estimator: Estimator) -> None:
        if self.state.results and self.state.last_soh > 0:
            state = estimator.state
            estimator.filter.allow_for_unseen_loss(state.filter, 0, 0)  # The result is of the whole capacity.
            residual = _inverse(estimator, self.last_capacity_Ah) * state.model.capacity - 1
            sigma = self.state.last_sigma / self.state.last_soh or _RESULT_SIGMA
            estimator.filter.measure(state.filter, state.model, CAPACITY, residual, sigma)
            state.monitor_capacity = _inverse(estimator, self.capacity_Ah)
            state.history.innovation_V = None  # The SOC has moved, so the next one may leap.


def _inverse(estimator: Estimator, capacity_Ah: float) -> float:
    return clamp(estimator.cell.capacity_Ah / capacity_Ah, *CAPACITY_RANGE)


def _measure_resistance(estimator: Estimator, jump_V: float, missed_V: float) -> None:
    """From a load step, which a block's mean hides. One that any sensor shows is too large to be the current's noise.

    `jump_V` is the step that the model predicted, and `missed_V` how much further the voltage went.
    """
    if abs(jump_V) > estimator.tuning.motion_V:
        state = estimator.state
        residual = clamp(state.model.resistance * clamp(missed_V / jump_V, -1, 1), -1, 1)
        # A contact or the cold changes the fast resistance too, so it says nothing of the other states.
        estimator.filter.isolate(state.filter, RESISTANCE)
        estimator.filter.measure(state.filter, state.model, RESISTANCE, residual, _STEP_SIGMA + abs(residual) / 2)
