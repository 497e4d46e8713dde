"""Built-in profiles that take the C where a user's logs seldom go."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.gauge.settings import COUNT_RANGE, SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge
from bmsgen.gauge.usable_tuning import tune_usable
from bmsgen.hil.script import Call, started, steps_of
from bmsgen.hil.signals import Inputs
from bmsgen.model.cell import max_voltage_V, temperature_range, usual_temperature_C
from bmsgen.model.soh import SohModel
from bmsgen.simulation.open_loop import Load, Simulation, soc_steps, terminal_voltage

_MAX_STEPS = 20_000
_SWEEP_STARTS = 12


@dataclass(frozen=True)
class Health:
    capacity_Ah: float
    resistance_ratio: float

    @classmethod
    def aged(cls, gauge: Gauge, capacity: float, resistance_ratio: float) -> "Health":
        """With that share of the model's capacity, as a whole number of microampere-hours."""
        return cls(round(capacity * gauge.cell.capacity_Ah, 6), resistance_ratio)

    @property
    def integers(self) -> tuple[int, int]:
        return round(1e6 * self.capacity_Ah), round(1e6 * self.resistance_ratio)


@dataclass(frozen=True)
class Run:
    """From one start: the open-loop model at `soc0`, and the estimator at `guess` or from the voltage."""

    inputs: Inputs
    soc0: float
    guess: float | None
    health: Health | None = None
    sigma: float = SIGMA_UNKNOWN
    settings: tuple[tuple[int, Call, int, int], ...] = ()
    """For the estimator: before which sample, the call, and its a and b."""

    def script(self, step: Call) -> Ints:
        """The start, the health if there is one, and the steps."""
        rows = started(steps_of(self.inputs, step), self.soc0 if step == Call.OPEN_LOOP else self.guess, self.sigma)
        for sample, *call in sorted(self.settings, reverse=True) if step != Call.OPEN_LOOP else ():
            rows = np.insert(rows, sample, (*call, 0), axis=0)
        return np.insert(rows, 1, (Call.SET_HEALTH, *self.health.integers, 0), axis=0) if self.health else rows


def respond(gauge: Gauge, current_A: Floats, temperature_C: Floats, soc0: float, health: Health | None) -> Simulation:
    """The float model under the firmware's clamps, from the model itself and not from its tables."""
    cell, limit_A = gauge.cell, gauge.options.max_current_A
    held_A, step_s = np.clip(current_A, -limit_A, limit_A), np.full(len(current_A), gauge.options.period_s)
    held_A[0] = step_s[0] = 0
    health = health or Health(cell.capacity_Ah, 1.0)
    moves = soc_steps(cell, held_A, step_s) * cell.capacity_Ah / health.capacity_Ah
    soc = soc0 + np.cumsum(moves)
    low, high = COUNT_RANGE
    if soc.min() < low or soc.max() > high:
        soc = np.array(
            list(accumulate(moves[1:].tolist(), lambda z, move: min(max(z + move, low), high), initial=soc0))
        )
    voltage_V = terminal_voltage(cell, soc, Load(step_s, held_A, temperature_C), soc0, health.resistance_ratio)
    voltage_V = np.clip(voltage_V + gauge.options.series_resistance_ohm * held_A, 0, max_voltage_V(cell))
    return Simulation(np.cumsum(step_s), np.clip(soc, 0, 1), voltage_V)


def stress_profiles(gauge: Gauge, pace: float = 1.0) -> Iterator[tuple[str, list[Run]]]:
    """`pace` scales their lengths."""
    cell, options = gauge.cell, gauge.options
    full_A, most_steps = options.max_current_A, round(pace * _MAX_STEPS)
    drive_steps = max(round(1200 * pace), 180)
    # The legacy generator's stream is frozen, so a folder gets the same verdict under any numpy.
    random = np.random.RandomState(0)
    low_C, high_C = temperature_range(cell) or [usual_temperature_C(cell)] * 2

    def run(current_A: Floats, soc0: float, guess: float | None, health: Health | None = None) -> Run:
        """The model's own voltage, read by an imperfect sensor."""
        soc0, guess = round(soc0, 6), None if guess is None else round(guess, 6)
        current_A = np.append(0.0, current_A)
        count = len(current_A)
        # A stretch of the model's range of temperature, and a little past its ends.
        first_C, last_C = random.uniform(low_C - 5, high_C + 5, 2).tolist()
        temperature_C = np.round(first_C + (last_C - first_C) * np.arange(count) / count, 1)
        true = respond(gauge, current_A, temperature_C, soc0, health)
        voltage_V = true.voltage_V + random.normal(1e-3, 1e-3, count)
        return Run(Inputs.rounded(true.time_s, current_A, voltage_V, temperature_C), soc0, guess, health)

    def steps_to_move(soc: float, current_A: float) -> int:
        return int(np.clip(soc * 3600 * cell.capacity_Ah / (current_A * options.period_s), 8, most_steps))

    # Short runs from many starts reach every table entry, however short the period.
    gentle_A = min(full_A, 3600 * cell.capacity_Ah / (options.period_s * 2000))
    count = min(steps_to_move(1.2 / _SWEEP_STARTS, gentle_A), most_steps // 10)
    starts = np.linspace(0, 1, _SWEEP_STARTS + 1)
    sweeps = [run(-gentle_A * random.uniform(-1, 3, count), z, min(z + 0.1, 1)) for z in starts]
    yield "mixed load at every SOC", sweeps

    aged = Health.aged(gauge, 0.75, 1.5)
    yield "aged cell", [run(-min(gentle_A, full_A / 5) * random.uniform(-1, 3, drive_steps), 0.9, 0.7, aged)]

    count = steps_to_move(1.4, full_A)
    yield "full current, past empty", [run(np.full(count, -full_A), z, None) for z in (1.0, 0.3, 0.0)]
    yield "full current, past full", [run(np.full(count, full_A), z, None) for z in (0.0, 0.7, 1.0)]
    count = steps_to_move(0.3, gentle_A)
    yield (
        "creeping past both ends",
        [run(np.full(count, a), z, z) for a, z in ((-gentle_A, 0.05), (gentle_A, 0.95))],
    )

    swings = np.tile([1.0, -1.0, -1.0, 1.0], 5)
    # The swings return to their start, which must not be a corner of the OCV: there, either slope is right.
    yield (
        "full current, reversing",
        [run(full_A * swings, z, z) for z in np.linspace(0.00013, 0.99991, round(200 * pace) + 1)],
    )
    yield "over the current limit", [run(1.5 * full_A * np.repeat(swings, 2), 0.5, 0.5)]

    pulse = np.full(steps_to_move(0.1, full_A), -full_A)
    yield "long rest after a pulse", [run(np.append(pulse, np.zeros(most_steps)), 0.8, 0.3)]
    tiny_A = np.repeat([1e-6, -3e-6, 1e-4 * cell.capacity_Ah], most_steps // 3)
    yield "tiny currents", [run(tiny_A, 0.5, None)]

    def drive() -> Run:
        return run(-min(gentle_A, full_A / 5) * random.uniform(-1, 3, drive_steps), 0.9, 0.8)

    # A stuck sensor only shows under swings that move the voltage by tens of millivolts.
    swinging = run(full_A / 2 * np.resize(swings, 180) * random.uniform(0.5, 1, 180), 0.6, 0.6)
    yield "sensor faults", [_with_faults(drive(), min(gentle_A, full_A / 5) / 50), _with_faults(swinging, 0)]
    yield "sleeps", [_with_sleeps(drive(), cell.capacity_Ah)]

    if options.empty_voltage_V:
        yield "the device's cut-off, and the charger", _device_runs(gauge, run, min(gentle_A, full_A / 5), drive_steps)

    loads_A = [(a * min(gentle_A, full_A / 5) * random.uniform(0.5, 1, 41)) for a in (-3, -1, 1)]
    starts_under_load = [run(load_A, z, None) for load_A, z in zip(loads_A, (0.8, 0.5, 0.2), strict=True)]
    yield "starts under load", [replace(each, inputs=each.inputs[1:]) for each in starts_under_load]
    # Too sure of a wrong SOC, and with a current sensor that is wired the wrong way round.
    # Its swings grow, as it shows best under those that move the voltage by a little more than the model's error.
    growing = run(full_A * np.resize(swings, 180) * np.geomspace(0.01, 0.5, 180), 0.6, 0.6)
    stale, reversed_ = replace(drive(), guess=0.3, sigma=0.01), replace(growing, sigma=0.01)
    reversed_ = replace(reversed_, inputs=replace(reversed_.inputs, current_A=-reversed_.inputs.current_A))
    yield "a wrong start, and a reversed current", [stale, reversed_]


def _device_runs(gauge: Gauge, run: Callable[[Floats, float, float], Run], load_A: float, steps: int) -> list[Run]:
    """Loads after each setting, and charges whose current tapers at the charger's voltage."""
    options, middle_uV = gauge.options, round(1e6 * float(gauge.cell.ocv_V(0.3)))
    swings = np.resize([-1.0, -2.0, -0.5, 0.5], steps) * np.linspace(0.5, 1, steps)
    settings = [
        [(9, Call.SET_EMPTY_VOLTAGE, 0, middle_uV)],
        [(9, Call.SET_EMPTY_VOLTAGE, 0, middle_uV), (steps // 4, Call.SET_PEAK_CURRENT, -round(5e6 * load_A), 0)],
        [(steps // 2, Call.SET_FULL, 0, 0)],
    ]
    runs = [replace(run(load_A * swings, 0.7, 0.7), sigma=0.01, settings=tuple(each)) for each in settings]
    if options.charge_voltage_V and options.termination_current_A:
        soc = tune_usable(gauge.cell, options, gauge.tuning).full_soc[-1] - 0.05
        charge = run(options.termination_current_A * np.geomspace(2.5, 0.9, steps), max(soc, 0), max(soc, 0))
        held_V = np.round(options.charge_voltage_V + 1e-4 * np.resize([1, -1, 0], len(charge.inputs)), 6)
        runs.append(replace(charge, sigma=0.01, inputs=replace(charge.inputs, voltage_V=held_V)))
    return runs


def _with_faults(run: Run, offset_A: float) -> Run:
    """An offset throughout, and in turn an open wire, a floating one, stuck readings and an open thermistor."""
    current_A, voltage_V = run.inputs.current_A + offset_A, run.inputs.voltage_V.copy()
    temperature_C, sixth = run.inputs.temperature_C.copy(), len(run.inputs) // 6
    open_wire, floating, stuck_voltage, stuck_current, open_thermistor = (
        slice(k * sixth, k * sixth + max(sixth // 4, 20)) for k in range(1, 6)
    )
    voltage_V[open_wire] = 0
    voltage_V[floating] *= 0.7
    voltage_V[stuck_voltage] = voltage_V[stuck_voltage.start]
    current_A[stuck_current] = current_A[stuck_current.start]
    temperature_C[open_thermistor] = -273
    return replace(run, inputs=Inputs.rounded(run.inputs.time_s, current_A, voltage_V, temperature_C))


def _with_sleeps(run: Run, capacity_Ah: float) -> Run:
    """From a millisecond to a century. The cell itself does not sleep, so the estimator has to recover."""
    inputs, sixth = run.inputs, len(run.inputs) // 6
    sleep_s, current_A, temperature_C = np.zeros(len(inputs)), inputs.current_A.copy(), inputs.temperature_C.copy()
    rows = sixth * np.arange(6) + sixth // 2
    sleep_s[rows] = 0.001, 2.5, 600, 86400, 3.6e7, 3.6e9
    current_A[rows] = np.round(-1e-4 * capacity_Ah * np.array([1, 1, 100, 1, 0, 1]), 6)
    # A sleep's temperature shows in the steps after it, while the thermistor is open.
    temperature_C[rows] = np.round(temperature_C[rows] - 15, 1)
    temperature_C[np.add.outer(rows, np.arange(1, 10))] = -273
    return replace(run, inputs=replace(inputs, current_A=current_A, temperature_C=temperature_C, sleep_s=sleep_s))


def ageing_profile(gauge: Gauge, soh: SohModel, pace: float = 1.0) -> Inputs:
    """The model's own cell, aged: load steps for the resistance, a charge for the capacity, and load again."""
    period_s, current_A = gauge.options.period_s, soh.conditions.current_A
    health = Health(0.9 * soh.nominal_Ah, 1.2)
    charge_steps = int(0.8 * 3600 * soh.nominal_Ah / (current_A * period_s))
    load_A = np.tile([1.0, -1.0, -1.0, 1.0], max(round(150 * pace), 25)) * min(
        2 * current_A, gauge.options.max_current_A
    )
    # At a very short period a whole charge takes the reference too long, and the monitor has its own profiles.
    charge_A = np.full(charge_steps if charge_steps < 10 * _MAX_STEPS else 0, current_A)
    all_A = np.concatenate([[0], load_A, charge_A, load_A, -charge_A[: charge_steps // 4]])
    temperature_C = np.full(len(all_A), round(np.mean(soh.conditions.temperature_C), 1))
    true = respond(gauge, all_A, temperature_C, 0.05, health)
    temperature_C[50:55] = -273
    return Inputs.rounded(true.time_s, all_A, true.voltage_V, temperature_C)
