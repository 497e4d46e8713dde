"""`replay`: the compiled estimator on a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.emit.manifest import Manifest
from bmsgen.errors import InputError, require_positive, require_soc, warn
from bmsgen.files import PathLike
from bmsgen.gauge.interface import OUTPUTS, Status
from bmsgen.gauge.margin import require_margin
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs, to_integers
from bmsgen.logs.log import Log
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.quantise.integers import nearest
from bmsgen.simulation.coverage import warn_outside_coverage

_SETTLED_SIGMA = 0.02
_MAX_VOLTAGE_V = 500.0
_MAX_HORIZON_S = 86400.0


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
    margin_sigmas: float = 0.0
    """How many of the gauge's own sigmas the limits and the energy keep in hand."""

    def __post_init__(self) -> None:
        if not 0 < self.min_voltage_V < self.max_voltage_V <= _MAX_VOLTAGE_V:
            raise InputError("--min-voltage and --max-voltage must be positive volts, with the first the lower.")
        require_margin(self.margin_sigmas)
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
    """The estimator at the log's first time, and after each period.

    Every declared output of the gauge is an attribute. One that this firmware lacks is None.
    """

    time_s: Floats
    soc: Floats
    soc_sigma: Floats
    status: Ints
    """The status bits of the generated header."""
    display_soc: Floats
    current_offset_A: Floats
    capacity_Ah: Floats | None
    """What the estimator has learnt. A folder of version 1 or 2 has it only from an SOH monitor."""
    resistance_ratio: Floats | None
    limits: Mapping[str, Floats]
    """If they were asked for: "discharge_10s_A", "charge_10s_W" and so on, signed, and "energy_Wh"."""
    _later_outputs: Mapping[str, Floats | None] = field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Floats | None:
        outputs: Mapping[str, Floats | None] = vars(self).get("_later_outputs", {})
        if name not in outputs:
            raise AttributeError(f"a Replay has no {name!r}")
        return outputs[name]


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
    It learns capacity and resistance as it goes, also from any SOH model's monitor unless `soh_updates` is off.
    """
    if soc0 is not None:
        require_soc(soc0)
    manifest = manifest_of(firmware := checked_firmware(firmware, log, soc0_sigma))
    assert manifest.gauge
    inputs, limit_A = Inputs.from_log(log, manifest), manifest.gauge.options.max_current_A
    host, with_soh = Host(firmware), soh_updates and bool(manifest.soh)
    trace = host.run_estimator(inputs, soc0, soc0_sigma, with_soh=with_soh)
    outputs: dict[str, Any] = {output.name: None for output in OUTPUTS if output.replayed}
    owners = ("soh", "estimator") if with_soh else ("estimator",)  # Where both have an output, the later counts.
    outputs |= {each.name: trace[each] for owner in owners for each in host.recorded if each.owner == owner}
    warn_of_faults(log.name, manifest, inputs, trace.results)
    settled = outputs["soc_sigma"] <= max(_SETTLED_SIGMA, outputs["soc_sigma"].min())
    warn_outside_coverage(manifest.gauge.cell, log, outputs["soc"][settled])
    answers = _answers(host, trace.rows, inputs, _queries(limits, limit_A), limits.margin_sigmas) if limits else {}
    named = {each.name: outputs.pop(each.name) for each in fields(Replay) if each.name in outputs}
    return Replay(time_s=inputs.time_s, status=trace.results, limits=answers, _later_outputs=outputs, **named)


def checked_firmware(firmware: Firmware | PathLike, log: Log, soc0_sigma: float) -> Firmware:
    require_soc(soc0_sigma, "the first guess's uncertainty (--soc0-sigma)")
    firmware = as_firmware(firmware)
    if not (gauge := manifest_of(firmware).gauge):
        raise InputError(f"{origin_of(firmware)}: it has no cell model, and so no SOC estimator. Use `bmsgen soh`.")
    if gauge.options.current_sensor:
        require_voltage_and_sign(log)
    return firmware


def warn_of_faults(name: str, manifest: Manifest, inputs: Inputs, status: Ints) -> None:
    assert manifest.gauge
    limit_A = manifest.gauge.options.max_current_A
    if manifest.gauge.options.current_sensor and (peak_A := np.abs(inputs.current_A[1:]).max()) > limit_A:
        warn(
            f"{name}: the current reaches {peak_A:.3g} A and the C clamps it at {limit_A:g} A, "
            "so charge was lost. Generate with a higher --max-current."
        )
    counts = {bit.warning: np.count_nonzero(status & bit) for bit in Status if bit.warning}
    if faults := [f"{what} in {count:,}" for what, count in counts.items() if count]:
        warn(f"{name}: the estimator rode through {', '.join(faults)} of its steps. The status column says when.")


def columns_of(run: Replay) -> dict[str, Floats | Ints | None]:
    named = {name: column for name, column in vars(run).items() if name not in ("limits", "_later_outputs")}
    return {**named, **run._later_outputs, **run.limits}


_Query = tuple[str, float, float, tuple[int, ...]]  # The C's function, its two bounds, and its horizon in ms if any.


def directions_of(limits: Limits, clamp_A: float) -> dict[str, tuple[float, float]]:
    """The bounds on the current and the voltage."""
    return {
        "discharge": (-(limits.max_discharge_A or clamp_A), limits.min_voltage_V),
        "charge": (max(limits.max_charge_A or clamp_A, 1e-6), limits.max_voltage_V),
    }


def _queries(limits: Limits, clamp_A: float) -> dict[str, _Query]:
    queries: dict[str, _Query] = {
        f"{direction}_{horizon_s:g}s_{unit}": (function, *bound, (nearest(1e3 * horizon_s),))
        for direction, bound in directions_of(limits, clamp_A).items()
        for horizon_s in limits.horizons_s
        for function, unit in (("model_current_limit_uA", "A"), ("model_power_limit_uW", "W"))
    }
    return queries | {"energy_Wh": ("model_energy_uWh", -limits.load_A, limits.min_voltage_V, ())}


def _answers(host: Host, rows: Ints, inputs: Inputs, queries: Mapping[str, _Query], sigmas: float) -> dict[str, Floats]:
    """After each row. A query takes as long as hundreds of steps, so that calling it from Python adds little."""
    calls = [
        (host.function(function), to_integers(np.array(bounds), 1e6).tolist(), horizon_ms)
        for function, *bounds, horizon_ms in queries.values()
    ]
    bench, answers = host.new_bench(), np.zeros((len(rows), len(calls)))
    for k, at_ddegC in enumerate(inputs.integers()[2].tolist()):
        host.run(bench, rows[k : k + 1])
        answers[k] = [
            function(*host.question(bench.cells, (*bounds, at_ddegC), sigmas), *horizon_ms)
            for function, bounds, horizon_ms in calls
        ]
    return dict(zip(queries, answers.T / 1e6, strict=True))
