"""The samples that go into the C and the float code alike. Index 0 is the start; the rest are steps."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.constants import ROOM_C
from bmsgen.emit.manifest import Manifest
from bmsgen.logs.log import Log, measured_voltage, temperature_or
from bmsgen.logs.resample import resample
from bmsgen.model.cell import temperature_range, usual_temperature_C
from bmsgen.quantise.integers import INT16_MAX, INT32_MAX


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
        return cls.rounded(even.time_s, even.current_A, measured_voltage(even), temperature_C)

    @classmethod
    def from_charge(cls, log: Log, manifest: Manifest) -> "Inputs":
        """A charge's voltage is smooth, so it is interpolated and not held. A step of rest ends the charge."""
        even = cls.from_log(log, manifest)
        time_s = np.append(even.time_s, even.time_s[-1] + manifest.period_s)
        voltage_V = np.interp(time_s, log.time_s, measured_voltage(log))
        return cls.rounded(time_s, np.append(even.current_A, 0), voltage_V, np.pad(even.temperature_C, (0, 1), "edge"))

    def integers(self) -> tuple[Ints, Ints, Ints]:
        """The fields of the C's sample."""
        return to_integers(self.current_A, 1e6), to_integers(self.voltage_V, 1e6), to_integers(self.temperature_C, 10)

    def as_log(self) -> Log:
        """Nothing flows at the start."""
        return Log(self.time_s, np.append(0, self.current_A[1:]), self.voltage_V, self.temperature_C)

    def __getitem__(self, rows: slice) -> "Inputs":
        return replace(self, **{name: column[rows] for name, column in vars(self).items() if column is not None})

    def __len__(self) -> int:
        return len(self.time_s)


def to_integers(values: Floats, scale: float, limit: int = INT32_MAX) -> Ints:
    return np.clip(np.floor(values * scale + 0.5), -limit, limit).astype(np.int64)


def stand_in_temperature_C(manifest: Manifest) -> float:
    """For a log that has no temperature: the model's usual one if it matters there, or else one that SOH accepts."""
    cell = manifest.gauge.cell if manifest.gauge else None
    if manifest.soh and not (cell and temperature_range(cell)):
        return float(np.mean(manifest.soh.conditions.temperature_C))
    return usual_temperature_C(cell) if cell else ROOM_C
