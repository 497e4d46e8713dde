"""Small files that would unpack to gigabytes are refused before the memory is taken."""

import bz2
import gzip
import io
import json
import re
import struct
import subprocess
import sys
import zlib

import numpy as np
import polars as pl
import pytest

from bmsgen import read_log
from tests.logs import cyclers
from tests.logs.cyclers import assert_is_truth, rezipped, zipped
from tests.support import ROOT

_MIB = 1 << 20
_READ_ALL = """
import json, sys, bmsgen
messages = []
for path in sys.argv[1:]:
    try:
        bmsgen.read_log(path)
    except bmsgen.InputError as error:
        messages.append(str(error))
print(json.dumps([messages, int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) >> 10]))
"""


def parquet(rows, time):
    frame = pl.select(time_s=pl.repeat(time, rows), current_A=pl.repeat(1.0, rows))
    frame.write_parquet(file := io.BytesIO(), statistics=False)
    return file.getvalue()


def understated_zip():
    data = bytearray(zipped({"a.csv": bytes(80 * _MIB)}))
    struct.pack_into("<I", data, data.rindex(b"PK\1\2") + 24, 1000)
    return bytes(data)


def empty_matlab_cells(count):
    array = struct.pack("<10I", 6, 8, 1, 0, 5, 8, count, 1, 1 | 1 << 16, 97) + struct.pack("<II", 14, 0) * count
    packed = zlib.compress(struct.pack("<II", 14, len(array)) + array)
    return cyclers.matlab({}) + struct.pack("<II", 15, len(packed)) + packed


UNPACKS = "unpacks to more than 64 MiB"
BOMBS = {
    "gzip": (lambda: gzip.compress(bytes(_MIB)) * 300, UNPACKS),
    "bzip2": (lambda: bz2.compress(bytes(_MIB)) * 3000, UNPACKS),
    "zip in zip": (lambda: zipped({f"{k}.gz": gzip.compress(bytes(_MIB)) * 40 for k in range(3)}), UNPACKS),
    "understated zip": (understated_zip, "damaged"),
    "empty lines": (lambda: gzip.compress(cyclers.clean().encode() + b"\n" * 20 * _MIB + b"1,1,3,25"), "are empty"),
    "parquet rows": (lambda: parquet(10_000_000, 1.0), UNPACKS),
    "parquet text": (lambda: parquet(3000, "9" * 30_000), UNPACKS),
    "matlab cells": (lambda: empty_matlab_cells(5_000_000), UNPACKS),
    "matlab bytes": (
        lambda: cyclers.matlab(dict.fromkeys(["time", "current"], np.zeros(9 * _MIB, "u1")), do_compression=True),
        UNPACKS,
    ),
    "workbook padding": (lambda: rezipped(lambda sheet: sheet + b" " * 70 * _MIB), UNPACKS),
    "far cell": (lambda: rezipped(lambda sheet: sheet.replace(b'r="D2"', b'r="BH1000000"')), "used range"),
    "far cell, oddly written": (
        lambda: rezipped(lambda sheet: sheet.replace(b'r="D2"', b"\nr = 'xfd1048576'") + b" " * _MIB),
        "used range",
    ),
    "far row": (
        lambda: rezipped(lambda sheet: re.sub(rb' r="[A-D]2"', b"", sheet).replace(b'r="2"', b'r="1000000"')),
        "used range",
    ),
    "shared text": (lambda: cyclers.workbook({"a": [["time_s", "current_A"], *[["9" * 32_000] * 2] * 1500]}), UNPACKS),
    "far cell in xls": (lambda: cyclers.xls(65_000, 1000), UNPACKS),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the peak memory comes from /proc")
def test_every_container_is_refused_before_the_memory_is_taken(tmp_path):
    for name, (make, _) in BOMBS.items():
        (tmp_path / name).write_bytes(make())
    command = [sys.executable, "-c", _READ_ALL, *(tmp_path / name for name in BOMBS)]
    messages, peak_MiB = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
    for message, name in zip(messages, BOMBS, strict=True):
        assert BOMBS[name][1] in message
    assert peak_MiB < 500


def test_a_far_cell_that_is_only_formatted_is_no_reason_to_refuse(tmp_path):
    rows = [list(cyclers.columns()), *((r.t, r.i, r.v, r.c) for r in cyclers.records())]
    far = b'<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'
    (tmp_path / "log").write_bytes(rezipped(lambda sheet: sheet.replace(b"</sheetData>", far), rows))
    assert_is_truth(read_log(tmp_path / "log"))
