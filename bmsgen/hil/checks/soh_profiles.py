"""Built-in charges for the SOH monitor: its reference curve, distorted and spoiled in every way it must notice."""

from collections.abc import Iterator

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.hil.signals import Inputs
from bmsgen.model.soh import SohModel

_MAX_STEPS = 1_500_000
_MAX_PACK_STEPS = 5000


class _Charges:
    def __init__(self, model: SohModel, period_s: float) -> None:
        self._model, self._period_s = model, period_s
        self._random = np.random.RandomState(0)
        self.step_Ah = model.conditions.current_A * period_s / 3600
        self.run_up_Ah = 1.5 * model.conditions.lead_Ah + 3 * self.step_Ah

    def make(
        self,
        rise_V: Floats | None = None,
        *,
        start_Ah: float | None = None,
        end: float = 1.05,
        current: float = 1.0,
        warmer_C: float = 0.0,
    ) -> Floats:
        """Rows of current, voltage and temperature, from `start_Ah` to `end` windows past the trigger, then rest."""
        window, conditions = self._model.window, self._model.conditions
        start_Ah = -self.run_up_Ah if start_Ah is None else start_Ah
        steps = int((end * window.width_Ah - start_Ah) / (current * self.step_Ah)) + 2
        current_A = conditions.current_A * current * self._random.uniform(0.99, 1.01, steps)
        charge_Ah = start_Ah + np.cumsum(current_A) * self._period_s / 3600
        rise_V = np.array(self._model.reference_V) if rise_V is None else rise_V
        curve_V = np.interp(charge_Ah, [-self.run_up_Ah, 0, *window.grid_Ah], [-0.03, 0, *rise_V])
        voltage_V = window.trigger_V + curve_V + self._random.normal(0, 1e-4, steps)
        temperature_C = np.full(steps, np.mean(conditions.temperature_C) + warmer_C)
        rows = np.column_stack([current_A, voltage_V, temperature_C])
        return np.vstack([rows, rows[-1] * [0, 1, 1]])

    def stream(self, *charges: Floats) -> Inputs:
        rows = np.vstack([charges[0][0] * [0, 1, 1], *charges])
        return Inputs.rounded(self._period_s * np.arange(len(rows), dtype=np.float64), *rows.T)


def soh_profiles(model: SohModel, period_s: float, pace: float = 1.0) -> Iterator[tuple[str, Inputs]]:
    charges, reference_V = _Charges(model, period_s), np.array(model.reference_V)
    room = max(int(pace * _MAX_STEPS * charges.step_Ah / model.window.width_Ah), 2)

    gains = np.array([1, 1.05, 1.1, 1.15, 1.2, 1.3, 0.95, 4])[:room]
    yield "charges as the cell ages", charges.stream(*(charges.make(gain * reference_V) for gain in gains))

    # Each row of the slope table decides the peak once.
    points = np.arange(model.window.points)
    places = np.unique(np.linspace(0, points[-1], min(len(points), room)).round())
    flat_V = (np.cumsum(1 - 0.7 * np.exp(-(((points - place) / 5) ** 2))) for place in places)
    yield "a peak at every point", charges.stream(*(charges.make(v * reference_V[-1] / v[-1]) for v in flat_V))

    conditions = model.conditions
    between = (conditions.mean_tolerance + conditions.sample_tolerance) / 2
    surge = charges.make(end=0.5)
    surge[-3:-1, 0] *= 1.6
    spoiled = [
        charges.make(end=0.3),
        charges.make(start_Ah=0.1 * model.window.width_Ah, end=0.2),
        charges.make(start_Ah=-conditions.lead_Ah / 3, end=0.1),
        charges.make(current=0.4, end=0.1),
        charges.make(current=1 + between),
        surge,
        charges.make(warmer_C=np.ptp(conditions.temperature_C) / 2 + 1, end=0.1),
        charges.make(warmer_C=-np.ptp(conditions.temperature_C) / 2 - 1, end=0.1),
    ]
    yield "charges that must be refused", charges.stream(*spoiled)


def pack_charge_profile(model: SohModel, load: Inputs, period_s: float) -> Inputs:
    """The first steps of `load`, and then one charge that gives a result, unless the period makes that too long."""
    charges, head = _Charges(model, period_s), load[:100]
    rows = np.column_stack([head.current_A, head.voltage_V, head.temperature_C])
    return charges.stream(
        rows, *([charges.make()] if model.window.width_Ah < _MAX_PACK_STEPS * charges.step_Ah else [])
    )
