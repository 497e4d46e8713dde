"""Built-in charges for the SOH monitor: its reference curve, distorted and spoiled in every way it must notice."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.hil.signals import Inputs
from bmsgen.model.soh import SohModel

_MAX_STEPS = 600_000
_MAX_PACK_STEPS = 5000
_DROP_V = 0.05  # At the calibration's current.


class _Charges:
    def __init__(self, model: SohModel, period_s: float, window: int = 0) -> None:
        self._model, self._period_s, self._own = model, period_s, model.windows[window]
        self._random = np.random.RandomState(0)
        self.step_Ah = model.conditions.current_A * period_s / 3600
        self.run_up_Ah = 1.5 * model.leads_Ah[window] + 6 * self.step_Ah
        # The run-up stays above the trigger before this one.
        gap_V = self._own.window.trigger_V - model.windows[window - 1].window.trigger_V if window else np.inf
        self._run_up_V = min(0.03, gap_V / 2)

    def make(
        self,
        rise_V: Floats | None = None,
        *,
        start_Ah: float | None = None,
        end: float = 1.05,
        current: float = 1.0,
        warmer_C: float = 0.0,
    ) -> Floats:
        """Rows of current, voltage and temperature: rest, `start_Ah` to `end` windows past the trigger, and rest."""
        window, conditions = self._own.window, self._model.conditions
        start_Ah = -self.run_up_Ah if start_Ah is None else start_Ah
        steps = int((end * window.width_Ah - start_Ah) / (current * self.step_Ah)) + 2
        current_A = conditions.current_A * current * self._random.uniform(0.99, 1.01, steps)
        charge_Ah = start_Ah + np.cumsum(current_A) * self._period_s / 3600
        rise_V = np.array(self._own.reference_V) if rise_V is None else rise_V
        curve_V = np.interp(charge_Ah, [-self.run_up_Ah, 0, *window.grid_Ah], [-self._run_up_V, 0, *rise_V])
        voltage_V = window.trigger_V + curve_V + self._random.normal(0, 1e-4, steps)
        voltage_V += _DROP_V * (current - 1) if conditions.current_range else 0
        temperature_C = np.full(steps, np.mean(conditions.temperature_C) + warmer_C)
        rows = np.column_stack([current_A, voltage_V, temperature_C])
        return np.vstack([rows[0] * [0, 1, 1] - [0, _DROP_V * current, 0], rows, rows[-1] * [0, 1, 1]])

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
    if model.later_windows or model.short_calibrations or conditions.current_range:
        yield "each window, cut short and at other currents", charges.stream(*_partial_charges(model, period_s))

    between = (conditions.mean_tolerance + conditions.sample_tolerance) / 2
    surge = charges.make(end=0.5)
    surge[-3:-1, 0] *= 1.6
    spoiled = [
        charges.make(end=0.3),
        charges.make(start_Ah=0.1 * model.window.width_Ah, end=0.2),
        charges.make(start_Ah=-conditions.lead_Ah / 3, end=0.1),
        charges.make(current=0.3, end=0.1),
        _soft_start(charges, 1 + between),
        surge,
        charges.make(warmer_C=np.ptp(conditions.temperature_C) / 2 + 1, end=0.1),
        charges.make(warmer_C=-np.ptp(conditions.temperature_C) / 2 - 1, end=0.1),
    ]
    yield "charges that must be refused", charges.stream(*spoiled)


def _partial_charges(model: SohModel, period_s: float) -> Iterator[Floats]:
    """One for each calibration, at currents across the range. Some start part-way through a period."""
    low, high = model.conditions.current_range or (1, 1)
    currents = cycle([high, 1, low, (1 + high) / 2, high])
    for k, each in enumerate(model.windows):
        charges = _Charges(model, period_s, k)
        ends = list(each.calibrations)
        for points in ends if each.window.width_Ah < _MAX_STEPS / 20 * charges.step_Ah else ends[:1]:
            rows = charges.make(
                1.03 * np.array(each.reference_V), end=(points + 0.5) / model.window.points, current=next(currents)
            )
            rows[1, 0] *= (1, 0.1, 0.6)[(k + points) % 3]
            yield rows


def _soft_start(charges: _Charges, current: float) -> Floats:
    """With no step of the voltage, so that the drop stays unknown."""
    rows = charges.make(current=current)
    rows[0, 1] = rows[1, 1] + 0.01
    return rows


def pack_charge_profile(model: SohModel, load: Inputs, period_s: float) -> Inputs:
    """The first steps of `load`, and then one charge that gives a result, unless the period makes that too long."""
    charges, head = _Charges(model, period_s), load[:100]
    rows = np.column_stack([head.current_A, head.voltage_V, head.temperature_C])
    return charges.stream(
        rows, *([charges.make()] if model.window.width_Ah < _MAX_PACK_STEPS * charges.step_Ah else [])
    )
