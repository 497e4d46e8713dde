"""Saved state as bytes: the frame of docs/reference/saved-state.md."""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from bmsgen.gauge.interface import Loaded
from bmsgen.gauge.state import Field

VERSIONS = {"estimator": 3, "soh": 1}
"""The latest, which is written. Every earlier one is read."""
KINDS = {"estimator": b"E", "soh": b"H"}
PUBLIC_WORDS = {("estimator", 1): 8, ("estimator", 2): 10, ("estimator", 3): 11, ("soh", 1): 5}
"""By kind and version, with the two digests that come first."""
_HEAD_BYTES = 6


@dataclass(frozen=True)
class Record:
    kind: str
    """A key of KINDS."""
    words: tuple[int, ...]
    """Unsigned."""
    version: int = 1

    def signed(self, index: int) -> int:
        return (self.words[index] + 2**31) % 2**32 - 2**31


def word_count(kind: str, saved: Iterable[Field]) -> int:
    """The public words, then the saved fields end to end, filled up with zeros to a whole word."""
    return PUBLIC_WORDS[kind, VERSIONS[kind]] + (sum(field.size_bytes for field in saved) + 3) // 4


def record_bytes(words: int) -> int:
    return _HEAD_BYTES + 4 * words + 4


def encode(record: Record) -> bytes:
    count = len(record.words)
    body = b"bm" + bytes([record.version]) + KINDS[record.kind] + bytes([count, 255 - count])
    body += struct.pack(f"<{count}I", *(word % 2**32 for word in record.words))
    return body + struct.pack("<I", zlib.crc32(body))


def decode(data: bytes, kind: str) -> Record | None:
    """None unless `data` starts with a whole and undamaged record of this kind that has all its public words."""
    if len(data) < _HEAD_BYTES or (kind, data[2]) not in PUBLIC_WORDS:
        return None
    if data[4] < PUBLIC_WORDS[kind, data[2]] or len(data) < record_bytes(data[4]):
        return None
    record = Record(kind, struct.unpack_from(f"<{data[4]}I", data, _HEAD_BYTES), data[2])
    return record if data.startswith(encode(record)) else None


def load_result(data: bytes, own: Record) -> Loaded:
    """What a load returns, in a firmware that itself saves records like `own`."""
    if (record := decode(data, own.kind)) is None:
        return Loaded.REFUSED
    found, wanted = ((each.version, each.words[:2], len(each.words)) for each in (record, own))
    return Loaded.EXACT if found == wanted else Loaded.ADAPTED
