"""`estimate_soh`: a verdict and a capacity for each charge, from the float model or from the compiled C."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.errors import InputError, warn
from bmsgen.files import PathLike
from bmsgen.gauge.interface import Verdict
from bmsgen.gauge.soh import Event, outcome, watch
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from bmsgen.logs.charges import Charge
from bmsgen.model.soh import SohModel


@dataclass(frozen=True, kw_only=True)
class SohEstimate:
    """One charge on its own, unfiltered. The values are None unless `verdict` is "accepted"."""

    cycle: int
    capacity_Ah: float | None
    """Also None for a model that had no ageing data."""
    window_Ah: float
    verdict: str
    soh: float | None
    peak_Ah_per_V: float | None
    peak_ratio: float | None
    """The peak over that of the model's reference charge."""


def estimate_soh(model: SohModel | Firmware | PathLike, charges: Sequence[Charge]) -> list[SohEstimate]:
    """Measure each charge. Given firmware or a generated folder, this runs the C."""
    if isinstance(model, SohModel):
        soh, events = model, [watch(model, charge.log) for charge in charges]
    else:
        soh, events = _run_c(as_firmware(model), charges)
    estimates = [
        _estimate(soh, charge, outcome(found, charge.log, soh)) for charge, found in zip(charges, events, strict=True)
    ]
    verdicts = Counter(estimate.verdict for estimate in estimates)
    if estimates and not verdicts["accepted"]:
        conditions, window = soh.conditions, soh.window
        warn(
            f"{charges[0].log.name}: no charge crosses the window ({describe_verdicts(estimates)}). One has to hold "
            f"{conditions.current_A:g} A at {conditions.temperature_C[0]:g} to {conditions.temperature_C[1]:g} C, "
            f"from {conditions.lead_Ah:g} Ah before {window.trigger_V:g} V until {window.width_Ah:g} Ah after."
        )
    return estimates


def describe_verdicts(estimates: Sequence[SohEstimate]) -> str:
    counts = Counter(estimate.verdict.replace("_", " ") for estimate in estimates)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())


def _run_c(firmware: Firmware, charges: Sequence[Charge]) -> tuple[SohModel, list[list[Event]]]:
    manifest = manifest_of(firmware)
    if not manifest.soh:
        raise InputError(f"{origin_of(firmware)}: it has no SOH model. Give one to `bmsgen generate`.")
    host = Host(firmware)
    return manifest.soh, [
        host.run_soh(Inputs.from_charge(charge.log, manifest)) if charge.log.duration_s >= manifest.period_s else []
        for charge in charges
    ]


def _estimate(model: SohModel, charge: Charge, event: Event) -> SohEstimate:
    peak_ratio = event.peak_ratio if event.verdict == Verdict.ACCEPTED else None
    return SohEstimate(
        cycle=charge.cycle,
        capacity_Ah=None if event.soh is None else event.soh * model.nominal_Ah,
        window_Ah=model.window.width_Ah,
        verdict=event.verdict.name.lower(),
        soh=event.soh,
        peak_Ah_per_V=None if peak_ratio is None else peak_ratio * model.reference_peak_Ah_per_V,
        peak_ratio=peak_ratio,
    )
