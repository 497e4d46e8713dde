"""The samples that go into the C and the float code alike. Index 0 is the start; the rest are steps."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.constants import ROOM_C
from bmsgen.emit.manifest import Manifest
from bmsgen.gauge.soh import CHARGING_SHARE
from bmsgen.logs.log import Log, measured_voltage, temperature_or
from bmsgen.logs.resample import resample
from bmsgen.model.cell import temperature_range, usual_temperature_C
from bmsgen.quantise.integers import INT16_MAX, INT32_MAX

# The current steps if it changes by more than the first share of itself, plus the second of the log's peak.
_STEP_SHARE, _STEP_FLOOR = 0.25, 0.01


@dataclass(frozen=True, eq=False)
class Inputs:
    """Samples one period apart, already rounded to the C's units so that both sides see the same values."""

    time_s: Floats
    current_A: Floats
    voltage_V: Floats
    temperature_C: Floats
    sleep_s: Floats | None = None
    """Where this is not 0, the estimator sleeps so long under the row's current, and takes no step."""

    @classmethod
    def rounded(cls, time_s: Floats, current_A: Floats, voltage_V: Floats, temperature_C: Floats) -> "Inputs":
        return cls(
            time_s,
            to_integers(current_A, 1e6) / 1e6,
            to_integers(voltage_V, 1e6) / 1e6,
            to_integers(temperature_C, 10, INT16_MAX) / 10,
        )

    @classmethod
    def from_log(cls, log: Log, manifest: Manifest) -> "Inputs":
        even = resample(log, manifest.period_s)
        temperature_C = temperature_or(even, stand_in_temperature_C(manifest))
        voltage_V = measured_voltage(even) + _between_rows_V(log, even.time_s, manifest.period_s)
        return cls.rounded(even.time_s, even.current_A, voltage_V, temperature_C)

    @classmethod
    def from_charge(cls, log: Log, manifest: Manifest) -> "Inputs":
        """A charge's voltage is smooth, so it is interpolated and not held, unless the current steps.

        A step of rest ends the charge. A first sample at rest comes twice, as the C takes no step for row 0.
        """
        even, voltage_V = cls.from_log(log, manifest), measured_voltage(log)
        row = np.clip(np.searchsorted(log.time_s, even.time_s), 1, len(log) - 1)
        stepped = np.abs(np.diff(log.current_A))[row - 1] > CHARGING_SHARE * log.current_A.max()
        stepped[0] = False
        voltage_V = np.where(stepped, voltage_V[row], np.interp(even.time_s, log.time_s, voltage_V))
        rested = int(log.current_A[0] <= CHARGING_SHARE * log.current_A.max())
        current_A = np.concatenate([log.current_A[:1].repeat(1 + rested), even.current_A[1:], [0]])
        time_s = even.time_s[0] + manifest.period_s * (np.arange(len(current_A)) - rested)
        return cls.rounded(
            time_s, current_A, *(np.pad(x, (rested, 1), "edge") for x in (voltage_V, even.temperature_C))
        )

    def integers(self) -> tuple[Ints, Ints, Ints]:
        """The fields of the C's sample."""
        return to_integers(self.current_A, 1e6), to_integers(self.voltage_V, 1e6), to_integers(self.temperature_C, 10)

    def __getitem__(self, rows: slice) -> "Inputs":
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if column is not None})

    def __len__(self) -> int:
        return len(self.time_s)


def _between_rows_V(log: Log, time_s: Floats, period_s: float) -> Floats:
    """What to add to a voltage that is held for several periods, which would look like a stuck sensor.

    It follows the line from one row to the next. Across a step of the current, which makes the voltage jump, it takes
    the slope that comes after.
    """
    sizes_A = np.abs(log.current_A)
    allowed_A = _STEP_SHARE * np.maximum(sizes_A[1:], sizes_A[:-1]) + _STEP_FLOOR * sizes_A.max()
    steady, spacing_s = np.abs(np.diff(log.current_A)) <= allowed_A, np.diff(log.time_s)
    # The slope of a short interval is mostly noise, and two rows at one time have none.
    is_long = spacing_s > 2 * period_s
    slopes = np.divide(np.diff(measured_voltage(log)), spacing_s, out=np.zeros(len(spacing_s)), where=steady & is_long)
    slopes = np.where(steady | ~is_long, slopes, np.append(slopes[1:], 0))
    # Its mean over each period, from its integral.
    row = np.clip(np.searchsorted(log.time_s, time_s), 1, len(log) - 1)
    integral = slopes[row - 1] * (time_s - log.time_s[row]) ** 2 / 2 - np.cumsum(slopes * spacing_s**2 / 2)[row - 1]
    return np.append(0.0, np.diff(integral) / period_s)


def to_integers(values: Floats, scale: float, limit: int = INT32_MAX) -> Ints:
    return np.clip(np.floor(values * scale + 0.5), -limit, limit).astype(np.int64)


def stand_in_temperature_C(manifest: Manifest) -> float:
    """For a log that has no temperature: the model's usual one if it matters there, or else one that SOH accepts."""
    cell = manifest.gauge.cell if manifest.gauge else None
    if manifest.soh and not (cell and temperature_range(cell)):
        return float(np.mean(manifest.soh.conditions.temperature_C))
    return usual_temperature_C(cell) if cell else ROOM_C
