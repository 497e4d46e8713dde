import json
import re
import shlex
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import bmsgen
from bmsgen.cli import main
from bmsgen.synthetic import race
from tests.support import ROOT, part, run, steady, write_log


def call(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def project(tmp_path, monkeypatch, drive, fitted, firmware):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "drive.csv", drive)
    write_log(tmp_path / "current.csv", steady(-1, 90))
    bmsgen.save_model(fitted, "cell.json")
    firmware.write("cell")
    return tmp_path


@pytest.mark.usefixtures("short_profiles")
def test_the_demo_leaves_c_and_a_plot_and_its_own_steps_reproduce_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = call("demo")
    assert "PASSED" in result.stdout
    assert "warning" not in result.stderr
    monkeypatch.chdir("bmsgen-demo")
    folder = tmp_path / "bmsgen-demo"
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("demo.png", "soh.png"))
    assert "before 3.2 V" in result.stdout
    rows, printed = table("soc.csv"), ""
    steps = [
        row.strip()[7:] for row in (folder / "README.txt").read_text().splitlines() if row.startswith("    bmsgen")
    ]
    assert len(steps) == 7
    for step in steps:
        printed += call(step.replace("ageing/*.csv", " ".join(sorted(map(str, (folder / "ageing").iterdir()))))).stdout
    for column in ("soc", "usable_soc"):
        np.testing.assert_allclose(table("soc.csv")[column], rows[column], atol=1e-5)
    assert f"% to 0.0 %, first empty at {rows['time_s'][rows['usable_soc'] == 0][0]:,.0f} s" in printed


def test_fit_puts_results_on_stdout_and_progress_and_assumptions_on_stderr(project):
    result = call("fit drive.csv --capacity 2.5 -o new/cell.json")
    assert "RMSE 0.50 mV" in result.stdout
    assert "2 RC" in result.stderr
    assert "warning: drive.csv: assumed a start SOC" in result.stderr
    assert bmsgen.load_model("new/cell.json").capacity_Ah == 2.5
    assert call("--quiet fit drive.csv --capacity 2.5 --soc0 1 -o new/cell.json").stderr == ""


@pytest.mark.filterwarnings("ignore:.*poorly")
def test_thermal_lpv_prints_its_ladder_and_takes_temperatures_and_a_sloped_curve(project):
    for at_C in (20, 50):
        write_log(project / f"laps{at_C}.csv", part(race.local_log(at_C), slice(2000)))
    write_log(project / "race.csv", race.race_log(1))
    rows = (f"{z:.2f},{race.emf_V(z, 30)},{4e-4 * (z - 0.6)}\n" for z in np.arange(21) / 20)
    (project / "ocv.csv").write_text("soc,ocv_V,docv_dT_V_per_K\n" + "".join(rows))
    line = "fit laps20.csv laps50.csv race.csv --capacity 5 --soc0 1 --method thermal-lpv --ocv ocv.csv -o hot.json"
    assert "laps20.csv: there is no temperature" in call(line, 2).stderr
    result = call(f"{line} --temperature 20,50,0 --ocv-temperature 30")
    assert all(f"\n{rung}: " in result.stdout for rung in ("lti", "temperature", "asinh1", "asinh2"))
    cell = bmsgen.load_model("hot.json")
    assert cell.coverage.temperature_C == (20, 50)
    assert cell.ocv_shift_V(1, 40) == pytest.approx(1.6e-3)
    assert "assumed 25 C" in call("validate hot.json laps20.csv --soc0 1").stderr
    call("validate hot.json laps20.csv --soc0 1 --temperature 20 --max-rmse-mv 3")


def test_a_continuous_time_method_reports_the_papers_estimate_and_its_refinement_apart(project, drive):
    write_log(project / "short.csv", part(drive, slice(2000)))
    line = "fit short.csv --capacity 2.5 --soc0 1 --method ct-lpv --cutoff 0.05 --l1-weight 0.01 -o ct.json"
    assert re.search(r"paper: .*\d\nrefined: .*chosen", call(line).stdout)
    assert "refined" not in call(f"{line} --no-refine").stdout
    assert bmsgen.load_model("ct.json").provenance.settings["rung"] == "paper"
    assert "no option" in call("fit short.csv --no-refine -o ct.json", 2).stderr


def test_replay_adds_power_limits_when_it_is_given_the_voltages(project, drive):
    write_log(project / "short.csv", part(drive, slice(200)))
    assert "--max-voltage" in call("replay cell short.csv --min-voltage 3 -o out.csv", 2).stderr
    call("replay cell short.csv --min-voltage 3 --max-voltage 4.2 --max-discharge 7 --horizons 5 -o out.csv")
    rows = table("out.csv")
    assert rows.dtype.names[-5:] == ("discharge_5s_A", "discharge_5s_W", "charge_5s_A", "charge_5s_W", "energy_Wh")
    assert set(rows["discharge_5s_A"]) == {-7}


def test_inspect_reports_the_file(project, drive):
    facts = json.loads(call("inspect drive.csv --json").stdout)
    assert (facts["rows"], facts["duration_s"]) == (len(drive), drive.time_s[-1])
    assert (facts["voltage_min_V"], facts["current_max_A"]) == (drive.voltage_V.min(), drive.current_A.max())
    assert "not logged" in call("inspect current.csv").stdout


def test_simulate_needs_no_voltage_given_the_start(project):
    call("simulate cell.json current.csv --soc0 0.5 -o out.csv")
    rows = table("out.csv")
    assert rows.dtype.names[:3] == ("time_s", "soc", "voltage_model_V")
    assert (len(rows), rows["soc"][-1]) == (91, pytest.approx(0.49))


def test_validate_scores_each_log_and_can_gate_on_the_error(project):
    good, wrong_start = json.loads(call("validate cell.json drive.csv drive.csv --soc0 1,0.9 --json").stdout)["logs"]
    assert good["rmse_mV"] == pytest.approx(0.5, abs=0.02)
    assert good["rmse_mV"] < good["max_error_mV"] < wrong_start["rmse_mV"]
    assert good["vaf_pct"] > 99.99
    assert wrong_start["r2"] < 0.95
    assert "FAILED" in call("validate cell.json drive.csv --soc0 1 --max-rmse-mv 0.4", status=1).stdout


def test_generate_prints_the_sizes_and_the_bound(project):
    output = call("generate cell.json --name pack_a --period 0.1 --max-current 10 -o out").stdout
    firmware = bmsgen.load_firmware("out")
    assert (firmware.name, firmware.period_s, firmware.max_current_A) == ("pack_a", 0.1, 10)
    assert f"{sum(firmware.table_bytes.values())} bytes" in output
    assert f"{firmware.error_bound_mV:g} mV" in output


@pytest.mark.usefixtures("short_profiles")
def test_verify_exits_with_1_on_a_failed_check(project):
    passed = json.loads(call("verify cell drive.csv --json").stdout)
    assert passed["passed"] is True
    assert passed["max_voltage_error_mV"] < 0.1
    assert passed["max_soc_error_pct"] < 0.02
    assert json.loads(call("verify cell --voltage-tolerance-mv 1e-5 --json", status=1).stdout)["passed"] is False


def test_replay_writes_a_row_for_each_step(project, drive):
    call("replay cell drive.csv --soc0 0.55 -o soc.csv")
    rows = table("soc.csv")
    assert list(rows["time_s"]) == list(range(int(drive.duration_s) + 1))
    assert (rows["soc"][0], rows["soc"][-1]) == pytest.approx((0.55, 0.02), abs=1e-3)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("fit absent.csv -o cell.json", "absent.csv"),
        ("fit current.csv -o cell.json", "current.csv"),
        ("fit cell -o cell.json", "cell"),
        ("fit drive.csv --capacity 2.5 --soc0 1 -o drive.csv", "drive.csv"),
        ("fit drive.csv --ocv drive.csv -o cell.json", "drive.csv"),
        ("simulate drive.csv cell.json -o out.csv", "drive.csv"),
        ("simulate cell.json drive.csv --soc0 1 -o cell", "cell"),
        ("simulate cell.json drive.csv --soc0 1 -o drive.csv/out.csv", "drive.csv/out.csv"),
        ("validate cell.json current.csv", "current.csv"),
        ("generate cell.json --period -1 -o cell", "cell.json"),
        ("generate cell.json -o drive.csv", "drive.csv"),
        ("verify cell.json", "cell.json"),
        ("replay cell drive.csv -o cell/cell.c", "cell/cell.c"),
        ("replay cell current.csv -o out.csv", "current.csv"),
        ("demo -o .", "cell.json"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_file_and_nothing_is_lost(project, line, named):
    before = snapshot(project)
    result = call(line, status=2)
    assert result.stdout == ""
    assert result.stderr.startswith(f"error: {named}: ")
    assert result.stderr.count("\n") == 1
    assert snapshot(project) == before


def test_help_loads_no_heavy_library():
    imports = run(sys.executable, "-X", "importtime", "-m", "bmsgen", "--help", cwd=ROOT).stderr
    loaded = {row.split("|")[-1].strip().split(".")[0] for row in imports.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "matplotlib", "pydantic", "jinja2", "cffi"}
