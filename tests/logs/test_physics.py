"""Where headings leave the sign, a unit or a column open, the simulated cell's own behaviour settles it."""

import re
from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import InputError, Log, read_log
from bmsgen.logs.reader import read
from bmsgen.logs.sign import require_voltage_and_sign
from tests.logs import cyclers
from tests.support import drive_A, flat_cell

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")


def simulated(current_A, *, cell=None, soc0=0.9, period_s=1.0, noise_V=5e-4):
    time_s, cell = period_s * np.arange(len(current_A)), cell or bmsgen.demo_cell()
    voltage_V = bmsgen.simulate(cell, Log(time_s, current_A), soc0=soc0).voltage_V
    return time_s, np.asarray(current_A, float), voltage_V + np.random.default_rng(0).normal(0, noise_V, len(time_s))


def steps(*pairs):
    return np.repeat([float(current_A) for current_A, _ in pairs], [rows for _, rows in pairs])


def assert_reads_as(truth, columns, **options):
    log = read_log(columns, **options)
    for ours, true in zip((log.time_s - log.time_s[0], log.current_A, log.voltage_V), truth, strict=True):
        np.testing.assert_allclose(ours, true, atol=1e-6)
    return log


CYCLE = steps((0, 20), (-2.5, 300), (0, 60), (1.25, 500), (0, 30), (-1, 200))
LOADS = {
    "with rests": CYCLE,
    "without rests": steps((-2, 250), (2, 250), (-2, 250)),
    "pulses": np.tile(steps((0, 30), (-5, 3), (0, 10), (3, 3), (0, 10), (-1, 60)), 5),
    "one short charge": steps((0, 20), (-2, 300), (0, 50), (2, 10), (0, 50)),
}


@pytest.mark.parametrize("make_cell", [bmsgen.demo_cell, flat_cell])
@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("way", [1, -1])
def test_a_current_without_a_sign_takes_it_from_the_voltage(make_cell, load, way):
    time_s, current_A, voltage_V = truth = simulated(LOADS[load], cell=make_cell(), period_s=5)
    assert_reads_as(truth, {"time_s": time_s, "current_A": way * np.abs(current_A), "voltage_V": voltage_V})


def test_a_long_log_without_a_sign_takes_it_from_the_voltage():
    time_s, current_A, voltage_V = truth = simulated(np.repeat(CYCLE, 200), period_s=0.02)
    assert_reads_as(truth, {"time_s": time_s, "current_A": np.abs(current_A), "voltage_V": voltage_V})


@pytest.mark.parametrize("late_rows", [0, 1])
def test_a_load_that_only_discharges_is_given_no_charge(late_rows):
    time_s, current_A, voltage_V = simulated(np.minimum(drive_A(3000), 0))
    voltage_V = np.append(voltage_V[:late_rows], voltage_V[: len(time_s) - late_rows])
    assert_reads_as((time_s, current_A, voltage_V), {"time_s": time_s, "I (A)": -current_A, "U (V)": voltage_V})


def test_a_direction_that_the_voltage_leaves_open_is_a_question():
    time_s, current_A, voltage_V = simulated(CYCLE, period_s=5)
    voltage_V[-230:] = voltage_V[-231]  # The last load gets no response.
    columns = {"time_s": time_s, "current_A": np.abs(current_A), "voltage_V": voltage_V}
    with pytest.raises(InputError, match=r"has one sign.*--sign discharge"):
        read_log(columns)
    assert read_log(columns, sign="discharge").current_A.max() == 0


@pytest.mark.parametrize("lead_ohm", [0, 0.002, 0.03, -0.02])
@pytest.mark.parametrize("period_s", [1, 120])
@pytest.mark.parametrize("held_V", [3.6, 4.2])
def test_a_charge_at_constant_voltage_is_a_charge(lead_ohm, period_s, held_V):
    time_s = np.arange(0.0, 3000, period_s)
    current_A = 1.5 * np.exp(-time_s / 700)
    voltage_V = held_V - lead_ohm * current_A + np.random.default_rng(0).normal(0, 5e-4, len(time_s))
    columns = {"time_s": time_s, "current_A": current_A, "voltage_V": voltage_V}
    require_voltage_and_sign(assert_reads_as((time_s, current_A, voltage_V), columns))


@pytest.mark.parametrize("rows", [slice(None), slice(20_000, 40_000), slice(30_000, 31_000)])
def test_noise_on_a_slow_discharge_of_a_flat_cell_is_no_wrong_sign(rows):
    cell = flat_cell()
    time_s, current_A, voltage_V = simulated(np.full(65_000, -cell.capacity_Ah / 20), cell=cell, soc0=1, noise_V=0)
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(0, 1e-3, (2, len(time_s)))
        log = Log(time_s[rows], (current_A + cell.capacity_Ah * noise[0])[rows], (voltage_V + noise[1])[rows])
        require_voltage_and_sign(log)
    if rows == slice(None):
        with pytest.raises(InputError, match="discharge as positive"):
            require_voltage_and_sign(replace(log, current_A=-log.current_A))


def test_a_load_that_changes_with_every_row_shows_its_sign():
    time_s, current_A, voltage_V = truth = simulated(np.tile([-0.01, -0.5], 60), period_s=60)
    assert_reads_as(truth, {"time_s": time_s, "current_A": -current_A, "voltage_V": voltage_V})


@pytest.mark.parametrize(("per_s", "per_A"), [(1, 1), (1e3, 1), (1e6, 1), (1, 1e3), (1e3, 1e3), (1 / 3600, 1)])
@pytest.mark.parametrize("load", [np.repeat(CYCLE, 5), drive_A(4000)], ids=["cycle", "drive"])
def test_bare_headings_take_the_units_in_which_it_is_a_cell(per_s, per_A, load):
    time_s, current_A, voltage_V = truth = simulated(load)
    assert_reads_as(truth, {"time": per_s * time_s, "current": per_A * current_A, "voltage": voltage_V})


@pytest.mark.parametrize("counter", [{}, {"discharged_mah": -1e3}])
@pytest.mark.parametrize("boot_s", [20, 1100])  # In microseconds, the second reads as a Unix time.
def test_microseconds_since_boot_are_not_a_date(counter, boot_s):
    time_s, current_A, voltage_V = truth = simulated(np.minimum(drive_A(1500, -5), 0), period_s=0.2)
    columns = {"timestamp": 1e6 * (time_s + boot_s), "current_a": -current_A, "voltage_v": voltage_V}
    assert_reads_as(truth, columns | {name: k * Log(time_s, current_A).charge_Ah for name, k in counter.items()})


def test_units_that_tie_are_a_question_whose_answer_works():
    time_s, current_A, voltage_V = truth = simulated(np.repeat(CYCLE, 5))
    columns = {"time": time_s / 60, "current_A": current_A, "voltage_V": voltage_V}
    with pytest.raises(InputError, match=r"no unit for 'time'.*--unit time=min"):
        read_log(columns)
    assert_reads_as(truth, columns, units={"time": "min"})


COLUMNS = {
    "means beside extremes": lambda i, v: {
        "min_current_A": i - 1,
        "mean_current_A": i,
        "Max Voltage (V)": v + 0.1,
        "voltage_avg_V": v,
    },
    "a supply and a setting": lambda i, v: {"SupplyVolts": 12 + i, "SetAmps": i.round(), "BattAmps": i, "BattVolts": v},
    "a filter": lambda i, v: {"Iavg": np.convolve(i, [0.1] * 10, "same"), "Iinst": i, "Vbat": v},
    "unknown names": lambda i, v: {"Fan (A)": np.roll(i, 205), "Hall (A)": i, "Rail (V)": 5 + 0 * v, "Sense (V)": v},
    "a flight controller": lambda i, v: {"amperageLatest (A)": -i, "vbatLatest (V)": v},
    "a second channel": lambda i, v: {"I [A]": np.roll(i, 205), "I (A)": i, "voltage_V": v},
    "two currents": lambda i, v: {"Charge Current (A)": i.clip(0), "I_dis (mA)": 1e3 * i.clip(None, 0), "U (V)": v},
    "two currents with blanks": lambda i, v: {
        "chg_A": np.where(i > 0, i, np.nan),
        "dsg_A": np.where(i < 0, -i, np.nan),
        "U (V)": v,
    },
    "in and out": lambda i, v: {"Current In (A)": i.clip(0), "Current Out (A)": (-i).clip(0), "U (V)": v},
    "one cell of many": lambda i, v: {"Amps": i, "PackVolts": v + i / 50, "Cell1Volts": v, "Cell2Volts": 0 * v},
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_columns_are_those_that_respond_to_each_other(name):
    time_s, current_A, voltage_V = truth = simulated(drive_A(1000))
    assert_reads_as(truth, {"time_s": time_s, **COLUMNS[name](current_A, voltage_V)})


def test_columns_that_tie_are_a_question_whose_answer_works():
    time_s, current_A, voltage_V = simulated(drive_A(1000))
    columns = {"time_s": time_s, "Left (A)": current_A, "Right (A)": 1.1 * current_A, "voltage_V": voltage_V}
    with pytest.raises(InputError, match="'Left \\(A\\)' and 'Right \\(A\\)' could each be") as asked:
        read_log(columns)
    number = int(re.search(r"--column current=(\d)", str(asked.value))[1])
    assert (read_log(columns, columns={"current": number}).current_A == list(columns.values())[number - 1]).all()


def test_an_unknown_voltage_that_does_not_respond_is_left_out():
    time_s, current_A, voltage_V = simulated(drive_A(1000))
    reading = read({"time_s": time_s, "current_A": current_A, "Rail (V)": np.roll(voltage_V, 205)}, {})
    assert reading.log.voltage_V is None
    assert "'Rail (V)' was not taken" in reading.notes.doubts[0]


def test_of_numbered_probes_the_one_that_warms_is_the_cells():
    time_s, current_A, voltage_V = simulated(CYCLE)
    warm_C = 25 + np.convolve(current_A**2, np.exp(-np.arange(500) / 100) / 100)[: len(time_s)]
    columns = {
        "time_s": time_s,
        "current_A": current_A,
        "voltage_V": voltage_V,
        "T1": 25 + voltage_V / 99,
        "T2": warm_C,
    }
    assert (read_log(columns).temperature_C == warm_C).all()


@pytest.mark.parametrize("dead_C", [0, -40, 85])
def test_a_lone_probe_that_is_unplugged_gives_no_temperature(dead_C):
    columns = cyclers.columns() | {"aux1_temperature_degC": np.full(60, dead_C)}
    del columns["temperature_C"]
    assert read_log(columns).temperature_C is None


def test_a_chambers_temperature_is_doubted_unless_it_was_named():
    columns = cyclers.columns()
    columns["Chamber_Temp_degC"] = columns.pop("temperature_C")
    assert "surroundings" in read(columns, {}).notes.doubts[0]
    assert not read(columns, {"columns": {"temperature": "Chamber_Temp_degC"}}).notes.doubts


def test_the_counter_gives_the_charge_of_a_taper_that_was_logged_as_instants():
    time_s = np.arange(0.0, 7200, 60)
    taper_s = np.maximum(time_s - 3600, 0)
    counted_Ah = (np.minimum(time_s, 3600) + 900 * (1 - np.exp(-taper_s / 900))) / 3600
    columns = {"time_s": time_s, "current_A": np.exp(-taper_s / 900), "voltage_V": np.minimum(3.6 + time_s / 6e3, 4.2)}
    assert read_log(columns).charge_Ah[-1] < 0.995 * counted_Ah[-1]
    assert read_log(columns | {"Ah": counted_Ah}).charge_Ah[-1] == pytest.approx(counted_Ah[-1], rel=1e-6)
