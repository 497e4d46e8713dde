"""Built-in profiles that take the C where a user's logs seldom go."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.settings import Gauge
from bmsgen.hil.reference import Reference
from bmsgen.hil.signals import NEW, Health, Inputs
from bmsgen.model.cell import temperature_range, usual_temperature_C
from bmsgen.model.soh import SohModel

_MAX_STEPS = 20_000
_SWEEP_STARTS = 12


@dataclass(frozen=True)
class Run:
    """From one start: the open-loop model at `soc0`, and the estimator at `guess` or from the voltage."""

    inputs: Inputs
    soc0: float
    guess: float | None
    health: Health = NEW


def stress_profiles(gauge: Gauge) -> Iterator[tuple[str, list[Run]]]:
    cell, options = gauge.cell, gauge.options
    reference, full_A = Reference(gauge), options.max_current_A
    # The legacy generator's stream is frozen, so a folder gets the same verdict under any numpy.
    random = np.random.RandomState(0)
    low_C, high_C = temperature_range(cell) or [usual_temperature_C(cell)] * 2

    def run(current_A: Floats, soc0: float, guess: float | None, health: Health = NEW) -> Run:
        """The model's own voltage, read by an imperfect sensor."""
        soc0, guess = round(soc0, 6), None if guess is None else round(guess, 6)
        current_A = np.append(0.0, current_A)
        count = len(current_A)
        # A stretch of the model's range of temperature, and a little past its ends.
        first_C, last_C = random.uniform(low_C - 5, high_C + 5, 2).tolist()
        temperature_C = np.round(first_C + (last_C - first_C) * np.arange(count) / count, 1)
        voltage_V = reference.run_model(current_A, temperature_C, soc0, health).voltage_V + random.normal(
            1e-3, 1e-3, count
        )
        time_s = options.period_s * np.arange(count, dtype=np.float64)
        return Run(Inputs.rounded(time_s, current_A, voltage_V, temperature_C), soc0, guess, health)

    def steps_to_move(soc: float, current_A: float) -> int:
        return int(np.clip(soc * 3600 * cell.capacity_Ah / (current_A * options.period_s), 8, _MAX_STEPS))

    # Short runs from many starts reach every table entry, however short the period.
    gentle_A = min(full_A, 3600 * cell.capacity_Ah / (options.period_s * 2000))
    count = min(steps_to_move(1.2 / _SWEEP_STARTS, gentle_A), 2000)
    starts = np.linspace(0, 1, _SWEEP_STARTS + 1)
    sweeps = [run(-gentle_A * random.uniform(-1, 3, count), z, min(z + 0.1, 1)) for z in starts]
    yield "mixed load at every SOC", sweeps

    # A capacity that is a whole number of microampere-hours, as the C takes it.
    aged = Health(capacity=round(0.75e6 * cell.capacity_Ah) / round(1e6 * cell.capacity_Ah), resistance=1.5)
    yield "aged cell", [run(-min(gentle_A, full_A / 5) * random.uniform(-1, 3, 1000), 0.9, 0.7, aged)]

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
    yield "full current, reversing", [run(full_A * swings, z, z) for z in np.linspace(0.00013, 0.99991, 201)]
    yield "over the current limit", [run(1.5 * full_A * np.repeat(swings, 2), 0.5, 0.5)]

    pulse = np.full(steps_to_move(0.1, full_A), -full_A)
    yield "long rest after a pulse", [run(np.append(pulse, np.zeros(_MAX_STEPS)), 0.8, 0.3)]
    tiny_A = np.repeat([1e-6, -3e-6, 1e-4 * cell.capacity_Ah], _MAX_STEPS // 3)
    yield "tiny currents", [run(tiny_A, 0.5, None)]

    def drive() -> Run:
        return run(-min(gentle_A, full_A / 5) * random.uniform(-1, 3, 1200), 0.9, 0.8)

    yield "sensor faults", [_with_faults(drive(), min(gentle_A, full_A / 5) / 50)]
    yield "sleeps", [_with_sleeps(drive(), cell.capacity_Ah)]


def _with_faults(run: Run, offset_A: float) -> Run:
    """An offset throughout, and in turn an open wire, a floating one, stuck readings and an open thermistor."""
    current_A, voltage_V = run.inputs.current_A + offset_A, run.inputs.voltage_V.copy()
    temperature_C = run.inputs.temperature_C.copy()
    voltage_V[200:230] = 0
    voltage_V[400:430] *= 0.7
    voltage_V[600:650] = voltage_V[600]
    current_A[800:850] = current_A[800]
    temperature_C[1000:1050] = -273
    return replace(run, inputs=Inputs.rounded(run.inputs.time_s, current_A, voltage_V, temperature_C))


def _with_sleeps(run: Run, capacity_Ah: float) -> Run:
    """From a millisecond to a century. The cell itself does not sleep, so the estimator has to recover."""
    sleep_s, current_A = np.zeros(len(run.inputs)), run.inputs.current_A.copy()
    sleep_s[150::200] = 0.001, 2.5, 600, 86400, 3e7, 3e9
    current_A[150::200] = np.round(-1e-4 * capacity_Ah * np.array([1, 1, 100, 1, 0, 1]), 6)
    return replace(run, inputs=replace(run.inputs, current_A=current_A, sleep_s=sleep_s))


def ageing_profile(gauge: Gauge, soh: SohModel) -> Inputs:
    """The model's own cell, aged: load steps for the resistance, a charge for the capacity, and load again."""
    period_s, current_A = gauge.options.period_s, soh.conditions.current_A
    health = Health(capacity=0.9 * soh.nominal_Ah / gauge.cell.capacity_Ah, resistance=1.2)
    charge_steps = int(0.8 * 3600 * soh.nominal_Ah / (current_A * period_s))
    load_A = np.tile([1.0, -1.0, -1.0, 1.0], 150) * min(2 * current_A, gauge.options.max_current_A)
    # At a very short period a whole charge takes the reference too long, and the monitor has its own profiles.
    charge_A = np.full(charge_steps if charge_steps < 10 * _MAX_STEPS else 0, current_A)
    all_A = np.concatenate([[0], load_A, charge_A, load_A, -charge_A[: charge_steps // 4]])
    temperature_C = np.full(len(all_A), round(np.mean(soh.conditions.temperature_C), 1))
    voltage_V = Reference(gauge).run_model(all_A, temperature_C, 0.05, health).voltage_V
    time_s = period_s * np.arange(len(all_A), dtype=np.float64)
    return Inputs.rounded(time_s, all_A, voltage_V, temperature_C)
