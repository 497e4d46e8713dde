"""The SOH monitor on its own: its starts, and each verdict with all that can be read after it."""

from copy import deepcopy
from typing import Any

import numpy as np

from bmsgen.gauge.interface import Verdict
from bmsgen.gauge.soh import UNKNOWN_AGE, Monitor, event_of
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.signals import Inputs
from bmsgen.model.soh import SohModel


def check_starts(judge: Judge, model: SohModel) -> None:
    host, capacity_Ah = judge.host, round(0.8125 * model.nominal_Ah, 6)
    starts = [
        ("soh_init", (), {}),
        ("soh_restore", (0, 0), {}),
        (
            "soh_restore",
            (round(1e6 * capacity_Ah), 1_375_000),
            _learnt(model, capacity_Ah) | {"resistance_ratio": 1.375},
        ),
    ]
    for function, arguments, known in starts:
        host.call(function, monitor := host.new("soh"), *arguments)
        _compare(judge, monitor, _as_new(model) | {"resistance_ratio": 1.0} | known, function)


def check_charges(judge: Judge, model: SohModel, inputs: Inputs) -> None:
    found, floats, verdicts = judge.host.run_monitor(inputs), Monitor(model, judge.host.firmware.period_s), []
    samples = np.column_stack([inputs.current_A, inputs.voltage_V, inputs.temperature_C])[1:]
    for row, sample in enumerate(samples.tolist(), 1):
        if verdict := floats.step(*sample):
            event = event_of(model, row, verdict, floats, floats.state.window, floats.state.point)
            verdicts.append((event, deepcopy(floats.state)))
    judge.note("soh_step", "verdict", len(found) - len(verdicts), 0, "")
    accepted_row = None
    for (row, code, monitor), (event, floats.state) in zip(found, verdicts, strict=False):
        # A window that ends on a sample, to within rounding, may close one step apart. So ages count the C's steps.
        agrees = code == event.verdict and abs(row - event.sample) <= 1 + event.sample // 100_000
        if not judge.require("soh_step", "verdict", agrees):
            return
        accepted_row = row if code == Verdict.ACCEPTED else accepted_row
        floats.state.age = UNKNOWN_AGE if accepted_row is None else row - accepted_row
        if event.curve_V is not None:
            for function in ("soh_step", "soh_curve_uV"):
                judge.voltage(function, judge.host.curve_V(monitor) - event.curve_V, "curve")
        _compare(judge, monitor, {name: getattr(floats, name) for name in _as_new(model)}, "soh_step", by_getter=True)


def _as_new(model: SohModel) -> dict[str, float]:
    nothing = dict.fromkeys(["last_capacity_Ah", "last_sigma_Ah", "peak_ratio"], 0)
    return _learnt(model, model.nominal_Ah) | nothing | {"last_verdict": Verdict.NONE, "soh_age_s": UNKNOWN_AGE}


def _learnt(model: SohModel, capacity_Ah: float) -> dict[str, float]:
    return {"capacity_Ah": capacity_Ah, "soh": capacity_Ah / model.nominal_Ah}


def _compare(judge: Judge, monitor: Any, expected: dict[str, float], function: str, by_getter: bool = False) -> None:
    """A wrong value may be the fault of the call that made it or of its getter, so `by_getter` names both."""
    for output in judge.host.outputs:
        if output.owner == "soh" and output.name in expected:
            error = judge.host.read(output, monitor) - expected[output.name]
            error /= (expected["peak_ratio"] or 1) if output.name == "peak_ratio" else 1
            for blamed in (function, output.getter)[: 1 + by_getter]:
                if output.name == "last_sigma_Ah" and expected[output.name]:
                    # Far less than the capacity's tolerance, so it is held to 1 % of itself, past its last bit.
                    excess_Ah = max(abs(error) - 2**-16 * expected["capacity_Ah"] / expected["soh"], 0)
                    judge.note(blamed, output.name, 100 * excess_Ah / expected[output.name], 1, "%")
                elif output.name == "last_sigma_Ah":
                    judge.require(blamed, "no sigma", not error)
                else:
                    judge.output(blamed, output, error)
