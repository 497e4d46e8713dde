"""The model files: versioned JSON whose keys are the fields of the models' classes.

docs/reference/model.md describes the cell's, and docs/methods/soh.md the SOH model's.
"""

import operator
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from functools import cache, reduce
from inspect import signature
from pathlib import Path
from types import UnionType
from typing import Any, ClassVar, TypeVar, cast, get_args, get_origin, get_type_hints

from pydantic import create_model, model_validator

from bmsgen.errors import InputError, naming
from bmsgen.files import PathLike, read_text, write_files
from bmsgen.model.cell import CellModel
from bmsgen.model.soh import SohModel
from bmsgen.model.spline import Spline
from bmsgen.stored import Schema, dump_json, open_document, parse_json

CELL_FORMAT, CELL_VERSION = "bmsgen-cell", 2
SOH_FORMAT, SOH_VERSION = "bmsgen-soh", 2
_OPTIONAL_LISTS = ("asinh_inputs", "ladder", "quantities", "axes", "short_calibrations", "later_windows")
_MAX_VALUE, _MAX_NOTED = 1e15, 1e100
_CELL_REMEDY = "Give a model file as `bmsgen fit` writes it."
_SOH_REMEDY = "Give an SOH model as `bmsgen fit-soh` writes it."

Model = TypeVar("Model")


def load_model(path: PathLike) -> CellModel:
    """Open a cell model of this or any earlier format version."""
    return _load(path, from_document, _CELL_REMEDY)


def load_soh_model(path: PathLike) -> SohModel:
    """Open an SOH model of this or any earlier format version."""
    return _load(path, soh_from_document, _SOH_REMEDY)


def load_any_model(path: PathLike) -> CellModel | SohModel:
    def either(document: Any) -> CellModel | SohModel:
        is_soh = isinstance(document, dict) and document.get("format") == SOH_FORMAT
        return soh_from_document(document) if is_soh else from_document(document)

    return _load(path, either, _CELL_REMEDY)


def save_model(model: CellModel | SohModel, path: PathLike) -> None:
    """Write a cell model or an SOH model. It opens again as an equal one."""
    write_files({Path(path): model_text(model)})


def model_text(model: CellModel | SohModel) -> str:
    return dump_json(to_document(model))


def to_document(model: CellModel | SohModel) -> dict[str, Any]:
    def compact(pairs: list[tuple[str, Any]]) -> Any:
        fields = {key: value for key, value in pairs if value is not None and (key not in _OPTIONAL_LISTS or value)}
        is_number = fields.get("knots") == () and "temperature_factor" not in fields
        return fields["control_points"][0] if is_number else fields

    fields = asdict(model, dict_factory=compact)
    # The lowest version that holds this model, so that earlier releases open all that they can.
    if isinstance(model, SohModel):
        added: list[object] = [
            model.conditions.current_range,
            model.window.lead_Ah,
            model.short_calibrations,
            model.later_windows,
        ]
        added += [each.axes or each.sigma or each.points for each in model.calibrations.values()]
        return {"format": SOH_FORMAT, "version": SOH_VERSION if any(added) else 1, **fields}
    version = CELL_VERSION if model.provenance and model.provenance.quantities else 1
    return {"format": CELL_FORMAT, "version": version, **fields}


def from_document(document: Any) -> CellModel:
    return cast(CellModel, _open(document, CellModel, CELL_FORMAT, CELL_VERSION, _CELL_REMEDY))


def soh_from_document(document: Any) -> SohModel:
    return cast(SohModel, _open(document, SohModel, SOH_FORMAT, SOH_VERSION, _SOH_REMEDY))


def _load(path: PathLike, convert: Callable[[Any], Model], remedy: str) -> Model:
    text = read_text(Path(path))
    with naming(path):
        return convert(parse_json(text, remedy))


def _open(document: Any, kind: type, format_name: str, version: int, remedy: str) -> Any:
    stored = open_document(document, stored_type(kind), format_name=format_name, version=version, remedy=remedy)
    try:
        _require_moderate(document, "")
        return stored.build()
    except InputError as error:
        raise InputError(f"{error} Correct the file, or fit again.") from None


def _require_moderate(value: Any, place: str) -> None:
    """A number that no cell has would overflow somewhere later, and differently in each command."""
    if isinstance(value, dict | list | tuple):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            _require_moderate(each, f"{place}[{key}]" if isinstance(key, int) else f"{place}.{key}")
    elif isinstance(value, int | float) and abs(value) > (
        limit := _MAX_NOTED if ".provenance" in place else _MAX_VALUE
    ):
        raise InputError(f"{place[1:100]!r} is over {limit:g} in size, which no cell's model has.")


class _Stored(Schema):
    """The arguments of a dataclass, as a file gives them."""

    kind: ClassVar[type]

    def build(self) -> Any:
        def built(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(built, value))
            return value.build() if isinstance(value, _Stored) else value

        return self.kind(**{key: built(value) for key, value in self if key in self.model_fields_set})


class StoredSpline(_Stored):
    """A constant may be a bare number."""

    kind = Spline
    knots: list[float]
    control_points: list[float]
    temperature_factor: "StoredSpline | None" = None

    @model_validator(mode="before")
    @classmethod
    def _constant(cls, value: Any) -> Any:
        return {"knots": [], "control_points": [value]} if type(value) in (int, float) else value


@cache
def stored_type(annotation: Any) -> Any:
    """The annotation with a schema in place of each dataclass. A key is optional if its argument has a default."""
    if annotation is Spline:
        return StoredSpline
    if isinstance(annotation, type) and is_dataclass(annotation):
        hints, arguments = get_type_hints(annotation), signature(annotation).parameters.items()
        fields: Any = {key: (stored_type(hints[key]), ... if a.default is a.empty else None) for key, a in arguments}
        schema = create_model(annotation.__name__, __base__=_Stored, **fields)
        schema.kind = annotation
        return schema
    origin, parts = get_origin(annotation), tuple(map(stored_type, get_args(annotation)))
    return reduce(operator.or_, parts) if origin is UnionType else origin[parts] if origin else annotation
