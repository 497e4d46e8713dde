"""`verify` passes C that rounding took across a threshold, and takes nothing else for that."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import bmsgen
from bmsgen.emit.firmware import as_firmware, manifest_of
from bmsgen.hil.checks import estimator
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.profiles import Run
from bmsgen.hil.checks.tracking import Tracker
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from bmsgen.hil.specification import Specification
from bmsgen.hil.verify import tolerances
from tests.hil.verify_many import of_measured, of_random_model
from tests.support import ROOT, flat_cell

BOUND_V, TOLERANCE, GATE_V, ROWS = 1e-4, 1e-3, 0.1, 1500


@dataclass
class Level:
    level_V: float = 0.0
    estimate: float = 0.0
    trips: int = 0


class Toy:
    """A level follows the readings. Each time that it passes a gate, the estimate gains more in every later row."""

    def __init__(self, readings_V, shift_V=0.0, gate_V=GATE_V, drift=0.0):
        self.readings_V, self.shift_V, self.gate_V, self.drift, self.states = (
            readings_V,
            shift_V,
            gate_V,
            drift,
            [Level()],
        )

    def arguments(self, row):
        return [self.readings_V[row]]

    def perform(self, row):
        if row == 0:
            self.states = [Level()]
        (state,) = self.states
        state.level_V += (self.readings_V[row] - self.shift_V - state.level_V) / 2
        state.trips += state.level_V > self.gate_V
        state.estimate += 1e-5 * state.trips + self.drift
        return [state.estimate]


def follow(peak_V, block=1, **in_the_c):
    """The level peaks in row 700. The C's state can be read after every `block` rows."""
    readings_V = [2 * peak_V * (row == 700) for row in range(ROWS)]
    c = Toy(readings_V, **in_the_c)
    values, states = zip(*((c.perform(row), replace(c.states[0])) for row in range(ROWS)), strict=True)

    def states_after(row):
        return None if row % block else [replace(states[row])]

    return Tracker(
        lambda shift_V: Toy(readings_V, shift_V), np.array(values), np.array([TOLERANCE]), states_after, BOUND_V
    ).follow()


@pytest.mark.parametrize("block", [1, 16])
@pytest.mark.parametrize("side", [1, -1])
def test_a_hidden_threshold_within_rounding_is_one_near_tie(side, block):
    outcome = follow(GATE_V + side * 1e-5, block, shift_V=side * 5e-5)
    assert (outcome.failed_row, outcome.near_ties) == (None, 1)
    assert np.abs(outcome.differences).max() < TOLERANCE / 100


def test_a_threshold_that_is_off_by_more_than_rounding_fails_at_the_call_that_crossed_it():
    outcome = follow(GATE_V + 5 * BOUND_V, gate_V=GATE_V + 10 * BOUND_V)
    assert (outcome.faulty_row, outcome.near_ties) == (700, 0)
    assert outcome.failed_row in (799, 800)


@pytest.mark.parametrize("drift", [1e-6, 1e-5, 1e-4, 2e-4, 4e-4])
def test_drift_fails_though_each_call_is_within_tolerance(drift):
    outcome = follow(0, drift=drift)
    assert outcome.near_ties == 0
    assert outcome.failed_row == pytest.approx(TOLERANCE / drift - 0.5, abs=1)


def either_side_of_the_gate(host, soc, row):
    """Two runs with a leap of the voltage: the largest that the C believes, and one a microvolt larger."""
    rows = np.arange(200)

    def run(leap_uV):
        voltage_V = host.firmware.cell.ocv_V(soc) + 1e-6 * (rows % 2 - leap_uV * (rows == row))
        return Run(Inputs.rounded(1.0 * rows, -0.3 + 1e-6 * rows, voltage_V, np.full(200, 25.0)), soc, soc, sigma=0.02)

    def is_refused(leap_uV):
        status = host.run_estimator(run(leap_uV).inputs, soc, 0.02).results[row]
        return status & host.constant("STATUS_VOLTAGE_IMPLAUSIBLE")

    believed, refused = 0, 1_500_000
    assert is_refused(refused)
    while refused - believed > 1:
        middle = (believed + refused) // 2
        believed, refused = (believed, middle) if is_refused(middle) else (middle, refused)
    return run(believed), run(refused)


@pytest.mark.parametrize("source", ["firmware-v1", "firmware-v2", "today"])
def test_a_voltage_within_a_microvolt_of_the_gate_passes_on_either_side(source):
    firmware = as_firmware(bmsgen.generate(flat_cell()) if source == "today" else ROOT / "tests" / "stored" / source)
    host = Host(firmware)
    judge, specification = Judge(host, *tolerances(manifest_of(firmware))), Specification(host)
    for soc, row in zip(np.linspace(0.1, 0.9, 9).round(2).tolist(), [96, 96, *range(97, 102), 105, 105], strict=True):
        for run in either_side_of_the_gate(host, soc, row):
            estimator.check_run(judge, specification, run)
    judge.finish("at the gate", 0)
    assert judge.checks[0].failures == ()
    assert 0 < judge.checks[0].near_ties <= 9


@pytest.mark.parametrize("seed", [*range(4), 355])  # The last is saved while its voltage is far from the model's.
def test_a_random_model_passes(seed):
    assert of_random_model(seed)[::2] == ("passed", [])


@pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")
@pytest.mark.parametrize("method", ["ct-lpv", "ct-laguerre"])
def test_a_continuous_time_fit_of_a_measured_cell_passes(measured, method):
    assert of_measured(("calce-25", method))[::2] == ("passed", [])
