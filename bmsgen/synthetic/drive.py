"""Drive cycles."""

import numpy as np

from bmsgen.arrays import Floats

_MEAN_C_RATE = 0.6
_PEAK_C_RATE = 2.5


def drive_c_rate(random: np.random.RandomState, samples: int) -> Floats:
    """Acceleration, cruising, braking and stops, as a multiple of the capacity. Positive charges."""
    phases, total = [np.zeros(10)], 10
    while total < samples:
        kind, length = random.uniform(), random.randint(3, 40)
        if kind < 0.04:
            phase = np.zeros(8 * length)
        elif kind < 0.2:
            phase = np.zeros(length)
        elif kind < 0.38:
            phase = np.linspace(random.uniform(0.2, 1.0), 0, length // 2 + 2)
        else:
            level = min(random.exponential(_MEAN_C_RATE * 1.3), _PEAK_C_RATE)
            phase = -level * (1 + 0.08 * random.standard_normal(length))
        phases.append(phase)
        total += len(phase)
    return np.concatenate(phases)[:samples]


def dst_c_rate(samples: int) -> Floats:
    """The steps of the dynamic stress test at 1 Hz, with a peak of 2C."""
    gentle = [(12, -2), (8, 1), (16, 0)]
    hard = [(36, -1), (8, -8), (24, -5), (8, 2), (32, -2), (8, 4), (44, 0)]
    steps = [(16, 0), (28, -1), *gentle, (24, -1), *gentle, (24, -1), *gentle, *hard]
    seconds, eighths = np.transpose(steps)
    return np.resize(np.repeat(eighths / 4, seconds), samples)
