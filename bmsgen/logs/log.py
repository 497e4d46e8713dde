"""One cell's measurements over time."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats, frozen
from bmsgen.errors import InputError, require_soc

COLUMNS = ("time_s", "current_A", "voltage_V", "temperature_C")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Samples at any spacing. Positive current charges the cell.

    A sample's current is the mean over the step that ends at it, and its voltage is read at that instant.
    """

    time_s: Floats
    current_A: Floats
    voltage_V: Floats | None
    temperature_C: Floats | None
    name: str
    below_full_Ah: float | None
    """The charge drawn between a full charge and the first sample, if the log was cut from a longer one."""

    def __init__(
        self,
        time_s: ArrayLike,
        current_A: ArrayLike,
        voltage_V: ArrayLike | None = None,
        temperature_C: ArrayLike | None = None,
        *,
        name: str = "log",
        below_full_Ah: float | None = None,
    ) -> None:
        vars(self).update(name=name, below_full_Ah=below_full_Ah)
        for column, values in zip(COLUMNS, (time_s, current_A, voltage_V, temperature_C), strict=True):
            array = None if values is None else frozen(values)
            if array is not None and (array.ndim != 1 or array.shape != np.shape(time_s)):
                raise InputError(f"{name}: {column} has shape {array.shape}. Give one value for each time.")
            if array is not None and not np.isfinite(array).all():
                sample = np.argmin(np.isfinite(array)) + 1
                raise InputError(f"{name}: {column} is not a number at sample {sample}. Remove that sample.")
            object.__setattr__(self, column, array)
        if len(self) < 2 or self.time_s.max() == self.time_s.min():
            raise InputError(f"{name}: the log spans no time. Give at least two samples at different times.")
        if (backward := np.flatnonzero(self.time_s[1:] < self.time_s[:-1]) + 1).size:
            k = backward[0]
            raise InputError(
                f"{name}: time runs backward at sample {k + 1}, from {self.time_s[k - 1]:g} s to "
                f"{self.time_s[k]:g} s. Export the total test time, or split the log there."
            )

    def __len__(self) -> int:
        return len(self.time_s)

    def __repr__(self) -> str:
        return f"<Log {self.name!r}: {len(self)} samples over {self.duration_s:g} s>"

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1] - self.time_s[0])

    @property
    def step_s(self) -> Floats:
        """The length of the step that ends at each sample; zero for the first."""
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def charge_Ah(self) -> Floats:
        """Net charge taken in since the first sample."""
        return np.cumsum(self.current_A * self.step_s) / 3600


class Curve(Log):
    """A datasheet's discharge curve, as the log of the test behind it. Its time counts from full charge."""

    @property
    def drawn_Ah(self) -> float:
        """From full to its last point."""
        return float(-self.current_A[0] * self.time_s[-1] / 3600)

    def first_soc(self, capacity_Ah: float, soc0: float = 1.0) -> float:
        """Of its first point, which lies a little way into a test that started at `soc0`."""
        return max(soc0 - (self.below_full_Ah or 0) / capacity_Ah, 0.0)


def log_without_copy(columns: Sequence[Floats | None], name: str, below_full_Ah: float | None) -> Log:
    """For long logs. The caller has checked the arrays, which are in the order of `COLUMNS` and become read-only."""
    log = object.__new__(Log)
    for values in columns:
        if values is not None:
            values.setflags(write=False)
    vars(log).update(zip(COLUMNS, columns, strict=True), name=name, below_full_Ah=below_full_Ah)
    return log


def columns_by_name(log: Log) -> dict[str, Floats]:
    """Only those that were measured."""
    return {name: values for name in COLUMNS if (values := getattr(log, name)) is not None}


def measured_voltage(log: Log) -> Floats:
    if log.voltage_V is None:
        raise InputError(f"{log.name}: there is no voltage column, and this needs one. Add voltage_V.")
    return log.voltage_V


def temperature_of(log: Log) -> Floats:
    if log.temperature_C is None:
        raise InputError(
            f"{log.name}: there is no temperature, and this needs one. Add temperature_C, or give --temperature."
        )
    return log.temperature_C


def temperature_or(log: Log, unmeasured_C: float) -> Floats:
    return np.full(len(log), unmeasured_C) if log.temperature_C is None else log.temperature_C


def fingerprint(*columns: Floats | None) -> str:
    """SHA-256 of the values, so that it is the same however the file was saved."""
    digest = hashlib.sha256()
    for column in columns:
        if column is not None:
            digest.update((column + 0.0).astype("<f8").tobytes())  # Adding zero turns -0.0 into 0.0.
    return digest.hexdigest()


def log_sha256(log: Log) -> str:
    return fingerprint(*columns_by_name(log).values())


def repeated_logs(logs: Sequence[Log], others: Sequence[Log]) -> list[Log]:
    """The logs with the same samples as one of `others`. Temperature is ignored, as an option may supply it."""
    seen = {fingerprint(log.time_s, log.current_A, log.voltage_V) for log in others}
    return [log for log in logs if fingerprint(log.time_s, log.current_A, log.voltage_V) in seen]


def as_logs(logs: Log | Sequence[Log]) -> list[Log]:
    found = [logs] if isinstance(logs, Log) else list(logs)
    if not all(isinstance(log, Log) for log in found):
        raise TypeError("expected a Log or a list of them; bmsgen.read_log(path) reads one from a file")
    return found


def start_socs(soc0: float | Sequence[float | None] | None, count: int, option: str = "--soc0") -> list[float | None]:
    """One start SOC for each log, from none, one for all, or one each."""
    values = [None if value is None else float(value) for value in np.atleast_1d(np.array(soc0, dtype=object))]
    if len(values) not in (1, count):
        raise InputError(f"{option} has {len(values)} values for {count} log(s). Give one for all, or one each.")
    for value in values:
        if value is not None:
            require_soc(value, f"the start SOC ({option})")
    return values * count if len(values) == 1 else values
