"""`verify`: the compiled C against the float reference, at every step."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.emit.manifest import Manifest
from bmsgen.errors import InputError, require_positive
from bmsgen.files import PathLike
from bmsgen.hil import differences
from bmsgen.hil.differences import Differences, worst
from bmsgen.hil.host import Host, compiled
from bmsgen.hil.limits import MAX_CROSSING_MV, MAX_SHORTFALL_PCT
from bmsgen.hil.reference import Reference
from bmsgen.hil.signals import Inputs
from bmsgen.hil.soh_stress import soh_profiles
from bmsgen.hil.stress import Run, ageing_profile, stress_profiles
from bmsgen.hil.targets.measure import Footprint, measure
from bmsgen.hil.targets.toolchains import find_target
from bmsgen.logs.charges import Charge
from bmsgen.logs.log import Log, as_logs
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.simulation.scoring import best_start_soc

_log = logging.getLogger(__name__)

_TOLERANCE_PCT = 0.1
_TOLERANCE_PCT_PER_MV = 0.2  # A budget over 0.5 mV loosens the ratios in proportion.
WRONG_START = 0.25


@dataclass(frozen=True, kw_only=True)
class Check(Differences):
    """The worst differences on one profile."""

    profile: str
    steps: int
    passed: bool


@dataclass(frozen=True, kw_only=True)
class Verification(Footprint):
    """True if every step of every profile was within tolerance and, on a target, gave the host's bits.

    The voltage error covers the SOH model's fitted curve too. What the firmware does not compute has an error of 0.
    Without a target, the fields of its footprint are None.
    """

    passed: bool
    max_voltage_error_mV: float
    max_soc_error_pct: float
    max_curve_error_mV: float
    max_capacity_error_pct: float
    voltage_tolerance_mV: float
    soc_tolerance_pct: float
    steps: int
    soh_state_bytes: int | None
    checks: tuple[Check, ...]

    def __bool__(self) -> bool:
        return self.passed


def verify(
    firmware: Firmware | PathLike,
    logs: Log | Sequence[Log | Charge] = (),
    *,
    voltage_tolerance_mV: float | None = None,
    soc_tolerance_pct: float | None = None,
    target: str | None = None,
) -> Verification:
    """Compile the C and compare it with plain float code, on logs, charges and built-in stress profiles.

    `firmware` is what `generate` returned, or a generated folder. The voltage tolerance defaults to its error
    budget. The SOC tolerance, which also holds for capacity, peak and resistance, defaults to 0.1 points (more, in
    proportion, for a budget over 0.5 mV).

    With a `target` (cortex-m0, cortex-m3, cortex-m4f, rv32 or avr), the C also runs under that processor's emulator,
    where it has to give the host's results bit for bit, and its size and speed are measured.
    """
    toolchain = None if target is None else find_target(target)
    firmware = as_firmware(firmware)
    manifest = manifest_of(firmware)
    tolerance_mV = manifest.error_budget_mV if voltage_tolerance_mV is None else voltage_tolerance_mV
    usual_pct = max(_TOLERANCE_PCT, _TOLERANCE_PCT_PER_MV * manifest.error_budget_mV)
    tolerance_pct = usual_pct if soc_tolerance_pct is None else soc_tolerance_pct
    require_positive(tolerance_mV, "the voltage tolerance")
    require_positive(tolerance_pct, "the SOC tolerance")
    items = [logs] if isinstance(logs, Log) else logs
    charges = [item for item in items if isinstance(item, Charge)]
    whole_logs = as_logs([item for item in items if not isinstance(item, Charge)])
    if charges and not manifest.soh:
        raise InputError(f"{origin_of(firmware)}: it has no SOH model to run charges through. Generate it with one.")

    def check(profile: str, steps: int, found: Differences) -> Check:
        limits = {"mV": tolerance_mV, "pct": tolerance_pct, "verdicts": 0}
        limits |= {
            "max_limit_crossing_mV": max(MAX_CROSSING_MV, tolerance_mV),
            "max_limit_shortfall_pct": MAX_SHORTFALL_PCT,
        }
        passed = all(
            (value or 0) <= limits.get(name, limits[name.rpartition("_")[2]]) for name, value in vars(found).items()
        )
        return Check(profile=profile, steps=steps, passed=passed, **vars(found))

    with compiled(firmware) as host:
        comparison = _Comparison(host, manifest)
        results = [comparison.of_log(log) for log in whole_logs]
        checks = tuple(
            check(*result) for result in [*results, *comparison.of_charges(charges), *comparison.of_stress()]
        )
        state_bytes = host.soh_state_bytes if manifest.soh else None
    overall, footprint = worst(checks), Footprint()
    if toolchain:
        streams = [(log.name, Inputs.from_log(log, manifest)) for log in whole_logs]
        streams += [
            (f"{each.log.name}, cycle {each.cycle}", Inputs.from_charge(each.log, manifest)) for each in charges
        ]
        footprint = measure(firmware, toolchain, streams)
    return Verification(
        **vars(footprint),
        passed=all(check.passed for check in checks) and footprint.bit_exact is not False,
        max_voltage_error_mV=max(overall.max_voltage_error_mV or 0.0, overall.max_curve_error_mV or 0.0),
        max_soc_error_pct=overall.max_soc_error_pct or 0.0,
        max_curve_error_mV=overall.max_curve_error_mV or 0.0,
        max_capacity_error_pct=overall.max_capacity_error_pct or 0.0,
        voltage_tolerance_mV=tolerance_mV,
        soc_tolerance_pct=tolerance_pct,
        steps=sum(check.steps for check in checks),
        soh_state_bytes=state_bytes,
        checks=checks,
    )


def wrong_start(soc0: float) -> float:
    """A guess that is off toward the side with more room."""
    return soc0 - WRONG_START if soc0 > 0.5 else soc0 + WRONG_START


_Result = tuple[str, int, Differences]


class _Comparison:
    def __init__(self, host: Host, manifest: Manifest) -> None:
        self._host, self._manifest = host, manifest

    def of_log(self, log: Log) -> _Result:
        """The estimator starts well off, so that its convergence is compared too."""
        require_voltage_and_sign(log)
        gauge, soh = self._manifest.gauge, self._manifest.soh
        inputs, parts = Inputs.from_log(log, self._manifest), []
        if len(inputs) > 100_000:
            _log.info("comparing %s steps of %s", f"{len(inputs) - 1:,}", log.name)
        if soh:
            parts.append(differences.of_monitor(self._host, soh, inputs))
        if gauge:
            soc0 = round(best_start_soc(gauge.cell, log), 4)
            guess = round(wrong_start(soc0), 4)
            parts.append(differences.of_gauge(self._host, Reference(gauge), Run(inputs, soc0, guess)))
            if soh:
                parts.append(differences.of_both(self._host, Reference(gauge), soh, inputs, guess))
        return log.name, len(inputs) - 1, worst(parts)

    def of_charges(self, charges: Sequence[Charge]) -> Iterator[_Result]:
        for name in dict.fromkeys(charge.log.name for charge in charges):
            assert self._manifest.soh
            streams = [Inputs.from_charge(charge.log, self._manifest) for charge in charges if charge.log.name == name]
            parts = [differences.of_monitor(self._host, self._manifest.soh, inputs) for inputs in streams]
            yield f"{name}, {len(streams)} charges", sum(len(inputs) - 1 for inputs in streams), worst(parts)

    def of_stress(self) -> Iterator[_Result]:
        gauge, soh = self._manifest.gauge, self._manifest.soh
        if gauge:
            for name, runs in stress_profiles(gauge):
                parts = [differences.of_gauge(self._host, Reference(gauge), run) for run in runs]
                yield name, sum(len(run.inputs) - 1 for run in runs), worst(parts)
            yield "power limits", *differences.of_limits(self._host, gauge)
        if soh:
            for name, inputs in soh_profiles(soh, self._manifest.period_s):
                yield name, len(inputs) - 1, differences.of_monitor(self._host, soh, inputs)
        if gauge and soh:
            inputs = ageing_profile(gauge, soh)
            found = differences.of_both(self._host, Reference(gauge), soh, inputs, None)
            yield "estimator with SOH updates", len(inputs) - 1, found
