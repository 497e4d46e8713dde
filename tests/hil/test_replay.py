from dataclasses import replace

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.emit.firmware import manifest_of
from bmsgen.gauge import interface
from bmsgen.hil import replay, specification
from bmsgen.hil.signals import Inputs
from tests.support import ROOT, part, simple_cell


def test_a_log_with_a_row_a_minute_is_followed_between_its_rows_and_looks_like_no_fault():
    cell, time_s = simple_cell(branches=[bmsgen.Branch(0.01, 600)]), np.arange(3001.0)
    current_A = np.select([time_s <= 300, time_s <= 1200, time_s <= 1500], [0, -5, 0], 3.0)
    voltage_V = bmsgen.simulate(cell, Log(time_s, current_A), soc0=0.9).voltage_V
    sparse, firmware = part(Log(time_s, current_A, voltage_V), slice(None, None, 60)), bmsgen.generate(cell)
    assert np.abs(Inputs.from_log(sparse, manifest_of(firmware)).voltage_V - voltage_V).max() < 0.001
    assert not bmsgen.replay(firmware, sparse, soc0=0.9).status.any()


def test_the_voltage_is_followed_on_both_sides_of_two_rows_at_one_time(firmware):
    log = Log([0, 10, 10, 20], [-1, -1, -1, -1], [3.8, 3.79, 3.789, 3.779])
    voltage_V = Inputs.from_log(log, manifest_of(firmware)).voltage_V
    assert voltage_V[[5, 15]] == pytest.approx([3.7955, 3.7845], abs=1e-5)


@pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")
def test_a_newly_declared_output_becomes_a_column_and_is_none_for_an_older_folder(monkeypatch, firmware, drive):
    outputs = (*interface.OUTPUTS, replace(interface.OUTPUTS[0], name="soc_again"))
    for module in (replay, specification):
        monkeypatch.setattr(module, "OUTPUTS", outputs)
    run = bmsgen.replay(firmware, part(drive, slice(50)))
    assert np.array_equal(run.soc_again, run.soc)
    assert "soc_again" in replay.columns_of(run)
    assert bmsgen.load_c(firmware).estimator(soc0=0.25).soc_again == 0.25
    assert bmsgen.replay(ROOT / "tests" / "stored" / "firmware-v2", part(drive, slice(50))).soc_again is None
