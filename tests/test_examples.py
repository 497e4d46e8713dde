"""firmware_examples, built as its README says from what `bmsgen demo` generates."""

import re

import numpy as np
import pytest

import bmsgen
from tests.support import C_SOURCES, ROOT, STRICT, full_cell, run, simple_cell, tool

EXAMPLES = ROOT / "firmware_examples"


@pytest.fixture(scope="module")
def folder(fitted, soh_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("examples") / "generated cell"
    product = {"empty_voltage_V": 3.2, "charge_voltage_V": 4.15, "termination_current_A": 0.125}
    bmsgen.generate(fitted, soh_model, **product).write(path)
    return path


@pytest.fixture(scope="module")
def day(folder, tmp_path_factory):
    """What the bare-metal gauge prints."""
    tool("arm-none-eabi-gcc"), tool("qemu-system-arm")
    options = f"CELL_DIR={folder}", f"BUILD={tmp_path_factory.mktemp('gauge')}", "CFLAGS=-Werror"
    return run(tool("make"), "-s", "--no-print-directory", "-C", EXAMPLES / "gauge", "run", *options).stdout


def numbers(output, start):
    """A row for each line that starts so."""
    rows = [row for row in output.splitlines() if row.startswith(start)]
    return np.array([re.findall(r"[\d.]+", row) for row in rows], float)


def stage(day, first_event, last_event):
    """The clock and the true SOC at each end of a stage, and the lines from its first event until its last."""
    lines = day[day.index(first_event) :].splitlines()
    end = next(k for k, line in enumerate(lines) if k and line.startswith(last_event))
    (start_s, start_soc), (end_s, end_soc) = numbers(f"{lines[0]}\n{lines[end]}", "--")
    return (start_s, end_s), (start_soc, end_soc), "\n".join(lines[:end])


def screens(lines):
    """The clock, the percentage and the true SOC."""
    return np.array(re.findall(r"screen +(\d+) s +(\d+) %.*true SOC (\S+)", lines), float).T


def cmake_output(name, build, *options):
    flags = f"-DCMAKE_C_FLAGS={' '.join(STRICT)}", f"-DCMAKE_CXX_FLAGS={' '.join(STRICT[1:])}"
    run(tool("cmake"), "-S", EXAMPLES / name, "-B", build, *flags, *options)
    run("cmake", "--build", build)
    return run(build / name).stdout


def test_the_bare_metal_gauge_follows_its_cell_through_use_sleep_and_a_power_cut(day):
    output = re.sub(r"(?m)^screen.*\n", "", day.partition("-- cut-off")[0])
    in_use = ["in use"] * 3
    assert re.findall(r"^[-a-z ]*[-a-z]", output, re.MULTILINE) == [
        *("from voltage", *in_use, "asleep", "awake", *in_use),
        *("-- power cut --", "from flash", *in_use, "in use"),
    ]
    seconds, soc, _, true_soc = numbers(output, ("from", "in use", "a")).T[:4]
    assert list(seconds[:4]) == [0, 600, 1200, 1800]
    assert seconds[5] - seconds[4] == pytest.approx(8 * 3600, abs=100)
    assert true_soc[4] - true_soc[5] > 0.4
    assert soc[:9] == pytest.approx(true_soc[:9], abs=0.1)
    # The last save is up to a point old, and the voltage then corrects that.
    assert soc[9] == pytest.approx(true_soc[9], abs=1)
    assert soc[-1] == pytest.approx(true_soc[-1], abs=0.15)


def test_the_screen_reaches_zero_with_the_cut_off_in_the_cold_though_much_charge_is_left(day):
    (_, end_s), (full_soc, empty_soc), lines = stage(day, "-- cold", "-- cut-off")
    seconds, shown, true_soc = screens(lines)
    truth = 100 * (true_soc - empty_soc) / (full_soc - empty_soc)
    assert empty_soc > 25
    assert list(shown) == list(range(99, 99 - len(shown), -1))
    assert shown[seconds <= end_s - 30][-1] <= 1
    assert truth[shown == 0].max(initial=0) < 3
    assert shown == pytest.approx(truth, abs=4)


def test_the_screen_climbs_through_a_charge_and_shows_100_just_when_the_charger_stops(day):
    (_, end_s), (empty_soc, full_soc), lines = stage(day, "-- plugged in", "-- charged")
    seconds, shown, true_soc = screens(lines)
    assert list(shown[shown < 100]) == list(range(1, 100))
    assert shown == pytest.approx(100 * (true_soc - empty_soc) / (full_soc - empty_soc), abs=3)
    assert end_s - seconds[shown == 99] < 600
    seconds, shown, _ = screens(stage(day, "-- plugged in", "-- cold")[2])[:, -1]
    # The sensor's offset is 2 % of the termination current, which the taper takes 7 s to fall by.
    assert (shown, seconds) == (100, pytest.approx(end_s, abs=8))


def time_errors(day, first_event, last_event, to):
    """For each screen with a time, how far into the stage it is and its error, both as shares of the stage."""
    (start_s, end_s), _, lines = stage(day, first_event, last_event)
    seconds, minutes = np.array(re.findall(rf"screen +(\d+) s.* (\d+) min to {to}", lines), float).T
    return (seconds - start_s) / (end_s - start_s), np.abs(seconds + 60 * minutes - end_s) / (end_s - start_s)


def test_the_screens_time_to_full_is_within_8_percent_of_the_charge_after_its_first_tenth(day):
    progress, error = time_errors(day, "-- plugged in", "-- charged", "full")
    assert error[progress > 0.1].max() < 0.08


def test_the_screens_time_to_empty_is_within_8_percent_of_the_cold_discharge_after_its_first_tenth(day):
    progress, error = time_errors(day, "-- cold", "-- cut-off", "empty")
    assert error[progress > 0.1].max() < 0.08


def test_the_journal_of_the_gauge_keeps_the_largest_record_through_a_cut_in_any_write_or_erase(tmp_path):
    folder = tmp_path / "cell"
    slow = {"branches": [bmsgen.Branch(0.01, 1e6)] * 4, "surface_lags": [bmsgen.SurfaceLag(100, 1e6)] * 2}
    bmsgen.generate(simple_cell(hysteresis=full_cell().hysteresis, **slow)).write(folder)
    sources = C_SOURCES / "torn_journal.c", EXAMPLES / "gauge" / "journal.c", folder / "cell.c"
    run(tool("gcc"), "-O1", f"-I{folder}", f"-I{EXAMPLES / 'gauge'}", *sources, "-o", tmp_path / "torn")
    assert int(run(tmp_path / "torn").stdout) > 2000


def test_the_pack_is_balanced_and_follows_the_fade_of_each_cell(folder, tmp_path):
    output = cmake_output("pack", tmp_path, f"-DCELL_DIR={folder}")
    _, soh, true_soh, resistance, true_resistance = numbers(output, "cell").T
    assert (len(soh), true_soh.min(), true_resistance.max()) == (16, 88, 124)
    assert soh == pytest.approx(true_soh, abs=1.2)
    assert resistance == pytest.approx(true_resistance, abs=1)
    assert output.count("charge accepted") == len(numbers(output, "cycle"))

    _, soc, true_soc, usable_Ah, true_Ah, _, out_W, limiting_cell, _ = numbers(output, "cycle").T
    assert soc == pytest.approx(true_soc, abs=0.5)
    assert usable_Ah == pytest.approx(true_Ah, rel=0.015)
    assert true_Ah[0] < 0.93 * 2.5
    assert true_Ah[-1] == pytest.approx(0.88 * 2.5, rel=0.002)
    assert limiting_cell[-1] == true_soh.argmin()
    assert out_W[-1] < 0.9 * out_W[0]


def test_two_models_link_into_one_cpp_program_and_each_answers_with_its_own_tables(folder, fitted, tmp_path):
    tool("g++")
    backup = bmsgen.load_model(EXAMPLES / "two_models" / "backup.json")
    bmsgen.generate(backup, name="backup", period_s=10).write(tmp_path / "backup")
    options = f"-DCELL_DIR={folder}", f"-DBACKUP_DIR={tmp_path / 'backup'}"
    output = cmake_output("two_models", tmp_path / "build", *options)
    for label, cell, steps in (("main", fitted, 3600), ("backup", backup, 360)):
        load = bmsgen.Log(np.arange(3601.0), np.full(3601, -cell.capacity_Ah / 2))
        voltage_V = bmsgen.simulate(cell, load, soc0=0.9).voltage_V[-1]
        assert numbers(output, label)[0] == pytest.approx([cell.capacity_Ah, steps, voltage_V, 40, 40], abs=2e-4)
