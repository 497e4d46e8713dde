"""Budgets on a real cross compiler and emulator. Each is derived from a size that the test measures."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, InputError
from bmsgen.arrays import rms
from bmsgen.hil.targets.measure import flash_bytes_of, measure
from tests.cli.test_cli import call
from tests.hil.test_targets import installed
from tests.support import ROOT, simple_cell

# The last two branches are nearly one, so that is what to give up first.
CELL = simple_cell(branches=[Branch(0.02, 3), Branch(0.02, 90), Branch(0.01, 130)])
OPTIONS = {"error_budget_mV": 0.1}
GENERATE = "generate cell.json --error-budget-mv 0.1 -o out"


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bmsgen.save_model(CELL, "cell.json")
    return tmp_path


def test_a_flash_budget_gets_the_least_loss_and_says_what_that_is(project, drive):
    target = installed("cortex-m0")
    two_branches = bmsgen.generate(replace(CELL, branches=CELL.branches[:2]), **OPTIONS)
    limit = flash_bytes_of(bmsgen.generate(CELL, **OPTIONS), target) - 1
    assert flash_bytes_of(two_branches, target) <= limit
    printed = call(f"{GENERATE} --target cortex-m0 --max-flash {limit} --save-model small.json").stdout
    firmware, cell = bmsgen.load_firmware("out"), bmsgen.load_model("small.json")
    assert firmware.cell == cell
    assert "Reduced to: 2 of 3 RC branches\n" in printed
    assert (flash_bytes := flash_bytes_of(firmware, target)) <= limit
    assert f"On cortex-m0: {flash_bytes:,} B of flash" in printed

    load = bmsgen.Log(drive.time_s, 0.8 * drive.current_A)
    error_mV = 1e3 * np.subtract(*(bmsgen.simulate(each, load, soc0=1).voltage_V for each in (cell, CELL)))
    rms_mV, soc_pct = map(float, re.search(r"Lost: (\S+) mV RMS.*; (\S+) points of SOC RMS", printed).groups())
    assert rms(error_mV) == pytest.approx(rms_mV, abs=0.05)
    assert max(rms_mV, soc_pct) < 0.2


def test_a_refusal_names_the_least_count_and_that_budget_is_then_met():
    target, cell = installed("cortex-m0"), replace(CELL, branches=CELL.branches[:2])
    with pytest.raises(InputError, match="no reduction fits on cortex-m0") as refusal:
        bmsgen.generate_within(cell, target=target.name, max_instructions=10, **OPTIONS)
    least = int(re.search(r"([\d,]+) instructions", str(refusal.value))[1].replace(",", ""))
    found = bmsgen.generate_within(cell, target=target.name, max_instructions=least, **OPTIONS)
    assert found.changes == ("1 of 2 RC branches",)
    assert least - 1 < measure(found.firmware, target).instructions_per_step <= least < found.full_instructions_per_step

    # The same comparison on another load, by the public functions.
    log = bmsgen.demo_log(cell)
    error_mV = bmsgen.validate(found.cell, log, soc0=1).rmse_mV
    ours, full = (
        bmsgen.replay(each, log, soc0=0.75).soc for each in (found.firmware, bmsgen.generate(cell, **OPTIONS))
    )
    assert 1 < error_mV / 2 < found.rms_mV < 2 * error_mV < found.max_mV
    assert 0 < rms((ours - full)[600:]) / 5 < found.soc_rms_pct / 100 < 5 * rms((ours - full)[600:])


def test_a_model_that_fits_is_left_as_it_is(project):
    installed("cortex-m0")
    assert "The full model fits" in call(f"{GENERATE} --target cortex-m0 --max-flash '64 KiB'").stdout
    assert bmsgen.load_firmware("out").files == bmsgen.generate(CELL, **OPTIONS).files


def test_an_soh_model_alone_is_refused_with_its_size():
    soh = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
    with pytest.raises(InputError, match=r"takes [\d,]+ B of flash.*only a cell model can be reduced"):
        bmsgen.generate_within(soh, target=installed("cortex-m0").name, max_flash_bytes=100)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--max-flash 9000", "a budget is --target with"),
        ("--target cortex-m0", "a budget is --target with"),
        ("--target cortex-m0 --max-flash 12kg", "give bytes"),
        ("--target cortex-m0 --max-flash 0", "--max-flash) is 0"),
        ("--target cortex-m0 --max-instructions nan", "--max-instructions) is nan"),
        ("--target z80 --max-flash 9000", "Choose from"),
        ("--target avr --max-instructions 900", "counts no instructions"),
        ("--target rv32 --max-flash 9000", "apt install gcc-riscv64-unknown-elf"),
        ("--save-model small.json", "fits a budget"),
        ("--target rv32 --max-flash 9000 --save-model cell.json", "also an input"),
    ],
)
def test_a_budget_that_cannot_work_is_refused_before_any_work(project, monkeypatch, options, cause):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert cause in call(f"{GENERATE} {options}", status=2).stderr
    assert [path.name for path in project.iterdir()] == ["cell.json"]
