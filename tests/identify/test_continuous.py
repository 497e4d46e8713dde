"""The methods ct-lpv and ct-laguerre."""

from dataclasses import replace

import cvxpy
import numpy as np
import pytest
from scipy import signal

import bmsgen
from benchmarks import continuous, rls
from bmsgen import BmsgenWarning, Branch, InputError, Log, OcvCurve, Spline
from bmsgen.identify.common.continuous.knots import DenseBasis
from bmsgen.identify.common.continuous.selection import best_stage
from bmsgen.identify.common.problem import Problem
from bmsgen.identify.common.reduction.knots import on_knots
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.ct_laguerre import method as laguerre
from bmsgen.identify.ct_lpv.merge import without_idle_knots
from tests.support import line, measure, part, simple_cell

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolates|relaxation)")

# Given settings skip the search, which the tests of the papers' figures cover.
QUICK = {
    "ct-lpv": {"cutoff_per_s": 0.05, "l1_weight": 0.01},
    "ct-laguerre": {"cutoff_per_s": 1e-3, "l1_weight": 0.01, "rank_weight": 1e-3},
}
CELLS = {
    "ct-lpv": simple_cell(capacity_Ah=2.5, r0_ohm=line(0.06, 0.04), branches=[Branch(line(0.04, 0.02), line(25, 15))]),
    "ct-laguerre": simple_cell(capacity_Ah=2.5, branches=[Branch(0.02, 9), Branch(0.03, 70)]),
}
WAVY_OHM = Spline(np.linspace(0.6, 1, 7), 0.05 + 0.01 * np.cos(2 * np.arange(9)))
SOC = np.linspace(0.7, 0.9, 9)


def fit(logs, method, **options):
    return bmsgen.fit(logs, **{"capacity_Ah": 2.5, "soc0": 0.95, "method": method, **QUICK[method], **options})


def short_log(method, drive):
    return measure(CELLS[method], part(drive, slice(2500)), 0.95)


def assert_dynamics(found, true, rtol):
    np.testing.assert_allclose(found.r0_ohm(SOC), true.r0_ohm(SOC), rtol=rtol)
    for one, other in zip(found.branches, true.branches, strict=True):
        np.testing.assert_allclose([one.r_ohm(SOC), one.tau_s(SOC)], [other.r_ohm(SOC), other.tau_s(SOC)], rtol=rtol)


def test_ct_lpv_beats_the_papers_table_without_noise_and_says_what_refining_gained():
    cell = continuous.fit_paper("ct-lpv", noise_V=0)
    assert (continuous.lpv_errors(cell) < np.array(continuous.LPV_PAPER) / 3).all()
    paper, refined = cell.provenance.ladder
    assert (paper.name, refined.name) == ("paper", "refined")
    assert refined.rmse_mV == cell.provenance.rmse_mV < paper.rmse_mV / 100


def test_the_papers_estimate_has_no_half_step_in_tau_and_beats_the_recursive_baseline():
    log = bmsgen.paper_log("ct-lpv", noise_V=0)
    cell = fit(log, "ct-lpv", capacity_Ah=2, soc0=0.8, refine=False)
    assert [rung.name for rung in cell.provenance.ladder] == ["paper"]
    errors = continuous.lpv_errors(cell)
    assert errors[2] < 0.01
    assert (errors < continuous.lpv_errors(rls.fit(log, 2, 0.8, memory=100))).all()


def test_idle_knots_are_merged_and_one_that_the_log_shows_stays(drive):
    true = simple_cell(capacity_Ah=2.5, r0_ohm=Spline([0.6, 0.85, 1], [0.05, 0.07, 0.04, 0.06, 0.05]))
    log, knots = measure(true, part(drive, slice(2500)), 0.95), np.linspace(0.6, 1, 17).round(3)
    padded = on_knots(replace(true, branches=[Branch(line(0.03, 0.03), line(20, 20))]), knots, true.ocv_V)
    samples = Samples(Problem(logs=(log,), capacity_Ah=2.5, soc0=(0.95,), ocv_V=true.ocv_V))
    merged = without_idle_knots(samples, padded)
    assert merged.r0_ohm.knots == merged.branches[0].r_ohm.knots == (0.6, 0.85, 1)
    assert merged.branches[0].tau_s.is_constant
    assert_dynamics(merged, true, 1e-3)


def test_the_papers_own_settings_give_its_table_without_noise():
    log = bmsgen.paper_log("ct-lpv", noise_V=0)
    cell = bmsgen.fit(log, capacity_Ah=2, soc0=0.8, method="ct-lpv", paper=True, cutoff_per_s=1e-3)
    errors = continuous.lpv_errors(cell)
    assert errors[0] < continuous.LPV_PAPER[0]
    assert errors[1:] == pytest.approx(continuous.LPV_PAPER[1:], rel=0.3)
    assert cell.provenance.settings["segments"] == 80


def test_each_lambda_smooths_its_own_curve(drive):
    log = measure(replace(CELLS["ct-lpv"], r0_ohm=WAVY_OHM), part(drive, slice(2500)), 0.95)
    free, stiff = (
        fit(log, "ct-lpv", l1_weight=None, lambdas=f"1/{b0}/1/1", segments=12, refine=False) for b0 in (1e-9, 1)
    )
    assert len(stiff.r0_ohm.knots) == len(free.branches[0].tau_s.knots) == 2 < len(free.r0_ohm.knots)
    np.testing.assert_allclose(free.r0_ohm(SOC), WAVY_OHM(SOC), rtol=0.02)


def test_ct_laguerre_takes_weights_in_its_papers_units():
    log = bmsgen.paper_log("ct-laguerre")
    cell = bmsgen.fit(log, capacity_Ah=2, soc0=0.8, method="ct-laguerre", paper=True, lambdas=(2e-9, 1e-11))
    assert [branch.tau_s(0) for branch in cell.branches] == pytest.approx([18, 100], rel=0.15)
    assert not cell.provenance.settings["recovered"]


def test_a_refinement_that_loses_on_the_blocks_left_out_is_not_kept(drive):
    samples = Samples(Problem(logs=(short_log("ct-lpv", drive),), capacity_Ah=2.5, soc0=(0.95,)))
    paper, refined = ((cell, np.full(2500, size)) for cell, size in zip(CELLS.values(), (1e-3, 2e-3), strict=True))
    found = best_stage(samples, {"paper": paper, "refined": refined}, {})
    assert (found.cell, found.settings["rung"], len(found.ladder)) == (paper[0], "paper", 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lambdas": "1,2,3"}, "give 4 positive"),
        ({"lambdas": "1,2,x,4"}, "give 4 positive"),
        ({"lambdas": (1, 2, 0, 4)}, "give 4 positive"),
        ({"segments": 2}, "from 4 to 120"),
    ],
)
def test_bad_lambdas_or_segments_are_refused(drive, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(short_log("ct-lpv", drive), "ct-lpv", l1_weight=None, **options)


def test_a_higher_weight_drops_knots_and_shrinks_the_c():
    log = bmsgen.paper_log("ct-lpv")
    dense, sparse = (
        fit(log, "ct-lpv", capacity_Ah=2, soc0=0.8, l1_weight=weight, refine=False) for weight in (1e-5, 0.1)
    )
    assert len(sparse.r0_ohm.knots) < len(dense.r0_ohm.knots) / 3
    assert sum(bmsgen.generate(sparse).table_bytes.values()) < 0.6 * sum(bmsgen.generate(dense).table_bytes.values())


def test_ct_laguerre_recovers_its_papers_cell_at_the_noise():
    cell = continuous.fit_paper("ct-laguerre", seed=1)
    assert continuous.laguerre_error_pct(cell) < 1
    assert cell.provenance.rmse_mV < 0.12
    assert cell.provenance.ladder[0].rmse_mV < 0.289


def test_the_penalty_is_zero_on_one_cubic_and_marks_the_knot_where_two_meet():
    basis = DenseBasis(np.array([0.0, 1.0]), 12)
    soc = np.linspace(0, 1, 200)
    values = 1 - soc + soc**3 + 5 * np.maximum(soc - basis.knots[7], 0) ** 3
    points = np.linalg.lstsq(np.transpose([basis.curve(unit)(soc) for unit in np.eye(basis.size)]), values, rcond=None)[
        0
    ]
    np.testing.assert_array_equal(basis.kept(points), basis.knots[[0, 7, -1]])


def test_the_filter_bank_is_exact_for_a_held_input_at_uneven_steps():
    random, cutoff = np.random.default_rng(0), 0.07
    steps = random.integers(1, 6, 300)
    log = Log(np.cumsum([0, *steps]), [0, *random.normal(size=300)], np.full(301, 3.5))
    found = laguerre.laguerre_bank(
        Samples(Problem(logs=(log,), capacity_Ah=2, soc0=(0.5,))), cutoff, log.current_A[:, None]
    )
    fine_A = np.append(np.repeat(log.current_A[1:], steps), 0)
    for order, filtered in zip((2, 1, 0), found, strict=True):
        system = signal.ZerosPolesGain([cutoff] * order, [-cutoff] * (order + 1), 2 * cutoff)
        expected = signal.lsim(system, fine_A, np.arange(len(fine_A)), interp=False)[1]
        np.testing.assert_allclose(filtered[:, 0], expected[log.time_s.astype(int)], atol=1e-9)


def test_a_transfer_function_becomes_its_circuit_or_is_refused():
    a = np.poly([-1 / 18, -1 / 100])
    b = 0.06 * a + [0, 1 / 600 + 1 / 5000, 0.05 / 1800]
    r_ohm, tau_s = laguerre.to_circuit(a, b)
    assert [*r_ohm, *tau_s] == pytest.approx([0.06, 0.03, 0.02, 18, 100])
    for bad_a, bad_b in [([1, 0.01, 1], b), (np.poly([-0.1, 0.01]), b), (a, -b)]:
        assert laguerre.to_circuit(np.array(bad_a), bad_b) is None


def test_an_unphysical_relaxation_is_recovered_and_announced(drive, monkeypatch):
    monkeypatch.setattr(laguerre, "to_circuit", lambda a, b: None)
    log = bmsgen.simulate(CELLS["ct-laguerre"], load := part(drive, slice(2500)), soc0=0.95)
    with pytest.warns(BmsgenWarning, match="physical rank-one solution"):
        cell = fit(Log(load.time_s, load.current_A, log.voltage_V), "ct-laguerre", cutoff_per_s=0.1, refine=False)
    assert_dynamics(cell, CELLS["ct-laguerre"], 0.02)


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.usefixtures("short_profiles")
def test_two_logs_with_uneven_steps_make_one_model_that_reaches_c(drive, method):
    rows = np.cumsum(np.random.default_rng(0).integers(1, 4, 1200))
    logs = [
        measure(CELLS[method], part(drive, rows), 0.95),
        measure(CELLS[method], part(drive, slice(3000, 5000)), 0.85),
    ]
    cell = fit(logs, method, soc0=[0.95, 0.85])
    assert_dynamics(cell, CELLS[method], 0.04)
    assert bmsgen.verify(bmsgen.generate(cell)).passed


@pytest.mark.parametrize("method", QUICK)
def test_a_measured_ocv_is_used_as_it_is(drive, method):
    cell = fit(short_log(method, drive), method, ocv=OcvCurve(np.linspace(0, 1, 5), np.linspace(3, 4, 5)))
    np.testing.assert_allclose(cell.ocv_V(SOC), 3 + SOC, atol=1e-5)
    assert_dynamics(cell, CELLS[method], 0.02)


@pytest.mark.parametrize("method", QUICK)
def test_a_solver_failure_names_the_log_and_the_cause(drive, method, monkeypatch):
    def fail(*_, solver, **__):
        raise cvxpy.SolverError(f"Solver '{solver}' ran out of memory. Try another.")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.raises(InputError, match=r"log: no solver.*CLARABEL.*out of memory.*SCS.*--method auto"):
        fit(short_log(method, drive), method)


@pytest.mark.parametrize(("method", "option"), [("ct-lpv", "cutoff_per_s"), ("ct-laguerre", "rank_weight")])
def test_a_setting_that_is_not_positive_is_refused(drive, method, option):
    with pytest.raises(InputError, match="positive"):
        fit(short_log(method, drive), method, **{option: -1.0})


def test_the_papers_estimate_predicts_calce_better_than_the_tuned_recursive_baseline(measured):
    (file,) = measured.case("calce-25").fit
    _, baseline = rls.tuned(measured.log(file), 2.06, measured.soc0(file))
    cell = measured.fit("calce-25", method="ct-lpv", refine=False)
    assert measured.held_out_rmse_mV("calce-25", cell) < 0.7 * measured.held_out_rmse_mV("calce-25", baseline)


def test_ct_laguerre_meets_its_target_on_calce(measured):
    file = "calce-20r/fuds-25C-80.csv"
    assert (
        bmsgen.fit(
            measured.log(file), capacity_Ah=2.06, soc0=measured.soc0(file), method="ct-laguerre"
        ).provenance.rmse_mV
        < 9
    )


def test_ct_laguerre_survives_leaving_out_the_block_that_holds_the_whole_knee(measured):
    cell = measured.fit("calce-25", method="ct-laguerre", cutoff_per_s=0.1, rank_weight=0.1, l1_weight=0.01)
    assert cell.provenance.rmse_mV < cell.provenance.held_out_rmse_mV < 2 * cell.provenance.rmse_mV
