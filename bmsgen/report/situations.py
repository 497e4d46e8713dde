"""The compiled gauge in five situations that products meet, against the charge that a log counted."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.emit.firmware import Firmware
from bmsgen.errors import collected_warnings
from bmsgen.hil.replay import replay
from bmsgen.logs.log import Log, columns_by_name, measured_voltage
from bmsgen.logs.resample import resample
from bmsgen.logs.sign import response_sign
from bmsgen.stored import Schema

SITUATIONS = {
    "known": "Starts at the true SOC, with a sigma of 1 point",
    "biased": "As known, with the current off by C/100 and 1 %, each way",
    "worn": "As known, on a cell with 80 % of the capacity and 125 % of the resistance",
    "boot": "Starts from the voltage, under any load; scored from 10 min to 3 h",
    "stale": "Starts 40 points off, with a sigma of 1 point; scored from 20 min to 3 h",
}
RECOVERY_BAND_PCT = 5.0
MAX_PERIODS = 300_000  # Of one log, which bounds the time of its twelve runs.
START_SIGMA = 0.01

_GAIN_ERROR, _OFFSET_C_RATE = 0.01, 0.01
_WORN_CAPACITY = 0.8
_STALE_ERROR = 0.4
_RESTART_PLACES = (0.1, 0.35, 0.6, 0.85)  # Fractions of the log.
_MIN_RESTART_S, _MAX_RESTART_S = 1500.0, 10800.0
_UNSCORED_S = {"boot": 600.0, "stale": 1200.0}
_NOISE_V, _NOISE_C_RATE = 1e-3, 2e-4
_LOAD_STEP_C_RATE = 0.1
_DECIMALS = 4  # Of the figures, so that a committed build.json does not change with the machine.
_MAX_OVERRUN = 0.05  # Of the counted SOC past empty or full.


@dataclass(frozen=True, eq=False)
class Run:
    """One start of the gauge. Its times count from that start, which is `start_s` into the log."""

    situation: str
    log: str
    start_s: float
    time_s: Floats
    true_soc: Floats
    soc: Floats
    soc_sigma: Floats

    @property
    def unscored_s(self) -> float:
        return _UNSCORED_S.get(self.situation, 0.0)

    @property
    def error(self) -> Floats:
        return self.soc - self.true_soc

    @property
    def error_pct(self) -> float:
        return 100 * rms(self._scored(self.error))

    @property
    def sigma_pct(self) -> float:
        return 100 * rms(self._scored(self.soc_sigma))

    @property
    def overconfident_pct(self) -> float:
        """The share of the time with an error over three sigmas, plus one point for the truth's own error."""
        return 100 * float(np.mean(self._scored(np.abs(self.error) - 3 * self.soc_sigma) > 0.01))

    def recovery_s(self, band_pct: float) -> float:
        """From when the error stays within the band. It is infinite if the run ends outside."""
        outside = np.flatnonzero(100 * np.abs(self.error) > band_pct)
        return float(np.append(self.time_s, math.inf)[outside[-1] + 1]) if outside.size else 0.0

    def _scored(self, values: Floats) -> Floats:
        return values[np.searchsorted(self.time_s, self.unscored_s) :]


class Figures(Schema):
    """Of one situation, as build.json stores them: means over its runs, but for the worst error and the recovery."""

    runs: int
    error_pct: float
    worst_error_pct: float
    sigma_pct: float
    overconfident_pct: float
    recovery_s: float | None
    """Of the slowest run; None if any has not recovered."""
    not_recovered: int

    @classmethod
    def of(cls, runs: Sequence[Run], band_pct: float = RECOVERY_BAND_PCT) -> "Figures":
        each = np.array([(run.error_pct, run.sigma_pct, run.overconfident_pct) for run in runs])
        error_pct, sigma_pct, overconfident_pct = each.mean(axis=0).round(_DECIMALS).tolist()
        recoveries_s = [run.recovery_s(band_pct) for run in runs]
        return cls(
            runs=len(runs),
            error_pct=error_pct,
            worst_error_pct=float(each[:, 0].max().round(_DECIMALS)),
            sigma_pct=sigma_pct,
            overconfident_pct=overconfident_pct,
            recovery_s=None if math.inf in recoveries_s else round(max(recoveries_s), _DECIMALS),
            not_recovered=recoveries_s.count(math.inf),
        )


def by_situation(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Only the situations that have a run."""
    return {name: own for name in SITUATIONS if (own := [run for run in runs if run.situation == name])}


def run_situations(
    firmware: Firmware, log: Log, soc0: float, drift: float = 0.0, wanted: Collection[str] = SITUATIONS
) -> tuple[list[Run], list[str]]:
    """Every run that the log allows, and a note on each thing that was left out or is in doubt.

    The true SOC is the log's count from `soc0`, less `drift`: what that count is known to gain over the log.
    """
    assert firmware.cell
    period_s, capacity_Ah, runs, notes = firmware.period_s, firmware.cell.capacity_Ah, [], []
    if log.duration_s < period_s:
        return [], [f"{log.name}: no situation was run, as the log is shorter than one period."]
    if log.duration_s > (most_s := MAX_PERIODS * period_s):
        notes.append(f"only its first {MAX_PERIODS:,} periods ({most_s / 60:,.0f} min) were run.")
    even = sampled(log, period_s, capacity_Ah)
    counted = soc0 + even.charge_Ah / capacity_Ah - drift * even.time_s / log.duration_s
    true_soc = counted.clip(0, 1)
    if (overrun := np.abs(counted - true_soc).max()) > _MAX_OVERRUN:
        notes.append(f"its count runs {100 * overrun:.0f} points past empty or full. Check soc0 and the capacity.")
    if not (restarts := _restarts(len(even), period_s)):
        notes.append(f"boot and stale were not run, as they need {_MIN_RESTART_S / 60:g} min after a restart.")
    sensed = with_noise(even, capacity_Ah)
    for situation, rows, current_A, guess in _starts(sensed.current_A, true_soc, capacity_Ah, restarts):
        if situation not in wanted:
            continue
        part, start_s = part_of(replace(sensed, current_A=current_A), rows), rows.start * period_s
        if response_sign(part.current_A, measured_voltage(part)) < 0:  # replay would refuse it.
            notes.append(f"nothing was run from {start_s:,.0f} s with a current that seems to oppose the voltage.")
            continue
        with collected_warnings():  # They would be of inputs that are wrong on purpose.
            result = replay(firmware, part, soc0=guess, soc0_sigma=START_SIGMA)
        time_s, estimate = even.time_s[: len(part)], (result.soc.copy(), result.soc_sigma.copy())
        runs.append(Run(situation, log.name, start_s, time_s, true_soc[rows], *estimate))
    return runs, [f"{log.name}: {note}" for note in dict.fromkeys(notes)]


def _starts(
    current_A: Floats, true_soc: Floats, capacity_Ah: float, restarts: Sequence[slice]
) -> Iterator[tuple[str, slice, Floats, float | None]]:
    """Each run's situation, its rows, the current that the gauge is given and its first SOC."""
    whole, first = slice(0, None), float(true_soc[0])
    error_A = _GAIN_ERROR * current_A + _OFFSET_C_RATE * capacity_Ah
    yield "known", whole, current_A, first
    yield "biased", whole, current_A + error_A, first
    yield "biased", whole, current_A - error_A, first
    # A cell that gives the same voltages at less current has that much less capacity, and more resistance.
    yield "worn", whole, _WORN_CAPACITY * current_A, first
    for rows in restarts:
        there = float(true_soc[rows.start])
        yield "boot", rows, current_A, None
        yield "stale", rows, current_A, there - math.copysign(_STALE_ERROR, there - 0.5)


def _restarts(samples: int, period_s: float) -> list[slice]:
    firsts = dict.fromkeys(int(place * samples) for place in _RESTART_PLACES)
    length = math.ceil(_MAX_RESTART_S / period_s) + 1
    return [slice(first, first + length) for first in firsts if (samples - 1 - first) * period_s >= _MIN_RESTART_S]


def sampled(log: Log, period_s: float, capacity_Ah: float) -> Log:
    """A sample each period, from time zero. Between sparse rows the voltage moves evenly, unless the load stepped."""
    time_s = log.time_s - log.time_s[0]
    cut_s = np.minimum(time_s, MAX_PERIODS * period_s)
    even = resample(replace(log, time_s=cut_s), period_s)
    steady = np.abs(np.diff(log.current_A, prepend=0)) <= _LOAD_STEP_C_RATE * capacity_Ah
    between = (steady & (log.step_s > 2 * period_s))[np.searchsorted(time_s[:-1], even.time_s)]
    ramp_V = np.interp(even.time_s, time_s, measured_voltage(log))
    return replace(even, voltage_V=np.where(between, ramp_V, measured_voltage(even)))


def with_noise(log: Log, capacity_Ah: float) -> Log:
    """A BMS reads with more noise than a cycler, and takes a reading that never changes for a stuck sensor."""
    random = np.random.default_rng(0)
    current_A = random.normal(log.current_A, _NOISE_C_RATE * capacity_Ah)
    return replace(log, current_A=current_A, voltage_V=random.normal(measured_voltage(log), _NOISE_V))


def part_of(log: Log, rows: slice) -> Log:
    time_s, *channels = (column[rows] for column in columns_by_name(log).values())
    return Log(time_s, *channels, name=log.name)
