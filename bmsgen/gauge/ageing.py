"""The SOC estimator and the SOH monitor as one, with the resistance tracked on load steps."""

import math

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import Status, Verdict
from bmsgen.gauge.model import RESISTANCE_RANGE
from bmsgen.gauge.plausibility import FAULTS
from bmsgen.gauge.settings import Gauge
from bmsgen.gauge.soh import Monitor
from bmsgen.model.soh import SohModel

_MIN_JUMP_V = 0.005  # Smaller jumps are mostly the current sensor's noise.
_STEP_SIZE = 1 / 256
_MAX_CHANGE = 1 / 1024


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
        """Both steps, after giving the estimator what has been learnt."""
        known_Ah = estimator.cell.capacity_Ah * estimator.state.model.capacity
        estimator.set_health(self.capacity_Ah if self.state.results else known_Ah, self.state.resistance)
        status = estimator.step(current_A, voltage_V, temperature_C)
        predicted = estimator.predicted
        self._track(voltage_V - predicted.rested_V, predicted.drop_V, estimator.error_V, not status & FAULTS)
        accepted = self.step(current_A, voltage_V, temperature_C) == Verdict.ACCEPTED
        return status | Status.SOH_UPDATED if accepted else status

    def _track(self, measured_V: float, modelled_V: float, error_V: float, is_plausible: bool) -> None:
        """Normalised least mean squares: the measured drop should jump by the ratio times the modelled drop's jump."""
        state = self.state
        seen_V, jump_V = measured_V - state.measured_drop_V, modelled_V - state.modelled_drop_V
        state.measured_drop_V, state.modelled_drop_V = measured_V, modelled_V
        if is_plausible and abs(jump_V) > _MIN_JUMP_V:
            regressor_V = jump_V - math.copysign(_MIN_JUMP_V, jump_V)
            change = _STEP_SIZE * (seen_V - state.resistance * jump_V) * regressor_V / (jump_V**2 + (10 * error_V) ** 2)
            state.resistance = clamp(state.resistance + clamp(change, -_MAX_CHANGE, _MAX_CHANGE), *RESISTANCE_RANGE)
