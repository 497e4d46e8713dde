"""What `bmsgen init` writes."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from bmsgen.emit.resources import render
from bmsgen.errors import InputError
from bmsgen.project.schema import FORMAT, VERSION

CMAKE_NAME = "bmsgen.cmake"


def project_text(
    folder: Path,
    logs: Sequence[tuple[Path, float | None]],
    check_logs: Sequence[tuple[Path, float | None]],
    capacity_Ah: float | None,
    nominal_Ah: float | None = None,
) -> str:
    """A project file for `folder`, from logs with their start SOCs. What is not given is there as a comment."""
    return render(
        "bmsgen.toml.j2",
        format=FORMAT,
        version=VERSION,
        capacity_Ah=capacity_Ah,
        nominal_Ah=nominal_Ah,
        logs=[(_quoted(path, folder), soc0) for path, soc0 in logs],
        check_logs=[(_quoted(path, folder), soc0) for path, soc0 in check_logs],
    )


def _quoted(path: Path, folder: Path) -> str:
    """Without control characters, a JSON string is a TOML string."""
    try:
        name = Path(os.path.relpath(path, folder)).as_posix()
        if (folder / name).resolve() != path.resolve():  # A link lies on the way up.
            name = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        name = path.resolve().as_posix()
    if "\\" in name or any(each < " " or each == "\x7f" or "\ud800" <= each <= "\udfff" for each in name):
        raise InputError(f"{name!a}: a project file cannot hold this name. Rename the file.")
    return json.dumps(name, ensure_ascii=False)
