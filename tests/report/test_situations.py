import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.report import situations
from bmsgen.report.situations import SITUATIONS, Figures, Run, by_situation, run_situations
from tests.support import part

HOURS = 5


def made_run(situation, errors_pct, sigma_pct=1.0, step_s=300.0):
    true_soc = np.full(len(errors_pct), 0.5)
    time_s, soc = step_s * np.arange(len(true_soc)), true_soc + np.array(errors_pct) / 100
    return Run(situation, "log", 0.0, time_s, true_soc, soc, np.full(len(soc), sigma_pct / 100))


def discharge(step_s=1.0, hours=HOURS):
    """A tenth of 2 Ah each hour, and 0.1 V."""
    time_s = np.arange(0, 3600 * hours + step_s / 2, step_s)
    return Log(1000 + time_s, np.full(len(time_s), -0.2), 4 - time_s / 36000, name="slow.csv")


@pytest.fixture
def counter(monkeypatch):
    """In place of the C, a gauge of 2 Ah that only counts charge, and boots at 50 %. It keeps what it was given."""

    def count(firmware, log, soc0, soc0_sigma):
        firmware.given.append(log)
        soc = (0.5 if soc0 is None else soc0) + log.charge_Ah / 2
        return SimpleNamespace(soc=soc, soc_sigma=np.full(len(log), soc0_sigma))

    monkeypatch.setattr(situations, "replay", count)
    return SimpleNamespace(period_s=1.0, cell=SimpleNamespace(capacity_Ah=2.0), given=[])


@pytest.mark.parametrize(("situation", "unscored"), [("known", 0), ("worn", 0), ("boot", 2), ("stale", 4)])
def test_a_run_is_scored_after_the_time_that_its_situation_allows(situation, unscored):
    run = made_run(situation, [40] * unscored + [3, -5, 3.9, -4.1])
    assert run.error_pct == pytest.approx(math.sqrt((9 + 25 + 15.21 + 16.81) / 4))
    assert run.sigma_pct == pytest.approx(1)
    assert run.overconfident_pct == 50  # Over 3 + 1 points.


@pytest.mark.parametrize(
    ("errors_pct", "expected_s"), [([1, -4, 2], 0), ([40, 6, 1, 1], 600), ([40, 1, -6, 1], 900), ([1, 1, 6], math.inf)]
)
def test_a_run_has_recovered_only_once_it_stays_in_the_band(errors_pct, expected_s):
    assert made_run("known", errors_pct).recovery_s(5) == expected_s


def test_each_run_counts_once_however_long_it_is_and_one_that_never_recovers_is_not_averaged_away():
    runs = [made_run("known", [1] * 50, sigma_pct=2), made_run("known", [7, 1], sigma_pct=1)]
    expected = {"runs": 2, "error_pct": 3, "worst_error_pct": 5, "sigma_pct": 1.5, "overconfident_pct": 25}
    assert Figures.of(runs, 5).model_dump() == expected | {"recovery_s": 300, "not_recovered": 0}
    assert Figures.of([*runs, made_run("known", [0, 0])], 0.5).not_recovered == 2
    assert Figures.of([*runs, made_run("known", [0, 0])], 0.5).recovery_s is None


@pytest.mark.parametrize(("period_s", "step_s"), [(1, 1), (1, 60), (0.25, 1), (30, 1)])
def test_a_gauge_that_only_counts_has_the_errors_that_each_situation_implies(counter, period_s, step_s):
    counter.period_s = period_s
    runs, notes = run_situations(counter, discharge(step_s), 0.8)
    found = by_situation(runs)
    assert notes == []
    # Over five hours the cell gives 50 points. C/100 is 5 points of that, and 1 % of a discharge takes 0.5 back.
    ends_pct = {"known": [0], "biased": [4.5, -4.5], "worn": [10], "boot": [-25, -12.5, 0, 12.5]}
    for name, expected in (ends_pct | {"stale": [-40, -40, -40, 40]}).items():
        ends = [100 * run.error[-1] for run in found[name]]
        if name == "stale":  # The third starts at 50 %, where either way is 40 points.
            ends[2] = -abs(ends[2])
        assert ends == pytest.approx(expected, abs=0.1), name
    assert found["worn"][0].error_pct == pytest.approx(10 / math.sqrt(3), abs=0.02)
    assert found["worn"][0].overconfident_pct == pytest.approx(60, abs=0.2)
    assert [run.start_s for run in found["boot"]] == pytest.approx([1800, 6300, 10800, 15300], abs=period_s)
    assert [run.time_s[-1] for run in found["stale"]] == pytest.approx([10800, 10800, 7200, 2700], abs=period_s)
    assert all(np.allclose(np.diff(log.time_s), period_s) for log in counter.given)


def test_between_sparse_rows_the_voltage_moves_evenly_but_a_load_step_is_at_once(counter):
    run_situations(counter, Log([0, 1000, 2000], [-0.2, -0.2, -2], [4.0, 3.9, 3.5], [20, 20, 20]), 1.0)
    sensed = counter.given[0]
    assert sensed.voltage_V[[250, 750, 1002, 1900]] == pytest.approx([3.975, 3.925, 3.5, 3.5], abs=0.004)
    assert np.std(sensed.voltage_V[1001:]) == pytest.approx(1e-3, rel=0.1)
    assert np.std(sensed.current_A[1001:]) == pytest.approx(2 / 5000, rel=0.1)
    assert sensed.temperature_C == pytest.approx(20)


def test_a_known_drift_of_the_count_is_taken_out_of_the_truth(counter):
    (known, *_), _ = run_situations(counter, discharge(), 0.8, drift=0.04)
    assert known.true_soc[[0, 9000, -1]] == pytest.approx([0.8, 0.53, 0.26])


@pytest.mark.parametrize(
    ("hours", "period_s", "soc0", "count", "reason"),
    [
        (0.4, 1, 0.8, 4, "boot and stale were not run, as they need 25 min"),
        (0.01, 60, 0.8, 0, "shorter than one period"),
        (HOURS, 0.01, 0.8, 8, "only its first 300,000 periods (50 min)"),
        (HOURS, 1, 0.3, 12, "its count runs 20 points past empty or full"),
    ],
)
def test_what_a_log_does_not_allow_is_left_out_with_the_reason(counter, hours, period_s, soc0, count, reason):
    counter.period_s = period_s
    runs, (note,) = run_situations(counter, discharge(hours=hours), soc0)
    assert len(runs) == count
    assert note.startswith("slow.csv: ")
    assert reason in note
    assert all(run.time_s[-1] <= 300_000 * period_s and run.true_soc.min() >= 0 for run in runs)


def test_a_stretch_whose_voltage_recovers_under_load_is_left_out_and_does_not_stop_the_rest(firmware):
    time_s = np.arange(12_000.0)
    voltage_V = np.interp(time_s, [0, 10_000, 12_000], [4.1, 3.6, 3.7])
    runs, (note,) = run_situations(firmware, Log(time_s, np.full(len(time_s), -0.5), voltage_V), 1.0)
    assert len(runs) == 10
    assert "from 10,200 s" in note


def test_the_c_runs_every_situation_without_a_temperature_or_a_warning(firmware, drive):
    short = part(drive, slice(2000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        runs, _ = run_situations(firmware, Log(short.time_s, 50 * short.current_A, short.voltage_V), 1.0)
    found = by_situation(runs)
    assert list(found) == list(SITUATIONS)
    assert (found["known"][0].soc[0], found["known"][0].soc_sigma[0]) == pytest.approx((1, 0.01), abs=1e-4)
    assert abs(found["stale"][0].error[0]) == pytest.approx(0.4, abs=1e-4)
    with pytest.warns(bmsgen.BmsgenWarning) as caught:
        bmsgen.replay(firmware, Log(short.time_s, 50 * short.current_A, short.voltage_V))
    assert "clamps" in str(caught[0].message)
