"""cppcheck's MISRA C:2012 addon finds exactly the deviations that the manual lists."""

import re
from fnmatch import fnmatch

import bmsgen
from tests.c_runtime.test_c_builds import DEVICE
from tests.support import ROOT, full_cell, run, tool


def findings(firmware, folder, *defines):
    firmware.write(folder)
    options = "--quiet", "--language=c", "--std=c99", "--platform=unix32", "--addon=misra", "--template={id} {file}"
    lines = run(tool("cppcheck"), *options, *defines, "cell.c", cwd=folder).stderr.splitlines()
    return {tuple(line.removeprefix("misra-c2012-").split(maxsplit=1)) for line in lines}


def test_every_finding_is_a_listed_deviation_and_none_is_stale(tmp_path, firmware, soh_model):
    full = bmsgen.generate(full_cell(), soh_model, **DEVICE)
    found = findings(full, tmp_path / "full", "-DBMSGEN_SPLIT_MULTIPLY=0")
    found |= findings(firmware, tmp_path / "plain", "-D__GNUC__", "-D__OPTIMIZE__", "-D__thumb__")
    rows = re.findall(
        r"^\| (\d+\.\d+), \w+ \|(.+?)\|", (ROOT / "docs" / "evidence" / "guarantees.md").read_text(), re.MULTILINE
    )
    listed = {(rule, files) for rule, cell in rows for files in re.findall(r"`(.+?)`", cell)}
    matches = {(each, row) for each in found for row in listed if each[0] == row[0] and fnmatch(each[1], row[1])}
    assert {each for each, _ in matches} == found
    assert {row for _, row in matches} == listed
