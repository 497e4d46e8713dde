"""The model file: versioned JSON. docs/reference/model.md describes it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import model_validator

from bmsgen.errors import InputError, naming
from bmsgen.files import PathLike, decode, read_bytes, write_files
from bmsgen.model import soh_store
from bmsgen.model.cell import (
    AsinhInput,
    Branch,
    CellModel,
    Coverage,
    Hysteresis,
    Provenance,
    Quantity,
    Residual,
    Rung,
    Setting,
    Source,
    SurfaceLag,
)
from bmsgen.model.soh import SohModel
from bmsgen.model.spline import Spline
from bmsgen.stored import Schema, dump_json, open_document, parse_json

FORMAT = "bmsgen-cell"
VERSION = 2
_OPTIONAL_LISTS = ("asinh_inputs", "ladder", "quantities")
_REMEDY = "Give a model file as `bmsgen fit` writes it."


class StoredSpline(Schema):
    knots: list[float]
    control_points: list[float]
    temperature_factor: "StoredSpline | None" = None

    @model_validator(mode="before")
    @classmethod
    def _constant(cls, value: Any) -> Any:
        return {"knots": [], "control_points": [value]} if type(value) in (int, float) else value

    def build(self) -> Spline:
        factor = self.temperature_factor.build() if self.temperature_factor else None
        return Spline(self.knots, self.control_points, factor)


class _AsinhInput(Schema):
    gain_V: StoredSpline
    alpha_per_A: StoredSpline


class _Branch(Schema):
    r_ohm: StoredSpline
    tau_s: StoredSpline
    asinh_inputs: tuple[_AsinhInput, ...] = ()

    def build(self) -> Branch:
        inputs = [AsinhInput(each.gain_V.build(), each.alpha_per_A.build()) for each in self.asinh_inputs]
        return Branch(self.r_ohm.build(), self.tau_s.build(), inputs)


class _Lag(Schema):
    lead_s: StoredSpline
    tau_s: StoredSpline


class _Hysteresis(Schema):
    magnitude_V: StoredSpline
    rate: float

    def build(self) -> Hysteresis:
        return Hysteresis(self.magnitude_V.build(), self.rate)


class _Coverage(Schema):
    soc: tuple[float, float]
    current_A: tuple[float, float]
    temperature_C: tuple[float, float] | None = None


class _Residual(Schema):
    sigma_V: StoredSpline
    correlation_time_s: float
    resistance_error: float


class _Source(Schema):
    name: str
    sha256: str
    soc0: float | None = None
    rmse_mV: float | None = None


class _Rung(Schema):
    name: str
    rmse_mV: float
    held_out_rmse_mV: float


class _Quantity(Schema):
    name: str
    value: float
    standard_error: float | None = None


class _Provenance(Schema):
    method: str
    bmsgen_version: str
    settings: dict[str, Setting]
    sources: list[_Source]
    assumptions: tuple[str, ...]
    rmse_mV: float
    held_out_rmse_mV: float
    ladder: tuple[_Rung, ...] = ()
    quantities: tuple[_Quantity, ...] = ()


class _Cell(Schema):
    capacity_Ah: float
    ocv_V: StoredSpline
    r0_ohm: StoredSpline
    branches: list[_Branch]
    surface_lags: tuple[_Lag, ...] = ()
    hysteresis: _Hysteresis | None = None
    ocv_shift_V: StoredSpline | None = None
    coulombic_efficiency: float = 1.0
    coverage: _Coverage | None = None
    residual: _Residual | None = None
    provenance: _Provenance | None = None


def load_model(path: PathLike) -> CellModel:
    """Open a cell model of this or any earlier format version."""
    text = decode(read_bytes(Path(path)))
    with naming(path):
        return from_document(parse_json(text, _REMEDY))


def load_any_model(path: PathLike) -> CellModel | SohModel:
    text = decode(read_bytes(Path(path)))
    with naming(path):
        document = parse_json(text, _REMEDY)
        is_soh = isinstance(document, dict) and document.get("format") == soh_store.FORMAT
        return soh_store.from_document(document) if is_soh else from_document(document)


def save_model(model: CellModel | SohModel, path: PathLike) -> None:
    """Write a cell model or an SOH model. It opens again as an equal one."""
    write_files({Path(path): model_text(model)})


def model_text(model: CellModel | SohModel) -> str:
    return dump_json(soh_store.to_document(model) if isinstance(model, SohModel) else to_document(model))


def to_document(cell: CellModel) -> dict[str, Any]:
    def compact(pairs: list[tuple[str, Any]]) -> Any:
        fields = {key: value for key, value in pairs if value is not None and (key not in _OPTIONAL_LISTS or value)}
        is_number = fields.get("knots") == () and "temperature_factor" not in fields
        return fields["control_points"][0] if is_number else fields

    # The lowest version that holds this model, so that earlier releases open all that they can.
    version = VERSION if cell.provenance and cell.provenance.quantities else 1
    return {"format": FORMAT, "version": version, **asdict(cell, dict_factory=compact)}


def from_document(document: Any) -> CellModel:
    stored = open_document(document, _Cell, format_name=FORMAT, version=VERSION, remedy=_REMEDY)
    try:
        return _build(stored)
    except InputError as error:
        raise InputError(f"{error} Correct the file, or fit again.") from None


def _build(stored: _Cell) -> CellModel:
    residual, provenance = None, None
    if stored.residual:
        fields = dict(stored.residual)
        fields["sigma_V"] = stored.residual.sigma_V.build()
        residual = Residual(**fields)
    if stored.provenance:
        fields = dict(stored.provenance)
        fields["sources"] = tuple(Source(**dict(source)) for source in stored.provenance.sources)
        fields["ladder"] = tuple(Rung(**dict(rung)) for rung in stored.provenance.ladder)
        fields["quantities"] = tuple(Quantity(**dict(each)) for each in stored.provenance.quantities)
        provenance = Provenance(**fields)
    return CellModel(
        capacity_Ah=stored.capacity_Ah,
        ocv_V=stored.ocv_V.build(),
        r0_ohm=stored.r0_ohm.build(),
        branches=[branch.build() for branch in stored.branches],
        surface_lags=[SurfaceLag(lag.lead_s.build(), lag.tau_s.build()) for lag in stored.surface_lags],
        hysteresis=stored.hysteresis.build() if stored.hysteresis else None,
        ocv_shift_V=stored.ocv_shift_V.build() if stored.ocv_shift_V else None,
        coulombic_efficiency=stored.coulombic_efficiency,
        coverage=Coverage(**dict(stored.coverage)) if stored.coverage else None,
        residual=residual,
        provenance=provenance,
    )
