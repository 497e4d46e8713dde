"""The evidence on one model and its C: what the report shows, and what a build passes or fails on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.export.formats import Export
from bmsgen.hil.replay import Limits, Replay, replay
from bmsgen.hil.targets.measure import Footprint
from bmsgen.hil.verify import Verification, wrong_start
from bmsgen.logs.charges import Capacities, Charge
from bmsgen.logs.log import Log
from bmsgen.logs.product import behind_resistance
from bmsgen.model.cell import CellModel
from bmsgen.report.cutoff import Discharge
from bmsgen.report.situations import Figures, Run
from bmsgen.simulation.open_loop import Simulation, run_open_loop
from bmsgen.simulation.scoring import Validation, validate
from bmsgen.stored import Schema

HORIZON_S = 10.0
_SETTLING_S = 600.0
_MAX_STEPS_WITH_LIMITS = 100_000  # Each limit runs the model ahead, at every step.


def at_sensor(firmware: Firmware, log: Log) -> Log:
    """A log at the cells' terminals, with the voltage that the firmware would have read."""
    gauge = manifest_of(firmware).gauge
    return behind_resistance(log, gauge.options.series_resistance_ohm) if gauge else log


@dataclass(frozen=True, kw_only=True)
class Duty:
    """What the product asks of the cell, as far as it is known. Both currents are positive."""

    voltage_V: tuple[float, float] | None = None
    temperature_C: tuple[float, float] | None = None
    max_discharge_A: float | None = None
    max_charge_A: float | None = None


@dataclass(frozen=True, eq=False)
class Scored:
    """The float model on one log."""

    log: Log
    validation: Validation
    simulation: Simulation

    @classmethod
    def of(cls, cell: CellModel, log: Log, soc0: float | None, above_soc: float | None = None) -> "Scored":
        validation = validate(cell, log, soc0=soc0, above_soc=above_soc)
        return cls(log, validation, run_open_loop(cell, log, validation.soc0))


@dataclass(frozen=True, eq=False)
class Convergence:
    """The compiled estimator on one log, from a wrong start, against the charge that the cycler counted."""

    scored: Scored
    run: Replay
    counted_soc: Floats

    @classmethod
    def of(cls, firmware: Firmware, scored: Scored, duty: Duty | None = None) -> "Convergence":
        """Given a duty with a voltage range, the run has power limits too."""
        soc0, limits = scored.validation.soc0, None
        if duty and duty.voltage_V and scored.log.duration_s / firmware.period_s <= _MAX_STEPS_WITH_LIMITS:
            limits = Limits(
                min_voltage_V=duty.voltage_V[0],
                max_voltage_V=duty.voltage_V[1],
                max_discharge_A=duty.max_discharge_A,
                max_charge_A=duty.max_charge_A,
                horizons_s=[HORIZON_S],
            )
        guess = round(wrong_start(soc0), 6)
        run = replay(firmware, at_sensor(firmware, scored.log), soc0=guess, limits=limits)
        return cls(scored, run, np.interp(run.time_s, scored.log.time_s, scored.simulation.soc))

    @property
    def rms_pct(self) -> float:
        """From ten minutes on, or at the end of a log that is shorter."""
        time_s = self.run.time_s
        first = np.searchsorted(time_s, min(time_s[0] + _SETTLING_S, time_s[-1]))
        return 100 * rms((self.run.soc - self.counted_soc)[first:])


class Situations(Schema):
    """The field situations over all the logs, as build.json stores them."""

    logs: Literal["check", "fit"]
    recovery_band_pct: float
    figures: dict[str, Figures]
    """A situation that no log allowed is absent."""
    notes: list[str]


@dataclass(frozen=True)
class Criterion:
    """A figure and its limit. With no limit, it is only reported, and `passed` is None."""

    what: str
    subject: str
    result: str
    limit: str
    passed: bool | None
    of_the_c: bool = False
    """True where the C is compared with the model, and false where the model is compared with the cell."""

    @classmethod
    def at_most(cls, what: str, subject: str, value: float, limit: float | None, unit: str) -> "Criterion":
        result = f"{format(value, '#.3g' if 0 < value < 100 else '.0f').rstrip('.')} {unit}"
        if limit is None:
            return cls(what, subject, result, "none set", None)
        return cls(what, subject, result, f"{limit:g} {unit}", value <= limit)


@dataclass(frozen=True)
class InputFile:
    role: str
    name: str
    size_bytes: int
    sha256: str


@dataclass(frozen=True, kw_only=True)
class Review:
    title: str
    firmware: Firmware
    duty: Duty
    fit: Sequence[Scored]
    check: Sequence[Scored]
    above_soc: float | None
    """The check logs are scored above this."""
    convergence: Sequence[Convergence]
    situations: Situations | None
    """None without a cell model or a log."""
    situation_runs: Sequence[Run]
    discharges: Sequence[Discharge]
    """To the cut-off, of those of the same logs that reach it."""
    charges: Sequence[Charge]
    capacities: Capacities | None
    host: Verification
    targets: Mapping[str, Footprint]
    criteria: Sequence[Criterion]
    inputs: Sequence[InputFile]
    exports: Sequence[Export] = ()
    notes: Sequence[str] = ()
    """Assumptions and warnings."""

    @property
    def empty_voltage_V(self) -> float | None:
        gauge = manifest_of(self.firmware).gauge
        return gauge.options.empty_voltage_V if gauge else None

    @property
    def passed(self) -> bool:
        return all(criterion.passed is not False for criterion in self.criteria)
