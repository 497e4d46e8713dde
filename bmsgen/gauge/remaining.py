"""Times, charge and energy to go, and the cycle count: see docs/methods/usable-soc.md.

A block's end only averages the load. All else is worked out when it is asked for.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.model import State, Stepper
from bmsgen.gauge.plausibility import History
from bmsgen.gauge.tuning import Gauge
from bmsgen.gauge.usable import UsableState
from bmsgen.gauge.usable_tuning import tune_usable

MAX_TIME_S = 2**31 - 1
MAX_CYCLES = 2**16

_AWAKE_MS = 10_000
_STEADY_MS = 60_000  # The least time after which a load has settled.
_WINDOW_MS = 1_800_000  # About one drive cycle.
_MAX_ELAPSED_MS = 2**30
_ENERGY_STEPS = 8
_BISECTIONS = 14
_TAPER_RATIOS = (0.5, 2.0)
_MIN_FULL_SOC = 2**-6
_MAX_TAPER_S = 2**16 - 1
_LAST_TAPER = ("last_taper_s", "last_charger", "last_taper_ddegC")


@dataclass(slots=True)
class Usage:
    """Currents are net of the sensor's offset."""

    recent_A: float = 0.0
    """The mean over the last block or sleep."""
    mean_A: float = 0.0
    charger_A: float = 0.0
    """The charger's constant current, which is kept while it holds its voltage."""
    window_ms: int = 0
    """The time that `mean_A` is over."""
    steady_ms: int = 0
    taper_ms: int = 0
    """Since the current fell under 7/8 of `charger_A`."""
    last_taper_s: int = 0
    """The length of the last whole taper, which came from `last_charger_A` and ended at `last_taper_ddegC`."""
    last_charger_A: float = 0.0
    last_taper_ddegC: int = 0
    cycles: float = 0.0


class Estimate(Protocol):
    """The parts of the estimator's state that are read here."""

    model: State
    usable: UsableState
    usage: Usage
    history: History
    temperature_ddegC: int


def usage_from(values: Mapping[str, Any]) -> Usage:
    """From `read_state` of the C's estimator."""
    currents_A = (values[f"{name}_current"] for name in ("recent", "mean", "charger"))
    same = (values[name] for name in ("window_ms", "steady_ms", "taper_ms", *_LAST_TAPER))
    usage = Usage(*currents_A, *same)
    usage.cycles = values["cycles"] + values["cycles_fraction"]
    return usage


class Remaining:
    """For a gauge that has a cut-off voltage. A time that does not apply is NaN."""

    def __init__(self, gauge: Gauge, model: Stepper) -> None:
        self._cell, self._options, self._tuning, self._model = gauge.cell, gauge.options, gauge.tuning, model
        self._end_A = gauge.options.termination_current_A or 0.0
        self._taper_uV = round(1e6 * tune_usable(gauge.cell, gauge.options, gauge.tuning).taper_V)

    def note(self, state: Estimate, elapsed_s: float, soc_change: float) -> None:
        """Take in a block or a sleep. A changing load is averaged for long; one that has settled is taken as it is."""
        usage, soc_change, limit_A = state.usage, clamp(soc_change, -1, 1), self._options.max_current_A
        elapsed_ms = int(clamp(math.floor(1e3 * elapsed_s + 0.5), 1, _MAX_ELAPSED_MS))
        current_A = clamp(soc_change * self._As_per_soc(state.model, soc_change) / elapsed_s, -limit_A, limit_A)
        is_same = self._agree(current_A, usage.recent_A)
        usage.steady_ms = min(usage.steady_ms + elapsed_ms, _WINDOW_MS) if is_same else 0
        # A load that has kept changing may only be pausing, so it has to stay for longer. A charger need not.
        if usage.steady_ms >= max(_STEADY_MS, 0 if current_A > self._tuning.offset_A else usage.window_ms // 4):
            usage.window_ms = min(usage.window_ms, _STEADY_MS) if self._agree(current_A, usage.mean_A) else 0
        # A device that leaves standby for good, and not for one burst, has a new load.
        if abs(usage.mean_A) <= self._tuning.offset_A < abs(current_A) and elapsed_ms >= _AWAKE_MS:
            usage.window_ms = 0
        usage.mean_A += (current_A - usage.mean_A) * elapsed_ms / (usage.window_ms + elapsed_ms)
        usage.window_ms = min(usage.window_ms + elapsed_ms, _WINDOW_MS)
        usage.recent_A = current_A
        usage.cycles = min(usage.cycles + max(-soc_change, 0), MAX_CYCLES)
        if self._end_A:
            self._follow_charger(state, elapsed_ms)

    def full_Ah(self, state: Estimate) -> float:
        return max(state.usable.full_soc - state.usable.empty_soc, 0) * self._cell.capacity_Ah * state.model.capacity

    def remaining_Ah(self, state: Estimate) -> float:
        return state.usable.usable * self.full_Ah(state)

    def energy_Wh(self, state: Estimate, charge_Ah: float) -> float:
        """What that charge yields at the mean load, or at a light one: the midpoint rule on the model's voltage."""
        load_A = min(max(-state.usage.mean_A, self._tuning.quiet_A), self._options.max_current_A)
        ahead, step_s, sum_V = state.model.copy(), 3600 * charge_Ah / load_A / _ENERGY_STEPS, 0.0
        for share in (0.5, *[1.0] * (_ENERGY_STEPS - 1)):
            voltage_V = self._model.advance(ahead, -load_A, share * step_s, state.temperature_ddegC / 10).voltage_V
            sum_V += max(voltage_V, min(state.usable.empty_V, self._model.max_voltage_V))
        return charge_Ah * sum_V / _ENERGY_STEPS

    def time_to_empty_s(self, state: Estimate) -> float:
        load_A = -state.usage.mean_A
        return min(3600 * self.remaining_Ah(state) / load_A, MAX_TIME_S) if load_A > self._tuning.offset_A else math.nan

    def time_to_full_s(self, state: Estimate) -> float:
        """At a constant current up to the taper, and then one that decays exponentially to the termination current."""
        usage = state.usage
        if self._end_A and state.usable.is_full:
            return 0.0
        if not self._end_A or min(usage.recent_A, usage.mean_A) <= self._tuning.offset_A:
            return math.nan
        current_A, charger_A = usage.recent_A, max(usage.charger_A, usage.recent_A)
        taper = min(self._taper_ratio(state) * self._taper_span(state, charger_A, state.temperature_ddegC), 1)
        # A current that has fallen by a quarter is tapering, whatever the SOC says.
        untapered = clamp(8 * current_A / charger_A - 6, 0, 1)
        before_taper = untapered * max(state.usable.full_soc - taper - state.model.soc, 0)
        steady_s = before_taper * self._As_per_soc(state.model, 1) / current_A
        return min(steady_s + self._tail_s(state.model, taper, charger_A, current_A), MAX_TIME_S)

    def _follow_charger(self, state: Estimate, elapsed_ms: int) -> None:
        """Near the charger's voltage, a lower current is its doing. A whole taper is kept, to correct the model's."""
        usage, is_held = state.usage, state.history.voltage_uV >= self._taper_uV
        if state.usable.is_full and usage.taper_ms and usage.charger_A > 2 * self._end_A:
            usage.last_taper_s = min(round(usage.taper_ms / 1e3), _MAX_TAPER_S)
            usage.last_charger_A, usage.last_taper_ddegC = usage.charger_A, state.temperature_ddegC
        usage.charger_A = max(usage.charger_A, usage.recent_A) if is_held else usage.recent_A
        is_tapering = self._end_A / 2 < usage.recent_A < 7 / 8 * usage.charger_A and not state.usable.is_full
        usage.taper_ms = min(usage.taper_ms + elapsed_ms, _MAX_ELAPSED_MS) if is_tapering else 0

    def _taper_ratio(self, state: Estimate) -> float:
        """The length of the last whole taper over the model's."""
        usage, charger_A = state.usage, state.usage.last_charger_A
        if not usage.last_taper_s or charger_A <= 2 * self._end_A:
            return 1.0
        taper = self._taper_span(state, charger_A, usage.last_taper_ddegC)
        return clamp(
            usage.last_taper_s / self._tail_s(state.model, taper, charger_A, 7 / 8 * charger_A), *_TAPER_RATIOS
        )

    def _tail_s(self, model: State, taper: float, charger_A: float, current_A: float) -> float:
        """From this current to the end of an exponential decay that puts in the SOC `taper` in all."""
        if current_A <= self._end_A:
            return 0.0
        return taper * self._As_per_soc(model, 1) / (charger_A - self._end_A) * math.log(current_A / self._end_A)

    def _agree(self, current_A: float, other_A: float) -> bool:
        return abs(current_A - other_A) <= abs(current_A) / 8 + self._tuning.offset_A

    def _As_per_soc(self, model: State, sign: float) -> float:
        return 3600 * self._cell.capacity_Ah * model.capacity / (self._cell.coulombic_efficiency if sign > 0 else 1)

    def _taper_span(self, state: Estimate, charger_A: float, ddegC: int) -> float:
        """How far before full the charger's current gives the voltage that the termination current gives at full.

        That is the charger's voltage as the model has it, so that an error in the OCV near full cancels.
        """
        if charger_A <= self._end_A:
            return 0.0
        full_soc = step = max(state.usable.full_soc, _MIN_FULL_SOC)
        limit_V, soc = self._charging_V(state, self._end_A, full_soc, ddegC), 0.0
        for _ in range(_BISECTIONS):
            step /= 2
            soc += step if self._charging_V(state, charger_A, soc + step, ddegC) <= limit_V else 0
        return full_soc - soc

    def _charging_V(self, state: Estimate, current_A: float, soc: float, ddegC: int) -> float:
        """After a charge from empty to this SOC."""
        model = self._model.at_rest(0.0)
        model.capacity, model.resistance = state.model.capacity, state.model.resistance
        step_s = soc * self._As_per_soc(model, 1) / current_A
        return self._model.advance(model, current_A, step_s, ddegC / 10).voltage_V
