"""What a workbook takes once it is opened, which its size does not show.

A sheet is unpacked to a full rectangle, so one far-off cell can ask for any amount of memory. So can one long text
that many cells share.
"""

import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator

import numpy as np

from bmsgen.errors import InputError
from bmsgen.logs.formats.limits import Allowance, PastLimit

_DAMAGED = "this workbook is damaged. Save it again, as .xlsx or CSV."
_CELL_BYTES = 32
_CHUNK_BYTES = 1 << 20
_MAX_TAG_BYTES = 1 << 12
_LONG_TEXT_BYTES = 256
# The address of a cell that holds something. One that is only formatted takes no memory.
_FILLED = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,7})(\d{1,20})["'][^<>]*(?<!/)>""")
_OPEN_XLS = """
import resource, sys, fastexcel
data = sys.stdin.buffer.read()
with open("/proc/self/statm") as sizes:
    used = int(sizes.read().split()[0]) * resource.getpagesize()
limit, hard = used + int(sys.argv[1]), resource.getrlimit(resource.RLIMIT_AS)[1]
resource.setrlimit(resource.RLIMIT_AS, (limit if hard < 0 else min(limit, hard), hard))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
fastexcel.read_excel(data)
"""


def require_small_xlsx(archive: zipfile.ZipFile, allowance: Allowance) -> None:
    """The allowance has already been charged for the XML, whose place the cells take."""
    long_texts = _long_texts(archive, allowance)
    for part in archive.infolist():
        columns = rows = unnumbered_rows = widest = shared_bytes = 0
        if not part.filename.lower().startswith("xl/") or re.search(r"(?i)(strings|styles|chain)\.xml$", part.filename):
            continue
        if not long_texts and (rough := _rough_cells(archive, part)) and _CELL_BYTES * rough < allowance.left:
            allowance.take(max(_CELL_BYTES * rough // 100 - part.file_size, 0))
            continue
        for text in _chunks(archive, part):
            if addresses := _FILLED.findall(text):
                letters, numbers = zip(*addresses, strict=True)
                rows = max(rows, *map(int, set(numbers)))
                columns = max(columns, *map(_column_number, set(letters)))
            if _has_unaddressed(text):
                rows = max([rows, *map(int, re.findall(rb"""\sr\s*=\s*["'](\d{1,20})""", text))])
                lines = re.split(rb"<(?:\w+:)?row\b", text)
                unnumbered_rows += sum(not re.match(rb"\s+r\s*=", line) for line in lines[1:])
                widest = max(widest, *(line.count(b"c>") + line.count(b"/>") for line in lines))
            if long_texts:
                shared = re.findall(rb"""t=["']s["'][^<>]*>\s*<[\w:]+>(\d{1,9})<""", text)
                shared_bytes += sum(long_texts.get(int(number), 0) for number in shared)
        cells = (columns + widest) * (rows + unnumbered_rows)
        try:
            allowance.take(max(_CELL_BYTES * cells + shared_bytes - part.file_size, 0))
        except PastLimit:
            if shared_bytes > _CELL_BYTES * cells:
                raise
            raise PastLimit(
                f"a sheet's used range has {cells:,} cells, which unpack to more than {allowance.limit >> 20:,} MiB, "
                "the limit for a file of its size. Delete any far-off cell, or export the log as CSV."
            ) from None


def _rough_cells(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> int:
    """A quick bound on the used range, from the longest addresses. Far too high, or 0 if there is none."""
    letters = digits = 0
    for text in _chunks(archive, part):
        if _has_unaddressed(text):
            return 0
        longer = rb"""r\s*=\s*["'](?=[A-Za-z]{%d}|[A-Za-z]++\d{%d})([A-Za-z]++)(\d++)"""
        while letters + digits < 20 and (match := re.search(longer % (letters + 1, digits + 1), text)):
            letters, digits = max(letters, len(match[1])), max(digits, len(match[2]))
    return int(27**letters * 10**digits) if letters else 0


def _has_unaddressed(text: bytes) -> bool:
    """A cell without an address follows the one before it."""
    if text.count(b"<c") == text.count(b"<c r=") and b":c" not in text:
        return False
    return re.search(rb"(?s)c(?<=[<:]c)(?! r=)[\s>]..", text) is not None


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**k for k, code in enumerate(reversed(letters.upper())))


def _chunks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """They overlap by more than a tag."""
    last = b""
    with archive.open(part) as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield last + chunk
            last = chunk[-_MAX_TAG_BYTES:]


def _long_texts(archive: zipfile.ZipFile, allowance: Allowance) -> dict[int, int]:
    """The size of each long shared text, by its number."""
    for name in (name for name in archive.namelist() if name.lower() == "xl/sharedstrings.xml"):
        text = archive.read(name)
        for stated in re.findall(rb"""uniqueCount=["'](\d{1,20})""", text[:_MAX_TAG_BYTES]):
            allowance.require(_CELL_BYTES * int(stated))
        sizes = np.diff([0, *(match.end() for match in re.finditer(rb"si>(?<!<si>)|<si/>", text))])
        return {int(k): int(sizes[k]) for k in np.flatnonzero(sizes > _LONG_TEXT_BYTES)}
    return {}


def require_small_xls(data: bytes, allowance: Allowance) -> None:
    """The library unpacks all the sheets of an .xls at once, so it is tried first in a process of limited memory."""
    if sys.platform != "linux":
        return
    command = [sys.executable, "-P", "-c", _OPEN_XLS, str(allowance.left)]
    # Rust can hang as it prints a backtrace with no memory left.
    environment, timeout_s = os.environ | {"RUST_BACKTRACE": "0"}, 20 + len(data) / 1e6
    try:
        trial = subprocess.run(
            command, input=data, capture_output=True, check=False, env=environment, timeout=timeout_s
        )
    except subprocess.TimeoutExpired:
        raise InputError(_DAMAGED) from None
    if b"memory allocation" in trial.stderr or b"MemoryError" in trial.stderr:
        allowance.require(allowance.left + 1)
    if trial.returncode < 0 or b"panicked" in trial.stderr:
        raise InputError(_DAMAGED)
