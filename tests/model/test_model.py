import json
import re
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import AsinhInput, Branch, Hysteresis, InputError, Spline
from bmsgen.model import terms
from bmsgen.model.cell import CellModel, parameters
from tests.support import ROOT, full_cell, line, simple_cell, steady

STORED = ROOT / "tests" / "stored"


def test_a_one_segment_spline_is_its_bernstein_polynomial():
    t = np.linspace(0, 1, 9)
    spline = Spline([0.2, 0.7], [0, 0, 0, 8])
    np.testing.assert_allclose(spline(0.2 + t / 2), 8 * t**3, atol=1e-12)
    np.testing.assert_allclose(spline.slope(0.2 + t / 2), 48 * t**2, atol=1e-12)


def test_a_spline_holds_its_end_values():
    assert list(line(3, 4)([-5, 5])) == [3, 4]
    assert list(line(3, 4).slope([-5, 5])) == [0, 0]


@pytest.mark.parametrize(
    "build",
    [
        lambda: simple_cell(r0_ohm=-0.01),
        lambda: simple_cell(capacity_Ah=float("nan")),
        lambda: simple_cell(ocv_V=line(4, 3)),
        lambda: simple_cell(branches=[]),
        lambda: simple_cell(branches=[Branch(0.01, 1)] * 5),
        lambda: simple_cell(coulombic_efficiency=1.1),
        lambda: Branch(0.01, line(5, -1)),
        lambda: Branch(0, 10),
        lambda: AsinhInput(0.05, line(1, 2)),
        lambda: Hysteresis(-0.01, 30),
        lambda: simple_cell(r0_ohm=Spline((), [0.05], line(1, -1))),
        lambda: simple_cell(ocv_shift_V=Spline([0, 1], [0, 0, 0, 0.1], line(-30, 30))),
        lambda: Spline([0, 1], [1, 2, 3]),
        lambda: Spline([0, 0.6, 0.5, 1], [1] * 6),
    ],
)
def test_an_unphysical_model_cannot_be_built(build):
    with pytest.raises(InputError):
        build()


def test_a_model_taken_apart_by_column_assembles_into_itself():
    cell = full_cell()
    values = {name.column: value for name, value in terms.walk(cell)}
    assert values["gain1_2_V"] == cell.branches[0].asinh_inputs[1].gain_V
    assert replace(simple_cell(), **terms.assemble(CellModel, values)) == simple_cell(
        r0_ohm=cell.r0_ohm, branches=cell.branches, surface_lags=cell.surface_lags, hysteresis=cell.hysteresis
    )


def test_the_cell_that_other_tests_take_for_complete_has_every_kind_of_term():
    def kinds(names):
        return {re.sub(r"\d", "", name.column) for name in names}

    assert kinds(name for name, _ in terms.walk(full_cell())) == kinds(terms.possible(CellModel))


def test_the_splines_keep_the_order_that_saved_state_was_hashed_in():
    cell = full_cell()
    (first, *_), last = cell.branches, cell.surface_lags[-1]
    start = [cell.ocv_V, cell.r0_ohm, cell.ocv_shift_V, cell.hysteresis.magnitude_V, first.r_ohm, first.tau_s]
    assert parameters(cell)[:7] == [*start, first.asinh_inputs[0].gain_V]
    assert parameters(cell)[-2:] == [last.lead_s, last.tau_s]


def test_a_saved_model_opens_equal(tmp_path, fitted):
    for cell in (fitted, full_cell(), simple_cell()):
        bmsgen.save_model(cell, tmp_path / "cell.json")
        assert bmsgen.load_model(tmp_path / "cell.json") == cell


def test_the_expected_error_follows_the_residual_over_the_fitted_soc(fitted):
    # A line from 10 mV at empty to 0 at full has an RMS of 10 / sqrt(3), and half that over its top half.
    cell = replace(
        fitted,
        coverage=replace(fitted.coverage, soc=(0, 1)),
        residual=replace(fitted.residual, sigma_V=line(0.01, 1e-9)),
    )
    assert bmsgen.expected_error_mV(cell) == pytest.approx(3.5 * 10 / 3**0.5, rel=0.01)
    assert bmsgen.expected_error_mV(cell, above_soc=0.5) == pytest.approx(3.5 * 5 / 3**0.5, rel=0.01)
    assert bmsgen.expected_error_mV(replace(cell, coverage=replace(cell.coverage, soc=(0, 0.4))), above_soc=0.5) is None
    assert bmsgen.expected_error_mV(simple_cell()) is None


def test_a_version_1_model_file_opens_whole():
    cell = bmsgen.load_model(STORED / "cell-v1.json")
    assert cell.provenance.sources[0].name == "drive.csv"
    assert cell.coverage.temperature_C == (24, 27)
    assert cell.residual.correlation_time_s == 40
    # Settled at 1 A of charge: OCV = 3 + surface SOC, and the resistances add up to 0.1 ohm.
    run = bmsgen.simulate(cell, steady(1, 3600), soc0=0.1)
    assert run.soc[-1] == pytest.approx(0.1 + 0.99 / 2)
    assert run.voltage_V[-1] == pytest.approx(3 + run.soc[-1] + 72 / 7200 + 0.1)


def test_a_version_1_model_file_with_temperature_and_hysteresis_opens_whole():
    cell = bmsgen.load_model(STORED / "cell-v1-thermal.json")
    assert [rung.name for rung in cell.provenance.ladder] == ["lti", "asinh1"]
    # Settled at 1 A of charge and 0 C, where the factors are 2 and the OCV is 25 K from its own temperature.
    run = bmsgen.simulate(cell, steady(1, 3600, temperature_C=0), soc0=0.1)
    assert run.voltage_V[-1] == pytest.approx(3.6 + 2 * 36 / 7200 - 25e-4 + 0.02 + 0.1 + 0.03 * np.arcsinh(2 * 0.5))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 99}, "Upgrade bmsgen"),
        ({"version": "1"}, "version"),
        ({"format": "other"}, "not a"),
        ({"capacity_Ah": "big"}, "capacity_Ah"),
        ({"r0_ohm": -1}, "r0_ohm must be positive"),
        ({"ocv_V": 3.7}, "ocv_V"),
        ({"r9_ohm": 1}, "r9_ohm"),
    ],
)
def test_a_damaged_model_file_is_refused_with_its_name_and_the_cause(tmp_path, change, cause):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads((STORED / "cell-v1.json").read_text()) | change))
    with pytest.raises(InputError, match=rf"bad\.json: .*{cause}"):
        bmsgen.load_model(path)
