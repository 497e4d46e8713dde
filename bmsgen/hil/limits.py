"""The C's limits, tried out on the float model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bmsgen.gauge.model import State, Stepper
from bmsgen.gauge.settings import Gauge
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Answer, Inputs, Query
from bmsgen.model.cell import temperature_range, usual_temperature_C
from bmsgen.simulation.open_loop import start_hysteresis

MAX_CROSSING_MV = 1.0
MAX_SHORTFALL_PCT = 2.0
_HORIZONS_S = (2, 10, 30)
_MAX_PERIODS = 300
_HISTORY_STEPS = 30
_MORE = (0.004, 0.014, 0.02, 0.03, 0.1)  # How far above the C's limit the true one is looked for.


@dataclass(frozen=True)
class Trial:
    crossing_V: float
    shortfall: float
    """A bound, as a share of the true limit."""


def try_limits(host: Host, gauge: Gauge) -> Iterator[Trial]:
    """Across SOC and temperature, from rest and after loads in both directions."""
    cell, period_s = gauge.cell, gauge.options.period_s
    model, random = Stepper(cell), np.random.RandomState(0)
    span_C = (
        (cell.coverage and cell.coverage.temperature_C) or temperature_range(cell) or [usual_temperature_C(cell)] * 2
    )
    periods = dict.fromkeys(min(max(round(horizon_s / period_s), 1), _MAX_PERIODS) for horizon_s in _HORIZONS_S)
    empty_V, low_V, full_V = cell.ocv_V([0, 0.1, 1])
    full_A = gauge.options.max_current_A
    bounds = [(-full_A, round(max(empty_V, 0.8 * low_V), 3)), (round(full_A / 3, 6), round(1.02 * full_V, 3))]
    load_A = min(full_A / 5, 0.05 * 3600 * cell.capacity_Ah / (_HISTORY_STEPS * period_s))
    for number, soc0 in enumerate((0.08, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97, 1.0)):
        history = np.ones(_HISTORY_STEPS + 1)
        inputs = Inputs.rounded(
            history, (number % 3 - 1) * load_A * history, history, random.uniform(*span_C) * history
        )
        state, at_C = model.at_rest(soc0, start_hysteresis(cell, soc0)), float(inputs.temperature_C[0])
        for current_A in inputs.current_A[1:].tolist():
            model.advance(state, current_A, period_s, at_C)
        queries = [
            Query(answer, *bound, round(count * period_s, 3))
            for answer in (Answer.CURRENT, Answer.POWER)
            for bound in bounds
            for count in periods
        ]
        for query, limit in zip(queries, host.ask_model(inputs, soc0, queries), strict=True):
            yield judge(model, state, query, float(limit), period_s, at_C, gauge.error_bound_mV / 1e3)


def judge(
    model: Stepper, state: State, query: Query, limit: float, period_s: float, at_C: float, error_V: float
) -> Trial:
    """The true limit keeps `error_V` clear of the voltage's bound: the C cannot see more finely than that."""

    def crossing_V(load: float) -> float:
        return _crossing_V(model, state.copy(), query, load, period_s, at_C)

    # A few of the interface's steps: a limit of nearly nothing has no relative precision.
    start = limit + np.copysign(1e-5 * abs(query.current_A) + 4e-6, query.current_A)
    refused = next((more for more in _MORE if crossing_V(start * (1 + more)) > -error_V), _MORE[-1])
    return Trial(max(crossing_V(limit), 0) if limit else 0.0, refused / (1 + refused))


def _crossing_V(model: Stepper, state: State, query: Query, load: float, period_s: float, at_C: float) -> float:
    """How far past its bound the voltage goes under a current or a power; infinitely if the current passes its own."""
    worst_V, left_s = -np.inf, query.horizon_s
    current_A = load if query.answer == Answer.CURRENT else load / model.ocv_V(state.soc, at_C)
    while left_s > 1e-9:
        step_s = min(period_s, left_s)
        if query.answer == Answer.POWER:
            current_A = _current_at_power(model, state, load, current_A, step_s, at_C)
        if not 0 <= current_A / query.current_A <= 1 + 1e-4:
            return np.inf
        excess_V = model.advance(state, current_A, step_s, at_C).voltage_V - query.voltage_V
        worst_V, left_s = max(worst_V, excess_V if load > 0 else -excess_V), left_s - step_s
    return float(worst_V)


def _current_at_power(
    model: Stepper, state: State, power_W: float, guess_A: float, step_s: float, at_C: float
) -> float:
    def excess(share: float) -> float:
        return share * guess_A * model.advance(state.copy(), share * guess_A, step_s, at_C).voltage_V / power_W - 1

    last, share = 0.0, 1.0
    last_excess = -1.0
    for _ in range(30):
        if abs(now := excess(share)) < 1e-7:
            return share * guess_A
        if (slope := (now - last_excess) / (share - last)) <= 0:
            break
        last, last_excess, share = share, now, share - now / slope
    return np.inf
