"""What a pack can take and give, from the C's own cells. Its steps are in estimator.py."""

from functools import partial
from typing import Any

import numpy as np

from bmsgen.gauge import pack
from bmsgen.gauge.interface import Tolerance
from bmsgen.gauge.limits import Bounds, lowest_voltage_V, overshoot_V
from bmsgen.gauge.model import State
from bmsgen.hil.checks import limits
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.profiles import Health
from bmsgen.hil.specification import Specification

# Each cell's SOC, capacity and resistance. The cell that ends a discharge is not always the one with the lowest SOC.
_PACKS = (
    ((0.5, 1.0, 1.0), (0.55, 0.7, 1.5), (0.85, 0.95, 1.0), (0.7, 0.9, 1.25)),
    ((0.95, 0.8, 1.25), (0.3, 1.0, 1.0), (0.1, 0.9, 1.5)),
)


def check_balance(judge: Judge, specification: Specification) -> None:
    for cells, states, _ in (_pack(judge, specification, each) for each in _PACKS):
        host, count, true = judge.host, len(states), pack.charge(specification.model, states)
        host.call("pack_charge", cells, count, found := host.new("pack_charge"))
        charges_Ah = np.array([found[0].to_empty_uAh, found[0].to_full_uAh]) / 1e6
        judge.difference("pack_charge", "pack's SOC", found[0].soc_ppm / 1e6 - true.soc, Tolerance.SOC, 0.1)
        judge.difference(
            "pack_charge", "charge", charges_Ah - [true.to_empty_Ah, true.to_full_Ah], Tolerance.CAPACITY, 0.1
        )
        judge.require(
            "pack_charge", "which cells", (found[0].emptiest, found[0].fullest) == (true.emptiest, true.fullest)
        )
        host.call("pack_bleed_uAh", cells, count, bleed_uAh := host.ffi.new("uint32_t[]", [2**31] * count))
        errors_Ah = np.array(list(bleed_uAh)) / 1e6 - pack.bleed_Ah(specification.model, states)
        judge.difference("pack_bleed_uAh", "charge", errors_Ah, Tolerance.CAPACITY, 0.1)


def check_limits(judge: Judge, specification: Specification) -> int:
    """Returns how many were tried."""
    discharge, charge = limits.usual_bounds(specification.gauge)
    gentle = round(discharge[0] / 100, 6), discharge[1]
    trials = [(each, bounds) for each in _PACKS for bounds in (discharge, charge, gentle)]
    for each, bounds in trials:
        _check_limit(judge, specification, *_pack(judge, specification, each), *bounds)
    return len(trials)


def _check_limit(
    judge: Judge,
    specification: Specification,
    cells: Any,
    states: list[State],
    temperatures_C: list[float],
    current_A: float,
    voltage_V: float,
) -> None:
    host, model, horizon_ms = judge.host, specification.model, limits.horizons_ms(specification.model.period_s)[-1]
    found = host.new("pack_limit")
    host.call("pack_limit", cells, len(states), round(1e6 * current_A), round(1e6 * voltage_V), horizon_ms, found)
    limit_A, weakest, each = found[0].current_uA / 1e6, found[0].cell, list(zip(states, temperatures_C, strict=True))
    under = [
        partial(overshoot_V, model, state, Bounds(current_A, voltage_V, at_C), horizon_ms / 1e3, is_power=False)
        for state, at_C in each
    ]
    limits.judge_limit(judge, specification, "pack_limit", limit_A, current_A, lambda load: max(f(load) for f in under))
    if limit_A == current_A or weakest >= len(states):
        is_named = limit_A == current_A and weakest == len(states)
    else:
        more_A = min(limits.above(limit_A, current_A, 0.02), current_A, key=abs)
        is_named = under[weakest](more_A) > -specification.error_bound_V
    judge.require("pack_limit", "which cell", is_named)
    pack_V = sum(lowest_voltage_V(model, state, limit_A, at_C, horizon_ms / 1e3) for state, at_C in each)
    # Past the microwatt that it is rounded to.
    error_W = max(abs(found[0].power_uW / 1e6 - limit_A * pack_V) - 2e-6, 0)
    judge.difference("pack_limit", "power", error_W / max(abs(limit_A * pack_V), 1e-6), Tolerance.RATIO)


def _pack(
    judge: Judge, specification: Specification, settings: tuple[tuple[float, float, float], ...]
) -> tuple[Any, list[State], list[float]]:
    """The C's cells, their float states and their temperatures, which a millisecond of sleep gives them."""
    host, cells = judge.host, judge.host.new("estimator", len(settings))
    spread_ddegC = np.round(10 * np.linspace(*limits.temperatures_C(specification.gauge), len(settings))).tolist()
    for k, (soc, *health) in enumerate(settings):
        host.call("estimator_init_from_soc", cells + k, round(1e6 * soc), 10_000)
        host.call("estimator_set_health", cells + k, *Health.aged(specification.gauge, *health).integers)
        host.call("estimator_sleep", cells + k, 1, 0, int(spread_ddegC[k]))
    states = [specification.model_state(host.ffi.addressof(cell, "model")) for cell in cells]
    return cells, states, [each / 10 for each in spread_ddegC]
