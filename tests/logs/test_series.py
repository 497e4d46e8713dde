"""Logs of cells in series: one cell, the mean cell, or the whole pack through the C."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import bmsgen
from bmsgen import BmsgenWarning, InputError, Log, read_cells, read_log
from bmsgen.cli import main
from tests.support import drive_A, simple_cell

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")

SOC0 = np.array([0.9, 0.7, 0.8])
LOAD = Log(np.arange(600.0), drive_A(600))
RUNS = [bmsgen.simulate(simple_cell(), LOAD, soc0=soc0) for soc0 in SOC0]
CELLS_V = np.array([run.voltage_V for run in RUNS])
SHARED = {"time_s": LOAD.time_s, "current_A": LOAD.current_A}


def numbered(heading, columns, first=1):
    return {heading.format(k): values for k, values in enumerate(columns, first)}


LAYOUTS = {
    "with a total": numbered("V{}", CELLS_V) | {"Vtot": CELLS_V.sum(axis=0)},
    "in mV, out of order": dict(reversed(numbered("cell_{}_mV", 1e3 * CELLS_V, 9).items())),
    "padded, from 0": numbered("voltage_cell_v[{}]", [*CELLS_V, 0 * CELLS_V[0]], 0)
    | {"voltage_v": CELLS_V.sum(axis=0)},
    "with a first input unused": numbered("V{}", [0 * CELLS_V[0], *CELLS_V], 0),
    "padded with 65535": numbered("Cell {}", [*1e3 * CELLS_V, np.full(600, 65535)]),
    "taps of a balance lead": numbered("U{} (V)", CELLS_V.cumsum(axis=0)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_cell_the_mean_or_all_can_be_read(layout):
    columns = SHARED | LAYOUTS[layout]
    np.testing.assert_allclose(read_log(columns, cell=2).voltage_V, CELLS_V[1])
    np.testing.assert_allclose(read_log(columns, cell="mean").voltage_V, CELLS_V.mean(axis=0))
    np.testing.assert_allclose([log.voltage_V for log in read_cells(columns)], CELLS_V)
    with pytest.raises(InputError, match=r"3 cell.*no cell 4"):
        read_log(columns, cell=4)


def test_cells_are_never_taken_for_one_without_a_word():
    with pytest.warns(BmsgenWarning, match="3 cells in series.*--cell mean"):
        assert read_log(SHARED | LAYOUTS["with a total"]).voltage_V[0] > 10
    with pytest.raises(InputError, match=r"3 cells.*--cell mean"):
        read_log(SHARED | numbered("V{}", CELLS_V))


def test_the_packs_voltage_alone_gives_the_mean_cell():
    columns = SHARED | {"voltage_V": 32 * CELLS_V.sum(axis=0)}
    with pytest.raises(InputError, match="--series"):
        read_log(columns)
    np.testing.assert_allclose(read_log(columns, series_cells=96).voltage_V, CELLS_V.mean(axis=0))
    stated = columns | {"cell_count": np.full(600, 96)}
    np.testing.assert_allclose(read_log(stated, cell="mean").voltage_V, CELLS_V.mean(axis=0))
    with pytest.raises(InputError, match="Check --series"):
        read_log(columns, series_cells=960)


def test_auxiliary_voltages_beside_one_cells_are_no_pack():
    assert (read_log(SHARED | numbered("V{}", CELLS_V) | {"Voltage": CELLS_V[2]}).voltage_V == CELLS_V[2]).all()


def test_each_cell_has_its_own_probe_if_there_is_one_for_each():
    columns = SHARED | numbered("V{}", CELLS_V) | numbered("T{}", [np.full(600, at_C) for at_C in (20, 30, 35)])
    assert read_log(columns, cell=2).temperature_C[0] == 30
    assert [log.temperature_C[0] for log in read_cells(columns)] == [20, 30, 35]


def test_a_cells_dropout_costs_only_its_row():
    columns = SHARED | numbered("V{}", np.where(np.arange(600) == 50, [[1], [0], [1]], 1) * CELLS_V)
    np.testing.assert_allclose([log.voltage_V for log in read_cells(columns)], np.delete(CELLS_V, 50, axis=1))


def test_replay_runs_the_pack_on_all_cells_and_validate_takes_one(tmp_path):
    def call(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    pl.DataFrame(SHARED | LAYOUTS["with a total"]).write_csv(log := tmp_path / "bms.csv")
    bmsgen.save_model(simple_cell(), tmp_path / "cell.json")
    call("validate", tmp_path / "cell.json", log, "--cell", 2, "--soc0", 0.7, "--max-rmse-mv", 0.01)
    call("validate", tmp_path / "cell.json", log, "--cell", "mean", "--soc0", 0.8, "--max-rmse-mv", 0.01)
    (firmware := bmsgen.generate(simple_cell())).write(tmp_path / "c")
    bounds = "--min-voltage 3.2 --max-voltage 4.1 --horizons 10".split()
    assert "Cell 2 is empty after" in call("replay", tmp_path / "c", log, *bounds, "-o", tmp_path / "pack.csv")
    end, true_soc = pl.read_csv(tmp_path / "pack.csv").row(-1, named=True), np.array([run.soc[-1] for run in RUNS])
    assert [end[f"cell{k}_soc"] for k in (1, 2, 3)] == pytest.approx(true_soc, abs=0.01)
    assert (end["emptiest"], end["fullest"]) == (2, 1)
    assert end["soc"] == pytest.approx(true_soc[1] / (true_soc[1] + 1 - true_soc[0]), abs=0.01)
    assert end["cell1_bleed_Ah"] == pytest.approx(2 * (SOC0[0] - SOC0[1]), abs=0.02)
    limits = bmsgen.Limits(min_voltage_V=3.2, max_voltage_V=4.1, horizons_s=[10])
    weakest = bmsgen.replay(firmware, read_log(log, cell=2), limits=limits)
    assert end["discharge_10s_A"] == pytest.approx(weakest.limits["discharge_10s_A"][-1], rel=0.03)
    with pytest.raises(InputError, match="share their times and current"):
        bmsgen.replay_pack(firmware, [first := read_cells(log)[0], replace(first, current_A=2 * first.current_A)])
