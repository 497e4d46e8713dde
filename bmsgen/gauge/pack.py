"""Cells in series, each with an estimator of its own: see docs/guide/packs.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bmsgen.gauge.ageing import TrackingMonitor
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import Status
from bmsgen.gauge.limits import Bounds, current_limit_A, lowest_voltage_V
from bmsgen.gauge.model import Model, State
from bmsgen.gauge.schedule import ends_slice


@dataclass(frozen=True)
class Charge:
    soc: float
    to_empty_Ah: float
    to_full_Ah: float
    emptiest: int
    fullest: int


@dataclass(frozen=True)
class Limit:
    current_A: float
    power_W: float
    cell: int
    """The one that sets it, or the number of cells if the bound on the current does."""


@dataclass(frozen=True)
class Forecast:
    """As each cell's outputs of the same names. A time that does not apply is NaN."""

    remaining_Ah: float
    full_Ah: float
    remaining_Wh: float
    time_to_empty_s: float
    time_to_full_s: float


def step(
    cells: Sequence[Estimator],
    current_A: float,
    readings: Sequence[Sequence[float]],
    monitors: Sequence[TrackingMonitor] | None = None,
) -> list[Status]:
    """A reading is a cell's voltage, the current that its balancer drew, and its temperature."""
    samples = [(round(current_A - bleed_A, 6), voltage_V, at_C) for voltage_V, bleed_A, at_C in readings]
    _stagger(cells)
    if monitors:
        status = [each.step_with(cell, *sample) for each, cell, sample in zip(monitors, cells, samples, strict=True)]
    else:
        status = [cell.step(*sample) for cell, sample in zip(cells, samples, strict=True)]
    # One sensor has one offset. The cells share the model's errors, so their corrections are averaged, not added.
    offset_A = sum(cell.current_offset_A for cell in cells) / max(len(cells), 1)
    for cell in cells:
        cell.state.filter.offset_A = offset_A
    return status


def charge(model: Model, states: Sequence[State]) -> Charge:
    """The pack is empty when one cell is, and full when one is."""
    if not states:
        return Charge(0.0, 0.0, 0.0, 0, 0)
    to_empty_Ah, to_full_Ah = zip(*(_ends_Ah(model, state) for state in states), strict=True)
    down_Ah, up_Ah = min(to_empty_Ah), min(to_full_Ah)
    soc = down_Ah / (down_Ah + up_Ah) if down_Ah else 0.0
    return Charge(soc, down_Ah, up_Ah, to_empty_Ah.index(down_Ah), to_full_Ah.index(up_Ah))


def remaining(cells: Sequence[Estimator]) -> Forecast:
    """The first cell to be empty or full ends it for all, and each adds its own voltage to the energy."""
    left_Ah = min((cell.remaining_Ah for cell in cells), default=0.0)
    room_Ah = min((cell.full_Ah - cell.remaining_Ah for cell in cells), default=0.0)
    energy_Wh = sum(cell.remaining.energy_Wh(cell.state, left_Ah) for cell in cells)
    times_s = [cell.time_to_empty_s for cell in cells], [cell.time_to_full_s for cell in cells]
    soonest_s = (min((time_s for time_s in each if not math.isnan(time_s)), default=math.nan) for each in times_s)
    return Forecast(left_Ah, left_Ah + room_Ah, energy_Wh, *soonest_s)


def bleed_Ah(model: Model, states: Sequence[State]) -> list[float]:
    """The least bleeding after which every cell has room for the rest of the smallest cell's capacity."""
    ends_Ah = [_ends_Ah(model, state) for state in states]
    room_Ah = min(map(sum, ends_Ah), default=0) - charge(model, states).to_empty_Ah
    return [max(room_Ah - to_full_Ah, 0) for _, to_full_Ah in ends_Ah]


def limit(
    model: Model,
    states: Sequence[State],
    temperatures_C: Sequence[float],
    current_A: float,
    voltage_V: float,
    horizon_s: float,
) -> Limit:
    """The current that every cell can sustain, and that times the sum of each cell's lowest voltage under it."""
    cells = list(zip(states, temperatures_C, strict=True))
    limit_A, weakest = model.clamped(current_A) if cells else 0.0, len(cells)
    for number, (state, at_C) in enumerate(cells):
        if limit_A and (own_A := current_limit_A(model, state, Bounds(limit_A, voltage_V, at_C), horizon_s)) != limit_A:
            limit_A, weakest = own_A, number
    pack_V = sum(lowest_voltage_V(model, state, limit_A, at_C, horizon_s) for state, at_C in cells)
    return Limit(limit_A, limit_A * pack_V, weakest)


def _stagger(cells: Sequence[Estimator]) -> None:
    """Shorten any block that is about to begin, so that each cell's ends one slice after its neighbour's."""
    for number, cell in enumerate(cells):
        if ends_slice(cell.tuning, cell.state.periods) and cell.state.slices_left == cell.tuning.slices:
            cell.state.slices_left = (cells[0].state.slices_left + number - 1) % cell.tuning.slices + 1


def _ends_Ah(model: Model, state: State) -> tuple[float, float]:
    """The charge that a cell can give before it is empty, and take before it is full."""
    capacity_Ah, soc = model.cell.capacity_Ah * state.capacity, clamp(state.soc, 0, 1)
    return capacity_Ah * soc, capacity_Ah * (1 - soc)
