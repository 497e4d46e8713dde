"""Fits that are not told the capacity or the start SOC."""

from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import BmsgenWarning, InputError, OcvCurve
from bmsgen.identify.placement import place
from tests.support import part


@pytest.fixture(scope="module")
def middle():
    return part(bmsgen.demo_log(soc0=0.7, seed=6), slice(3500))


def fit_and_warn(*logs, match, **arguments):
    with pytest.warns(BmsgenWarning) as caught:
        cell = bmsgen.fit(logs, **arguments)
    assert any(match in str(warning.message) for warning in caught)
    assert any(match in note for note in cell.provenance.assumptions)
    return cell


def start(cell, log=0):
    return cell.provenance.sources[log].soc0


def test_a_run_from_full_to_empty_gives_both(drive):
    cell = fit_and_warn(drive, match="assumed a capacity")
    assert cell.capacity_Ah == pytest.approx(0.98 * 2.5, rel=0.002)
    assert start(cell) == pytest.approx(1, abs=1e-3)


def test_a_run_to_empty_gives_the_start_soc():
    cell = fit_and_warn(bmsgen.demo_log(soc0=0.7, seed=1), capacity_Ah=2.5, match="looks empty")
    assert start(cell) == pytest.approx(0.68, abs=0.002)


def test_a_log_in_the_middle_is_placed_against_another(drive, middle):
    cell = fit_and_warn(drive, middle, capacity_Ah=2.5, match="matches the other logs")
    assert start(cell, 1) == pytest.approx(0.7, abs=0.002)


def test_a_measured_ocv_gives_both(truth, middle):
    soc = np.linspace(0, 1, 101)
    cell = fit_and_warn(middle, ocv=OcvCurve(soc, truth.ocv_V(soc)), match="matches the measured OCV")
    assert cell.capacity_Ah == pytest.approx(2.5, rel=0.01)
    assert start(cell) == pytest.approx(0.7, abs=0.003)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [({}, "--capacity in Ah and --soc0"), ({"soc0": 0.7}, "--capacity in Ah,"), ({"capacity_Ah": 2.5}, "--soc0")],
)
def test_a_log_in_the_middle_says_which_to_give(middle, given, wanted):
    with pytest.raises(InputError, match=f"Give {wanted}"):
        bmsgen.fit(middle, **given)


@pytest.mark.parametrize("name", ["calce-25", "tue-nmc"])
def test_a_measured_logs_start_soc_is_inferred(measured, name):
    case = measured.case(name)
    cell = fit_and_warn(measured.log(case.fit[0]), capacity_Ah=case.capacity_Ah, match="assumed a start SOC")
    assert start(cell) == pytest.approx(measured.soc0(case.fit[0]), abs=0.02)


def test_any_order_of_the_logs_gives_the_same_model(measured):
    warm, cold = (part(measured.log(f"hg2/mixed1-{at}.csv"), slice(None, None, 3)) for at in ("25C", "0C"))
    one, other = (fit_and_warn(*logs, match="25C.csv: assumed a capacity") for logs in ((warm, cold), (cold, warm)))
    assert replace(one, provenance=None) == replace(other, provenance=None)
    assert [source.name for source in other.provenance.sources] == ["mixed1-0C.csv", "mixed1-25C.csv"]
    assert one.provenance.sources == other.provenance.sources[::-1]


@pytest.mark.parametrize("file", ["ae-lfp/drive.csv", "tue-lfp/identification-1.csv", "hg2/la92-minus20C.csv"])
def test_a_log_that_starts_rested_and_full_needs_no_capacity(measured, file):
    log = measured.log(file)
    problem, _ = place([log], None, [None], None)
    assert problem.soc0[0] == pytest.approx(1, abs=0.005)
    assert problem.capacity_Ah == pytest.approx(np.ptp(log.charge_Ah))
