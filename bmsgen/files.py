"""Reading users' files, and writing outputs whole or not at all."""

import codecs
import mmap
import os
import re
import secrets
import signal
import stat
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bmsgen.errors import InputError

PathLike = str | os.PathLike[str]
Content = bytes | mmap.mmap

MAX_NESTING = 32
_MAX_DOCUMENT_BYTES = 64 << 20
_PIPE_BYTES = _MAP_BYTES = 1 << 24


def read_bytes(path: Path, limit: int = _MAX_DOCUMENT_BYTES) -> bytes:
    """A file or a pipe. The default limit suits a model or a source file."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder. Give a file.")
        if stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode):
            raise InputError(f"{path}: this is a device. Give a file.")
        parts, size = [], status.st_size
        with path.open("rb") as file:
            if stat.S_ISREG(status.st_mode) and size <= limit:
                return file.read()
            while size <= limit and (part := file.read(_PIPE_BYTES)):
                parts.append(part)
                size += len(part)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path and permissions.") from None
    if size > limit:
        raise InputError(
            f"{path}: it is larger than {limit >> 20:,} MiB, the limit here. Check that it is the right file."
        )
    return b"".join(parts)


def read_content(path: Path, limit: int) -> Content:
    """A large file is mapped, not copied."""
    with suppress(OSError, ValueError):
        if _MAP_BYTES < path.stat().st_size <= limit:
            with path.open("rb") as file:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return read_bytes(path, limit)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its byte-order mark or by the zeros that pad Latin letters."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    even, odd = data[:512:2], data[1:512:2]
    for encoding, letters, padding in (("UTF-16LE", even, odd), ("UTF-16BE", odd, even)):
        if len(padding) > 4 and padding.count(0) > 0.8 * len(padding) and letters.count(0) < 0.05 * len(letters):
            return encoding
    return None


def is_utf8(data: bytes) -> bool:
    """Invalid bytes are tolerated as damage, as long as they do not outnumber the valid non-ASCII characters."""
    text = data.decode(errors="ignore")
    return len(data) - len(text.encode()) <= len(text) - len(text.encode("ascii", errors="ignore"))


def decode(data: bytes) -> str:
    """Text as editors and spreadsheets save it: Unicode, else the Windows code page."""
    return data.decode(wide_encoding(data) or ("utf-8-sig" if is_utf8(data) else "cp1252"), errors="replace")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def require_folder(path: Path, remedy: str) -> None:
    """A folder that does not exist yet will do."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path}: this is a file. {remedy}")


def require_replaceable(directory: Path, names: Iterable[str], mark: re.Pattern[str]) -> None:
    """Each of these files is absent from the folder, or starts with bmsgen's mark."""
    require_folder(directory, "Give a folder to write into.")
    for path in (directory / name for name in names):
        if path.is_file() and not mark.search(read_text(path)[:200]):
            raise InputError(f"{path}: bmsgen did not write this file, and will not replace it. Choose another folder.")


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, then rename, so a failed or interrupted write changes nothing."""
    staged: dict[Path, Path] = {}
    try:
        for path in contents:
            if path.is_dir():
                raise InputError(f"{path}: this is a folder. Give the name of a file to write.")
        encoded = {
            path: each.encode(errors="replace") if isinstance(each, str) else each for path, each in contents.items()
        }
        for path in [path for path in encoded if path.exists() and not path.is_file()]:
            path.write_bytes(encoded.pop(path))  # A device or a pipe must not be renamed over.
        with _interrupts_held() as interrupts:
            try:
                for path, data in encoded.items():
                    target = path.resolve()
                    target.parent.mkdir(parents=True, exist_ok=True)
                    draft = target.with_name(f".bmsgen-{secrets.token_hex(6)}.tmp")
                    staged[draft] = target
                    draft.write_bytes(data)
                    if target.exists():
                        draft.chmod(target.stat().st_mode)
                if not interrupts:
                    for draft, path in staged.items():
                        draft.replace(path)
            finally:
                for draft in staged:
                    with suppress(OSError):
                        draft.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Choose another output path.") from None


@contextmanager
def _interrupts_held() -> Iterator[list[int]]:
    """Ctrl-C or a request to end takes effect afterwards, so that a set of files is never half old and half new."""
    received: list[int] = []
    stopping: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    is_main = threading.current_thread() is threading.main_thread()
    held = [number for number, handler in stopping.items() if is_main and signal.getsignal(number) == handler]
    for number in held:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        for number in held:
            signal.signal(number, stopping[number])
        if received:
            signal.raise_signal(received[0])
