"""`Plant`: a cell model stepped as the real cell, behind imperfect sensors, for closed-loop tests."""

from typing import TypedDict

import numpy as np

from bmsgen.errors import InputError, require_celsius, require_number, require_positive, require_soc
from bmsgen.gauge.model import Stepper
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.simulation.open_loop import start_hysteresis


class Sample(TypedDict):
    """What the sensors read. Its keys are the arguments of an estimator's step."""

    current_A: float
    voltage_V: float
    temperature_C: float


class Plant:
    """The cell, at rest at `soc0`. `soc` and `voltage_V` are the truth, and `sample` is the last reading.

    Its own capacity and its resistance over the model's make it an aged cell. Its voltage is that beyond
    `series_resistance_ohm`. A sensor reads the truth times one plus its gain error, plus its offset, plus white noise
    of the standard deviation given, which `seed` makes repeatable.
    """

    def __init__(
        self,
        cell: CellModel,
        *,
        soc0: float,
        period_s: float = 1.0,
        temperature_C: float | None = None,
        capacity_Ah: float | None = None,
        resistance_ratio: float = 1.0,
        series_resistance_ohm: float = 0.0,
        current_offset_A: float = 0.0,
        current_gain_error: float = 0.0,
        current_noise_A: float = 0.0,
        voltage_offset_V: float = 0.0,
        voltage_gain_error: float = 0.0,
        voltage_noise_V: float = 0.0,
        seed: int = 0,
    ) -> None:
        if not isinstance(cell, CellModel):
            raise TypeError("expected a CellModel; bmsgen.load_model(path) reads one from a file")
        require_soc(require_number(soc0, "soc0"), "soc0")
        if require_number(series_resistance_ohm, "series_resistance_ohm") < 0:
            raise InputError(f"series_resistance_ohm is {series_resistance_ohm:g}; give one that is not negative.")
        self._model, self._period_s = Stepper(cell, series_resistance_ohm), _positive(period_s, "period_s")
        self._state = self._model.at_rest(float(soc0), start_hysteresis(cell, soc0))
        self._state.capacity = 1.0 if capacity_Ah is None else _positive(capacity_Ah, "capacity_Ah") / cell.capacity_Ah
        self._state.resistance = _positive(resistance_ratio, "resistance_ratio")
        self._current_sensor = _sensor("current", "A", current_gain_error, current_offset_A, current_noise_A)
        self._voltage_sensor = _sensor("voltage", "V", voltage_gain_error, voltage_offset_V, voltage_noise_V)
        self._random = np.random.RandomState(seed)  # The legacy generator's stream is the same under any numpy.
        self._temperature_C = usual_temperature_C(cell)
        self.step(0.0, temperature_C)

    @property
    def soc(self) -> float:
        """It goes on to a quarter past empty and full."""
        return self._state.soc

    def step(self, current_A: float, temperature_C: float | None = None, *, duration_s: float | None = None) -> Sample:
        """Hold a current for one period, or for `duration_s`. The temperature stays until another is given."""
        current_A = require_number(current_A, "current_A")
        step_s = self._period_s if duration_s is None else _positive(duration_s, "duration_s")
        if temperature_C is not None:
            require_celsius(require_number(temperature_C, "temperature_C"), "temperature_C")
            self._temperature_C = float(temperature_C)
        self.voltage_V = self._model.advance(self._state, current_A, step_s, self._temperature_C).voltage_V
        self.sample = Sample(
            current_A=self._read(current_A, *self._current_sensor),
            voltage_V=self._read(self.voltage_V, *self._voltage_sensor),
            temperature_C=self._temperature_C,
        )
        return self.sample

    def _read(self, truth: float, gain_error: float, offset: float, noise: float) -> float:
        return (1 + gain_error) * truth + offset + noise * self._random.standard_normal()


def _positive(value: float, name: str) -> float:
    require_positive(require_number(value, name), name)
    return float(value)


def _sensor(quantity: str, unit: str, gain_error: float, offset: float, noise: float) -> tuple[float, float, float]:
    if require_number(noise, f"{quantity}_noise_{unit}") < 0:
        raise InputError(f"{quantity}_noise_{unit} is {noise:g}; give a standard deviation, which is not negative.")
    return (
        require_number(gain_error, f"{quantity}_gain_error"),
        require_number(offset, f"{quantity}_offset_{unit}"),
        noise,
    )
