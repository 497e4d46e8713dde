"""The SOH monitor on its own: its starts, and each verdict with all that can be read after it."""

from typing import Any

from bmsgen.gauge.interface import Verdict
from bmsgen.gauge.soh import watch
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
    found, expected = judge.host.run_monitor(inputs), _as_new(model)
    events = [event for event in watch(model, inputs.as_log()) if event.sample < len(inputs)]
    judge.note("soh_step", "verdict", len(found) - len(events), 0, "")
    for (row, verdict, monitor), event in zip(found, events, strict=False):
        # A window that ends on a sample, to within rounding, may close one step apart.
        agrees = verdict == event.verdict and abs(row - event.sample) <= 1 + event.sample // 100_000
        if not judge.require("soh_step", "verdict", agrees):
            return
        expected["last_verdict"] = event.verdict
        if event.curve_V is not None and event.peak_ratio:
            expected["peak_ratio"] = event.peak_ratio
            for function in ("soh_step", "soh_curve_uV"):
                judge.voltage(function, judge.host.curve_V(monitor) - event.curve_V, "curve")
        if event.soh is not None and event.filtered_soh is not None:
            expected |= _learnt(model, event.filtered_soh * model.nominal_Ah)
            expected["last_capacity_Ah"] = event.soh * model.nominal_Ah
        _compare(judge, monitor, expected, "soh_step", by_getter=True)


def _as_new(model: SohModel) -> dict[str, float]:
    return _learnt(model, model.nominal_Ah) | {"last_verdict": Verdict.NONE, "last_capacity_Ah": 0, "peak_ratio": 0}


def _learnt(model: SohModel, capacity_Ah: float) -> dict[str, float]:
    return {"capacity_Ah": capacity_Ah, "soh": capacity_Ah / model.nominal_Ah}


def _compare(judge: Judge, monitor: Any, expected: dict[str, float], function: str, by_getter: bool = False) -> None:
    """A wrong value may be the fault of the call that made it or of its getter, so `by_getter` names both."""
    for output in judge.host.outputs:
        if output.owner == "soh" and output.name in expected:
            error = judge.host.read(output, monitor) - expected[output.name]
            error /= (expected["peak_ratio"] or 1) if output.name == "peak_ratio" else 1
            for blamed in (function, output.getter)[: 1 + by_getter]:
                judge.output(blamed, output, error)
