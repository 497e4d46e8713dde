"""Built-in profiles that take the C where a user's logs seldom go."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.emit.manifest import Gauge
from bmsgen.hil.reference import Reference
from bmsgen.hil.signals import NEW, Health, Inputs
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


def stress_profiles(gauge: Gauge, temperature_C: float) -> Iterator[tuple[str, list[Run]]]:
    cell, options = gauge.cell, gauge.options
    reference, full_A = Reference(gauge), options.max_current_A
    # The legacy generator's stream is frozen, so a folder gets the same verdict under any numpy.
    random = np.random.RandomState(0)

    def run(current_A: Floats, soc0: float, guess: float | None, health: Health = NEW) -> Run:
        """The model's own voltage, read by an imperfect sensor."""
        soc0, guess = round(soc0, 6), None if guess is None else round(guess, 6)
        current_A = np.append(0.0, current_A)
        count = len(current_A)
        voltage_V = reference.run_model(current_A, soc0, health).voltage_V + random.normal(1e-3, 1e-3, count)
        time_s = options.period_s * np.arange(count, dtype=np.float64)
        return Run(Inputs.rounded(time_s, current_A, voltage_V, np.full(count, temperature_C)), soc0, guess, health)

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
    yield "full current, reversing", [run(full_A * swings, z, z) for z in np.linspace(0, 1, 201)]
    yield "over the current limit", [run(1.5 * full_A * np.repeat(swings, 2), 0.5, 0.5)]

    pulse = np.full(steps_to_move(0.1, full_A), -full_A)
    yield "long rest after a pulse", [run(np.append(pulse, np.zeros(_MAX_STEPS)), 0.8, 0.3)]
    tiny_A = np.repeat([1e-6, -3e-6, 1e-4 * cell.capacity_Ah], _MAX_STEPS // 3)
    yield "tiny currents", [run(tiny_A, 0.5, None)]


def ageing_profile(gauge: Gauge, soh: SohModel) -> Inputs:
    """The model's own cell, aged: load steps for the resistance, a charge for the capacity, and load again."""
    period_s, current_A = gauge.options.period_s, soh.conditions.current_A
    health = Health(capacity=0.9 * soh.nominal_Ah / gauge.cell.capacity_Ah, resistance=1.2)
    charge_steps = int(0.8 * 3600 * soh.nominal_Ah / (current_A * period_s))
    load_A = np.tile([1.0, -1.0, -1.0, 1.0], 150) * min(2 * current_A, gauge.options.max_current_A)
    # At a very short period a whole charge takes the reference too long, and the monitor has its own profiles.
    charge_A = np.full(charge_steps if charge_steps < 10 * _MAX_STEPS else 0, current_A)
    all_A = np.concatenate([[0], load_A, charge_A, load_A, -charge_A[: charge_steps // 4]])
    voltage_V = Reference(gauge).run_model(all_A, 0.05, health).voltage_V
    time_s = period_s * np.arange(len(all_A), dtype=np.float64)
    return Inputs.rounded(time_s, all_A, voltage_V, np.full(len(all_A), np.mean(soh.conditions.temperature_C)))
