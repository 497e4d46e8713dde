"""The evidence on one model and its C: what the report shows, and what a build passes or fails on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.emit.firmware import Firmware
from bmsgen.export.formats import Export
from bmsgen.hil.replay import Limits, Replay, replay
from bmsgen.hil.targets.measure import Footprint
from bmsgen.hil.verify import Verification, wrong_start
from bmsgen.logs.charges import Capacities, Charge
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel
from bmsgen.simulation.open_loop import Simulation, run_open_loop
from bmsgen.simulation.scoring import Validation, validate

SETTLING_S = 600.0
SETTLED_PCT = 2.0
HORIZON_S = 10.0
_MAX_STEPS_WITH_LIMITS = 100_000  # Each limit runs the model ahead, at every step.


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
        run = replay(firmware, scored.log, soc0=guess, limits=limits)
        return cls(scored, run, np.interp(run.time_s, scored.log.time_s, scored.simulation.soc))

    @property
    def error_pct(self) -> Floats:
        return 100 * (self.run.soc - self.counted_soc)

    @property
    def late_error_pct(self) -> Floats:
        """After ten minutes, or at the end of a log that is shorter."""
        time_s = self.run.time_s
        return self.error_pct[np.searchsorted(time_s, min(time_s[0] + SETTLING_S, time_s[-1])) :]

    @property
    def rms_pct(self) -> float:
        return rms(self.late_error_pct)

    @property
    def worst_pct(self) -> float:
        return float(np.abs(self.late_error_pct).max())

    @property
    def arrival_s(self) -> float | None:
        """When the error first comes within two points."""
        near = np.flatnonzero(np.abs(self.error_pct) <= SETTLED_PCT)
        return float(self.run.time_s[near[0]] - self.run.time_s[0]) if near.size else None

    @property
    def covered_pct(self) -> float:
        """The share of steps at which the error is within twice the sigma that the C reports."""
        return 100 * float(np.mean(np.abs(self.error_pct) <= 200 * self.run.soc_sigma))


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
        result = f"{format(value, '#.3g').rstrip('.')} {unit}"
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
    def passed(self) -> bool:
        return all(criterion.passed is not False for criterion in self.criteria)
