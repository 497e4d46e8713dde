"""Versioned JSON documents: how every stored format is opened and laid out."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from bmsgen.errors import InputError
from bmsgen.files import MAX_NESTING


class Schema(BaseModel):
    """Unknown keys are refused, because a term that is dropped silently gives a wrong model."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


S = TypeVar("S", bound=Schema)


def parse_json(text: str, remedy: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            key = next(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
            raise InputError(f"it gives {key[:40]!r} twice in one place. Keep one.")
        return fields

    if not text.strip():
        raise InputError(f"the file is empty. {remedy}")
    try:
        document = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON (line {error.lineno}: {error.msg}). {remedy}") from None
    except InputError:
        raise
    except RecursionError:
        raise _too_deep(remedy) from None
    except ValueError:
        raise InputError(f"not valid JSON. {remedy}") from None
    level = [document]
    for _ in range(MAX_NESTING):
        level = [part for value in level for _, part in _parts(value)]
    if level:
        raise _too_deep(remedy)
    return document


def _too_deep(remedy: str) -> InputError:
    return InputError(f"it is nested more than {MAX_NESTING} deep, which is the limit. {remedy}")


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    return value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list | tuple) else ()


def _boolean_for_number(given: Any, parsed: Any) -> list[Any] | None:
    """The keys that lead to the first true or false which pydantic took for the number 1 or 0."""
    if isinstance(given, bool):
        return None if isinstance(parsed, bool) else []
    fields = dict(parsed if isinstance(parsed, BaseModel) else _parts(parsed))
    for key, part in _parts(given):
        if (place := _boolean_for_number(part, fields.get(key, part))) is not None:
            return [key, *place]
    return None


def versioned_fields(document: Any, format_name: str, version: int, remedy: str) -> dict[str, Any]:
    """Check the format's name and version, and return the other fields."""
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise InputError(f'not a "{format_name}" file. {remedy}')
    found = document.get("version")
    if type(found) is not int or found < 1:
        raise InputError(f'its "version" is missing or not a whole number from 1. {remedy}')
    if found > version:
        raise InputError(f"it has format version {found}, and this bmsgen reads up to {version}. Upgrade bmsgen.")
    return {key: value for key, value in document.items() if key not in ("format", "version")}


def open_document(document: Any, schema: type[S], *, format_name: str, version: int, remedy: str) -> S:
    try:
        parsed = schema.model_validate(versioned_fields(document, format_name, version, remedy))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{_place(first['loc'])}: {first['msg'].lower()}. {remedy}") from None
    if place := _boolean_for_number(document, parsed):
        raise InputError(f"{_place(place)}: input should be a number. {remedy}")
    return parsed


def _place(keys: Iterable[Any]) -> str:
    return ".".join(text if (text := str(key)[:40]).isprintable() else repr(text) for key in keys)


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
