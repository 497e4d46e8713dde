import json
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from benchmarks import soh as benchmark
from bmsgen import BmsgenWarning, InputError, Log
from bmsgen.soh.invariance import grid_voltages
from bmsgen.soh.svr import support_indices
from bmsgen.synthetic.ageing import aged_cell
from tests.support import ROOT, charge_of, part

pytestmark = pytest.mark.filterwarnings("ignore:the charges have no temperature", "ignore:with under 3 cells")


def test_the_linear_program_finds_the_kernels_that_made_a_curve():
    grid = np.linspace(0, 1, 41)
    curve_V = 3.5 + sum(beta * np.exp(-((grid - grid[k]) ** 2) / (2 * 0.05**2)) for k, beta in ((8, 0.1), (30, -0.05)))
    assert list(support_indices(grid, curve_V, 0.05, 1e-3)) == [8, 30]


def test_h_recovers_the_coefficients_of_any_curve_in_the_basis(soh_model):
    theta = np.random.default_rng(0).normal(size=len(soh_model.basis.support_Ah) + 1)
    np.testing.assert_allclose(
        soh_model.h.T @ soh_model.basis.values(soh_model.window.grid_Ah) @ theta, theta, atol=1e-8
    )


def test_the_grid_holds_the_exact_means_at_any_sample_rate(soh_model):
    window = soh_model.window
    for step_s in (1, 45):
        time_s = np.arange(0, 7000.0, step_s)
        ramp = Log(time_s, np.full(len(time_s), 1.25), window.trigger_V + 0.3 * (1.25 * time_s / 3600 - 0.5))
        np.testing.assert_allclose(grid_voltages(soh_model, bmsgen.Charge("a", 1, ramp)), 0.3 * window.grid_Ah)


def test_the_analytic_peak_is_the_cells_own(soh_model):
    charge = charge_of(aged_cell(0.85, 1.3))
    voltage_V = charge.log.voltage_V
    inside = (voltage_V > soh_model.window.trigger_V) & (voltage_V < 4.1)
    true_height = np.gradient(charge.log.charge_Ah[inside], voltage_V[inside])
    (at_V, height), *_ = soh_model.peaks(grid_voltages(soh_model, charge))
    assert height == pytest.approx(true_height.max(), rel=0.06)
    assert at_V == pytest.approx(voltage_V[inside][true_height.argmax()], abs=0.015)


def test_the_window_keeps_to_its_limits(soh_model):
    assert soh_model.window.width_Ah <= 0.4 * 2.5
    assert soh_model.provenance.run_up_Ah[0] > 0.2 * 2.5


def test_unseen_cells_are_read_as_well_as_the_fit_reported(soh_model):
    charges, capacities = bmsgen.demo_ageing(seed=9)
    charges = [charge for charge in charges if capacities[charge.cell, charge.cycle] >= 0.7 * 2.5]
    pairs = zip(bmsgen.estimate_soh(soh_model, charges), charges, strict=True)
    error_pct = 100 * np.std([found.capacity_Ah - capacities[c.cell, c.cycle] for found, c in pairs]) / 2.5
    reported = soh_model.provenance.held_out_rmse_pct
    assert error_pct < 1.5 * reported["curve and peak"] < 0.3
    assert soh_model.calibration.features == min(reported, key=reported.get)


def test_the_reported_error_is_not_flattered_by_the_search(ageing):
    """With shuffled capacities there is nothing to learn, however many windows are tried."""
    charges, capacities = ageing
    shuffled = dict(zip(capacities, np.random.default_rng(0).permutation(list(capacities.values())), strict=True))
    model = bmsgen.fit_soh(charges, nominal_Ah=2.5, capacities=shuffled)
    assert min(model.provenance.held_out_rmse_pct.values()) > 0.9 * 100 * np.std(list(shuffled.values())) / 2.5


@pytest.mark.usefixtures("short_profiles")
def test_a_single_reference_charge_gives_the_peak_relative_to_new():
    model = bmsgen.fit_soh([charge_of(aged_cell(1, 1))], nominal_Ah=2.5)
    charges = [charge_of(aged_cell(soh, 1)) for soh in (1, 0.9)]
    for source in (model, bmsgen.generate(model)):
        new, faded = bmsgen.estimate_soh(source, charges)
        assert (new.verdict, new.capacity_Ah, new.peak_ratio) == ("accepted", None, pytest.approx(1, abs=1e-4))
        assert faded.peak_ratio == pytest.approx(0.9, abs=0.03)
    assert bmsgen.verify(bmsgen.generate(bmsgen.demo_cell(), model)).passed


def test_a_constant_shift_keeps_the_support_vectors_and_the_fit_holds_where_they_move(soh_model, ageing):
    found = bmsgen.check_invariance(soh_model, ageing[0], samples=40)
    assert found.shifts_keep_support
    assert {each.same_support for each in found.distortions} >= {False}
    assert max(each.fit_rms_mV for each in found.charges) < 1
    reference = next(
        each for each in found.charges if f"{each.cell}, cycle {each.cycle}" == soh_model.provenance.reference
    )
    assert reference.same_support
    assert reference.quadratic_rms_mV < 1e-4
    ends_V = soh_model.window.trigger_V + np.array(soh_model.reference_V)[[0, -1]]
    assert all(each.monotonic == (min(2 * each.p2_per_V * ends_V + each.p1) >= 0) for each in found.distortions)


def test_too_few_ages_are_refused(ageing):
    with pytest.raises(InputError, match="cell1: too few ages"):
        bmsgen.fit_soh(ageing[0][:5], nominal_Ah=2.5, capacities=ageing[1])


def test_a_cell_missing_from_the_capacity_table_is_named(ageing):
    capacities = {key: value for key, value in ageing[1].items() if key[0] != "cell3"}
    with pytest.raises(InputError, match="has no cell 'cell3', only cell1, cell2, cell4"):
        bmsgen.fit_soh(ageing[0], nominal_Ah=2.5, capacities=capacities)


@pytest.mark.parametrize("calibrated", [True, False])
def test_charges_that_never_cross_a_window_are_refused(ageing, calibrated):
    short = [replace(charge, log=part(charge.log, slice(30))) for charge in ageing[0]]
    with pytest.raises(InputError, match=r"never cross a common window.*--max-window"):
        bmsgen.fit_soh(short, nominal_Ah=2.5, capacities=ageing[1] if calibrated else None)


def test_a_nominal_capacity_in_mah_is_refused(ageing):
    with pytest.raises(InputError, match="Give both in Ah"):
        bmsgen.fit_soh(ageing[0], nominal_Ah=2500, capacities=ageing[1])


def test_charges_without_a_capacity_are_left_out_with_a_warning(ageing):
    with pytest.warns(BmsgenWarning, match="13 of 52 charges have no capacity"):
        bmsgen.fit_soh(
            ageing[0], nominal_Ah=2.5, capacities={k: v for n, (k, v) in enumerate(ageing[1].items()) if n % 4}
        )


def cycled(depth):
    """Ten cycles of a fading cell, each to 4.2 V and then down by `depth`; and what each discharge gave."""
    parts, given_Ah, soc = [], [], 0.01
    for soh in np.linspace(1, 0.82, 10):
        cell = aged_cell(soh, 2 - soh)
        steps = len(charge_of(cell, soc0=soc).log) // 10
        top = soc + steps * 10 * 1.25 / 3600 / cell.capacity_Ah
        down = int(min(depth, top - 0.01) * cell.capacity_Ah * 3600 / 12.5)
        current_A = np.repeat([0, 1.25, 0, -1.25, 0], [5, steps, 5, down, 60])
        run = bmsgen.simulate(cell, Log(10.0 * np.arange(len(current_A)), current_A), soc0=soc)
        parts.append([current_A, run.voltage_V])
        given_Ah.append(down * 12.5 / 3600)
        soc = run.soc[-1]
    current_A, voltage_V = np.hstack(parts)
    return Log(10.0 * np.arange(len(current_A)), current_A, voltage_V), given_Ah


def test_without_a_table_the_capacities_are_counted_from_full_discharges():
    log, given_Ah = cycled(1.0)
    charges = bmsgen.find_charges(log)
    assert [charge.capacity_Ah for charge in charges] == pytest.approx(given_Ah, abs=1e-5)
    with pytest.warns(BmsgenWarning, match="counted from 10 full discharges"):
        model = bmsgen.fit_soh(charges, nominal_Ah=2.5)
    assert [each.capacity_Ah for each in bmsgen.estimate_soh(model, charges)] == pytest.approx(given_Ah, abs=0.025)


def test_shallow_discharges_are_not_taken_for_capacities():
    charges = bmsgen.find_charges(cycled(0.5)[0])
    assert [charge.capacity_Ah for charge in charges] == [None] * 10
    with pytest.warns(BmsgenWarning, match=r"gives only the peak.*--capacities"):
        model = bmsgen.fit_soh(bmsgen.find_charges(part(cycled(0.6)[0], slice(700, None))), nominal_Ah=2.5)
    assert model.calibration is None


def test_a_saved_model_opens_equal(tmp_path, soh_model):
    bmsgen.save_model(soh_model, tmp_path / "soh.json")
    assert bmsgen.load_soh_model(tmp_path / "soh.json") == soh_model


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_soh_file_opens_whole_and_saves_as_it_was(tmp_path, version):
    stored = ROOT / "tests" / "stored" / f"soh-v{version}.json"
    model = bmsgen.load_soh_model(stored)
    bmsgen.save_model(model, tmp_path / "soh.json")
    assert json.loads((tmp_path / "soh.json").read_text()) == json.loads(stored.read_text())
    assert model.provenance.left_out == "one cell left out"
    (found,) = bmsgen.estimate_soh(model, [charge_of(aged_cell(0.8, 1.4))])
    assert found.capacity_Ah == pytest.approx(2.0, abs=0.01)


@pytest.mark.parametrize("name", benchmark.SETS)
def test_the_c_reads_real_cells_that_it_never_saw(measured, name):
    _, target_pct, _, usable_pct = benchmark.SETS[name]
    score = benchmark.left_out_score(name)
    assert score.rmse_pct <= target_pct
    assert score.usable_pct >= usable_pct
    assert benchmark.left_out_score(name, benchmark.with_connector).rmse_pct <= score.rmse_pct + 1


@pytest.mark.parametrize("name", ["calce-cs2", "samsung-30q"])
def test_real_charges_that_start_up_to_30_percent_give_a_capacity(measured, name):
    score = benchmark.left_out_score(name, *map(benchmark.from_soc, benchmark.LOW_STARTS))
    assert score.rmse_pct <= 2.5
    assert score.usable_pct >= 90
