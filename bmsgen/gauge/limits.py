"""What a cell can still take and give, from the model run ahead at a constant temperature.

These are the exact answers of docs/methods/power-limits.md. The C's limits may be up to 2 % short of them.
"""

import math
from dataclasses import dataclass, replace

from bmsgen.gauge.model import Model, State

_SEARCH_TOLERANCE = 1e-4
_ENERGY_STEP = 2**-9  # Of SOC.
_MIN_ENERGY_STEP = 2**-21  # The step that crosses the bound is halved down to this.
_SLOW_C_RATE = 1e-9


@dataclass(frozen=True)
class Bounds:
    current_A: float
    """The most that is allowed. A positive one asks about charging."""
    voltage_V: float
    """The highest allowed when charging, the lowest when discharging."""
    temperature_C: float

    @property
    def sign(self) -> int:
        return 1 if self.current_A > 0 else -1


def overshoot_V(model: Model, state: State, bounds: Bounds, horizon_s: float, load: float, is_power: bool) -> float:
    """How far past its bound the voltage goes at the end of any period, under a constant current in A or power in W.

    It is negative if the voltage keeps clear, and infinite if the current passes its own bound.
    """
    state, at_C, worst_V = state.copy(), bounds.temperature_C, -math.inf
    max_A = abs(model.clamped(bounds.current_A))
    current_A = load / model.ocv_V(state.soc, at_C) if is_power else load
    for step_s in _steps_s(horizon_s, model.period_s):
        if is_power and load:
            current_A = _current_at_power(model, state, load, current_A, step_s, at_C)
        if not 0 <= bounds.sign * current_A <= max_A * (1 + _SEARCH_TOLERANCE):
            return math.inf
        voltage_V = model.stepper.advance(state, current_A, step_s, at_C).voltage_V
        worst_V = max(worst_V, bounds.sign * (voltage_V - bounds.voltage_V))
    return worst_V


def current_limit_A(model: Model, state: State, bounds: Bounds, horizon_s: float) -> float:
    """The largest constant current that keeps within the bounds for the whole horizon."""
    return _largest_load(model, state, bounds, horizon_s, model.clamped(bounds.current_A), is_power=False)


def power_limit_W(model: Model, state: State, bounds: Bounds, horizon_s: float) -> float:
    """The largest constant power that does."""
    ceiling_W = model.clamped(bounds.current_A) * model.stepper.max_voltage_V
    return _largest_load(model, state, bounds, horizon_s, ceiling_W, is_power=True)


def lowest_voltage_V(model: Model, state: State, current_A: float, temperature_C: float, horizon_s: float) -> float:
    """At the end of any period, under a constant current."""
    state, advance = state.copy(), model.stepper.advance
    steps_s = _steps_s(horizon_s, model.period_s)
    return min(advance(state, current_A, step_s, temperature_C).voltage_V for step_s in steps_s)


def energy_Wh(model: Model, state: State, bounds: Bounds) -> float:
    """The integral of |v i| under a steady current, until the voltage reaches its bound or the SOC 0 or 1."""
    cell = model.cell
    bounds = replace(bounds, current_A=model.clamped(bounds.current_A) or -_SLOW_C_RATE * cell.capacity_Ah)
    charge_per_soc_Ah = cell.capacity_Ah * state.capacity / (cell.coulombic_efficiency if bounds.sign > 0 else 1)
    total_Wh, last_V, step = 0.0, None, _ENERGY_STEP
    while step > _MIN_ENERGY_STEP and (left := 1 - state.soc if bounds.sign > 0 else state.soc) > 1e-9:
        charge_Ah, ahead = min(step, left) * charge_per_soc_Ah, state.copy()
        step_s = 3600 * charge_Ah / abs(bounds.current_A)
        voltage_V = model.stepper.advance(ahead, bounds.current_A, step_s, bounds.temperature_C).voltage_V
        if bounds.sign * (voltage_V - bounds.voltage_V) > 0:
            step /= 2
            continue
        total_Wh += charge_Ah * (voltage_V + (voltage_V if last_V is None else last_V)) / 2
        state, last_V = ahead, voltage_V
    return total_Wh


def _steps_s(horizon_s: float, period_s: float) -> list[float]:
    """Whole periods, and what is left. A horizon of 0 asks about the first instant."""
    periods = max(math.ceil(horizon_s / period_s - 1e-9), 1) - 1
    return [*[period_s] * periods, horizon_s - periods * period_s]


def _largest_load(model: Model, state: State, bounds: Bounds, horizon_s: float, most: float, is_power: bool) -> float:
    def is_sustainable(load: float) -> bool:
        return overshoot_V(model, state, bounds, horizon_s, load, is_power) <= 0

    if is_sustainable(most):
        return most
    sustained, refused = 0.0, most
    while abs(refused - sustained) > _SEARCH_TOLERANCE * abs(sustained) + 1e-9 * abs(most):
        middle = (sustained + refused) / 2
        sustained, refused = (middle, refused) if is_sustainable(middle) else (sustained, middle)
    return sustained


def _current_at_power(model: Model, state: State, power_W: float, guess_A: float, step_s: float, at_C: float) -> float:
    """The current at which a step ends at this power, by secants; infinite past the most that the cell can give."""
    last_A, last_W, current_A = 0.0, 0.0, guess_A
    for _ in range(30):
        reached_W = current_A * model.stepper.advance(state.copy(), current_A, step_s, at_C).voltage_V
        if abs(reached_W / power_W - 1) < 1e-7:
            return current_A
        if (slope_V := (reached_W - last_W) / (current_A - last_A)) <= 0:
            break
        last_A, last_W, current_A = current_A, reached_W, current_A + (power_W - reached_W) / slope_V
    return math.inf
