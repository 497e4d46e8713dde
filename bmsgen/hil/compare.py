"""`verify`: the compiled C against the float reference, at every step."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of
from bmsgen.errors import require_positive
from bmsgen.files import PathLike
from bmsgen.hil.host import Host, compiled
from bmsgen.hil.reference import Reference
from bmsgen.hil.signals import Inputs
from bmsgen.hil.stress import Run, stress_profiles
from bmsgen.logs.log import Log, as_logs
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.quantise.tuning import SIGMA_UNKNOWN
from bmsgen.simulation.scoring import best_start_soc

_log = logging.getLogger(__name__)

_SOC_TOLERANCE_PCT = 0.1
_SOC_TOLERANCE_PCT_PER_MV = 1.0  # A looser budget than the default loosens the SOC in proportion.
_WRONG_START = 0.25


@dataclass(frozen=True, kw_only=True)
class Check:
    """The worst differences on one profile. SOC and its reported uncertainty are in percentage points."""

    profile: str
    steps: int
    max_voltage_error_mV: float
    max_soc_error_pct: float
    max_sigma_error_pct: float
    passed: bool


@dataclass(frozen=True, kw_only=True)
class Verification:
    """True if every step of every profile was within tolerance."""

    passed: bool
    max_voltage_error_mV: float
    max_soc_error_pct: float
    voltage_tolerance_mV: float
    soc_tolerance_pct: float
    steps: int
    checks: tuple[Check, ...]

    def __bool__(self) -> bool:
        return self.passed


def verify(
    firmware: Firmware | PathLike,
    logs: Log | Sequence[Log] = (),
    *,
    voltage_tolerance_mV: float | None = None,
    soc_tolerance_pct: float | None = None,
) -> Verification:
    """Compile the C and compare it with the float model and estimator, on the logs and on stress profiles.

    `firmware` is what `generate` returned, or a generated folder. The voltage tolerance defaults to its error
    budget, and the SOC tolerance to 0.1 points (more, in proportion, for a budget over 0.1 mV).
    """
    firmware = as_firmware(firmware)
    manifest = manifest_of(firmware)
    budget_mV = manifest.options.error_budget_mV
    tolerance_mV = budget_mV if voltage_tolerance_mV is None else voltage_tolerance_mV
    usual_pct = max(_SOC_TOLERANCE_PCT, _SOC_TOLERANCE_PCT_PER_MV * budget_mV)
    tolerance_pct = usual_pct if soc_tolerance_pct is None else soc_tolerance_pct
    require_positive(tolerance_mV, "the voltage tolerance")
    require_positive(tolerance_pct, "the SOC tolerance")

    reference, checks = Reference(manifest), []
    with compiled(firmware) as host:
        profiles = [(log.name, _log_runs(firmware, log)) for log in as_logs(logs)]
        for name, runs in [*profiles, *stress_profiles(manifest)]:
            steps = sum(len(run.inputs) - 1 for run in runs)
            if steps > 100_000:
                _log.info("comparing %s steps of %s", f"{steps:,}", name)
            voltage_mV, soc_pct, sigma_pct = np.max([_differences(host, reference, run) for run in runs], axis=0)
            checks.append(
                Check(
                    profile=name,
                    steps=steps,
                    max_voltage_error_mV=float(voltage_mV),
                    max_soc_error_pct=float(soc_pct),
                    max_sigma_error_pct=float(sigma_pct),
                    passed=bool(voltage_mV <= tolerance_mV and soc_pct <= tolerance_pct and sigma_pct <= tolerance_pct),
                )
            )
    return Verification(
        passed=all(check.passed for check in checks),
        max_voltage_error_mV=max(check.max_voltage_error_mV for check in checks),
        max_soc_error_pct=max(check.max_soc_error_pct for check in checks),
        voltage_tolerance_mV=tolerance_mV,
        soc_tolerance_pct=tolerance_pct,
        steps=sum(check.steps for check in checks),
        checks=tuple(checks),
    )


def _log_runs(firmware: Firmware, log: Log) -> list[Run]:
    """The estimator starts well off, so that its convergence is compared too."""
    require_voltage_and_sign(log)
    inputs = Inputs.from_log(log, firmware.cell, firmware.period_s)
    soc0 = round(best_start_soc(firmware.cell, log), 4)
    return [Run(inputs, soc0, round(soc0 - _WRONG_START if soc0 > 0.5 else soc0 + _WRONG_START, 4))]


def _differences(host: Host, reference: Reference, run: Run) -> tuple[float, float, float]:
    """The worst voltage difference in mV, and those of SOC and its uncertainty in points."""
    model_c, model = host.run_model(run.inputs, run.soc0), reference.run_model(run.inputs.current_A, run.soc0)
    estimate_c, _ = host.run_estimator(run.inputs, run.guess, SIGMA_UNKNOWN)
    estimate = reference.run_estimator(run.inputs, run.guess, SIGMA_UNKNOWN)
    return (
        1e3 * np.abs(model_c.voltage_V - model.voltage_V).max(),
        100 * np.abs([model_c.soc - model.soc, estimate_c.soc - estimate.soc]).max(),
        100 * np.abs(estimate_c.sigma - estimate.sigma).max(),
    )
