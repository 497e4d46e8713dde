"""How much a file may hold. Each limit lies well above real use, and is checked before the memory is spent."""

from bmsgen.errors import InputError

MAX_FILE_BYTES = 8 << 30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 4096
MAX_UNPACKED_BYTES = 2 << 30
MAX_SHEET_CELLS = 64_000_000
MAX_PARTS = 10_000
"""Members of an archive, or structs of a MATLAB file."""
HEADER_SEARCH_ROWS = 5000

# Measurements pack to between a half and a thirtieth of their size.
_MAX_PACKING = 200
_SMALL_BYTES = 64 << 20


def unpacking_limit(packed_bytes: int) -> int:
    return min(max(_MAX_PACKING * packed_bytes, _SMALL_BYTES), MAX_UNPACKED_BYTES)


def require_unpackable(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > (limit := unpacking_limit(packed_bytes)):
        raise InputError(
            f"it unpacks to more than {limit >> 20:,} MiB, the limit for a file of its size. Export the log as CSV."
        )


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it has more than {limit:,} {what}, which is the limit. Export only the part that you need.")
