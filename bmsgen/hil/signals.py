"""What goes into the C and the reference, and what comes out. Index 0 is the start; the rest are steps."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.resample import resample
from bmsgen.model.cell import CellModel

_INT32_MAX = 2**31 - 1
_INT16_MAX = 2**15 - 1
_ROOM_C = 25.0


@dataclass(frozen=True, eq=False)
class Inputs:
    """Samples one period apart, already rounded to the C's units so that both sides see the same values."""

    time_s: Floats
    current_A: Floats
    voltage_V: Floats
    temperature_C: Floats

    @classmethod
    def rounded(cls, time_s: Floats, current_A: Floats, voltage_V: Floats, temperature_C: Floats) -> "Inputs":
        return cls(
            time_s,
            to_integers(current_A, 1e6) / 1e6,
            to_integers(voltage_V, 1e6) / 1e6,
            to_integers(temperature_C, 10, _INT16_MAX) / 10,
        )

    @classmethod
    def from_log(cls, log: Log, cell: CellModel, period_s: float) -> "Inputs":
        even = resample(log, period_s)
        unmeasured_C = np.full(len(even), usual_temperature_C(cell))
        temperature_C = unmeasured_C if even.temperature_C is None else even.temperature_C
        return cls.rounded(even.time_s, even.current_A, measured_voltage(even), temperature_C)

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True, eq=False)
class ModelTrace:
    voltage_V: Floats
    soc: Floats


@dataclass(frozen=True, eq=False)
class EstimatorTrace:
    soc: Floats
    sigma: Floats


def to_integers(values: Floats, scale: float, limit: int = _INT32_MAX) -> Ints:
    return np.clip(np.floor(values * scale + 0.5), -limit, limit).astype(np.int64)


def usual_temperature_C(cell: CellModel) -> float:
    span = cell.coverage.temperature_C if cell.coverage else None
    return float(np.mean(span)) if span else _ROOM_C
