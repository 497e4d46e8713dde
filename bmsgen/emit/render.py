"""`generate`: quantise a model and fill the templates. Nothing is written to disk."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, replace
from typing import Any

from bmsgen._version import __version__
from bmsgen.emit.firmware import Firmware
from bmsgen.emit.manifest import FILE_NAME, Manifest, digest, dump_manifest, require_name
from bmsgen.emit.resources import render, runtime_files
from bmsgen.errors import InputError
from bmsgen.gauge.settings import (
    SIGMA_UNKNOWN,
    Gauge,
    Options,
    Tuning,
    require_timing_and_budget,
    resolve_options,
    tune,
)
from bmsgen.model.cell import CellModel, parameters
from bmsgen.model.soh import SohModel
from bmsgen.model.store import model_text
from bmsgen.quantise.estimator import quantise_tuning
from bmsgen.quantise.model import FixedModel, quantise_model
from bmsgen.quantise.soh import quantise_soh

RUNTIME_VERSION = 3
"""The BMSGEN_RUNTIME_VERSION that these tables are laid out for."""
_RUNTIME_HEADERS: dict[tuple[str, ...], list[str]] = {
    ("cell",): ["bmsgen_pack.h", "bmsgen_saved_estimator.h"],
    ("SOH",): ["bmsgen_saved_soh.h"],
    ("cell", "SOH"): ["bmsgen_ageing.h", "bmsgen_pack.h", "bmsgen_saved_estimator.h", "bmsgen_saved_soh.h"],
}
_DEFAULT_BUDGETS_MV = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)


def generate(
    *models: CellModel | SohModel,
    name: str = "cell",
    period_s: float = 1.0,
    max_current_A: float | None = None,
    error_budget_mV: float | None = None,
    voltage_error_mV: float = 1.0,
    current_offset_mA: float | None = None,
    current_gain_error_pct: float = 0.5,
    resistance_error_pct: float | None = None,
) -> Firmware:
    """Fixed-point C for a cell model, an SOH model or both, stepped every `period_s`. Symbols start with `name`.

    A cell's tables are the smallest that keep the C within `error_budget_mV` of the float model for any current up
    to `max_current_A` (by default three times the fitted peak, and at least 5C). The default budget is 0.1 mV, or the
    first of 0.2, 0.5, 1, 2, 5 and 10 that rounding leaves room for. The last four arguments are
    standard deviations: of the sensors' errors, where the offset defaults to C/200, and of the cell's
    resistance about the model's, which defaults to what the fit's residuals show.
    """
    require_name(name)
    budgets_mV = _DEFAULT_BUDGETS_MV if error_budget_mV is None else (error_budget_mV,)
    require_timing_and_budget(period_s, budgets_mV[0])
    cell, soh = _sort(models)
    gauge, table_bytes = None, dict[str, int]()
    context: dict[str, Any] = {"cell": cell, "soh": soh}
    if cell:
        options = resolve_options(
            cell,
            period_s=period_s,
            max_current_A=max_current_A,
            error_budget_mV=budgets_mV[0],
            voltage_error_mV=voltage_error_mV,
            current_offset_mA=current_offset_mA,
            current_gain_error_pct=current_gain_error_pct,
            resistance_error_pct=resistance_error_pct,
        )
        tuning = tune(cell, options)
        options, fixed = _within_first_budget(cell, options, tuning, budgets_mV)
        fixed_tuning = quantise_tuning(cell, tuning, fixed, options)
        context.update(options=options, tuning=tuning, fixed=fixed, fixed_tuning=fixed_tuning)
        gauge = Gauge(cell=cell, options=options, tuning=tuning, error_bound_mV=fixed.error_bound_mV)
        table_bytes.update(fixed.table_bytes)
    if soh:
        context["fixed_soh"] = quantise_soh(soh, period_s, cell)
        table_bytes["soh"] = context["fixed_soh"].size_bytes
    files = _render_files(name, period_s, context)
    manifest = Manifest(
        name=name,
        period_s=float(period_s),
        error_budget_mV=gauge.options.error_budget_mV if gauge else float(budgets_mV[0]),
        gauge=gauge,
        soh=soh,
        table_bytes=table_bytes,
        sha256={file: digest(text) for file, text in files.items()},
    )
    return Firmware(manifest, {**files, FILE_NAME: dump_manifest(manifest)}, f"firmware {name!r}")


def _within_first_budget(
    cell: CellModel, options: Options, tuning: Tuning, budgets_mV: Sequence[float]
) -> tuple[Options, FixedModel]:
    *tighter, last = (replace(options, error_budget_mV=float(budget_mV)) for budget_mV in budgets_mV)
    for trial in tighter:
        with suppress(InputError):
            return trial, quantise_model(cell, trial, tuning)
    return last, quantise_model(cell, last, tuning)


def _sort(models: Sequence[CellModel | SohModel]) -> tuple[CellModel | None, SohModel | None]:
    cells = [model for model in models if isinstance(model, CellModel)]
    sohs = [model for model in models if isinstance(model, SohModel)]
    if len(cells) + len(sohs) != len(models):
        raise TypeError("expected a CellModel, an SohModel or both; bmsgen.load_model(path) reads one from a file")
    if not models or len(cells) > 1 or len(sohs) > 1:
        raise InputError("a folder holds one cell model, one SOH model, or one of each. Generate the rest separately.")
    return next(iter(cells), None), next(iter(sohs), None)


def _identity(parts: dict[str, Any]) -> dict[str, str]:
    """Eight hex digits each, by which saved state is recognised. A model's provenance plays no part."""

    def short(*constants: object) -> str:
        return digest(repr(constants))[:8]

    cell = parts["cell"]
    return {
        "cell_model": short(cell.capacity_Ah, [astuple(each) for each in parameters(cell)]) if cell else "00000000",
        "estimator": short(RUNTIME_VERSION, parts.get("fixed"), parts.get("fixed_tuning")),
        "soh": short(RUNTIME_VERSION, parts.get("fixed_soh")),
    }


def _render_files(name: str, period_s: float, parts: dict[str, Any]) -> dict[str, str]:
    models = {kind: parts[key] for kind, key in (("cell", "cell"), ("SOH", "soh")) if parts[key]}
    runtime_headers = _RUNTIME_HEADERS[tuple(models)]
    context = {
        **parts,
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "period_s": period_s,
        "period_us": round(1e6 * period_s),
        "runtime_headers": runtime_headers,
        "runtime_version": RUNTIME_VERSION,
        "model_sha256": {kind: digest(model_text(model)) for kind, model in models.items()},
        "identity": _identity(parts),
        "sigma_unknown_ppm": round(1e6 * SIGMA_UNKNOWN),
    }
    return {
        f"{name}.h": render("header.h.j2", **context),
        f"{name}.c": render("source.c.j2", **context),
        "CMakeLists.txt": render("CMakeLists.txt.j2", **context, self_test=False),
        **runtime_files(runtime_headers),
    }
