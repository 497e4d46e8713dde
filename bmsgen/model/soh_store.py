"""The SOH model file: versioned JSON. docs/methods/soh.md describes it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from bmsgen.errors import InputError, naming
from bmsgen.files import PathLike, decode, read_bytes
from bmsgen.model.cell import Source
from bmsgen.model.soh import Basis, Calibration, Conditions, SohModel, SohProvenance, Window
from bmsgen.stored import Schema, open_document, parse_json

FORMAT = "bmsgen-soh"
VERSION = 1
_REMEDY = "Give an SOH model as `bmsgen fit-soh` writes it."


class _Conditions(Schema):
    current_A: float
    sample_tolerance: float
    mean_tolerance: float
    temperature_C: tuple[float, float]
    lead_Ah: float


class _Window(Schema):
    trigger_V: float
    width_Ah: float
    points: int


class _Basis(Schema):
    support_Ah: tuple[float, ...]
    kernel_width_Ah: float
    tolerance_V: float


class _Calibration(Schema):
    features: str
    reciprocal: bool
    offset: float
    peak_weight: float
    curve_weights_per_V: tuple[float, ...]
    plausible_soh: tuple[float, float]


class _Source(Schema):
    name: str
    sha256: str


class _Provenance(Schema):
    bmsgen_version: str
    sources: tuple[_Source, ...]
    reference: str
    assumptions: tuple[str, ...]
    run_up_Ah: tuple[float, float]
    left_out: str
    held_out_rmse_pct: dict[str, float]
    usable_pct: float | None = None
    measured_soh: tuple[float, ...]
    held_out_soh: tuple[float, ...]


class _Soh(Schema):
    nominal_Ah: float
    conditions: _Conditions
    window: _Window
    basis: _Basis
    reference_V: tuple[float, ...]
    calibration: _Calibration | None = None
    provenance: _Provenance | None = None


def load_soh_model(path: PathLike) -> SohModel:
    """Open an SOH model of this or any earlier format version."""
    text = decode(read_bytes(Path(path)))
    with naming(path):
        return from_document(parse_json(text, _REMEDY))


def to_document(model: SohModel) -> dict[str, Any]:
    fields = asdict(model, dict_factory=lambda pairs: {key: value for key, value in pairs if value is not None})
    return {"format": FORMAT, "version": VERSION, **fields}


def from_document(document: Any) -> SohModel:
    stored = open_document(document, _Soh, format_name=FORMAT, version=VERSION, remedy=_REMEDY)
    provenance = None
    if stored.provenance:
        fields = dict(stored.provenance)
        fields["sources"] = tuple(Source(**dict(source)) for source in stored.provenance.sources)
        provenance = SohProvenance(**fields)
    try:
        return SohModel(
            nominal_Ah=stored.nominal_Ah,
            conditions=Conditions(**dict(stored.conditions)),
            window=Window(**dict(stored.window)),
            basis=Basis(**dict(stored.basis)),
            reference_V=stored.reference_V,
            calibration=Calibration(**dict(stored.calibration)) if stored.calibration else None,
            provenance=provenance,
        )
    except InputError as error:
        raise InputError(f"{error} Correct the file, or fit again.") from None
