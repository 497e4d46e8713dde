"""CSV tables, out and in."""

import re
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import bmsgen
from bmsgen import BmsgenWarning, InputError, Log
from bmsgen.cli import main
from bmsgen.export.formats import export_model
from bmsgen.export.importing import import_tables
from tests.support import ROOT, full_cell, steady

pytestmark = pytest.mark.filterwarnings("error::bmsgen.BmsgenWarning")

SIMPLE = "soc,ocv_V,r0_ohm,r1_ohm,tau1_s\n0,3,0.05,0.03,20\n1,4,0.05,0.03,20\n"


@pytest.fixture
def tables(tmp_path):
    def write(*texts):
        paths = [tmp_path / f"table{k}.csv" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return paths

    return write


def by_grid(heading, socs, temperatures_C, values):
    rows = [",".join(f"{x:.9g}" for x in (at_C, soc, *values(soc, at_C))) for at_C in temperatures_C for soc in socs]
    return "\n".join([f"temperature_C,soc,{heading}", *rows])


def call(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize("cell", [bmsgen.demo_cell(), full_cell()], ids=["plain", "every term"])
def test_a_model_comes_back_from_its_tables_within_a_millivolt(tmp_path, drive, cell):
    export_model(cell, "csv").write(tmp_path)
    back = import_tables(sorted(tmp_path.iterdir()))
    warming = Log(drive.time_s[:6500], drive.current_A[:6500], None, np.linspace(-15, 55, 6500))
    ours_V, theirs_V = (bmsgen.simulate(each, warming, soc0=0.95).voltage_V for each in (cell, back))
    assert np.abs(ours_V - theirs_V).max() < 1e-3


def test_the_tables_hold_the_models_values_under_plain_headings(tmp_path):
    cell = full_cell()
    export_model(cell, "csv").write(tmp_path)
    ocv, circuit, constants = (
        np.genfromtxt(tmp_path / f"cell-table-{kind}.csv", delimiter=",", names=True)
        for kind in ("ocv", "circuit", "constants")
    )
    shift_V = cell.ocv_shift_V(ocv["soc"], ocv["temperature_C"])
    np.testing.assert_allclose(ocv["ocv_V"], cell.ocv_V(ocv["soc"]) + shift_V, rtol=1e-8)
    at = circuit["soc"], circuit["temperature_C"]
    np.testing.assert_allclose(circuit["r2_ohm"], cell.branches[1].r_ohm(*at), rtol=1e-8)
    np.testing.assert_allclose(circuit["tau4_s"], cell.branches[3].tau_s(*at), rtol=1e-8)
    assert (constants["capacity_Ah"], constants["hysteresis_rate"]) == (2.5, 40)


def test_tables_of_the_first_format_version_open():
    cell = import_tables(sorted((ROOT / "tests" / "stored" / "tables-v1").iterdir()))
    original = bmsgen.load_model(ROOT / "tests" / "stored" / "cell-v1-thermal.json")
    ours_V, theirs_V = (
        bmsgen.simulate(each, steady(-3, 600, temperature_C=10), soc0=0.9).voltage_V for each in (original, cell)
    )
    assert np.abs(ours_V - theirs_V).max() < 1e-3


def test_a_spreadsheets_table_in_its_own_units_gives_the_closed_form(tables):
    text = "SoC (%);OCV (mV);R0 (mΩ);R1 (mΩ);C1 (kF)\n100;4000;50;25;0,8\n50;3500;50;25;0,8\n0;3000;50;25;0,8\n"
    run = bmsgen.simulate(import_tables(tables(text), capacity_Ah=2), steady(-1, 100), soc0=0.8)
    expected_V = 3 + run.soc - 0.05 - 0.025 * (1 - np.exp(-run.time_s / 20))
    np.testing.assert_allclose(run.voltage_V, expected_V, atol=1e-6)


def test_a_table_by_temperature_is_met_at_its_points_though_each_has_its_own_socs(tables):
    def r0_ohm(soc, at_C):
        return [0.02 * np.exp(-soc) * 2 ** ((25 - at_C) / 20)]

    cold = by_grid("r0_ohm", np.linspace(0.3, 0.9, 13), [-10], r0_ohm)
    warm = by_grid("r0_ohm", np.linspace(0, 1, 11), [10, 25, 45], r0_ohm).partition("\n")[2]
    ocv = by_grid("ocv_V", [0, 0.5, 1], [0, 25, 40], lambda soc, at_C: [3 + soc + 2e-4 * (at_C - 25) * (1 - soc)])
    cell = import_tables(tables(f"{cold}\n{warm}", ocv, "r1_ohm,tau1_s,capacity_mAh\n0.01,30,2000"))
    assert cell.capacity_Ah == 2
    for soc, at_C in [(0, 45), (0.5, -10), (0.1, -10), (1, 25)]:
        assert cell.r0_ohm(soc, at_C) == pytest.approx(r0_ohm(soc, at_C)[0], rel=3e-3)
    assert cell.ocv_V(0) + cell.ocv_shift_V(0, 0) == pytest.approx(2.995, abs=1e-5)


def test_a_table_that_is_no_product_says_how_far_the_model_is_from_it(tables):
    crossed = by_grid("r0_ohm", [0, 1], [0, 25], lambda soc, at_C: [0.04 if (soc, at_C) == (0, 0) else 0.01])
    # In ratio, the nearest product is off by the fourth root of 4 at each corner.
    with pytest.warns(BmsgenWarning, match=r"r0_ohm is 41\.4 % from the table at SOC .* mV at 1C"):
        import_tables(tables(crossed, "soc,ocv_V,r1_ohm,tau1_s\n0,3,0.01,9\n1,4,0.01,9"), capacity_Ah=2)


def test_a_falling_ocv_an_unknown_column_and_a_missing_branch_each_get_a_warning(tables):
    text = "soc,ocv_V,r0_ohm,mass_kg\n0,3,0.05,1\n0.4,3.31,0.05,1\n0.6,3.29,0.05,1\n1,3.5,0.05,1\n"
    with pytest.warns(BmsgenWarning) as caught:
        cell = import_tables(tables(text), capacity_Ah=2)
    for warning, words in zip(caught, ["mass_kg", "no RC branch", "mV from the table"], strict=True):
        assert words in str(warning.message)
    assert bmsgen.generate(cell).error_bound_mV <= 0.1


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([SIMPLE.replace("tau1_s", "tau2_s")], "r1_ohm needs tau1_s too"),
        ([SIMPLE.replace("tau1_s", "tau5_s")], "looks like part of the circuit"),
        ([SIMPLE.replace("0.05", "50")], "name a column of milliohms r0_mohm"),
        ([SIMPLE.replace("0,3,0.05", "0,3,0")], "r0_ohm is 0 at SOC 0"),
        ([SIMPLE.replace("0,3,", "0,4.1,")], "does not rise with SOC"),
        ([SIMPLE.replace("0,3,0.05", "0,3,")], "not a number"),
        ([SIMPLE + "1,4,0.06,0.03,20\n"], "two values at SOC 1"),
        ([SIMPLE, SIMPLE], "is also in"),
        ([SIMPLE, "hysteresis_V\n0.01"], "needs hysteresis_rate"),
        ([SIMPLE, "format_version\n2"], "Upgrade bmsgen"),
        (["soc,r0_ohm\n0,1\n1,1"], "no ocv_V column"),
        (["ocv_V,r0_ohm\n3.7,0.01"], "needs a soc column"),
        (["temperature_C,soc,ocv_V\n298,0,3\n298,1,4"], "degrees Celsius"),
        (["temperature_C,soc,ocv_V,r0_ohm\n24.9,0,3,0.01\n25.2,1,4,0.01"], "set points"),
    ],
)
def test_a_table_that_gives_no_model_is_refused_with_its_name_and_the_remedy(tables, texts, message):
    with pytest.raises(InputError, match=f"table[01].csv.*{re.escape(message)}"):
        import_tables(tables(*texts), capacity_Ah=2)


def test_the_commands_take_a_model_out_and_bring_tables_in_for_the_generator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bmsgen.save_model(replace(bmsgen.demo_cell(), coulombic_efficiency=0.99), "cell.json")
    shown = call("export cell.json --format pybamm,thevenin --format csv --name nmc -o out").stdout
    assert "pybamm: coulombic efficiency, taken as 1" in shown
    assert "thevenin expresses every term" in shown
    assert "--capacity" in call("import out/nmc-table-ocv.csv out/nmc-table-circuit.csv -o back.json", 2).stderr
    call("import out/nmc-table-ocv.csv out/nmc-table-circuit.csv --capacity 2.5 -o back.json")
    call("generate back.json -o c")
    assert bmsgen.load_firmware("c").cell.ocv_V(0.5) == pytest.approx(bmsgen.demo_cell().ocv_V(0.5), abs=5e-4)
    call("export cell.json --format csv,simulink -o other", 2)
    assert not (tmp_path / "other").exists()
