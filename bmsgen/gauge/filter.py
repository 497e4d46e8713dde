"""The Kalman filter of docs/methods/estimator.md: five states, with one update for each block of samples."""

import math
from dataclasses import dataclass

import numpy as np

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.model import CAPACITY_RANGE, RESISTANCE_RANGE, State
from bmsgen.gauge.tuning import MAX_OFFSET_SIGMAS, Gauge

SOC, CAPACITY, OFFSET, RESISTANCE, MODEL_ERROR = range(5)
"""The capacity's state is the relative change of its inverse. The offset and the model's error are each in units of
their own standard deviation, so that no variance is over 1."""
MAX_SIGMA = 0.5
_USUAL_ERROR, _MAX_MODEL_ERROR = 1.5, 8.0
_MIN_MEASURED_SIGMA = 2**-10
_UNSEEN_LOSS_RATE = 2**-12  # For each capacity of charge moved: 5 % in a hundred full cycles.
_MAX_UNSEEN_LOSS = 0.25  # Of the charge that is left.
_MIN_CHANGE_K = 2  # More than a thermistor's noise.


@dataclass(slots=True)
class FilterState:
    """The SOC, the capacity and the resistance themselves are in the model's state."""

    P: list[list[float]]
    offset_A: float = 0.0
    model_error: float = 0.0
    bias: float = 0.0
    """The error of the SOC that a voltage error which never averages out has caused."""
    beyond_K: int = 0
    """How far outside the fitted temperatures the resistance's variance last allowed for."""
    unseen_loss: float = 0.0
    """The sigma of any capacity that was lost below the SOCs in use, where it does not show in the voltage."""

    @property
    def sigma(self) -> float:
        """Of the SOC, without the bias."""
        return self.sigma_of(SOC)

    def sigma_of(self, index: int) -> float:
        return math.sqrt(clamp(self.P[index][index], 0, 1))


class Filter:
    def __init__(self, gauge: Gauge) -> None:
        self._tuning, self._constants = gauge.tuning, gauge.tuning.constants
        self._offset_soc_per_s = gauge.tuning.offset_A / (3600 * gauge.cell.capacity_Ah)
        self.max_offset_A = MAX_OFFSET_SIGMAS * gauge.tuning.offset_A
        self.unknown_capacity_variance = self._constants.wear**2 + gauge.tuning.gain_error**2

    def start(self, sigma: float) -> FilterState:
        wear = self._constants.wear
        P = np.diag([min(sigma, MAX_SIGMA) ** 2, self.unknown_capacity_variance, 1, wear**2, 1])
        P[CAPACITY, RESISTANCE] = P[RESISTANCE, CAPACITY] = self._constants.wear_correlation * wear**2
        return FilterState(P.tolist())

    def restart(self, state: FilterState, variance: float) -> None:
        """The SOC is found anew. What is known of the cell and the sensor stays."""
        _reset(state, SOC, variance)
        _reset(state, MODEL_ERROR, 1)
        state.model_error = state.bias = 0.0

    def know_capacity(self, state: FilterState) -> None:
        """It was given: a measurement that replaces all earlier evidence."""
        _reset(state, CAPACITY, self._constants.known_capacity_error**2 + self._tuning.gain_error**2)
        state.unseen_loss = 0.0

    def know_resistance(self, state: FilterState) -> None:
        _reset(state, RESISTANCE, self._constants.known_resistance_error**2)

    def isolate(self, state: FilterState, index: int, sigma: float | None = None) -> None:
        """Drop a state's correlations, and give it this sigma if there is one."""
        _reset(state, index, state.P[index][index] if sigma is None else clamp(sigma, 0, 1) ** 2)

    def add_variance(self, state: FilterState, variance: float) -> None:
        """To the SOC's. Once nothing is known of the SOC, neither is its correlation with anything."""
        state.P[SOC][SOC] += variance
        if state.P[SOC][SOC] > MAX_SIGMA**2:
            _reset(state, SOC, MAX_SIGMA**2)

    def allow_for_temperature(self, state: FilterState, beyond_K: int) -> None:
        """Outside the fitted range the model no longer follows the temperature, so the resistance state has to."""
        if abs(beyond_K - state.beyond_K) >= _MIN_CHANGE_K:
            _grow(state, RESISTANCE, self._constants.error_per_K**2 * abs(beyond_K**2 - state.beyond_K**2), 1)
            state.beyond_K = beyond_K

    def allow_for_unseen_loss(self, state: FilterState, soc_change: float, soc: float) -> None:
        """It grows with use. As the SOC comes down it passes to the capacity's variance, for the voltage to remove."""
        before = clamp(state.unseen_loss, 0, _MAX_UNSEEN_LOSS) + _UNSEEN_LOSS_RATE * abs(soc_change)
        state.unseen_loss = min(before, _MAX_UNSEEN_LOSS * clamp(soc, 0, 1))
        _grow(state, CAPACITY, before**2 - state.unseen_loss**2, self.unknown_capacity_variance)

    def predict(self, state: FilterState, elapsed_s: float, soc_change: float, *, is_sensed: bool) -> None:
        """The time update. The model has already counted `soc_change`, with the sensor or from an assumed current."""
        constants, moved = self._constants, min(abs(soc_change), 1)
        kept = math.exp(-elapsed_s / constants.error_lifetime_s - moved / constants.error_lifetime_soc)
        F = np.diag([1, 1, 1, 1, kept])
        F[SOC, CAPACITY] = math.copysign(moved, soc_change)
        F[SOC, OFFSET] = -min(self._offset_soc_per_s * elapsed_s, 1) if is_sensed else 0
        state.P = (F @ state.P @ F.T).tolist()
        state.model_error *= kept
        # A voltage that the model's error hardly explains is a sign of charge that the sensor has missed.
        stray = constants.stray_soc**2 + constants.unexplained_soc**2 * max(state.model_error**2 - _USUAL_ERROR**2, 0)
        self.add_variance(state, stray * elapsed_s / 3600 + self._tuning.gain_error**2 * moved)
        _grow(state, CAPACITY, constants.capacity_walk**2 * moved, self.unknown_capacity_variance)
        _grow(state, OFFSET, elapsed_s / constants.offset_lifetime_s, 1)
        _grow(state, RESISTANCE, constants.wear**2 * elapsed_s / constants.resistance_lifetime_s, constants.wear**2)
        _grow(state, MODEL_ERROR, 1 - kept**2, 1)

    def correct(
        self, state: FilterState, model: State, innovation_V: float, slope_V: float, drop_V: float, error_V: float
    ) -> None:
        """The measurement update. `drop_V` is that of a new cell, and `error_V` the size of the model's error."""
        residual_V = innovation_V - error_V * state.model_error
        H = np.array([slope_V, 0, 0, drop_V, error_V])
        PH = state.P @ H
        # The last term limits any one update to two standard deviations.
        S = max(H @ PH, 0) + (self._constants.white_fraction * error_V) ** 2 + residual_V**2 / 4
        state.P = (state.P - np.outer(PH, PH) / S).tolist()
        bias_V = self._constants.bias_fraction * error_V - slope_V * state.bias
        state.bias = clamp(state.bias + float(PH[SOC] / S) * bias_V, -MAX_SIGMA, MAX_SIGMA)
        self._move(state, model, (PH / S * residual_V).tolist())

    def measure(self, state: FilterState, model: State, index: int, residual: float, sigma: float) -> None:
        """Take in evidence that one state is `residual` more than its estimate. The others follow by correlation."""
        PH = np.array(state.P[index])
        S = max(PH[index], 0) + clamp(sigma, _MIN_MEASURED_SIGMA, 1) ** 2
        state.P = (state.P - np.outer(PH, PH) / S).tolist()
        self._move(state, model, np.clip(PH / S * clamp(residual, -1, 1), -2, 2).tolist())
        model.soc = clamp(model.soc, 0, 1)

    def _move(self, state: FilterState, model: State, change: list[float]) -> None:
        state.model_error = clamp(state.model_error + change[MODEL_ERROR], -_MAX_MODEL_ERROR, _MAX_MODEL_ERROR)
        model.resistance = clamp(model.resistance + change[RESISTANCE], *RESISTANCE_RANGE)
        model.soc += change[SOC]
        # Past an end the SOC cannot follow the voltage, and the two states that drive it would wind up.
        if 0 <= model.soc <= 1:
            model.capacity = clamp(model.capacity / (1 + clamp(change[CAPACITY], -0.5, 0.5)), *CAPACITY_RANGE)
            offset_A = state.offset_A + change[OFFSET] * self._tuning.offset_A
            state.offset_A = clamp(offset_A, -self.max_offset_A, self.max_offset_A)


def _reset(state: FilterState, index: int, variance: float) -> None:
    """Give a state this variance, and no correlation with any other."""
    for other, row in enumerate(state.P):
        row[index] = state.P[index][other] = 0.0
    state.P[index][index] = float(variance)


def _grow(state: FilterState, index: int, variance: float, limit: float) -> None:
    """Add process noise, but not past `limit`."""
    now = state.P[index][index]
    state.P[index][index] = float(max(now, min(now + variance, limit)))
