"""Versioned JSON documents: how every stored format is opened and laid out."""

import json
import re
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from bmsgen.errors import InputError


class Schema(BaseModel):
    """Unknown keys are refused, because a term that is dropped silently gives a wrong model."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


S = TypeVar("S", bound=Schema)


def parse_json(text: str, remedy: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON (line {error.lineno}: {error.msg}). {remedy}") from None
    except (RecursionError, ValueError):
        raise InputError(f"not valid JSON. {remedy}") from None


def open_document(document: Any, schema: type[S], *, format_name: str, version: int, remedy: str) -> S:
    """Check the format's name and version, then its fields."""
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise InputError(f'not a "{format_name}" file. {remedy}')
    found = document.get("version")
    if type(found) is not int or found < 1:
        raise InputError(f'its "version" is missing or not a whole number from 1. {remedy}')
    if found > version:
        raise InputError(f"it has format version {found}, and this bmsgen reads up to {version}. Upgrade bmsgen.")
    try:
        return schema.model_validate({k: v for k, v in document.items() if k not in ("format", "version")})
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"])
        raise InputError(f"{where}: {first['msg'].lower()}. {remedy}") from None


def dump_json(document: Any) -> str:
    """Indented JSON with six numbers to a line, so that a person can read it and diff it."""

    def wrap(match: re.Match[str]) -> str:
        indent, numbers = match[1], re.split(r",\s*", match[2])
        if len(numbers) <= 4:
            return f"[{', '.join(numbers)}]"
        rows = (", ".join(numbers[k : k + 6]) for k in range(0, len(numbers), 6))
        return f"[\n{indent}" + f",\n{indent}".join(rows) + f"\n{indent[2:]}]"

    # JSON strings hold no raw newline, so this matches only real arrays.
    number = r"-?\d[\d.eE+-]*"
    pattern = rf"\[\n( +)({number}(?:,\n +{number})*)\n *\]"
    return re.sub(pattern, wrap, json.dumps(document, indent=2, allow_nan=False)) + "\n"
