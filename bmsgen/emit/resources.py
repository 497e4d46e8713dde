"""The templates and the C runtime, from the wheel or from a checkout."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from bmsgen.quantise.integers import span_text

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "_data" if (_PACKAGE / "_data").is_dir() else _PACKAGE.parent


def runtime_files(headers: Iterable[str]) -> dict[str, str]:
    """Runtime headers, and all that they include."""
    files, wanted = dict[str, str](), list(headers)
    while wanted:
        if (header := wanted.pop()) not in files:
            files[header] = (ROOT / "c_runtime" / header).read_text(encoding="utf-8")
            wanted += re.findall(r'#include "(.+)"', files[header])
    return dict(sorted(files.items()))


def render(template: str, **context: Any) -> str:
    return environment().get_template(template).render(**context)


@cache
def environment() -> jinja2.Environment:
    # No escaping is needed: the only text of a user's that reaches a template is a checked C identifier.
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ROOT / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        rows=_rows,
        aligned=_aligned,
        int32=lambda value: "INT32_MIN" if value == -(2**31) else value,
        unsigned=lambda values: (f"{value}u" for value in values),
        short=_short,
        span=span_text,
        percent=lambda share: f"{100 * share:.3g} %",
    )
    return environment


def _rows(values: Iterable[int], per_row: int) -> str:
    cells = [f"{value}," for value in values]
    width = max(map(len, cells))
    lines = (" ".join(cell.rjust(width) for cell in cells[k : k + per_row]) for k in range(0, len(cells), per_row))
    return "\n".join(f"    {line}" for line in lines)


def _aligned(code: str) -> str:
    """With the comments that end its lines in one column."""
    lines = [line.partition(" /**<") for line in code.splitlines()]
    width = max(len(statement) for statement, _, _ in lines)
    return "".join(f"{statement:{width}}{mark}{comment}".rstrip() + "\n" for statement, mark, comment in lines)


def _short(value: float) -> str:
    return f"{value:.5g}"
