import numpy as np
import pytest

from bmsgen import Log
from bmsgen.report.gaps import find_gaps
from bmsgen.report.review import Duty, Scored
from tests.support import by_temperature, measure, simple_cell

CELL = simple_cell(r0_ohm=by_temperature(0.05, 2))
DUTY = Duty(voltage_V=(2.9, 4.0), temperature_C=(0, 40), max_discharge_A=4, max_charge_A=2)


def pulse_test(at_C, *, tenths=10, soc0=1.0, rest_s=600, step_s=1.0, charge_s=180):
    """As docs/guide/testing-a-cell.md has it: each round takes a tenth of the 2 Ah."""
    steps = [(rest_s, 0), (20, -4), (40, 0), (20, -2), (40, 0), (150, -2), (charge_s, 2), (150 + charge_s, -2)]
    current_A = np.append(0, np.tile(np.repeat(*np.transpose(steps)[::-1]), tenths))[:: round(step_s)]
    log = measure(CELL, Log(step_s * np.arange(len(current_A)), current_A, None, np.full(len(current_A), at_C)), soc0)
    return Scored.of(CELL, log, soc0)


@pytest.fixture(scope="module")
def full():
    return [pulse_test(at_C) for at_C in (0, 20, 40)]


def found(fit, duty=DUTY, check=None):
    gaps = find_gaps(CELL, fit, [pulse_test(10, tenths=1)] if check is None else check, duty, given_ocv=False)
    return [f"{gap.topic}: {gap.finding} {gap.test}" for gap in gaps]


def test_a_pulse_test_at_three_temperatures_leaves_no_gap(full):
    assert found(full) == []


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"tenths": 7}, "SOC: No fit log visits 0 to 30 % SOC."),
        ({"rest_s": 60}, "Rests: No rest lasts ten minutes"),
        ({"step_s": 10}, "Sampling: Samples are 10 s apart"),
        ({"charge_s": 20}, "Current: No fit log charges the cell by more than 0.6 %"),
    ],
)
def test_a_test_that_leaves_something_out_is_told_so(changes, expected):
    first, *others = found([pulse_test(at_C, **changes) for at_C in (0, 20, 40)])
    assert first.startswith(expected)
    assert [other.split(":")[0] for other in others] == ["Voltage"] * ("tenths" in changes)


def test_each_missing_temperature_is_named(full):
    (gap,) = found(full[1:])
    assert gap.endswith("Repeat the test at 0 °C.")
    (gap,) = found(full[::2])
    assert gap.endswith("Repeat the test at 20 °C.")
    (gap,) = found([pulse_test(0, tenths=5), *full[1:]])
    assert "near 0 °C miss 0 to 50 % SOC" in gap


def test_a_product_that_draws_more_than_the_test_did_is_told_which_pulses_to_add(full):
    (gap,) = found(full, Duty(max_discharge_A=10))
    assert "holds for ten seconds is 4 A" in gap
    assert "Add discharge pulses of 10 A" in gap


def test_a_stretch_of_constant_current_is_thin():
    steady = Scored.of(CELL, measure(CELL, Log(np.arange(1800), np.full(1800, -2.0)), 0.5, 20), 0.5)
    (gap,) = [gap for gap in found([pulse_test(20, tenths=5), steady], Duty()) if gap.startswith("SOC")]
    assert "hardly changes at 0 to 53 % SOC" in gap  # The last pulse is at 58 %.


def test_no_check_log_or_one_that_was_fitted_is_a_gap(full):
    assert "There is no check log" in found(full, check=[])[0]
    assert "is also a fit log" in found(full, check=full[:1])[0]
