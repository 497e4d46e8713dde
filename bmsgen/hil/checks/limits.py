"""The C's limits, tried out on the float model from the C's own state, and its energies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bmsgen.gauge.limits import Bounds, energy_Wh, overshoot_V
from bmsgen.gauge.margin import apply_margin
from bmsgen.gauge.tuning import Gauge
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.model import compare_states
from bmsgen.hil.checks.profiles import Health
from bmsgen.hil.host import Trace
from bmsgen.hil.specification import Specification
from bmsgen.model.cell import temperature_range, usual_temperature_C

_MAX_CROSSING_MV = 1.0
_MAX_SHORTFALL_PCT = 2.0
_MAX_ENERGY_ERROR_PCT = 0.5  # Of a full cell's. The C integrates in 512 steps.
_HORIZONS_S = (2, 10, 30)
_MAX_PERIODS = 300
_HISTORY_STEPS = 30
_SOCS = (0.08, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97, 1.0)
_MARGINS = (0.5, 2, -1, 1, 9)  # In sigmas.
_MORE = (0.004, 0.014, 0.02, 0.03, 0.1)  # How far above the C's limit the true one is looked for.


def check_limits(judge: Judge, specification: Specification, pace: float) -> int:
    """Across SOC and temperature, new and aged, from rest and after loads in both directions. Returns how many."""
    host, gauge, model, count = judge.host, specification.gauge, specification.model, 0
    cell, period_s, random = gauge.cell, gauge.options.period_s, np.random.RandomState(0)
    load_A = min(gauge.options.max_current_A / 5, 0.05 * 3600 * cell.capacity_Ah / (_HISTORY_STEPS * period_s))
    for number in range(len(_SOCS)) if pace >= 1 else (1, 4, 6):
        at_ddegC = round(10 * random.uniform(*temperatures_C(gauge)))
        host.call("model_init", struct := host.new("model"), round(1e6 * _SOCS[number]))
        if number == 4:
            host.call("model_set_health", struct, *Health.aged(gauge, 0.8, 1.25).integers)
        for _ in range(_HISTORY_STEPS):
            host.call("model_step", struct, round(1e6 * (number % 3 - 1) * load_A), at_ddegC)
        state = specification.model_state(struct)
        if not (0.4 < state.capacity < 2.5 and 0.2 < state.resistance < 5):
            continue  # The start or the health is wrong, and is reported as such.
        for (current_A, voltage_V), slow_A in zip(usual_bounds(gauge), (0, 1e-3 * load_A), strict=True):
            steady = Bounds(round(current_A / 5 if number % 3 else slow_A, 6), voltage_V, at_ddegC / 10)
            found_Wh = host.call("model_energy_uWh", struct, _integers(steady)) / 1e6
            error_pct = 100 * (found_Wh - energy_Wh(model, state, steady)) / (cell.capacity_Ah * float(cell.ocv_V(0.5)))
            judge.note("model_energy_uWh", "energy", error_pct, _MAX_ENERGY_ERROR_PCT, "%")
            if number == 4:  # A bound that half the current reaches, as a strong cell may never reach the usual one.
                voltage_V = model.stepper.advance(state.copy(), current_A / 2, period_s, at_ddegC / 10).voltage_V
            bounds = Bounds(current_A, round(voltage_V, 6), at_ddegC / 10)
            for horizon_ms in horizons_ms(period_s):
                for function, is_power in (("model_current_limit_uA", False), ("model_power_limit_uW", True)):
                    limit = host.call(function, struct, _integers(bounds), horizon_ms) / 1e6
                    under = partial(overshoot_V, model, state, bounds, horizon_ms / 1e3, is_power=is_power)
                    judge_limit(judge, specification, function, limit, current_A, under)
                    count += 1
    return count


def check_margin(judge: Judge, specification: Specification, trace: Trace) -> None:
    """From the C's own states along a run: wide at its start, and narrow later."""
    host, estimator, function = judge.host, specification.estimator(), "estimator_apply_margin"
    for row, sigmas in zip(np.linspace(1, len(trace.rows) - 1, len(_MARGINS), dtype=int), _MARGINS, strict=True):
        struct = trace.state_after(row, "estimator")
        estimator.state = specification.state(estimator, "estimator", struct)
        for bounds in (Bounds(*each, estimator.temperature_C) for each in usual_bounds(specification.gauge)):
            worse, tighter = host.new("model"), host.new("bounds")
            (tighter[0],) = _integers(bounds)
            host.call(function, struct, round(1e6 * sigmas), worse, tighter)
            true_state, true_bounds = apply_margin(estimator, sigmas, bounds)
            compare_states(judge, specification, function, specification.model_state(worse), true_state)
            judge.voltage(function, tighter[0].voltage_uV / 1e6 - true_bounds.voltage_V, "the bound's voltage")
            judge.require(function, "the other bounds", host.fields(tighter[0])[::2] == _integers(bounds)[0][::2])


def judge_limit(
    judge: Judge,
    specification: Specification,
    function: str,
    limit: float,
    bound_A: float,
    overshoot_V: Callable[[float], float],
) -> None:
    """The true limit keeps the error bound clear of the voltage's: the C cannot see more finely than that."""
    crossing_mV = 1e3 * max(overshoot_V(limit), 0) if limit else 0.0
    judge.note(function, "past the bound", crossing_mV, max(_MAX_CROSSING_MV, judge.tolerance_mV), "mV")
    refused = (more for more in _MORE if overshoot_V(above(limit, bound_A, more)) > -specification.error_bound_V)
    more = next(refused, _MORE[-1])
    judge.note(function, "short of the limit", 100 * more / (1 + more), _MAX_SHORTFALL_PCT, "%")


def above(limit: float, bound_A: float, share: float) -> float:
    """With a few of the interface's steps too: a limit of nearly nothing has no relative precision."""
    return (limit + float(np.copysign(1e-5 * abs(bound_A) + 4e-6, bound_A))) * (1 + share)


def usual_bounds(gauge: Gauge) -> list[tuple[float, float]]:
    """The current and the voltage, for a discharge and for a charge."""
    (empty_V, low_V, full_V), full_A = gauge.cell.ocv_V([0, 0.1, 1]).tolist(), gauge.options.max_current_A
    return [(-full_A, round(max(empty_V, 0.8 * low_V), 3)), (round(full_A / 3, 6), round(1.02 * full_V, 3))]


def horizons_ms(period_s: float) -> list[int]:
    periods = (min(max(round(horizon_s / period_s), 1), _MAX_PERIODS) for horizon_s in _HORIZONS_S)
    return [max(round(1e3 * count * period_s), 1) for count in dict.fromkeys(periods)]


def temperatures_C(gauge: Gauge) -> tuple[float, float]:
    cell, usual_C = gauge.cell, usual_temperature_C(gauge.cell)
    return (cell.coverage and cell.coverage.temperature_C) or temperature_range(cell) or (usual_C, usual_C)


def _integers(bounds: Bounds) -> list[tuple[int, int, int]]:
    return [(round(1e6 * bounds.current_A), round(1e6 * bounds.voltage_V), round(10 * bounds.temperature_C))]
