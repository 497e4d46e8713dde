"""Telling a file's format from its content."""

import io
import re
import zipfile
import zlib

from bmsgen.errors import InputError
from bmsgen.files import Content
from bmsgen.logs.formats.frames import open_neware, open_parquet
from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import MAX_PARTS, require_at_most, require_unpackable, unpacking_limit
from bmsgen.logs.formats.matlab import open_matlab
from bmsgen.logs.formats.table import Book, damaged_as
from bmsgen.logs.formats.text import open_text
from bmsgen.logs.formats.workbook import open_workbook, require_compact_sheets

_EXPORT = "Export the log as CSV."
_REFUSED = {
    rb"BIO-LOGIC MODULAR FILE": "BioLogic's binary .mpr. Export it as text (.mpt) from EC-Lab or BT-Lab.",
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": "an Access database, such as Arbin's .res. Export it to Excel or CSV.",
    rb"SQLite format 3": f"a database. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which bmsgen never opens, as one can run code. {_EXPORT}",
    rb"\x93NUMPY": "a NumPy file. In Python, load it and give the arrays to bmsgen.read_log.",
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"%PDF|\x89PNG|\xff\xd8\xff": f"a document or a picture. {_EXPORT}",
    rb"7z\xbc\xaf|Rar!|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "an archive. Unpack it.",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with `git lfs pull`.",
    rb'(\xef\xbb\xbf)?\s{0,99}(\[\s{0,99})?\{\s{0,99}"': "JSON, not a table. Check the order of the arguments.",
    rb"(?i)(\xef\xbb\xbf)?\s{0,99}<(\?xml|!doctype|html)": f"a web page or XML. {_EXPORT}",
}


def open_bytes(data: Content, query: Query, sheet: str | None = None) -> Book:
    if data[:2] == b"\x1f\x8b":
        data = _gunzip(data[:])
    head = data[:512]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_archive(data[:], query, sheet)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        return open_workbook(data[:], query, sheet)
    if re.match(rb"MATLAB \d\.\d MAT-file", head):
        return open_matlab(data[:])
    if head.startswith(b"PAR1"):
        return open_parquet(data[:])
    if head.startswith(b"NEWARE") and b"\0" in head[:256]:
        return open_neware(data[:], ".nda")
    for start, what in _REFUSED.items():
        if re.match(start, head):
            raise InputError(f"this is {what}")
    return open_text(data, query)


def _gunzip(data: bytes) -> bytes:
    parts, unpacked, rest = [], 0, data
    with damaged_as("gzip file"):
        while rest.startswith(b"\x1f\x8b"):
            stream = zlib.decompressobj(wbits=31)
            parts.append(stream.decompress(rest, unpacking_limit(len(data)) - unpacked + 1))
            unpacked, rest = unpacked + len(parts[-1]), stream.unused_data
            require_unpackable(unpacked, len(data))
            require_at_most(len(parts), MAX_PARTS, "parts")
            if not stream.eof:
                raise ValueError("it ends early")
    return b"".join(parts)


def _open_archive(data: bytes, query: Query, sheet: str | None) -> Book:
    with damaged_as("workbook or archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        require_at_most(len(names), MAX_PARTS, "parts")
        require_unpackable(sum(part.file_size for part in archive.infolist()), len(data))
        if is_workbook := "xl/workbook.xml" in names:
            require_compact_sheets(archive)
        # Reading stops at a part's stated size, so a part that understates it fails its checksum here.
        if broken := archive.testzip():
            raise ValueError(f"bad checksum in {broken}")
    if is_workbook:
        return open_workbook(data, query, sheet)
    if any(name.endswith(".ndc") for name in names):
        return open_neware(data, ".ndax")
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError("this is an OpenDocument or .xlsb file. Save it as .xlsx or CSV.")
    raise InputError("this is an archive, not a workbook. Unpack it.")
