"""Guards on the figures in docs/benchmarks.md."""

import numpy as np
import pytest

import bmsgen
from benchmarks.accuracy import SOC_RUNS

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")


@pytest.mark.parametrize("name", ["calce-25", "calce-25-core"])
def test_the_held_out_error_meets_its_target(measured, name):
    assert measured.held_out_rmse_mV(name) <= measured.case(name).reach_mV


def test_tue_nmc_beats_the_published_figure_that_was_given_the_ocv(measured):
    assert measured.held_out_rmse_mV("tue-nmc") < 29.3


@pytest.mark.parametrize("name", ["calce-25", "tue-nmc"])
def test_the_c_of_a_real_cell_agrees_with_python(measured, name):
    result = bmsgen.verify(bmsgen.generate(measured.model(name)), measured.log(measured.case(name).check[0]))
    assert result.passed
    assert result.max_soc_error_pct < 0.02


@pytest.mark.parametrize(("name", "file", "target_pct"), [run[:3] for run in SOC_RUNS])
def test_the_c_finds_a_real_cells_soc_and_is_not_overconfident(measured, name, file, target_pct):
    error_pct, sigma_pct = measured.soc_error_pct(name, file)
    assert error_pct <= target_pct
    assert error_pct < 2 * sigma_pct


@pytest.mark.parametrize("name", ["calce-25", "tue-nmc"])
def test_a_real_cells_model_is_tame_far_outside_its_data(measured, name):
    cell = measured.model(name)
    ocv_V = cell.ocv_V(np.linspace(0, 1, 1001))
    assert np.diff(ocv_V).min() > 0
    assert 2.3 < cell.ocv_V(-1) < cell.ocv_V(2) < 4.35
