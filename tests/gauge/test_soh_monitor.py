"""The compiled monitor against known truths."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from benchmarks.soh import life_test
from bmsgen import BmsgenWarning, InputError, Log
from bmsgen.emit.firmware import manifest_of
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from bmsgen.logs.writer import ageing_texts
from bmsgen.synthetic.ageing import aged_cell
from tests.cli.test_cli import call
from tests.hil.test_verify import corrupt
from tests.support import ROOT, charge_of, simple_cell

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")

AGED = aged_cell(0.8, 1.4)


def edited(charge, rows=slice(None), **columns):
    log = {name: np.array(values) for name, values in vars(charge.log).items() if name != "name"}
    for name, change in columns.items():
        log[name][rows] = change(log[name][rows])
    return replace(charge, log=Log(**log))


def test_each_spoiled_charge_gets_its_own_reason_from_python_and_from_the_c():
    """With one window and no resistance, as a file of version 1 has it."""
    soh_model = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
    good = charge_of(AGED)
    opens = int(np.argmax(good.log.voltage_V >= soh_model.window.trigger_V))
    during = slice(opens + 500, opens + 520)
    cases = [
        ("accepted", good),
        ("accepted", edited(good, slice(300, 400), current_A=lambda i: 0 * i)),
        ("interrupted", edited(good, during, current_A=lambda i: 0 * i)),
        ("interrupted", edited(good, slice(opens + 500, None), current_A=lambda i: 0.7 * i)),
        ("interrupted", edited(good, voltage_V=lambda v: np.minimum(v, 3.7))),
        ("started_too_high", charge_of(AGED, soc0=0.7)),
        ("started_too_high", charge_of(AGED, soc0=0.05 + good.log.charge_Ah[opens] / 2 - 0.01)),
        ("wrong_current", charge_of(AGED, current_A=2.5)),
        ("wrong_current", charge_of(AGED, current_A=1.15)),
        ("wrong_current", charge_of(AGED, current_A=0.2)),
        ("wrong_current", edited(good, during, current_A=lambda i: 2 * i)),
        ("wrong_temperature", charge_of(AGED, temperature_C=5)),
        ("wrong_temperature", edited(good, during, temperature_C=lambda t: t + 20)),
        ("implausible", edited(good, slice(opens, None), voltage_V=lambda v: v[0] + (v - v[0]) / 3)),
    ]
    for source in (soh_model, bmsgen.generate(soh_model)):
        found = bmsgen.estimate_soh(source, [charge for _, charge in cases])
        assert [each.verdict for each in found] == [verdict for verdict, _ in cases]
        assert [each.capacity_Ah for each in found] == [pytest.approx(2, abs=0.01)] * 2 + [None] * 12


def from_rest(cell, soc0, current_A=1.25, span=1.0, extra_ohm=0.0):
    """A charge after a sample at rest, to 4.2 V or across that much of the range."""
    log = charge_of(cell, soc0=soc0, current_A=current_A).log
    rows = (log.charge_Ah <= span * cell.capacity_Ah) & (log.time_s > 0)
    voltage_V = np.append(cell.ocv_V(soc0), log.voltage_V[rows] + extra_ohm * current_A)
    return bmsgen.Charge("cell", 1, Log(np.arange(len(voltage_V)), np.append(0, log.current_A[rows]), voltage_V))


@pytest.fixture(scope="module")
def field():
    """Fitted to the simulated ageing test, with windows from empty up."""
    return bmsgen.generate(bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v2.json"))


@pytest.mark.parametrize("soh", [0.95, 0.8])
def test_any_charge_across_half_the_range_gives_a_capacity(field, soh):
    charges = [from_rest(aged_cell(soh, 3 - 2 * soh), soc0, span=0.5) for soc0 in np.linspace(0.01, 0.5, 8)]
    found = bmsgen.estimate_soh(field, charges)
    assert [each.capacity_Ah for each in found] == pytest.approx([2.5 * soh] * 8, abs=0.0625)
    floats = bmsgen.estimate_soh(field.soh, charges)
    assert [each.capacity_Ah for each in floats] == pytest.approx([each.capacity_Ah for each in found], abs=1e-3)


def test_other_currents_give_a_capacity_with_a_wider_sigma(field):
    half, usual, more = found = bmsgen.estimate_soh(field, [from_rest(AGED, 0.05, 1.25 * k) for k in (0.5, 1, 1.5)])
    assert all(abs(each.capacity_Ah - 2) < min(0.025 * 2.5, 3 * each.sigma_Ah) for each in found)
    assert min(half.sigma_Ah, more.sigma_Ah) > 2 * usual.sigma_Ah


def test_a_current_beyond_the_range_or_without_its_step_is_refused(field):
    charges = [from_rest(AGED, 0.05, 2.5), from_rest(AGED, 0.05, 0.4), charge_of(AGED, current_A=1.8)]
    with pytest.warns(BmsgenWarning, match="after a sample at rest 0.625 to 1.875 A"):
        assert {each.verdict for each in bmsgen.estimate_soh(field, charges)} == {"wrong_current"}


@pytest.mark.parametrize("share", [0.1, 0.3, 0.9])
def test_a_charger_that_comes_on_within_a_period_gives_the_same_capacity(field, share):
    charge = from_rest(AGED, 0.05, 1.8)
    log = charge.log
    late = replace(charge, log=Log(log.time_s, np.where(log.time_s == 1, share, 1) * log.current_A, log.voltage_V))
    whole, found = bmsgen.estimate_soh(field, [charge, late])
    assert found.capacity_Ah == pytest.approx(whole.capacity_Ah, abs=0.005)


def test_a_worn_connector_costs_under_a_point(field):
    found = bmsgen.estimate_soh(field, [from_rest(AGED, 0.05, extra_ohm=ohm) for ohm in (0, 0.01, 0.02)])
    assert [each.capacity_Ah for each in found] == pytest.approx([2.0] * 3, abs=0.025)


def test_a_charge_that_starts_too_high_is_told_the_option(field):
    with pytest.warns(BmsgenWarning, match="--start-soc"):
        assert bmsgen.estimate_soh(field, [from_rest(AGED, 0.85)])[0].verdict == "started_too_high"


def test_the_age_runs_from_the_last_result_through_refusals_and_a_load(field):
    c, log = bmsgen.load_c(field), from_rest(AGED, 0.05).log
    monitor = c.soh_monitor()
    assert monitor.soh_age_s == 2**32 - 1
    verdicts = [monitor.step(*sample, 25.0) for sample in zip(log.current_A, log.voltage_V, strict=True)]
    age_s = len(verdicts) - 1 - verdicts.index("accepted")
    assert "started_too_high" in [monitor.step(current_A, 4.19, 25.0) for current_A in (0, 1.25, 1.25)]
    loaded = c.soh_monitor()
    loaded.load(monitor.save())
    assert (loaded.soh_age_s, loaded.last_sigma_Ah) == (age_s + 3, monitor.last_sigma_Ah)


@pytest.mark.parametrize("period_s", [0.01, 1, 60])
def test_the_period_does_not_change_the_capacity(soh_model, period_s):
    firmware = bmsgen.generate(soh_model, period_s=period_s)
    (found,) = bmsgen.estimate_soh(firmware, [charge_of(AGED)])
    assert found.capacity_Ah == pytest.approx(2, abs=0.01)
    assert bmsgen.verify(firmware).passed


def test_where_the_charge_starts_does_not_matter(soh_firmware):
    found = bmsgen.estimate_soh(soh_firmware, [charge_of(AGED, soc0=soc0) for soc0 in (0.02, 0.2, 0.35)])
    assert np.ptp([each.capacity_Ah for each in found]) < 0.002


def test_results_are_averaged_at_first_and_then_smoothed(soh_firmware):
    logs = [charge_of(aged_cell(soh, 1.2)).log for soh in (0.9, 0.8, 0.85, 0.95, 0.75, 0.75)]
    streams = [Inputs.from_charge(log, manifest_of(soh_firmware)) for log in logs]
    host = Host(soh_firmware)
    events = host.run_soh(
        Inputs(*(np.concatenate(column) for column in zip(*([*vars(s).values()][:4] for s in streams), strict=True)))
    )
    each, filtered = np.transpose([(event.soh, event.filtered_soh) for event in events])
    np.testing.assert_allclose(filtered[:4], np.cumsum(each[:4]) / [1, 2, 3, 4], atol=1e-6)
    np.testing.assert_allclose(filtered[4:], 0.75 * filtered[3:5] + 0.25 * each[4:], atol=1e-6)


def test_the_c_agrees_with_python_and_fits_its_state_budget(soh_firmware, ageing):
    result = bmsgen.verify(soh_firmware, ageing[0][:13])
    assert result.passed
    assert 0 < result.max_curve_error_mV < 0.05
    assert 0 < result.max_capacity_error_pct < 0.02
    assert result.soh_state_bytes <= 96


@pytest.mark.parametrize(
    ("after", "entry", "change"),
    [
        ("soh_h[", 200, lambda value: value + 2**22),
        ("soh_slopes[", 75, lambda value: value + 2**22),
        ("soh_weights[", 2, lambda value: round(value * 0.9)),
        (".steady_uA", 1, lambda value: value // 2),
        ("soh_windows[", 4, lambda value: value + 2000),
    ],
)
def test_one_corrupted_entry_fails_verify(tmp_path, soh_model, after, entry, change):
    bmsgen.generate(soh_model).write(tmp_path)
    corrupt(tmp_path / "cell.c", after, entry, change)
    with pytest.warns(BmsgenWarning, match="changed"):
        assert not bmsgen.verify(tmp_path).passed


def test_over_a_life_the_soc_keeps_within_half_a_point_with_the_monitor_or_without(soh_firmware):
    results = life_test(soh_firmware, cycles=80)
    (on_pct, run), (off_pct, _) = results[True], results[False]
    assert max(on_pct, off_pct) < 0.5
    assert run.capacity_Ah[-1] == pytest.approx(0.75 * 2.5, rel=0.04)
    assert run.resistance_ratio[-1] == pytest.approx(1.5, rel=0.01)


def test_sensor_noise_during_a_long_rest_leaves_the_resistance_alone(soh_firmware):
    random, time_s = np.random.default_rng(0), np.arange(200_000.0)
    rest = Log(time_s, random.normal(0, 0.01, len(time_s)), random.normal(3.8, 1e-3, len(time_s)))
    assert bmsgen.replay(soh_firmware, rest).resistance_ratio[-1] == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda soh: bmsgen.generate(soh, period_s=600), "Give a --period from"),
        (lambda soh: bmsgen.generate(soh, soh), "one of each"),
        (lambda soh: bmsgen.generate(soh, simple_cell(capacity_Ah=50)), "same type of cell"),
        (lambda soh: bmsgen.replay(bmsgen.generate(soh), charge_of(AGED).log), "no cell model"),
        (lambda soh: bmsgen.estimate_soh(bmsgen.generate(AGED), [charge_of(AGED)]), "no SOH model"),
    ],
)
def test_what_cannot_work_is_refused(soh_model, build, cause):
    with pytest.raises(InputError, match=cause):
        build(soh_model)


def test_the_commands_take_ageing_files_to_capacities_from_the_c(tmp_path, monkeypatch, ageing):
    monkeypatch.chdir(tmp_path)
    for name, text in ageing_texts(*ageing).items():
        (tmp_path / name).write_text(text)
    fit = "fit-soh cell1.csv cell2.csv cell3.csv --capacities capacity.csv --nominal 2.5 -o soh.json --plot soh.png"
    assert "one cell left out" in call(fit).stdout
    call("generate soh.json --name health -o health")
    assert json.loads(call("verify health cell4.csv --json").stdout)["max_capacity_error_pct"] < 0.02
    for source in ("soh.json", "health"):
        call(f"soh {source} cell4.csv -o out.csv")
        rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
        expected = [ageing[1]["cell4", int(row["cycle"])] for row in rows[:10]]
        assert (len(rows), float(rows[0]["window_Ah"]) <= 1) == (13, True)
        assert [float(row["capacity_Ah"]) for row in rows[:10]] == pytest.approx(expected, abs=0.025)
    assert "the paper" in call("invariance soh.json cell4.csv --samples 20 --plot region.png").stdout
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("soh.png", "region.png"))

    (tmp_path / "short.csv").write_text("".join((tmp_path / "cell4.csv").read_text().splitlines(keepends=True)[:60]))
    assert "no charge crosses the window" in call("soh health short.csv -o out.csv").stderr
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("1,,")
