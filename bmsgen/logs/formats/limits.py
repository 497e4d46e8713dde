"""How much a file may hold. Each limit lies well above real use, and is checked before the memory is spent."""

from typing import Any

from bmsgen.errors import InputError

MAX_FILE_BYTES = 8 << 30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 4096
MAX_UNPACKED_BYTES = 2 << 30
MAX_PARTS = 10_000
"""Members of an archive, or structs of a MATLAB file."""
HEADER_SEARCH_ROWS = 5000

# Measurements pack to between a half and a thirtieth of their size.
_MAX_PACKING = 200
_SMALL_BYTES = 64 << 20


class PastLimit(InputError):
    pass


class Allowance:
    """The bytes that one file may unpack to, over all its parts and all the containers inside it."""

    def __init__(self, packed_bytes: int) -> None:
        self.limit = self.left = min(max(_MAX_PACKING * packed_bytes, _SMALL_BYTES), MAX_UNPACKED_BYTES)

    def require(self, size: int) -> None:
        if size > self.left:
            raise PastLimit(
                f"it unpacks to more than {self.limit >> 20:,} MiB, the limit for a file of its size. "
                "Export the log as CSV."
            )

    def take(self, size: int) -> None:
        self.require(size)
        self.left -= size

    def unpack(self, stream: Any, packed: bytes | memoryview) -> bytes:
        """With a decompressor of zlib, bz2 or lzma."""
        plain: bytes = stream.decompress(packed, self.left + 1)
        self.take(len(plain))
        if not stream.eof:
            raise ValueError("it ends early")
        return plain


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise PastLimit(f"it has more than {limit:,} {what}, which is the limit. Export only the part that you need.")
