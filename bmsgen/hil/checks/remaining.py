"""The outputs that are worked out on demand: times, charge and energy to go, and the cycle count.

A time to empty is a quotient, and leaps with the load, so no fixed tolerance holds it over a whole run. The float code
takes over the C's state at many points instead, and is compared there and a block later.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bmsgen.gauge import pack
from bmsgen.gauge.interface import Output, Tolerance
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.profiles import Health, respond
from bmsgen.hil.host import Trace, value_of
from bmsgen.hil.script import Call, started, steps_of
from bmsgen.hil.signals import Inputs
from bmsgen.hil.specification import Specification
from bmsgen.model.cell import usual_temperature_C

_BLOCKS_IN_PHASE = 8
_PHASE_SOC = 0.04
_SMALL = {1: 100.0, 1e-6: 1e-3}  # By scale: under 100 s or 1 mWh, rounding is much of the value.
_MAX_BLOCK_STEPS = 400  # With more, the float code only reads the C's states: its steps would take minutes.


def check_remaining(judge: Judge, specification: Specification) -> int:
    """Returns the number of steps."""
    host, tuning, estimator = judge.host, specification.gauge.tuning, specification.estimator()
    outputs, block = [each for each in host.outputs if each.on_demand], tuning.slices << tuning.slice_shift
    inputs = _profile(specification, min(block, _MAX_BLOCK_STEPS))
    trace = Trace(host, started(steps_of(inputs, Call.ESTIMATOR_STEP), 0.7, 0.01), outputs=False)
    stride, kept = min(block, _MAX_BLOCK_STEPS), []
    for row in range(0, len(inputs) - stride, stride):
        kept.append(struct := trace.state_after(row, "estimator"))
        estimator.state = specification.state(estimator, "estimator", struct)
        _compare(judge, None, outputs, estimator, struct)
        if block == stride:
            for k in range(row + 1, row + stride + 1):
                current_A, voltage_V, at_C = (
                    float(each[k]) for each in (inputs.current_A, inputs.voltage_V, inputs.temperature_C)
                )
                if inputs.sleep_s is not None and inputs.sleep_s[k]:
                    estimator.sleep(inputs.sleep_s[k], current_A, at_C)
                else:
                    estimator.step(current_A, voltage_V, at_C)
            _compare(judge, "estimator_step", outputs, estimator, trace.state_after(row + stride, "estimator"))
    for first in range(0, len(kept) - 6, _BLOCKS_IN_PHASE // 2):
        _check_pack(judge, specification, outputs, kept[first : first + 6 : 2])
    return len(inputs) - 1


def _profile(specification: Specification, block: int) -> Inputs:
    """A worn cell under a steady load, a changing one, sleeps and a rest, and then a charge that tapers."""
    gauge, options = specification.gauge, specification.gauge.options
    count, random = _BLOCKS_IN_PHASE * block, np.random.RandomState(0)
    most_A = min(options.max_current_A / 3, 3600 * _PHASE_SOC * gauge.cell.capacity_Ah / (count * options.period_s))
    steady = np.ones(count)
    changing = np.repeat(np.resize([0.3, 1.0, -0.5, 2.0], _BLOCKS_IN_PHASE), block)
    phases = [0], -steady, -changing, -steady / 4, 0 * steady, steady, np.geomspace(1, 0.05, count)
    current_A = most_A * np.concatenate(phases) * random.uniform(0.99, 1.01, 6 * count + 1)
    at_C = np.full(len(current_A), round(usual_temperature_C(gauge.cell), 1))
    true = respond(gauge, current_A, at_C, 0.7, Health.aged(gauge, 0.9, 1.1))
    voltage_V = true.voltage_V + random.normal(0, 1e-3, len(current_A))
    if options.charge_voltage_V:
        voltage_V[-count:] += options.charge_voltage_V - true.voltage_V[-count:]
    sleep_s = np.zeros(len(current_A))
    sleep_s[2 * count + 1 : 3 * count : 2 * block] = max(round(block * options.period_s, 3), 0.001)
    return replace(Inputs.rounded(true.time_s, current_A, voltage_V, at_C), sleep_s=sleep_s)


def _compare(judge: Judge, function: str | None, outputs: Iterable[Output], estimator: Any, struct: Any) -> None:
    """Without a `function`, each getter is to blame."""
    for output in outputs:
        found, expected = judge.host.read(output, struct), getattr(estimator, output.name)
        judge.output(function or output.getter, output, error_of(output, found, expected))


def error_of(output: Output, found: float, expected: float) -> float:
    """Past the last digit that the C has. For a time or an energy it is relative. NaN equals only NaN."""
    if math.isnan(found) and math.isnan(expected):
        return 0.0
    error = float(np.maximum(abs(found - expected) - output.scale, 0))
    return error / max(expected, _SMALL[output.scale]) if output.tolerance == Tolerance.FORECAST else error


def _check_pack(judge: Judge, specification: Specification, outputs: list[Output], structs: list[Any]) -> None:
    host, cells = judge.host, [specification.estimator() for _ in structs]
    for cell, struct in zip(cells, structs, strict=True):
        cell.state = specification.state(cell, "estimator", struct)
    array = host.ffi.new(f"{host.firmware.name}_estimator_t[]", [struct[0] for struct in structs])
    host.call("pack_remaining", array, len(cells), found := host.new("pack_remaining"))
    expected = vars(pack.remaining(cells))
    for output in (each for each in outputs if each.name in expected):
        value = value_of(output, getattr(found[0], output.getter.removeprefix("estimator_")))
        judge.output("pack_remaining", output, error_of(output, value, expected[output.name]))
