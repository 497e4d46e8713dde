"""The calls that a target or a self-test makes: ordinary use, faults, and arguments from all over their range."""

from collections.abc import Iterator

import numpy as np

from bmsgen.arrays import Ints
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.hil.checks.soh_profiles import soh_profiles
from bmsgen.hil.host import Host
from bmsgen.hil.script import Call, rows_of, sleep_argument, started, steps_of
from bmsgen.hil.signals import Inputs, stand_in_temperature_C
from bmsgen.model.cell import temperature_range
from bmsgen.model.soh import SohModel
from bmsgen.quantise.integers import INT16_MAX, INT32_MAX

USUAL = "a discharge, started 25 points off"
_USUAL_STEPS = 4000
_HOLD_STEPS = 5
_CHARGE_PIECES = 40


def built_in_profiles(firmware: Firmware, pace: float = 1.0) -> Iterator[tuple[str, Ints]]:
    """The first is ordinary use. `pace` scales their lengths."""
    # The legacy generator's stream is frozen, so a folder gets the same vectors under any numpy.
    random = np.random.RandomState(0)
    if firmware.cell:
        yield USUAL, _discharge(firmware, round(_USUAL_STEPS * pace), random)
        yield "the whole API, with faults", _eventful(firmware, max(round(1000 * pace), 60), random)
    if firmware.soh:
        yield "a charge", _charge(firmware, firmware.soh, pace)
    yield "any arguments", _wild(max(round(400 * pace), 30), random)


def split(rows: Ints, most: int) -> list[Ints]:
    """Pieces that fit in flash. Each later one starts afresh, from the step before its first."""
    pieces = [rows[start : start + most].copy() for start in range(0, max(len(rows) - 1, 1), most - 1)]
    for piece in pieces[1:]:
        piece[0, 0] = Call.START_FROM_VOLTAGE
    return pieces


def _discharge(firmware: Firmware, steps: int, random: np.random.RandomState) -> Ints:
    """The C's own model from 95 % to as low as 5 %, read with half a millivolt of noise."""
    assert firmware.cell
    assert firmware.max_current_A
    mean_A = min(0.9 * 3600 * firmware.cell.capacity_Ah / (steps * firmware.period_s), firmware.max_current_A / 5)
    current_A = -mean_A * np.repeat(random.uniform(-1, 3, steps), _HOLD_STEPS)[: steps + 1]
    current_A += random.uniform(-0.002, 0.002, steps + 1) * mean_A
    low_C, high_C = temperature_range(firmware.cell) or [stand_in_temperature_C(manifest_of(firmware))] * 2
    count = np.arange(steps + 1.0)
    inputs = Inputs.rounded(count, current_A, count, low_C + (high_C - low_C) * (0.3 + 0.6 * count / steps))
    rows = steps_of(inputs)
    rows[:, 2] = Host(firmware).run_model(inputs, 0.95).results + random.randint(-866, 867, steps + 1)
    return started(rows, 0.7, 0.3)


def _eventful(firmware: Firmware, steps: int, random: np.random.RandomState) -> Ints:
    assert firmware.cell
    assert firmware.max_current_A
    rows, tenth = _discharge(firmware, steps, random), steps // 10
    rows[0] = Call.START_FROM_VOLTAGE, *rows[1, 1:]
    rows[2 * tenth : 2 * tenth + 2, 2] = 0
    rows[3 * tenth : 3 * tenth + 2, 2] //= 2
    rows[4 * tenth : 5 * tenth, 2] = rows[4 * tenth, 2]
    rows[6 * tenth : 7 * tenth, 1] = rows[6 * tenth, 1]
    rows[8 * tenth : 8 * tenth + 2, 3] = -2730
    full_uA, capacity_uAh = round(1e6 * firmware.max_current_A), round(1e6 * firmware.cell.capacity_Ah)
    events = []
    places = np.linspace(1, steps, max(steps // 100, 2), dtype=int)
    for number, place in enumerate(places):
        _, current_uA, voltage_uV, at_ddegC = rows[place]
        sign = 1 if number % 2 else -1
        bound = sign * full_uA, round((1 + 0.03 * sign) * voltage_uV), at_ddegC
        events.append(
            [
                (Call.OPEN_LOOP, current_uA, 10**6 * place // steps, at_ddegC),
                (Call.LIMITS, *bound),
                (Call.PACK, *bound),
                (Call.ENERGY, bound[0] // 50, *bound[1:]) if number % 4 == 0 else (Call.RELOAD, 0, 0, 0),
                (Call.SET_HEALTH, min(round(capacity_uAh * random.uniform(0.8, 1)), INT32_MAX), 1_200_000, 0),
                (Call.SLEEP, -capacity_uAh // 10_000, int(sleep_argument(np.array(9 ** (number + 2) / 1e3))), at_ddegC),
            ]
        )
    return np.insert(rows, np.repeat(places + 1, len(events[0])), np.concatenate(events), axis=0)


def _charge(firmware: Firmware, model: SohModel, pace: float) -> Ints:
    """A whole charge in straight pieces, then its first steps one by one, so that they are measured too."""
    _, inputs = next(soh_profiles(model, firmware.period_s))
    current_uA, voltage_uV, _ = inputs.integers()
    pieces = max(_CHARGE_PIECES, len(inputs) // INT16_MAX + 2)
    ends = np.unique(np.linspace(0, len(inputs) - 1, pieces + 1, dtype=int))
    start = rows_of(Call.START_FROM_VOLTAGE, 0, voltage_uV[0], 250)
    whole = rows_of(Call.CHARGE, current_uA[(ends[:-1] + ends[1:] + 1) // 2], voltage_uV[ends[1:]], np.diff(ends))
    stepped = steps_of(inputs)[: round(10_000 * pace**2) + 2]
    return np.concatenate([start, whole, rows_of(Call.RELOAD, 0, 0, 0), stepped])


def _wild(count: int, random: np.random.RandomState) -> Ints:
    def integers(bits: int) -> Ints:
        edges = random.choice([-(2 ** (bits - 1)), 1 - 2 ** (bits - 1), -1, 0, 1, 2 ** (bits - 1) - 1], count)
        sized = random.randint(-(2 ** (bits - 1)), 2 ** (bits - 1), count, np.int64) >> random.randint(
            0, bits // 2, count
        )
        return np.where(random.randint(0, 4, count) == 0, edges, sized)

    # The searches take as long as hundreds of steps, so they are few.
    shares = {Call.STEP: 20, Call.OPEN_LOOP: 6, Call.SLEEP: 3, Call.SET_HEALTH: 2}
    shares |= dict.fromkeys([Call.CHARGE, Call.ESTIMATOR_STEP, Call.MONITOR_STEP], 0)
    calls = random.choice([call for call in Call for _ in range(shares.get(call, 1))], count)
    calls[0] = Call.START_FROM_VOLTAGE
    return rows_of(calls, integers(32), integers(32), integers(16))
