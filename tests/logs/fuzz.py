"""Coverage-guided fuzzing of bmsgen's own parsing. It needs the extra `fuzz`:

    python -m tests.logs.fuzz log|signals|binary|table|model [libFuzzer's options, such as -max_total_time=600]

"signals" reads the input as the headings and values of a table in memory, which reaches the choices of sign, unit and
column. "binary" only opens a container, and so runs many more inputs.

Any input has to give a sound result or one InputError.
tests/logs/test_bad_input.py holds seeded inputs to the same checks.
"""

import struct
import sys
import tempfile
import warnings
import zlib
from contextlib import contextmanager
from pathlib import Path

import numpy as np


@contextmanager
def _sound_or_refused(path):
    from bmsgen import BmsgenWarning, InputError

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", BmsgenWarning)
        try:
            yield
        except InputError as error:
            message = str(error)
        else:
            return
    assert message.startswith(f"{path}: "), message
    assert message.isprintable(), message
    assert len(message) < 3000, message


def _check_reading(source, options):
    import json

    from bmsgen.cli.logs import facts_of
    from bmsgen.logs.reader import read

    reading = read(source, options)
    log = reading.log
    assert all(np.isfinite(each).all() for each in (log.voltage_V, log.temperature_C) if each is not None)
    assert np.isfinite(log.charge_Ah).all()
    assert log.step_s.min() >= 0 < log.duration_s
    json.dumps(facts_of(reading), allow_nan=False)


def check_log(path):
    import bmsgen

    with _sound_or_refused(path):
        _check_reading(path, {})
        bmsgen.read_charges(path)


_HEADINGS = (
    *"time_s time timestamp Step_Time(s) current_A current Iavg Hall(A) chg_A dsg_A voltage_V voltage Vtot".split(),
    *"Sense(V) V1 V2 V3 cell_count T1 T2 Chamber_temp Ah Capacity chgAh disAh step cycle mode".split(),
)
_SCALES = np.array([1, 1e-3, 1e3, 1e6, -1, 0, 0.05, 1e300])


def check_signals(path):
    """The first bytes choose the columns and the options, and each of the rest is one value."""
    from bmsgen import read_cells

    data = np.frombuffer(path.read_bytes().ljust(64, b"\0"), np.uint8).astype(int)
    count = data[0] % 6 + 2
    codes = data[16:][: (len(data) - 16) // count * count].reshape(-1, count).T
    columns = {}
    for k, values in enumerate(np.where(codes == 255, np.nan, codes - 100.0)):
        heading = _HEADINGS[data[2 + k] % len(_HEADINGS)]
        if "time" in heading.lower() or "ah" in heading.lower():
            values = np.cumsum(values)
        columns[heading] = (3.6 + values / 100 if heading[0] in "vVS" else values) * _SCALES[data[9 + k] % 8]
    options = [{}, {"cell": 1}, {"cell": "mean"}, {"series_cells": 2}][data[1] % 4]
    with _sound_or_refused("log"):
        _check_reading(columns, options)
        read_cells(columns)


def check_binary(path):
    from bmsgen.errors import naming
    from bmsgen.logs.columns.options import checked_options
    from bmsgen.logs.formats.opening import open_bytes

    with _sound_or_refused(path), naming(path), np.errstate(all="ignore"):
        book = open_bytes(path.read_bytes(), checked_options({}).query)
        for table in book.tables[:4] if book.format in ("MATLAB", "Parquet") else ():
            table.load(range(len(table.headings)))


def check_table(path):
    import bmsgen

    with _sound_or_refused(path):
        assert np.isfinite(bmsgen.read_ocv(path).ocv_V).all()
    with _sound_or_refused(path):
        assert all(0 < capacity_Ah < np.inf for capacity_Ah in bmsgen.read_capacities(path).values())


def check_model(path):
    from bmsgen.model.store import load_any_model, model_text

    with _sound_or_refused(path):
        assert model_text(load_any_model(path))


def _uncompressed(matlab):
    """Mutations of compressed bytes would only fail their checksum."""
    plain, rest = matlab[:128], matlab[128:]
    while rest:
        kind, size = struct.unpack_from("<II", rest)
        plain, rest = plain + (zlib.decompress(rest[8:]) if kind == 15 else rest[: 8 + size]), rest[8 + size :]
    return plain


def seeds(target):
    from tests.logs import cyclers

    if target == "model":
        return [path.read_bytes() for path in sorted((Path(__file__).parents[1] / "stored").glob("*-v1*.json"))]
    if target == "signals":
        current = np.repeat([100, 96, 100, 102, 98, 100], 8)
        voltage = 100 + 3 * (current - 100) + np.cumsum(current - 100) // 4
        rows = [np.full(48, 101), current, voltage, voltage + 2, current, np.full(48, 125), current]
        choices = [(0, 4, 10, 14, 21, 18, 25), (1, 5, 14, 15, 22, 19, 6), (2, 8, 13, 12, 9, 20, 23)]
        return [
            bytes([5, 0, *headings, *[0] * 7]) + np.transpose([rows[0], each, *rows[2:]]).astype("u1").tobytes()
            for headings in choices
            for each in (current, 100 + np.abs(current - 100))
        ]
    if target == "binary":
        stored = (Path(__file__).parent / "tables-v7.mat").read_bytes()
        packed = [cyclers.EXPORTS[name]()[1] for name in ("matlab variables", "matlab 7.3", "parquet")]
        return [_uncompressed(stored), cyclers.zipped({"a.csv": "t,i\n0,1\n"}), *packed]
    if target == "table":
        return [
            b"SOC (%);OCV [mV];dOCV/dT\n0;3000;0\n30;3600,5;0\n60;3800;0\n100;4200;0,0001\n",
            b'cell,cycle,capacity_Ah\n"a, b",1,2.5\n"a, b",2,2400 mAh\n',
            cyclers.clean().encode(),
        ]
    exports = [cyclers.as_bytes(make()[1]) for make in cyclers.EXPORTS.values()]
    # Short texts run faster, and more of their mutations fall in the header.
    texts = [
        b"".join(each.splitlines(keepends=True)[:16]) if b"\n" in each[:300] and b"\0\0" not in each else each
        for each in exports
    ]
    return [cyclers.clean().encode(), cyclers.xls(1, 1), *texts]


CHECKS = {
    "log": check_log,
    "signals": check_signals,
    "binary": check_binary,
    "table": check_table,
    "model": check_model,
}


def main():
    import atheris

    with atheris.instrument_imports(include=["bmsgen"], enable_loader_override=False):
        import bmsgen.cli.logs
        import bmsgen.identify.anchors
        import bmsgen.logs.ocv
        import bmsgen.logs.reader
        import bmsgen.model.store  # noqa: F401

    target, *options = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        path, corpus = Path(folder, "input"), Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed)

        def run(data):
            path.write_bytes(data)
            CHECKS[target](path)

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", "-rss_limit_mb=2000", *options], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
