"""`fit`: check the logs, place them, run a method, and record what the model rests on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from threadpoolctl import threadpool_limits

from bmsgen._version import __version__
from bmsgen.arrays import Floats, rms
from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError, require_positive, warn
from bmsgen.identify.common.ocv_curve import fit_measured_ocv, fit_measured_shift
from bmsgen.identify.common.problem import Estimate, Problem, names, rmse_mV
from bmsgen.identify.common.temperature import spans_temperature
from bmsgen.identify.discharges import place_discharges
from bmsgen.identify.drift import drift_per_cycle, without_drift
from bmsgen.identify.excitation import (
    are_steady,
    needs_priors,
    require_excitation,
    require_plausible_soc,
    require_steady_excitation,
    why_unusable,
)
from bmsgen.identify.methods import CONSTANT_CURRENT, load_method
from bmsgen.identify.placement import place
from bmsgen.identify.residual import describe_residual, widened, widened_for_drift
from bmsgen.identify.skew import without_skew
from bmsgen.logs.log import Log, as_logs, fingerprint, log_sha256, measured_voltage, start_socs, temperature_or
from bmsgen.logs.ocv import OcvCurve
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.model.cell import CellModel, Coverage, Provenance, Setting, Source
from bmsgen.simulation.open_loop import Load, run_open_loop, surface_offset

_log = logging.getLogger(__name__)

_KNEE_SOC = 0.15
_POOR_FIT = 0.2  # Of the voltage's own spread.


def fit(
    logs: Log | Sequence[Log],
    *,
    capacity_Ah: float | None = None,
    soc0: float | Sequence[float | None] | None = None,
    ocv: OcvCurve | None = None,
    method: str = "auto",
    **options: Setting,
) -> CellModel:
    """Identify a cell from dynamic logs, constant-current tests or the curves of `read_curves`.

    `soc0` is the SOC at the start of every log, or of each. A missing capacity or start SOC is inferred where
    the logs allow it, with a warning that says what was assumed. A measured `ocv` is used as it is. `options`
    are the method's own, such as `rung` for thermal-lpv.
    """
    logs = as_logs(logs)
    if not logs:
        raise InputError("there is no log to fit. Give at least one.")
    identify, known_options = load_method(method)
    if capacity_Ah is not None:
        require_positive(capacity_Ah, "the capacity in Ah (--capacity)")
    starts = start_socs(soc0, len(logs))
    for log in logs:
        require_voltage_and_sign(log)
    for option in options.keys() - known_options:
        raise InputError(f"the method {method} has no option {option!r}. Leave it out, or choose another --method.")
    if method == "auto" and needs_priors(logs):
        method, (identify, _) = CONSTANT_CURRENT, load_method(CONSTANT_CURRENT)
    elif method == "auto" and are_steady(logs):
        warn(
            f"{names(logs)}: the current changes only between long steps, so the fit may be surer than it should. "
            f"--method {CONSTANT_CURRENT} takes what such logs cannot show from priors."
        )
    is_steady = method == CONSTANT_CURRENT
    (require_steady_excitation if is_steady else require_excitation)(logs)
    _warn_if_partly_measured(logs)
    order = _fixed_order(logs, starts)
    given, starts = [logs[k] for k in order], [starts[k] for k in order]

    # The matrices are small: more threads only wait for each other, and would change the last digits.
    with threadpool_limits(1):
        loses_charge = options.get("efficiency", None if method == "grey-box" else 1) != 1
        logs, repairs = _repaired(given, keep_gain=loses_charge)
        capacity_Ah, starts, customs = place_discharges(logs, capacity_Ah, starts, is_steady=is_steady and not ocv)
        problem, assumptions = place(logs, capacity_Ah, starts, fit_measured_ocv(ocv) if ocv else None)
        if ocv and problem.ocv_V:
            problem = replace(problem, ocv_table=ocv, ocv_shift_V=fit_measured_shift(ocv, problem.ocv_V, logs))
        require_plausible_soc(problem)
        _log.info("fitting %s samples by %s", f"{sum(map(len, logs)):,}", method)
        estimate: Estimate = identify(problem, **options)
        assumptions = [*repairs, *customs, *assumptions, *_refined(problem, estimate), *estimate.assumptions]
        cell = _with_provenance(given, problem, estimate, method, assumptions, ocv)
    for assumption in assumptions:
        warn(assumption)
    return _with_sources_as_given(cell, order)


def _fixed_order(logs: Sequence[Log], starts: Sequence[float | None]) -> list[int]:
    """By temperature, peak current and length. Folds and ties follow the order, so it must come from the logs alone."""

    def key(k: int) -> tuple[int, float, int, str, float]:
        # Both are rounded, so that noise does not decide.
        tens_C = round(float(np.mean(temperature_or(logs[k], ROOM_C))), -1)
        peak_A = float(f"{np.abs(logs[k].current_A).max():.2g}")
        return int(tens_C), -peak_A, len(logs[k]), log_sha256(logs[k]), starts[k] or 0

    return sorted(range(len(logs)), key=key)


def _with_sources_as_given(cell: CellModel, order: Sequence[int]) -> CellModel:
    assert cell.provenance
    sources = cell.provenance.sources
    as_given = (*(sources[k] for k in np.argsort(order)), *sources[len(order) :])
    return replace(cell, provenance=replace(cell.provenance, sources=as_given))


def _repaired(logs: list[Log], *, keep_gain: bool) -> tuple[list[Log], list[str]]:
    """Without the instruments' faults, and a sentence on each. What is left has to be enough to fit."""
    repaired, notes = [], []
    for log in logs:
        steady, about_drift = without_drift(log, keep_gain=keep_gain)
        aligned, about_skew = without_skew(steady)
        repaired.append(aligned)
        notes += about_drift + about_skew
    return (logs, []) if notes and why_unusable(repaired) and not why_unusable(logs) else (repaired, notes)


def _warn_if_partly_measured(logs: Sequence[Log]) -> None:
    unmeasured = [log for log in logs if log.temperature_C is None]
    measured = [log for log in logs if log.temperature_C is not None]
    if unmeasured and measured and spans_temperature(measured):
        warn(f"{names(unmeasured)}: with no temperature here, the model cannot depend on it. Give --temperature.")


def _refined(problem: Problem, estimate: Estimate) -> list[str]:
    against = "the measured OCV" if problem.ocv_V else "the other logs"
    notes = [
        f"{problem.logs[k].name}: assumed a start SOC of {estimate.soc0[k]:.4f}, which matches {against}."
        for k in problem.free_soc0
    ]
    if problem.free_capacity:
        notes.append(f"assumed a capacity of {estimate.cell.capacity_Ah:.4g} Ah, which matches {against}.")
    return notes


def _with_provenance(
    given: Sequence[Log],
    problem: Problem,
    estimate: Estimate,
    method: str,
    assumptions: list[str],
    ocv: OcvCurve | None,
) -> CellModel:
    cell, logs = estimate.cell, problem.logs
    runs = [run_open_loop(cell, log, soc0) for log, soc0 in zip(logs, estimate.soc0, strict=True)]
    errors_V = [run.voltage_V - measured_voltage(log) for run, log in zip(runs, logs, strict=True)]
    # Steady tests at several rates seldom agree on the knee, which their error by SOC records.
    judged = [(run.soc > _KNEE_SOC) | (method != CONSTANT_CURRENT) for run in runs]
    _warn_if_poor(logs, [error_V * rows for error_V, rows in zip(errors_V, judged, strict=True)])
    sources = [
        Source(
            name=PurePath(log.name).name,
            sha256=log_sha256(log),
            soc0=soc0,
            rmse_mV=rmse_mV(error_V),
        )
        for log, soc0, error_V in zip(given, estimate.soc0, errors_V, strict=True)
    ]
    if ocv:
        sources.append(Source(name=PurePath(ocv.name).name, sha256=fingerprint(ocv.soc, ocv.ocv_V, ocv.slope_V_per_K)))
    for log in logs:
        for mark in ":,":
            assumptions = [note.replace(log.name + mark, PurePath(log.name).name + mark) for note in assumptions]
    soc = np.concatenate([run.soc for run in runs])
    surface_soc = soc + np.concatenate([surface_offset(cell, Load.of(log, cell)) for log in logs])
    temperatures_C = [log.temperature_C for log in logs if log.temperature_C is not None]
    step_s = np.concatenate([log.step_s for log in logs])
    voltage_V = np.concatenate([run.voltage_V for run in runs])
    residual = describe_residual(cell, surface_soc, step_s, voltage_V, estimate.held_out_error_V)
    settings = dict(estimate.settings)
    if drift := round(max(map(drift_per_cycle, given, logs)), 6):
        residual, settings["drift_per_cycle"] = widened_for_drift(residual, cell.ocv_V, drift), drift
    return replace(
        cell,
        coverage=Coverage(
            soc=_span([soc]),
            current_A=_span([log.current_A for log in logs]),
            temperature_C=_span(temperatures_C) if temperatures_C else None,
        ),
        residual=widened(residual, estimate.unseen) if estimate.unseen else residual,
        provenance=Provenance(
            method=method,
            bmsgen_version=__version__,
            settings=settings,
            sources=tuple(sources),
            assumptions=tuple(assumptions),
            ladder=estimate.ladder,
            quantities=estimate.quantities,
            rmse_mV=rmse_mV(np.concatenate(errors_V)),
            held_out_rmse_mV=rmse_mV(estimate.held_out_error_V),
        ),
    )


def _span(columns: Sequence[Floats]) -> tuple[float, float]:
    values = np.concatenate(columns)
    return round(float(values.min()), 6), round(float(values.max()), 6)


def _warn_if_poor(logs: Sequence[Log], errors_V: Sequence[Floats]) -> None:
    for log, error_V in zip(logs, errors_V, strict=True):
        if rms(error_V) > max(_POOR_FIT * measured_voltage(log).std(), 0.01):
            warn(
                f"{log.name}: the model fits this log poorly ({1e3 * rms(error_V):.0f} mV RMS). "
                "Check its start SOC, the capacity, its temperature and any --ocv curve."
            )
