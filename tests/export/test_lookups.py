"""Devicetree and foxBMS tables, compiled by the real tools and held to their documented rules."""

import re
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import BmsgenWarning, InputError, Spline
from bmsgen.export.formats import FORMATS, export_model
from bmsgen.model.cell import Coverage
from tests.support import STRICT, flat_cell, full_cell, line, run, simple_cell, tool

PLATEAU = simple_cell(ocv_V=Spline([0, 0.1, 0.9, 1], [2.8, 3.3, 3.3, 3.3, 3.3, 3.6]))
CELLS = {"sloping": bmsgen.demo_cell(), "flat": flat_cell(), "plateau": PLATEAU, "thermal": full_cell()}
# The declarations in foxBMS's battery_cell_cfg.h that its tables must agree with.
FOXBMS_HEADER = """
#include <math.h>
#include <stdint.h>
typedef struct { const int16_t voltage_mV; const float_t value; } BC_LUT_s;
extern uint16_t bc_stateOfChargeLookupTableLength, bc_stateOfEnergyLookupTableLength;
extern const BC_LUT_s bc_stateOfChargeLookupTable[], bc_stateOfEnergyLookupTable[];
"""
FOXBMS_MAIN = """
#include <stdio.h>
#include "battery_cell_cfg.h"
static void show(const BC_LUT_s *table, uint16_t length) {
    for (uint16_t k = 0; k < length; k++) printf("%d %f ", table[k].voltage_mV, (double)table[k].value);
    puts("");
}
int main(void) {
    show(bc_stateOfChargeLookupTable, bc_stateOfChargeLookupTableLength);
    show(bc_stateOfEnergyLookupTable, bc_stateOfEnergyLookupTableLength);
    return 0;
}
"""


def compiled_node(folder, cell, target, board, node, **options):
    """The node's properties, as signed integers or text, from a blob that dtc made with no warning."""
    export_model(cell, target, **options).write(folder)
    (source,) = folder.glob("*.dtsi")
    (folder / "board.dts").write_text("/dts-v1/;\n" + board.replace("INCLUDE", f'/include/ "{source.name}"'))
    blob = folder / "board.dtb"
    assert run(tool("dtc"), "-I", "dts", "-O", "dtb", "-o", blob, folder / "board.dts").stderr == ""
    found = {}
    for key in run("fdtget", "-p", blob, node).stdout.split():
        words = run("fdtget", "-t", "s" if key == "compatible" else "i", blob, node, key).stdout.split()
        found[key] = words[0] if key == "compatible" else np.array(words, dtype=int)
    return found


def zephyr_node(folder, cell, **options):
    board = '/ { cell: gauge { compatible = "zephyr,fuel-gauge-composite"; }; };\nINCLUDE'
    return compiled_node(folder, cell, "zephyr", board, "/gauge", **options)


def linux_node(folder, cell):
    board = "INCLUDE\n/ { gauge { monitored-battery = <&my_cell>; }; };"
    return compiled_node(folder, cell, "linux", board, "/battery-my-cell", name="my_cell")


def foxbms_tables(folder, cell):
    export_model(cell, "foxbms").write(folder)
    (folder / "battery_cell_cfg.h").write_text(FOXBMS_HEADER)
    (folder / "main.c").write_text(FOXBMS_MAIN)
    run(tool("gcc"), *STRICT, folder / "main.c", folder / "cell_foxbms.c", "-o", folder / "show")
    return [np.array(row.split(), dtype=float).reshape(-1, 2).T for row in run(folder / "show").stdout.splitlines()]


def rested_V(cell, soc, at_C=25):
    return cell.ocv_V(soc) + (cell.ocv_shift_V(soc, at_C) if cell.ocv_shift_V else 0)


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_zephyr_gets_eleven_rising_microvolts(tmp_path, cell):
    node = zephyr_node(tmp_path, cell)
    table_uV = node["ocv-capacity-table-0"]
    assert np.diff(table_uV).min() > 0
    np.testing.assert_allclose(table_uV, 1e6 * rested_V(cell, np.linspace(0, 1, 11)), rtol=0, atol=10)
    assert node["charge-full-design-microamp-hours"] == 1e6 * cell.capacity_Ah


def test_a_single_curve_is_that_of_the_given_temperature(tmp_path):
    table_uV = zephyr_node(tmp_path, full_cell(), temperature_C=-20)["ocv-capacity-table-0"]
    assert table_uV[0] == pytest.approx(1e6 * (bmsgen.demo_cell().ocv_V(0) + 45 * 4e-4), abs=1)


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_linux_gets_falling_pairs_for_each_temperature(tmp_path, cell):
    node = linux_node(tmp_path, cell)
    assert node["compatible"] == "simple-battery"
    temperatures_C = node["ocv-capacity-celsius"]
    assert len(temperatures_C) == sum(key.startswith("ocv-capacity-table-") for key in node) <= 20
    assert (temperatures_C.min() == -20) == bool(cell.ocv_shift_V)
    for k, at_C in enumerate(temperatures_C):
        table_uV, percent = node[f"ocv-capacity-table-{k}"].reshape(-1, 2).T
        assert (percent[0], percent[-1]) == (100, 0)
        assert len(percent) <= 100
        assert max(np.diff(table_uV).max(), np.diff(percent).max()) < 0
        every = np.arange(101)
        between_uV = np.interp(every, percent[::-1], table_uV[::-1])
        np.testing.assert_allclose(between_uV, 1e6 * rested_V(cell, every / 100, at_C), rtol=0, atol=150)


def test_linux_gets_the_energy_and_resistance_of_a_closed_form(tmp_path):
    node = linux_node(tmp_path, simple_cell())
    assert node["energy-full-design-microwatt-hours"] == 2 * 3.5e6
    assert node["factory-internal-resistance-micro-ohms"] == round(1e6 * (0.05 + 0.03 * (1 - np.exp(-0.5))))
    assert "resistance-temp-table" not in node


def test_linux_gets_resistances_from_warm_to_cold_as_percent_of_the_stated_one(tmp_path):
    at_C, percent = linux_node(tmp_path, full_cell())["resistance-temp-table"].reshape(-1, 2).T
    assert np.diff(at_C).max() < 0 < np.diff(percent).min()
    assert percent[at_C == 25] == 100


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_foxbms_gets_strictly_falling_millivolts_from_100_to_1_percent(tmp_path, cell):
    by_charge, by_energy = foxbms_tables(tmp_path, cell)
    for table_mV, percent in (by_charge, by_energy):
        assert (percent[0], percent[-1]) == (100, 1)
        assert max(np.diff(table_mV).max(), np.diff(percent).max()) < 0
    np.testing.assert_allclose(by_charge[0], 1e3 * rested_V(cell, by_charge[1] / 100), rtol=0, atol=0.501)


def test_foxbms_gets_the_state_of_energy_of_a_closed_form(tmp_path):
    table_mV, percent = foxbms_tables(tmp_path, simple_cell())[1]
    assert len(percent) == 100
    np.testing.assert_allclose(table_mV, 1e3 * np.sqrt(9 + 7 * percent / 100), rtol=0, atol=0.51)


def test_the_error_between_the_points_is_that_of_a_chord():
    parabola = Spline([0, 1], [3, 3 + 0.2 / 3, 3 + 1.2 / 3, 4])  # 3 + 0.2 z + 0.8 z^2
    between, under_load = export_model(simple_cell(ocv_V=parabola), "zephyr").losses
    assert between.max_mV == pytest.approx(1e3 * 0.8 * 0.1**2 / 4, abs=0.01)
    assert between.max_soc_error_pct == pytest.approx(100 * 0.002 / 0.28, rel=0.01)
    assert under_load.term == "the drop under load"


def test_a_model_fitted_on_part_of_the_range_says_so_in_a_warning_and_in_the_file():
    cell = simple_cell(coverage=Coverage(soc=(0.0, 0.8), current_A=(-4, 2)))
    with pytest.warns(BmsgenWarning, match="from SOC 0.00 to 0.80"):
        assert "from SOC 0.00 to 0.80" in export_model(cell, "zephyr").files["cell-zephyr.dtsi"]
    with pytest.warns(BmsgenWarning, match="a guess at 90 C"):
        export_model(full_cell(), "zephyr", temperature_C=90)


@pytest.mark.parametrize(
    ("cell", "target", "options", "message"),
    [
        (simple_cell(), "simulink", {}, "Choose from: pybamm"),
        (simple_cell(), "linux", {"name": "a */ b"}, "Give --name"),
        (simple_cell(), "linux", {"temperature_C": 298}, "degrees Celsius"),
        (simple_cell(capacity_Ah=3000, r0_ohm=1e-5), "zephyr", {}, "holds up to 2147"),
        (simple_cell(ocv_V=line(36, 50)), "foxbms", {}, "holds up to 32.767"),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_remedy(cell, target, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        export_model(cell, target, **options)


def test_all_formats_share_a_folder_and_leave_the_users_files_alone(tmp_path):
    exports = [export_model(simple_cell(), target) for target in FORMATS]
    for export in exports * 2:
        export.write(tmp_path)
    assert len(list(tmp_path.iterdir())) == sum(len(export.files) for export in exports)
    (tmp_path / "cell_foxbms.c").write_text("/* mine */")
    with pytest.raises(InputError, match="will not replace it"):
        export_model(replace(simple_cell(), capacity_Ah=3), "foxbms").write(tmp_path)
    assert (tmp_path / "cell_foxbms.c").read_text() == "/* mine */"
