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
    """The peak over that of the model's reference charge. Only the whole first window gives the two."""
    sigma_Ah: float | None = None
    """One standard deviation of the capacity."""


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
        remedy = _remedy(soh, verdicts)
        warn(f"{charges[0].log.name}: no charge crosses the window ({describe_verdicts(estimates)}). {remedy}")
    return estimates


def describe_verdicts(estimates: Sequence[SohEstimate]) -> str:
    counts = Counter(estimate.verdict.replace("_", " ") for estimate in estimates)
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())


def _remedy(model: SohModel, verdicts: Counter[str]) -> str:
    """For the commonest refusal."""
    conditions, last = model.conditions, model.windows[-1].window
    low_C, high_C = conditions.temperature_C
    currents = f"{conditions.current_A:g} A"
    if conditions.current_range:
        low_A, high_A = (share * conditions.current_A for share in conditions.current_range)
        currents += f", or after a sample at rest {low_A:g} to {high_A:g} A"
    return {
        "started_too_high": f"One has to start {model.leads_Ah[-1]:g} Ah before {last.trigger_V:g} V, or lower. "
        "Give fit-soh the SOC that these charges start from, with --start-soc.",
        "interrupted": f"One has to go on for up to {model.window.width_Ah:g} Ah after {model.window.trigger_V:g} V or "
        "a later trigger. Give fit-soh a smaller --max-window.",
        "wrong_current": f"One has to hold {currents}. Give fit-soh charges at the product's current.",
        "wrong_temperature": f"One has to stay at {low_C:g} to {high_C:g} C. "
        "Give fit-soh charges at the product's temperature, or its --temperature if they have no such column.",
        "implausible": "These curves are unlike those calibrated. For older cells, give fit-soh a lower --min-soh.",
    }[verdicts.most_common(1)[0][0]]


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
        window_Ah=event.window_Ah or model.window.width_Ah,
        verdict=event.verdict.name.lower(),
        soh=event.soh,
        peak_Ah_per_V=None if peak_ratio is None else peak_ratio * model.reference_peak_Ah_per_V,
        peak_ratio=peak_ratio,
        sigma_Ah=None if event.sigma is None else event.sigma * model.nominal_Ah,
    )
