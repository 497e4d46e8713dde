"""build.json: what each model was fitted from, how the gauge did, and which files the build wrote."""

from pathlib import Path

from pydantic import Field

from bmsgen._version import __version__
from bmsgen.errors import naming
from bmsgen.files import read_text
from bmsgen.report.review import Situations
from bmsgen.stored import Schema, dump_json, open_document, parse_json

FILE_NAME = "build.json"
FORMAT = "bmsgen-build"
VERSION = 2
_REMEDY = "Move it away and run `bmsgen build --refit`, or choose another output folder."

Recipe = dict[str, str | bool | int | float]
"""Everything that decides a fit, under names that a person can read."""


class Fitted(Schema):
    sha256: str
    """Of the model file as the build wrote it."""
    recipe: Recipe
    warnings: list[str]
    """The fit's warnings, so that a report repeats them for as long as the model stays."""


class Record(Schema):
    bmsgen_version: str = __version__
    passed: bool = True
    models: dict[str, Fitted] = Field(default_factory=dict)
    situations: Situations | None = None
    files: list[str] = Field(default_factory=list)


def read_record(folder: Path) -> Record:
    """An empty one, where nothing has been built."""
    if not (path := folder / FILE_NAME).exists():
        return Record()
    text = read_text(path)
    with naming(path):
        return open_document(parse_json(text, _REMEDY), Record, format_name=FORMAT, version=VERSION, remedy=_REMEDY)


def record_text(record: Record) -> str:
    return dump_json({"format": FORMAT, "version": VERSION, **record.model_dump()})
