"""The open-loop model: its start, its health, its steps and the OCV; and the estimator's view of it."""

from dataclasses import replace

import numpy as np

from bmsgen.gauge.interface import Tolerance
from bmsgen.gauge.model import State
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.profiles import Run, respond
from bmsgen.hil.host import Trace
from bmsgen.hil.script import Call
from bmsgen.hil.specification import Specification


def check_run(judge: Judge, specification: Specification, run: Run) -> None:
    host, gauge, model, inputs = judge.host, specification.gauge, specification.model, run.inputs
    at_C = float(inputs.temperature_C[0])
    ocv_V = host.call("ocv_uV", round(1e6 * run.soc0), round(10 * at_C)) / 1e6
    judge.voltage("ocv_uV", ocv_V - model.ocv_V(run.soc0, at_C))

    rows = replace(run, inputs=replace(inputs, sleep_s=None)).script(Call.OPEN_LOOP)
    trace, first = Trace(host, rows), len(rows) - len(inputs)

    def state_after(row: int) -> State:
        return specification.model_state(trace.state_after(row, "model"))

    model.start(run.soc0)
    started_well = compare_states(judge, specification, "model_init", state_after(0), model.state)
    if run.health and started_well:
        model.set_health(run.health.capacity_Ah, run.health.resistance_ratio)
        started_well = compare_states(judge, specification, "model_set_health", state_after(1), model.state)

    (getter,) = (each for each in host.outputs if each.getter == "model_soc_ppm")
    soc, ends = trace[getter], [0, len(rows) - 1]
    read_well = judge.reading(getter, soc[ends] - np.clip([state_after(row).soc for row in ends], 0, 1))
    if started_well:
        true = respond(gauge, inputs.current_A, inputs.temperature_C, run.soc0, run.health)
        judge.voltage("model_step", trace.results[first + 1 :] / 1e6 - true.voltage_V[1:])
        if read_well:
            judge.output("model_step", getter, soc[first:] - true.soc)


def check_view(judge: Judge) -> None:
    host = judge.host
    host.call("estimator_init_from_soc", estimator := host.new("estimator"), 500_000, 10_000)
    own = host.ffi.addressof(estimator[0], "model")
    judge.require("estimator_model", "the model pointed to", host.call("estimator_model", estimator) == own)


def compare_states(judge: Judge, specification: Specification, function: str, found: State, expected: State) -> bool:
    """By what they say, and by the voltages that they give a period later."""
    period_s = specification.gauge.options.period_s
    voltages_V = [
        specification.model.stepper.advance(each.copy(), 0, period_s, 25).voltage_V for each in (found, expected)
    ]
    verdicts = [
        judge.voltage(function, voltages_V[0] - voltages_V[1]),
        judge.difference(function, "soc", found.soc - expected.soc, Tolerance.SOC, 0.1),
        judge.difference(function, "capacity", found.capacity - expected.capacity, Tolerance.RATIO, 0.1),
        judge.difference(function, "resistance", found.resistance - expected.resistance, Tolerance.RATIO, 0.1),
    ]
    return all(verdicts)
