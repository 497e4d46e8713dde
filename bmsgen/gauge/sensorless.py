"""The SOC without a current sensor, as in docs/methods/no-current-sensor.md: the current that explains the voltage."""

import math

from bmsgen.gauge.block import MIN_SECANT, Block, BlockUpdate, first_ambiguity
from bmsgen.gauge.circuit import Levels, Pole, clamp, scalar
from bmsgen.gauge.filter import Filter
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import State, Stepper
from bmsgen.gauge.plausibility import History, within
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge

_MIN_V = 1e-6
_REFINEMENT_FLOOR_V = 1e-3  # Keeps the rounding of two small voltages out of their ratio.
_PROBE_S = 256.0
_LASTING_ERROR = 0.5  # The share of a block's voltage error that moves the count.
_GUESS_SIGMA = 1 / 16
_SETTLED = 1 / 64


class Sensorless:
    """What takes the place of the current's reading, of the plausibility checks and of the filter's update."""

    def __init__(self, gauge: Gauge, model: Stepper, kalman: Filter, update: BlockUpdate) -> None:
        self._model, self._filter, self._update, self._ocv = model, kalman, update, scalar(gauge.cell.ocv_V)
        self._options, self._plausible_V = gauge.options, gauge.tuning.plausible_V
        self._probe_A = min(gauge.cell.capacity_Ah, gauge.options.max_current_A)

    def infer_current_A(self, state: State, voltage_V: float, levels: Levels, poles: list[Pole]) -> float:
        """The current that ends this period at that voltage, or 0 for one that no cell gives. It is not clamped.

        The chord from 0 to 1C is exact for a linear circuit, and a second chord follows the kinetics.
        """

        def voltage_under(current_A: float) -> float:
            return self._model.advance_with(state.copy(), current_A, self._options.period_s, levels, poles).voltage_V

        if not within(voltage_V, self._plausible_V):
            return 0.0
        idle_V = voltage_under(0.0)
        sign, size_A = math.copysign(1, voltage_V - idle_V), self._probe_A
        for floor_V in (0.0, _REFINEMENT_FLOOR_V):
            tried_A = min(size_A, self._options.max_current_A)
            reached_V = sign * (voltage_under(sign * tried_A) - idle_V)
            size_A = tried_A * (abs(voltage_V - idle_V) + floor_V) / max(reached_V + floor_V, _MIN_V)
        return sign * size_A

    def check_sample(self, history: History, voltage_V: float) -> Status:
        """The model follows every voltage that a cell can give, so none of those can contradict it."""
        history.voltage_uV = round(1e6 * voltage_V)
        return Status(0) if within(voltage_V, self._plausible_V) else Status.VOLTAGE_IMPLAUSIBLE

    def update_sigma(self, block: Block, elapsed_s: float, at_C: float) -> None:
        """Toward the voltage's error over the OCV's slope, as fast as the count removes an error of the SOC."""
        soc, sigma = clamp(block.model.soc, 0, 1), block.filter.sigma
        block.sums.take_means()
        error_V = _LASTING_ERROR * self._update.level_error_V(block)
        drop_V, soc_per_s = self._probe(block.model, soc, at_C)
        counted, slope_V = soc_per_s * elapsed_s, self._flatter_slope_V(soc, sigma)
        sigma = min((sigma * drop_V + counted * error_V) / (drop_V + counted * slope_V), SIGMA_UNKNOWN)
        self._filter.restart(block.filter, sigma**2)
        block.trust.ambiguity = first_ambiguity(min(block.trust.ambiguity, sigma))

    def raise_guess(self, block: Block, display: float, at_C: float) -> bool:
        """In the first minutes after a guess, go up to what the highest voltages say: the first may have had a load.

        Returns whether that leaves the display far behind.
        """
        soc, trust = clamp(block.model.soc, 0, 1), block.trust
        excess_V = block.aged_drop_V + block.sums.polarisation_V / 2
        if trust.ambiguity <= _GUESS_SIGMA or trust.unsettled <= _SETTLED or excess_V <= 0:
            return False
        higher = self._model.soc_at(self._model.ocv_V(soc, at_C) + excess_V, at_C)
        block.model.soc = soc + trust.unsettled * (higher - soc)
        return block.model.soc - display > _GUESS_SIGMA

    def _probe(self, aged: State, soc: float, at_C: float) -> tuple[float, float]:
        """Hold C/2 from rest. Returns how far the voltage is then under the OCV, and the SOC counted in a second."""
        state = self._model.at_rest(soc)
        state.capacity = aged.capacity
        predicted = self._model.advance(state, -self._probe_A / 2, _PROBE_S, at_C)
        drop_V = self._ocv(state.soc) - self._ocv(state.surface_soc) - aged.resistance * predicted.drop_V
        drop_V += self._model.series_resistance_ohm * self._probe_A / 2
        return max(drop_V, _MIN_V), -predicted.soc_change / _PROBE_S

    def _flatter_slope_V(self, soc: float, sigma: float) -> float:
        """The OCV's secant across three sigmas, on its flatter side: a knee says nothing of the plateau beside it."""
        middle, reach = clamp(soc, MIN_SECANT, 1 - MIN_SECANT), 3 * sigma + MIN_SECANT
        ends = max(middle - reach, 0), min(middle + reach, 1)
        return min((self._ocv(end) - self._ocv(middle)) / (end - middle) for end in ends)
