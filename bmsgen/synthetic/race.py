"""A self-heating power cell at up to 20C, whose equations are not those of any method.

It has Butler-Volmer kinetics whose exchange current follows SOC and the core's temperature, diffusion in the
particles and in the electrolyte, and a core that runs hotter than the surface where the sensor sits.
"""

import math

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.constants import ZERO_C_IN_K
from bmsgen.logs.log import Log

CAPACITY_AH = 5.0
_STEP_S = 0.2
_NOISE_V = 5e-4
_CORE_J_PER_K, _CASE_J_PER_K = 75.0, 15.0
_INNER_W_PER_K, _COOLING_W_PER_K = 10.0, 0.2


def emf_V(soc: float, temperature_C: float) -> float:
    at_25_V = 3.5 + 0.3 * soc + 0.38 * soc**2 - 0.35 * math.exp(-18 * soc)
    return at_25_V + (temperature_C - 25) * 4e-4 * (soc - 0.6)


def lab_logs() -> list[Log]:
    """Pulse discharges at two temperatures, gentle laps at five, and one race."""
    return [*map(pulse_discharge_log, (20, 50)), *map(local_log, (20, 27.5, 35, 42.5, 50)), race_log(1)]


def other_races() -> list[Log]:
    return [race_log(2, 20), race_log(3, 25), race_log(4)]


def race_log(seed: int, ambient_C: float = 22.0) -> Log:
    """Laps at up to 20C, from full to 25 %."""
    current_A = 20 * CAPACITY_AH * _laps(seed, 6000)
    end = int(np.argmax(np.cumsum(current_A) * _STEP_S / 3600 < -0.75 * CAPACITY_AH))
    return _run(np.full(end, _STEP_S), current_A[:end], ambient_C, f"race {seed}")


def local_log(ambient_C: float) -> Log:
    """The same laps scaled down to 2C, which hardly heats the cell."""
    return _run(np.full(4000, _STEP_S), 2 * CAPACITY_AH * _laps(0, 4000), ambient_C, f"laps at {ambient_C:g} C")


def pulse_discharge_log(ambient_C: float) -> Log:
    """Pulses of 7.5 % at 1C, each followed by an hour's rest."""
    step_s, current_A = np.tile([[5.0] * 54 + [60.0] * 60, [-CAPACITY_AH] * 54 + [0.0] * 60], 13)
    return _run(np.append(0, step_s), np.append(0, current_A), ambient_C, f"pulses at {ambient_C:g} C")


def _laps(seed: int, samples: int) -> Floats:
    """Straights, corners and coasting, as a fraction of the peak current."""
    random, phases = np.random.RandomState(seed), [np.zeros(10)]
    while sum(map(len, phases)) < samples:
        level = random.choice([0, random.uniform(0.05, 0.4), random.uniform(0.4, 1.1)], p=[0.35, 0.35, 0.3])
        phases.append(np.full(random.randint(5, 45), -min(level, 1)))
    return np.concatenate(phases)[:samples]


def _run(step_s: Floats, current_A: Floats, ambient_C: float, name: str) -> Log:
    def arrhenius(activation_K: float) -> float:
        return math.exp(activation_K * (1 / (core_C + ZERO_C_IN_K) - 1 / 298.15))

    soc, core_C, case_C = 1.0, ambient_C, ambient_C
    lead = kinetic_V = electrolyte_V = 0.0
    rows = []
    for dt_s, amperes in zip(step_s.tolist(), current_A.tolist(), strict=True):
        rate_per_s = amperes / (3600 * CAPACITY_AH)
        soc += rate_per_s * dt_s
        lead -= math.expm1(-dt_s / 40) * (4 * arrhenius(2000) * rate_per_s - lead)
        exchange_A = 3 / arrhenius(2500) * (0.85 + 0.3 * math.sqrt(max(soc * (1 - soc), 0)))
        kinetic_V -= math.expm1(-dt_s / 3) * (
            2.6e-4 * (core_C + ZERO_C_IN_K) * math.asinh(amperes / (2 * exchange_A)) - kinetic_V
        )
        electrolyte_V -= math.expm1(-dt_s / 12) * (4e-4 * arrhenius(1800) * amperes - electrolyte_V)
        drop_V = (0.001 + 0.002 * arrhenius(3000)) * amperes + kinetic_V + electrolyte_V
        for _ in range(parts := math.ceil(dt_s)):
            inner_W = _INNER_W_PER_K * (core_C - case_C)
            core_C += dt_s / parts * (drop_V * amperes - inner_W) / _CORE_J_PER_K
            case_C += dt_s / parts * (inner_W - _COOLING_W_PER_K * (case_C - ambient_C)) / _CASE_J_PER_K
        rows.append((emf_V(soc + lead, core_C) + drop_V, case_C))
    voltage_V, temperature_C = np.transpose(rows)
    voltage_V += np.random.RandomState(len(rows) + round(ambient_C)).normal(0, _NOISE_V, len(rows))
    return Log(np.cumsum(step_s), current_A, voltage_V, np.round(temperature_C, 2), name=name)
