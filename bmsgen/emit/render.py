"""`generate`: quantise a model and fill the templates. Nothing is written to disk."""

from bmsgen._version import __version__
from bmsgen.emit.firmware import Firmware
from bmsgen.emit.manifest import FILE_NAME, Manifest, digest, dump_manifest, require_name
from bmsgen.emit.resources import render, runtime_files
from bmsgen.model.cell import CellModel
from bmsgen.model.store import to_document
from bmsgen.quantise.estimator import quantise_tuning
from bmsgen.quantise.model import quantise_model
from bmsgen.quantise.options import resolve_options
from bmsgen.quantise.tuning import SIGMA_UNKNOWN, tune
from bmsgen.stored import dump_json

RUNTIME_VERSION = 1
"""The BMSGEN_RUNTIME_VERSION that these tables are laid out for."""


def generate(
    cell: CellModel,
    *,
    name: str = "cell",
    period_s: float = 1.0,
    max_current_A: float | None = None,
    error_budget_mV: float = 0.1,
    voltage_error_mV: float = 1.0,
    current_offset_mA: float | None = None,
    current_gain_error_pct: float = 0.5,
    resistance_error_pct: float | None = None,
) -> Firmware:
    """Fixed-point C for a cell, stepped every `period_s`, with symbols that start with `name`.

    The tables are the smallest that keep the C within `error_budget_mV` of the float model for any current up
    to `max_current_A` (by default three times the fitted peak, and at least 5C). The last four arguments are
    standard deviations: of the sensors' errors, where the offset defaults to C/1000, and of the cell's
    resistance about the model's, which defaults to what the fit's residuals show.
    """
    require_name(name)
    options = resolve_options(
        cell,
        period_s=period_s,
        max_current_A=max_current_A,
        error_budget_mV=error_budget_mV,
        voltage_error_mV=voltage_error_mV,
        current_offset_mA=current_offset_mA,
        current_gain_error_pct=current_gain_error_pct,
        resistance_error_pct=resistance_error_pct,
    )
    tuning = tune(cell, options)
    fixed = quantise_model(cell, options, tuning)
    context = {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "runtime_version": RUNTIME_VERSION,
        "model_sha256": digest(dump_json(to_document(cell))),
        "sigma_unknown_ppm": round(1e6 * SIGMA_UNKNOWN),
        "cell": cell,
        "options": options,
        "tuning": tuning,
        "fixed": fixed,
        "fixed_tuning": quantise_tuning(cell, tuning, fixed),
    }
    files = {
        f"{name}.h": render("model.h.j2", **context),
        f"{name}.c": render("model.c.j2", **context),
        "CMakeLists.txt": render("CMakeLists.txt.j2", **context),
        **runtime_files(),
    }
    manifest = Manifest(
        name=name,
        cell=cell,
        options=options,
        tuning=tuning,
        error_bound_mV=fixed.error_bound_mV,
        table_bytes={"ocv": fixed.ocv.size_bytes, "circuit": fixed.circuit.size_bytes},
        sha256={file: digest(text) for file, text in files.items()},
    )
    return Firmware(manifest, {**files, FILE_NAME: dump_manifest(manifest)}, f"firmware {name!r}")
