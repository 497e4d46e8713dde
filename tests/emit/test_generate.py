import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bmsgen
from bmsgen import AsinhInput, BmsgenWarning, Branch, CellModel, Hysteresis, InputError, Spline, SurfaceLag
from bmsgen.emit.firmware import manifest_of, with_files
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.host import Host
from bmsgen.hil.verify import judge_everything, tolerances
from tests.support import ROOT, by_temperature, full_cell, line, simple_cell

STORED = ROOT / "tests" / "stored"
PRODUCT = {"empty_voltage_V": 3.2, "charge_voltage_V": 4.0, "termination_current_A": 0.1}


def test_the_same_model_gives_the_same_bytes_wherever_it_is_written(tmp_path, fitted, firmware):
    bmsgen.save_model(fitted, tmp_path / "cell.json")
    bmsgen.generate(bmsgen.load_model(tmp_path / "cell.json")).write(tmp_path / "out")
    written = {path.name: path.read_bytes().decode() for path in (tmp_path / "out").iterdir()}
    assert written == firmware.files
    assert not any(str(tmp_path) in text or str(ROOT) in text for text in written.values())


@pytest.mark.parametrize("name", ["cell.h", "cell.c", "CMakeLists.txt"])
def test_the_output_matches_the_reviewed_copy(name):
    """docs/development.md says how to refresh it."""
    files = bmsgen.generate(
        bmsgen.load_model(STORED / "cell-v1.json"), bmsgen.load_soh_model(STORED / "soh-v1.json")
    ).files
    assert files[name] == (ROOT / "tests" / "expected" / name).read_text()


@pytest.mark.usefixtures("short_profiles")
def test_a_looser_budget_buys_smaller_tables_that_still_meet_it(truth):
    tight, loose = (bmsgen.generate(truth, error_budget_mV=budget_mV) for budget_mV in (0.02, 5))
    assert loose.table_bytes["circuit"] < tight.table_bytes["circuit"] / 3
    for firmware, budget_mV in ((tight, 0.02), (loose, 5)):
        worst_mV = bmsgen.verify(firmware).max_voltage_error_mV
        assert firmware.error_bound_mV / 10 < worst_mV <= firmware.error_bound_mV <= budget_mV


@st.composite
def cells(draw):
    is_thermal = draw(st.booleans())  # Only the others can have 16-bit tables.

    def between(low, high):
        return float(np.exp(draw(st.floats(np.log(low), np.log(high)))))

    def curve(level):
        if draw(st.booleans()):
            return level
        return Spline([0, draw(st.floats(0.05, 0.9)), 1], [level * between(0.5, 2) for _ in range(5)])

    def warmed(value):
        return by_temperature(value, between(0.7, 5)) if is_thermal and draw(st.booleans()) else value

    def kinetics():
        count = draw(st.integers(0, 2))
        return [
            AsinhInput(warmed(curve(between(0.005, 0.1))), warmed(between(0.1, 20) / capacity_Ah)) for _ in range(count)
        ]

    capacity_Ah = between(0.04, 300)
    rises_V = [between(0.01, 0.4) for _ in range(5)]
    return CellModel(
        capacity_Ah=capacity_Ah,
        ocv_V=Spline([0, 0.1, 0.6, 1], np.cumsum([between(1, 3.3), *rises_V])),
        r0_ohm=warmed(curve(between(0.01, 0.3) / capacity_Ah)),
        branches=[
            Branch(warmed(curve(between(0.005, 0.1) / capacity_Ah)), warmed(curve(between(0.1, 3000))), kinetics())
            for _ in range(draw(st.integers(1, 3)))
        ],
        surface_lags=[
            SurfaceLag(warmed(between(1, 300)), warmed(between(1, 500))) for _ in range(draw(st.integers(0, 2)))
        ],
        hysteresis=Hysteresis(warmed(curve(0.02)), between(3, 300)) if draw(st.booleans()) else None,
    )


@settings(max_examples=15, phases=[Phase.generate])  # Each try takes seconds, too long to shrink a failure.
@given(
    cell=cells(),
    period_s=st.sampled_from([0.01, 0.25, 1, 7.5, 60]),
    c_rate=st.sampled_from([None, None, 1, 30, 1000]),
    pace=st.sampled_from([0.1, 0.1, 0.1, 0.1, 1]),  # At full length, two thirds of the steps are at rest.
)
def test_any_cell_from_a_wearable_to_a_rack_verifies_or_is_refused_with_the_cause(cell, period_s, c_rate, pace):
    firmware = refusal = None
    try:
        firmware = bmsgen.generate(cell, period_s=period_s, max_current_A=c_rate and c_rate * cell.capacity_Ah)
    except InputError as error:
        refusal = str(error)
    if refusal:
        assert (c_rate or 0) > 5, refusal
        assert "--max-current" in refusal
        return
    judge = Judge(Host(firmware), *tolerances(manifest_of(firmware)))
    judge_everything(judge, pace=pace)
    assert [failure for check in judge.checks for failure in check.failures] == []
    new = [check.max_voltage_error_mV or 0 for check in judge.checks if check.profile != "aged cell"]
    assert max(new) <= firmware.error_bound_mV


@pytest.mark.parametrize(
    ("cell", "arguments", "cause"),
    [
        (simple_cell(), {"error_budget_mV": 1e-4}, "Raise --error-budget-mv"),
        (simple_cell(), {"period_s": 0}, "--period"),
        (simple_cell(), {"period_s": float("nan")}, "--period"),
        (simple_cell(), {"max_current_A": 100, "period_s": 60}, "could overflow"),
        (simple_cell(), {"voltage_error_mV": -1}, "--voltage-error-mv"),
        (simple_cell(), {"empty_voltage_V": 3000}, "--empty-voltage"),
        (simple_cell(), {"empty_voltage_V": 0}, "--empty-voltage"),
        (simple_cell(), {"empty_voltage_V": 3, "charge_voltage_V": 4}, "needs both"),
        (simple_cell(), {"charge_voltage_V": 4, "termination_current_A": 0.1}, "Give --empty-voltage"),
        (simple_cell(), PRODUCT | {"charge_voltage_V": 3.1}, "--charge-voltage"),
        (simple_cell(), PRODUCT | {"charge_voltage_V": 8.4}, "--charge-voltage"),
        (simple_cell(), PRODUCT | {"termination_current_A": 100}, "--termination-current"),
        (simple_cell(r0_ohm=500), {}, "could overflow"),
        (simple_cell(ocv_V=line(3000, 4000)), {}, "could overflow"),
        (simple_cell(ocv_V=Spline([0, 100], [3, 3.3, 3.6, 4])), {}, "as a fraction"),
        (simple_cell(branches=[Branch(0.01, 1e12)]), {}, "too slow"),
        (simple_cell(r0_ohm=Spline((), [0.05], Spline([250, 330], [2, 1, 1, 1]))), {}, "degrees Celsius"),
        (simple_cell(), {"name": "my cell"}, "--name"),
        (simple_cell(), {"name": "x*/"}, "--name"),
        (simple_cell(), {"name": "cell\n"}, "--name"),
        (simple_cell(), {"name": "stdint"}, "clashes"),
        (simple_cell(), {"name": "bmsgen"}, "clashes"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(cell, arguments, cause):
    with pytest.raises(InputError, match=cause):
        bmsgen.generate(cell, **arguments)


def test_a_users_text_stays_out_of_the_c(fitted):
    hostile = "*/ #error {{ 7 * 7 }}"
    source = replace(fitted.provenance.sources[0], name=hostile)
    files = bmsgen.generate(replace(fitted, provenance=replace(fitted.provenance, sources=(source,)))).files
    assert json.loads(files["manifest.json"])["gauge"]["cell"]["provenance"]["sources"][0]["name"] == hostile
    assert not any(hostile in text for name, text in files.items() if name != "manifest.json")


def test_the_c_has_no_floating_point_or_heap():
    for name, text in bmsgen.generate(full_cell(), bmsgen.load_soh_model(STORED / "soh-v1.json")).files.items():
        if name.endswith((".c", ".h")):
            code = re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)
            assert not re.search(r"\b(float|double|malloc|\d+\.\d+)\b", code), name
            assert set(re.findall(r"#include <(.*)>", code)) <= {"stdbool.h", "stddef.h", "stdint.h"}


def test_a_folder_remembers_the_cut_off_and_the_charger(tmp_path):
    bmsgen.generate(simple_cell(), **PRODUCT).write(tmp_path)
    options = manifest_of(bmsgen.load_firmware(tmp_path)).gauge.options
    assert {key: getattr(options, key) for key in PRODUCT} == PRODUCT


def test_a_manifest_that_does_not_describe_the_state_is_refused(tmp_path, firmware):
    firmware.write(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps(json.loads(firmware.files["manifest.json"]) | {"state": {}}))
    with pytest.raises(InputError, match=r"manifest\.json: it does not describe the C's state"):
        bmsgen.load_firmware(tmp_path)


def test_regenerating_keeps_a_users_other_files(tmp_path, firmware):
    (tmp_path / "main.c").write_text("mine")
    firmware.write(tmp_path)
    bmsgen.generate(simple_cell()).write(tmp_path)
    assert (tmp_path / "main.c").read_text() == "mine"
    assert bmsgen.load_firmware(tmp_path).cell == simple_cell()


def test_a_users_file_of_the_same_name_stops_the_whole_write(tmp_path, firmware):
    (tmp_path / "CMakeLists.txt").write_text("project(mine)")
    with pytest.raises(InputError, match=r"CMakeLists\.txt: bmsgen did not write this"):
        firmware.write(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"CMakeLists.txt": "project(mine)"}


def test_a_write_that_fails_midway_leaves_the_old_folder(tmp_path, firmware, monkeypatch):
    firmware.write(tmp_path)
    write_bytes = type(tmp_path).write_bytes

    def fill_the_disk(path, data):
        if b"bmsgen-firmware" in data:
            raise OSError(28, "No space left on device")
        return write_bytes(path, data)

    monkeypatch.setattr(type(tmp_path), "write_bytes", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        bmsgen.generate(simple_cell()).write(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == firmware.files


def test_a_second_model_in_one_folder_is_pointed_out(tmp_path, firmware):
    firmware.write(tmp_path)
    with pytest.warns(BmsgenWarning, match="its own folder"):
        bmsgen.generate(simple_cell(), name="other").write(tmp_path)
    assert (tmp_path / "cell.c").read_text() == firmware.files["cell.c"]


def test_a_file_that_lost_its_heading_still_replaces_none_of_the_users(tmp_path, firmware):
    (tmp_path / "CMakeLists.txt").write_text("project(mine)")
    with pytest.raises(InputError, match="bmsgen did not write this"):
        with_files(firmware, {"CMakeLists.txt": "project(edited)"}).write(tmp_path)
    assert (tmp_path / "CMakeLists.txt").read_text() == "project(mine)"
