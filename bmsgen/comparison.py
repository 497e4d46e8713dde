"""`compare`: several methods on the same logs, by error, time and size."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from pydantic import TypeAdapter, ValidationError

from bmsgen.emit.render import generate
from bmsgen.errors import InputError, collected_warnings, require_positive, warn
from bmsgen.identify.common.problem import names
from bmsgen.identify.methods import METHODS, load_method
from bmsgen.identify.pipeline import fit
from bmsgen.logs.log import Log, as_logs, repeated_logs, start_socs
from bmsgen.logs.ocv import OcvCurve
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.model.cell import CellModel, Setting
from bmsgen.simulation.scoring import Validation, best_start_soc, validate


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One method's result. What it did not get as far as is None, and `error` says why."""

    method: str
    cell: CellModel | None = None
    rmse_mV: float | None = None
    held_out_rmse_mV: float | None = None
    """On blocks of the fit logs that were left out."""
    check_rmse_mV: float | None = None
    """The mean over the check logs."""
    checks: tuple[Validation, ...] = ()
    fit_time_s: float | None = None
    table_bytes: int | None = None
    error: str | None = None


def compare(
    logs: Log | Sequence[Log],
    methods: str | Sequence[str] | None = None,
    *,
    capacity_Ah: float | None = None,
    soc0: float | Sequence[float | None] | None = None,
    ocv: OcvCurve | None = None,
    check: Log | Sequence[Log] = (),
    check_soc0: float | Sequence[float | None] | None = None,
    period_s: float = 1.0,
) -> list[Comparison]:
    """Fit the logs by each method, by default all, and score the models on the `check` logs.

    A method may carry options of `fit` after colons, as in "neural-lpv:network=wavelet:circuit=1rc". One that
    refuses the logs gets its reason in `error`; if all do, the first reason is raised. Tables are for `period_s`.
    """
    logs, check = as_logs(logs), as_logs(check)
    labels = [methods] if isinstance(methods, str) else METHODS if methods is None else methods
    choices = {label: _parse(label) for label in labels}
    if not choices:
        raise InputError(f"there is no method to compare. Choose from: {', '.join(METHODS)}.")
    require_positive(period_s, "the period in seconds (--period)")
    check_starts = _check_starts(logs, check, check_soc0)

    def attempt(label: str) -> Comparison:
        (method, options), result, start_s = choices[label], Comparison(method=label), time.perf_counter()
        try:
            cell = fit(logs, capacity_Ah=capacity_Ah, soc0=soc0, ocv=ocv, method=method, **options)
            fit_time_s = time.perf_counter() - start_s
            assert cell.provenance
            checks = tuple(_score(cell, log, start) for log, start in zip(check, check_starts, strict=True))
            result = replace(
                result,
                cell=cell,
                rmse_mV=cell.provenance.rmse_mV,
                held_out_rmse_mV=cell.provenance.held_out_rmse_mV,
                check_rmse_mV=fmean(each.rmse_mV for each in checks) if checks else None,
                checks=checks,
                fit_time_s=fit_time_s,
            )
            return replace(result, table_bytes=sum(generate(cell, period_s=period_s).table_bytes.values()))
        except InputError as error:
            return replace(result, error=str(error))

    results, raised_by = [], dict[str, list[str]]()
    for label in choices:
        with collected_warnings() as messages:
            results.append(attempt(label))
        for message in dict.fromkeys(messages):
            raised_by.setdefault(message, []).append(label)
    fitted = {result.method for result in results if result.cell}
    for message, sources in raised_by.items():
        warn(message if fitted <= set(sources) else f"with {', '.join(sources)}: {message}")
    if not fitted:
        raise InputError(results[0].error)
    if unplaced := [log for log, start in zip(check, check_starts, strict=True) if start is None]:
        warn(f"{names(unplaced)}: each model took the start SOC that suits it best. Give --check-soc0 if known.")
    return results


def _score(cell: CellModel, log: Log, soc0: float | None) -> Validation:
    """As `validate`, whose warning about the start SOC would come for each method and name the wrong option."""
    start = best_start_soc(cell, log) if soc0 is None else soc0
    return replace(validate(cell, log, soc0=start), soc0_fitted=soc0 is None)


def _parse(label: str) -> tuple[str, dict[str, Setting]]:
    method, *pairs = label.split(":")
    (_, types), options = load_method(method), {}
    for pair in pairs:
        key, _, text = pair.partition("=")
        if (key := key.replace("-", "_")) not in types:
            raise InputError(f"{label}: there is no option {key!r}. {method} has: {', '.join(types) or 'none'}.")
        try:
            options[key] = TypeAdapter(types[key]).validate_python(text)
        except ValidationError as error:
            raise InputError(
                f"{label}: for {key}, the {error.errors()[0]['msg'].lower()}. Write {key}=VALUE."
            ) from None
    return method, options


def _check_starts(
    logs: Sequence[Log], check: Sequence[Log], soc0: float | Sequence[float | None] | None
) -> list[float | None]:
    """Whatever is wrong with the check logs is found before any fit has spent its time."""
    if soc0 is not None and not check:
        raise InputError("--check-soc0 is for check logs, and there are none. Give --check, or leave it out.")
    for log in check:
        require_voltage_and_sign(log)
    for log in repeated_logs(check, logs):
        raise InputError(f"{log.name}: this check log is also a fit log. Give --check one that the fits do not see.")
    return start_socs(soc0, len(check), "--check-soc0")
