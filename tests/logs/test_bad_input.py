"""Files that are damaged, wrong or too large, names that could do harm, and commands that are interrupted."""

import csv
import io
import json
import pickle
import re
import signal
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import bmsgen
from bmsgen.cli import main
from bmsgen.files import MAX_NESTING, write_files
from bmsgen.logs.formats.limits import MAX_COLUMNS, MAX_FILE_BYTES
from bmsgen.logs.writer import log_text, records_text
from tests.logs import cyclers, fuzz
from tests.support import ROOT, STRICT, run, tool

STORED = ROOT / "tests" / "stored"


def refusal(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (2, ""), result.output
    (line,) = result.stderr.splitlines()
    return line


def export(name):
    return cyclers.as_bytes(cyclers.EXPORTS[name]()[1])


def nested_struct(depth):
    return {"a": nested_struct(depth - 1)} if depth else cyclers.columns()


def overstated_matrix():
    return export("matlab variables").replace(struct.pack("<II", 60, 1), struct.pack("<II", 2**30, 2**10), 1)


BAD_LOGS = {
    "empty": (bytes, "empty"),
    "zeros": (lambda: bytes(5000), "not a text file"),
    "prose": (lambda: b"Dear all,\nthe test starts on Monday.\n", "no time_s column"),
    "a model": (lambda: (STORED / "cell-v1.json").read_bytes(), "order of the arguments"),
    "a picture": (lambda: b"\x89PNG\r\n\x1a\n", "picture"),
    "cut workbook": (lambda: export("arbin workbook")[:-300], "damaged or cut short"),
    "cut struct": (lambda: export("matlab struct")[:-30], "damaged or cut short"),
    "cut parquet": (lambda: export("parquet")[:-30], "damaged or cut short"),
    "cut gzip": (lambda: export("bdf names, packed")[:-30], "damaged or cut short"),
    "cut neware": (lambda: b"NEWARE" + bytes(300), "damaged or cut short"),
    "overstated matrix": (overstated_matrix, "not of the size that it states"),
    "deep struct": (lambda: cyclers.matlab(nested_struct(MAX_NESTING + 2)), "levels of nesting"),
    "wide": (lambda: b"time_s,current_A\n" + (b"1," * (MAX_COLUMNS + 9) + b"\n") * 3, "4,096 columns"),
    "wide header": (lambda: b"time_s,current_A" + b",x" * MAX_COLUMNS + b"\n0,1\n1,1\n", "4,096 columns"),
    "long preamble": (lambda: b"a note\n" * 5100 + cyclers.clean().encode(), "first 5,000 rows"),
    "long list of settings": (lambda: b"limit,5\n" * 5100 + cyclers.clean().encode(), "first 5,000 rows"),
    "long title": (lambda: b"x" * (5 << 20) + b"\n" + cyclers.clean().encode(), "first 4 MiB"),
    "empty archive": (lambda: cyclers.zipped({}), "archive is empty"),
}


@pytest.mark.parametrize("name", BAD_LOGS)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(tmp_path, name):
    make, cause = BAD_LOGS[name]
    (path := tmp_path / "log.csv").write_bytes(make())
    line = refusal("inspect", path)
    assert line.startswith(f"error: {path}: ")
    assert cause in line


def test_a_file_past_the_limit_of_size_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)  # Sparse.
    assert "8,192 MiB" in refusal("inspect", path)
    assert "64 MiB" in refusal("generate", path, "-o", tmp_path / "out")


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    for protocol in (0, pickle.HIGHEST_PROTOCOL):
        (path := tmp_path / "log.pkl").write_bytes(pickle.dumps(Trap(), protocol))
        refusal("inspect", path)
        refusal("generate", path, "-o", tmp_path / "out")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("stored", ["cell-v1.json", "soh-v1.json"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade bmsgen"),
        (lambda text: text.replace('"version": 1', '"version": 1, "version": 1'), "twice"),
        (lambda text: text.replace('"version": 1', '"version": 1, "colour": 2'), "colour"),
        (lambda text: re.sub(r'(_Ah": )[\d.]+', r"\g<1>1e300", text, count=1), "_Ah' is over 1e+15"),
        (lambda text: "[" * 100_000, "nested more than 32"),
        (lambda text: cyclers.clean(), "not valid JSON"),
    ],
)
def test_a_bad_model_file_gets_one_line_and_no_output(tmp_path, stored, change, cause):
    (path := tmp_path / "model.json").write_text(change((STORED / stored).read_text()))
    assert cause in refusal("generate", path, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


_TOKENS = [
    *(bytes([byte]) for byte in b'\0\n\r\t ",;.:-9e\xff'),
    *b"nan inf 1e308 -1e308 1e-320 0 99999999999999999999 null true [] {} 12:00:00 2024-13-45".split(),
]
_EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 40, 10**6]), st.sampled_from(_TOKENS)), min_size=1, max_size=4
)


@pytest.mark.parametrize(("target", "examples"), [("log", 200), ("signals", 100), ("table", 80), ("model", 150)])
def test_any_damage_gives_a_sound_result_or_one_message(tmp_path, target, examples):
    seeds, path = fuzz.seeds(target), tmp_path / "input"

    @settings(max_examples=examples)
    @given(st.integers(0, len(seeds) - 1), _EDITS)
    def check(seed, edits):
        data = seeds[seed]
        for place, length, token in edits:
            start = int(place * len(data))
            data = data[:start] + token + data[start + length :]
        path.write_bytes(data)
        fuzz.CHECKS[target](path)

    check()


@given(st.text(st.sampled_from('=+-@\t\r\n ,;"a1\u7535'), min_size=1))
def test_any_name_is_one_cell_of_a_csv_and_never_a_formula(name):
    _, (cell, number) = csv.reader(io.StringIO(records_text([{"cell": name, "soh": 1.0}]), newline=""))
    assert (cell.removeprefix("'"), number) == (name, "1")
    assert not cell.lstrip(" ").startswith(tuple("=+-@\t\r"))


def test_names_and_notes_in_a_model_reach_neither_the_c_nor_the_compiler(tmp_path, monkeypatch, fitted, drive):
    harmful = '*/\n#error "in the code" ??/\n\\\n/* \u202e $(touch sprung)'
    source = replace(fitted.provenance.sources[0], name=harmful)
    notes = {"method": harmful, "bmsgen_version": harmful, "assumptions": (harmful,), "settings": {harmful: harmful}}
    cell = replace(fitted, provenance=replace(fitted.provenance, sources=(source,), **notes))
    monkeypatch.chdir(tmp_path)
    model, folder, log = "./-DX `touch sprung`.json", "./@-o sprung;$(touch sprung)", "./=1+1 -fplugin=x.csv"
    bmsgen.save_model(cell, model)
    Path(log).write_text("".join(log_text(drive).splitlines(keepends=True)[:200]))
    for arguments in (
        ["generate", model, "-o", folder],
        ["export", model, "--format", "foxbms", "-o", "foxbms"],
        ["replay", folder, log, "-o", "soc.csv"],
    ):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    run(tool("gcc"), *STRICT, "-fsyntax-only", Path(folder, "cell.c").resolve())
    for path in (*Path(folder).glob("*.[ch]"), *Path("foxbms").glob("*.[ch]")):
        assert path.read_text().isascii()
        assert '\n#error "in the code' not in path.read_text()
    assert not list(tmp_path.rglob("sprung"))


@pytest.mark.parametrize(("step", "expected"), [("write_bytes", "old"), ("replace", "new")])
def test_a_set_of_files_that_is_interrupted_is_all_old_or_all_new(tmp_path, monkeypatch, step, expected):
    paths = [tmp_path / name for name in "abc"]
    write_files(dict.fromkeys(paths, "old"))
    original = getattr(Path, step)

    def interrupted(*arguments):
        original(*arguments)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, step, interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
    try:
        with pytest.raises(KeyboardInterrupt):
            write_files(dict.fromkeys(paths, "new"))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(paths, expected)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_fit_that_is_stopped_leaves_the_earlier_model(tmp_path, drive, number):
    (log := tmp_path / "log.csv").write_text(log_text(drive))
    (model := tmp_path / "cell.json").write_text(json.dumps("earlier"))
    with subprocess.Popen(
        [sys.executable, "-m", "bmsgen", "fit", log, "-o", model],
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stderr.readline()
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode
    assert json.loads(model.read_text()) == "earlier"
    assert set(tmp_path.iterdir()) == {log, model}
