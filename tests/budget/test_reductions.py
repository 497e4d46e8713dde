"""Smaller models and the search among them, without a compiler."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Branch, Spline
from bmsgen.arrays import rms
from bmsgen.budget.loads import Use
from bmsgen.budget.losses import with_loss
from bmsgen.budget.search import Search
from bmsgen.budget.shapes import Shape, Simplifier
from bmsgen.identify.common.reduction.knots import Knots, on_knots
from bmsgen.identify.common.reduction.refit import refit
from bmsgen.model.cell import Coverage
from bmsgen.model.spline import design_matrix
from tests.support import ROOT, by_temperature, flat_cell, full_cell, line, simple_cell

SOC = np.linspace(0, 1, 101)


def reduced(cell, **less):
    start = Simplifier(cell).cell(replace(Shape.of(cell), **less))
    return refit(start, [Use(cell, seed=1).reference])


def test_two_branches_with_one_time_constant_become_their_sum():
    branches = [Branch(line(0.03, 0.01), 50), Branch(0.02, 2), Branch(0.015, 50)]
    fast, slow = reduced(simple_cell(branches=branches), branches=2).branches
    assert (fast.r_ohm(0.5), fast.tau_s(0.5), slow.tau_s(0.5)) == pytest.approx((0.02, 2, 50), rel=1e-3)
    assert slow.r_ohm(SOC) == pytest.approx(0.045 - 0.02 * SOC, rel=1e-3)


def test_a_refit_finds_the_curves_and_the_temperature_law_again():
    true = simple_cell(r0_ohm=by_temperature(line(0.06, 0.04), 2), branches=[Branch(0.03, by_temperature(20, 3))])
    start = simple_cell(r0_ohm=by_temperature(line(0.03, 0.05), 1.2), branches=[Branch(0.01, by_temperature(60, 1.5))])
    found = refit(start, [Use(true, seed=1).reference])
    for at_C in (-10, 25, 50):
        assert found.r0_ohm(SOC, at_C) == pytest.approx(true.r0_ohm(SOC, at_C), rel=0.01)
        assert found.branches[0].tau_s(0, at_C) == pytest.approx(true.branches[0].tau_s(0, at_C), rel=0.01)
    assert found.ocv_V == true.ocv_V


def test_on_a_load_that_it_never_saw_a_refitted_model_beats_one_that_just_lost_a_branch(truth, drive):
    def error_V(cell):
        return rms(bmsgen.simulate(cell, drive, soc0=1).voltage_V - drive.voltage_V)

    dropped_V = min(error_V(replace(truth, branches=[each])) for each in truth.branches)
    assert error_V(reduced(truth, branches=1)) < dropped_V / 2


def test_knots_that_change_nothing_go_first():
    true, dense = Spline([0, 0.3, 1], [0.09, 0.05, 0.06, 0.03, 0.04]), np.arange(11) / 10
    padded = Spline(dense, np.linalg.lstsq(design_matrix(dense, SOC).toarray(), true(SOC), rcond=None)[0])
    cell = simple_cell(r0_ohm=padded)
    assert list(knots := Knots(cell).circuit(2)) == [0, 0.3, 1]
    assert on_knots(cell, knots, cell.ocv_V).r0_ohm.control_points == pytest.approx(true.control_points)


@pytest.mark.parametrize(
    "cell",
    [
        full_cell(),
        replace(flat_cell(), coverage=Coverage(soc=(0.5, 0.51), current_A=(-0.01, 0))),
        bmsgen.load_model(ROOT / "tests" / "stored" / "cell-v1-thermal.json"),
    ],
    ids=["every term", "hardly any data", "thermal"],
)
def test_each_shape_gives_a_model_with_no_more_than_it_allows(cell):
    levels, simplifier, random = Shape.of(cell).levels(), Simplifier(cell), np.random.RandomState(0)
    shapes = [Shape(**{name: int(random.choice(each)) for name, each in levels.items()}) for _ in range(6)]
    least = Shape(**{name: each[-1] for name, each in levels.items()})
    for shape in (*shapes, least):
        found = Shape.of(simplifier.cell(shape))
        assert [name for name, most in vars(shape).items() if getattr(found, name) > most] == []
    smallest = refit(simplifier.cell(least), [Use(cell, seed=1).reference])
    assert Shape.of(smallest) == least
    assert sum(bmsgen.generate(smallest).table_bytes.values()) < sum(bmsgen.generate(cell).table_bytes.values())


def test_the_recorded_error_grows_to_what_a_log_shows(fitted, drive):
    cell = with_loss(reduced(fitted, branches=1), Use(fitted, seed=2).reference, ["1 of 2 RC branches"])
    found_mV = bmsgen.validate(cell, drive, soc0=1).rmse_mV
    assert found_mV > 5 * fitted.provenance.rmse_mV
    assert 1e3 * rms(cell.residual.sigma_V(SOC)) == pytest.approx(found_mV, rel=0.5)
    assert cell.provenance.held_out_rmse_mV == pytest.approx(found_mV, rel=0.5)
    assert "1 of 2 RC branches" in cell.provenance.assumptions[-1]


def knapsack(seed):
    """Five ways of three levels. Each level saves about as much as the last, and loses more."""
    random = np.random.RandomState(seed)
    saved = np.cumsum(random.uniform(0.2, 1, (5, 4)) * [0, 1, 1, 1], axis=1)
    lost = np.cumsum(np.sort(random.lognormal(0, 2, (5, 4))) * [0, 1, 1, 1], axis=1)
    needed = random.uniform(0.05, 0.95) * saved[:, -1].sum()
    return lambda c: lost[range(5), c].sum() ** 0.5, lambda c: max(needed - saved[range(5), c].sum(), 0)


def test_the_search_comes_close_to_the_best_of_a_thousand_choices_in_a_few_dozen_measurements():
    ratios = []
    for error, excess in map(knapsack, range(20)):
        measured = []
        found = Search([3] * 5, error, lambda c, excess=excess, seen=measured: seen.append(c) or excess(c))
        choice = found.run(deepest_is_least=True)
        assert not excess(choice)
        assert len(measured) == len(set(measured)) < 45
        ratios.append(error(choice) / min(error(c) for c in itertools.product(range(4), repeat=5) if not excess(c)))
    assert np.median(ratios) == 1
    assert max(ratios) < 1.15


def test_a_small_step_is_taken_back_once_a_large_one_has_made_it_needless():
    search = Search([1, 1], lambda c: 0.1 * c[0] + 5 * c[1], lambda c: max(10 - c[0] - 20 * c[1], 0))
    assert search.run(deepest_is_least=True) == (0, 1)


@pytest.mark.parametrize("over", [4, 9])
def test_a_way_that_costs_more_than_it_saves_is_left_out_of_the_best_and_of_the_least(over):
    search = Search([1, 1], sum, lambda c: max(over + 3 * c[0] - 5 * c[1], 0))
    assert search.run(deepest_is_least=False) == (0, 1)
