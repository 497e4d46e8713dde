"""The worst differences between the C and the float reference on one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmsgen.gauge.settings import SIGMA_UNKNOWN, Gauge
from bmsgen.gauge.soh import watch
from bmsgen.hil.host import Host
from bmsgen.hil.limits import try_limits
from bmsgen.hil.reference import Reference
from bmsgen.hil.signals import EstimatorTrace, Inputs
from bmsgen.hil.stress import Run
from bmsgen.model.soh import SohModel

_CURRENT_EXCEEDED_MV = 9999.0  # Stands for a limit that breaks the current's bound; JSON has no infinity.


@dataclass(frozen=True, kw_only=True)
class Differences:
    """Voltages in mV and ratios in percent. None stands for what the run does not produce."""

    max_voltage_error_mV: float | None = None
    max_soc_error_pct: float | None = None
    max_sigma_error_pct: float | None = None
    max_curve_error_mV: float | None = None
    max_peak_error_pct: float | None = None
    max_capacity_error_pct: float | None = None
    max_resistance_error_pct: float | None = None
    max_limit_crossing_mV: float | None = None
    max_limit_shortfall_pct: float | None = None
    differing_verdicts: int = 0


def worst(parts: Sequence[Differences]) -> Differences:
    columns = {name: [getattr(part, name) for part in parts] for name in Differences.__dataclass_fields__}
    return Differences(**{name: max(found) for name, values in columns.items() if (found := _present(values))})


def of_gauge(host: Host, reference: Reference, run: Run) -> Differences:
    model_c = host.run_model(run.inputs, run.soc0, run.health)
    model = reference.run_model(run.inputs.current_A, run.inputs.temperature_C, run.soc0, run.health)
    estimate_c, _ = host.run_estimator(run.inputs, run.guess, SIGMA_UNKNOWN, run.health)
    open_loop = Differences(
        max_voltage_error_mV=1e3 * _gap(model_c.voltage_V[1:], model.voltage_V[1:]),
        max_soc_error_pct=100 * _gap(model_c.soc, model.soc),
    )
    estimate = reference.run_estimator(run.inputs, run.guess, SIGMA_UNKNOWN, run.health)
    ocv = Differences(
        max_voltage_error_mV=1e3 * _gap(model_c.voltage_V[0], reference.ocv_V(run.soc0, run.inputs.temperature_C[0]))
    )
    return worst([open_loop, ocv, _of_estimates(estimate_c, estimate)])


def of_limits(host: Host, gauge: Gauge) -> tuple[int, Differences]:
    """How many limits were tried, and the worst of them."""
    trials = list(try_limits(host, gauge))
    return len(trials), Differences(
        max_limit_crossing_mV=min(1e3 * max(trial.crossing_V for trial in trials), _CURRENT_EXCEEDED_MV),
        max_limit_shortfall_pct=100 * max(trial.shortfall for trial in trials),
    )


def of_both(host: Host, reference: Reference, model: SohModel, inputs: Inputs, guess: float | None) -> Differences:
    """The estimator while the monitor updates it."""
    estimate_c, _ = host.run_estimator(inputs, guess, SIGMA_UNKNOWN, with_soh=True)
    estimate = reference.run_estimator(inputs, guess, SIGMA_UNKNOWN, soh=model)
    learnt = Differences(
        max_capacity_error_pct=100 * _gap(estimate_c.capacity_Ah, estimate.capacity_Ah) / model.nominal_Ah,
        max_resistance_error_pct=100 * _gap(estimate_c.resistance, estimate.resistance),
    )
    return worst([learnt, _of_estimates(estimate_c, estimate)])


def of_monitor(host: Host, model: SohModel, inputs: Inputs) -> Differences:
    events_c = host.run_soh(inputs)
    events = [event for event in watch(model, inputs.as_log()) if event.sample < len(inputs)]
    # A window that ends on a sample, to within rounding, may close one step apart.
    pairs = [
        (c, event)
        for c, event in zip(events_c, events, strict=False)
        if c.verdict == event.verdict and abs(c.sample - event.sample) <= 1 + event.sample // 100_000
    ]
    parts = [Differences(differing_verdicts=max(len(events_c), len(events)) - len(pairs))]
    for c, event in pairs:
        if event.curve_V is not None:
            curve_mV, peak_pct = 1e3 * _gap(c.curve_V, event.curve_V), 100 * _gap(c.peak_ratio, event.peak_ratio)
            assert event.peak_ratio
            parts.append(Differences(max_curve_error_mV=curve_mV, max_peak_error_pct=peak_pct / event.peak_ratio))
        if event.soh is not None:
            capacity_pct = 100 * _gap([c.soh, c.filtered_soh], [event.soh, event.filtered_soh])
            parts.append(Differences(max_capacity_error_pct=capacity_pct))
    return worst(parts)


def _of_estimates(c: EstimatorTrace, python: EstimatorTrace) -> Differences:
    return Differences(
        max_soc_error_pct=100 * _gap([c.soc, c.display_soc], [python.soc, python.display_soc]),
        max_sigma_error_pct=100 * _gap(c.sigma, python.sigma),
    )


def _gap(c: object, python: object) -> float:
    return float(np.abs(np.asarray(c) - np.asarray(python)).max())


def _present(values: list[Any]) -> list[Any]:
    return [value for value in values if value is not None]
