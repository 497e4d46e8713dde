"""Finding a host C compiler, and building a shared library with it."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from bmsgen.errors import InputError

LIBRARY_NAME = "host.dll" if os.name == "nt" else "host.so"
_HOW_TO_GET_ONE = (
    "Install one (Debian or Ubuntu: apt install gcc; macOS: xcode-select --install; "
    "anywhere: pip install ziglang), or set CC to its path."
)


def find_compiler() -> list[str]:
    """The command in CC, else the first compiler on the path, else the one in the ziglang package."""
    if chosen := os.environ.get("CC", "").strip():
        try:
            command = [chosen] if shutil.which(chosen) else shlex.split(chosen)
        except ValueError:
            command = [chosen]
        if not shutil.which(command[0]):
            raise InputError(f"CC is {chosen!r}, and there is no such C compiler. {_HOW_TO_GET_ONE}")
        return command
    for name in ("cc", "gcc", "clang"):
        if shutil.which(name):
            return [name]
    if find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise InputError(f"no C compiler was found, and this runs the generated C. {_HOW_TO_GET_ONE}")


def build_library(files: Mapping[str, str], sources: Sequence[str]) -> bytes:
    """Compile in a temporary folder, so that the user's stays as it was. A repeat of a recent build is free."""
    return _build(tuple(find_compiler()), tuple(files.items()), tuple(sources))


@lru_cache(64)
def _build(compiler: tuple[str, ...], files: tuple[tuple[str, str], ...], sources: tuple[str, ...]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="bmsgen-") as name:
        folder = Path(name)
        for file, text in files:
            (folder / file).write_bytes(text.encode())
        # Compiling takes longer than most runs do, and -Og does it in under half the time of -O2.
        level = [] if any(word.startswith("-O") for word in compiler) else ["-Og"]
        command = [*compiler, "-std=c99", *level, "-shared", "-fPIC", "-o", LIBRARY_NAME, *sources]
        try:
            result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        except OSError as error:
            raise InputError(f"cannot run {command[0]} ({error.strerror}). {_HOW_TO_GET_ONE}") from None
        if result.returncode or not (folder / LIBRARY_NAME).exists():
            lines = result.stderr.splitlines()
            cause = next((line for line in lines if "error" in line), lines[0] if lines else "no message")
            raise InputError(
                f"the C does not compile with {command[0]} ({cause.strip()}). "
                "Run `bmsgen generate` again, or set CC to a working host compiler."
            )
        return (folder / LIBRARY_NAME).read_bytes()
