"""Reading users' files, and writing outputs whole or not at all."""

import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from bmsgen.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give a file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path and permissions.") from None


def decode(data: bytes) -> str:
    """Text as editors and spreadsheets save it: UTF-8 or UTF-16, else the Windows code page."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, then rename, so a failed write changes nothing."""
    for path in contents:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the name of a file to write.")
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            if path.exists() and not path.is_file():
                path.write_bytes(data)  # A device or a pipe must not be renamed over.
                continue
            target = path.resolve()
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".bmsgen-{secrets.token_hex(6)}.tmp")
            staged[draft] = target
            draft.write_bytes(data)
            if target.exists():
                draft.chmod(target.stat().st_mode)
        for draft, path in staged.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Choose another output path.") from None
    finally:
        for draft in staged:
            with suppress(OSError):
                draft.unlink()
