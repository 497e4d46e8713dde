"""`replay`: the compiled estimator on a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.errors import InputError, require_positive, require_soc, warn
from bmsgen.files import PathLike
from bmsgen.gauge.interface import Status
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.hil.host import compiled
from bmsgen.hil.signals import Answer, Inputs, Query
from bmsgen.logs.log import Log
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.simulation.coverage import warn_outside_coverage

_SETTLED_SIGMA = 0.02
_MAX_VOLTAGE_V = 500.0
_MAX_HORIZON_S = 86400.0
_FAULTS = {
    Status.VOLTAGE_IMPLAUSIBLE: "an implausible voltage",
    Status.VOLTAGE_STUCK: "a stuck voltage",
    Status.CURRENT_STUCK: "a stuck current",
    Status.TEMPERATURE_IMPLAUSIBLE: "an implausible temperature",
}


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the cell is allowed, for `replay` to ask the C about. Currents are sizes, and default to the C's clamp."""

    min_voltage_V: float
    max_voltage_V: float
    max_discharge_A: float | None = None
    max_charge_A: float | None = None
    horizons_s: Sequence[float] = (2.0, 10.0, 30.0)
    load_A: float = 0.0
    """The steady discharge that the remaining energy is for."""

    def __post_init__(self) -> None:
        if not 0 < self.min_voltage_V < self.max_voltage_V <= _MAX_VOLTAGE_V:
            raise InputError("--min-voltage and --max-voltage must be positive volts, with the first the lower.")
        currents_A = {
            "--max-discharge": self.max_discharge_A,
            "--max-charge": self.max_charge_A,
            "--load": self.load_A or None,
        }
        for option, current_A in currents_A.items():
            if current_A is not None:
                require_positive(current_A, f"the size of the current in A ({option})")
        if not all(1e-3 <= horizon_s <= _MAX_HORIZON_S for horizon_s in self.horizons_s):
            raise InputError(f"each horizon (--horizons) must be from 0.001 to {_MAX_HORIZON_S:g} s.")


@dataclass(frozen=True, eq=False)
class Replay:
    """The estimator at the log's first time, and after each period."""

    time_s: Floats
    soc: Floats
    soc_sigma: Floats
    status: Ints
    """The status bits of the generated header."""
    display_soc: Floats
    current_offset_A: Floats
    capacity_Ah: Floats | None
    """What the SOH monitor has learnt, if the firmware has one."""
    resistance_ratio: Floats | None
    limits: Mapping[str, Floats]
    """If they were asked for: "discharge_10s_A", "charge_10s_W" and so on, signed, and "energy_Wh"."""


def replay(
    firmware: Firmware | PathLike,
    log: Log,
    *,
    soc0: float | None = None,
    soc0_sigma: float = SIGMA_UNKNOWN,
    soh_updates: bool = True,
    limits: Limits | None = None,
) -> Replay:
    """Run the generated estimator on a log, averaged over each of the firmware's periods.

    `soc0` is only a first guess, with standard deviation `soc0_sigma`. Without it, the first voltage is used.
    Firmware with an SOH model learns capacity and resistance as it goes, unless `soh_updates` is off.
    """
    if soc0 is not None:
        require_soc(soc0)
    require_soc(soc0_sigma, "the first guess's uncertainty (--soc0-sigma)")
    require_voltage_and_sign(log)
    firmware = as_firmware(firmware)
    manifest = manifest_of(firmware)
    if not manifest.gauge:
        raise InputError(f"{origin_of(firmware)}: it has no cell model, and so no SOC estimator. Use `bmsgen soh`.")
    inputs, limit_A = Inputs.from_log(log, manifest), manifest.gauge.options.max_current_A
    queries = _queries(limits, limit_A) if limits else {}
    with compiled(firmware) as host:
        trace, status = host.run_estimator(
            inputs, soc0, soc0_sigma, with_soh=soh_updates and bool(manifest.soh), queries=list(queries.values())
        )
    if (peak_A := np.abs(inputs.current_A[1:]).max()) > limit_A:
        warn(
            f"{log.name}: the current reaches {peak_A:.3g} A and the C clamps it at {limit_A:g} A, "
            "so charge was lost. Generate with a higher --max-current."
        )
    if faults := [f"{what} in {count:,}" for bit, what in _FAULTS.items() if (count := np.count_nonzero(status & bit))]:
        warn(f"{log.name}: the estimator rode through {', '.join(faults)} of its steps. The status column says when.")
    settled = trace.sigma <= max(_SETTLED_SIGMA, trace.sigma.min())
    warn_outside_coverage(manifest.gauge.cell, log, trace.soc[settled])
    assert trace.answers is not None
    return Replay(
        time_s=inputs.time_s,
        soc=trace.soc,
        soc_sigma=trace.sigma,
        status=status,
        display_soc=trace.display_soc,
        current_offset_A=trace.offset_A,
        capacity_Ah=trace.capacity_Ah,
        resistance_ratio=trace.resistance,
        limits=dict(zip(queries, trace.answers.T, strict=True)),
    )


def columns_of(run: Replay) -> dict[str, Floats | Ints | None]:
    return {name: column for name, column in vars(run).items() if name != "limits"} | dict(run.limits)


def _queries(limits: Limits, clamp_A: float) -> dict[str, Query]:
    bounds = {
        "discharge": (-(limits.max_discharge_A or clamp_A), limits.min_voltage_V),
        "charge": (max(limits.max_charge_A or clamp_A, 1e-6), limits.max_voltage_V),
    }
    queries = {
        f"{direction}_{horizon_s:g}s_{unit}": Query(answer, *bound, horizon_s)
        for direction, bound in bounds.items()
        for horizon_s in limits.horizons_s
        for answer, unit in ((Answer.CURRENT, "A"), (Answer.POWER, "W"))
    }
    return queries | {"energy_Wh": Query(Answer.ENERGY, -limits.load_A, limits.min_voltage_V)}
