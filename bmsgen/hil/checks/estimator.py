"""The estimator's starts, steps and sleeps, alone, with the SOH monitor and in a pack, and its getters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import starmap
from operator import attrgetter
from typing import Any

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.gauge.interface import Output, Tolerance
from bmsgen.hil.checks.findings import Judge
from bmsgen.hil.checks.profiles import Run
from bmsgen.hil.checks.tracking import States, Tracker
from bmsgen.hil.host import Host, Trace
from bmsgen.hil.script import Call, sleep_duration_s
from bmsgen.hil.signals import Inputs, to_integers
from bmsgen.hil.specification import Specification

_Calls = Sequence[tuple[str, tuple[Any, ...]]]  # The C's function, and its arguments in Python's units.
_FUNCTIONS = {
    Call.START_FROM_VOLTAGE: "estimator_init_from_voltage",
    Call.ESTIMATOR_STEP: "estimator_step",
    Call.STEP: "estimator_step_with_soh",
}


class _Gauges:
    """One float estimator or a pack of them, each with or without a monitor."""

    def __init__(self, specification: Specification, calls: _Calls, cells: int, with_soh: bool, shift_V: float) -> None:
        self._specification, self._calls = specification, calls
        self._cells = [specification.estimator(shift_V) for _ in range(cells)]
        self._monitors = [specification.monitor() for _ in range(cells * with_soh)]
        self.owners = ["estimator"] * cells + ["soh"] * len(self._monitors)
        self._parts = [*self._cells, *self._monitors]
        recorded = _tracked(specification.host)
        self.columns = [(k, each) for k, owner in enumerate(self.owners) for each in recorded if each.owner == owner]
        """Each output that is compared, after the number of its part. The status bits of all, then of each, follow."""
        self._readers = [(attrgetter(each.name), self._parts[k]) for k, each in self.columns]
        self._no_status = [0] * (1 + cells if cells > 1 else 1)

    @property
    def states(self) -> States:
        return [part.state for part in self._parts]

    @states.setter
    def states(self, states: States) -> None:
        for part, state in zip(self._parts, states, strict=True):
            part.state = state

    def states_of(self, structs: Sequence[Any]) -> States | None:
        states = [self._specification.state(*each) for each in zip(self._parts, self.owners, structs, strict=True)]
        return None if any(state is None for state in states) else states

    def outputs(self) -> list[float]:
        return [read(part) for read, part in self._readers]

    def arguments(self, row: int) -> list[float]:
        return [float(value) for each in self._calls[row][1] for value in np.ravel(each)]

    def perform(self, row: int) -> list[float]:
        (function, arguments), cell, status = self._calls[row], self._cells[0], self._no_status
        if function == "estimator_step":
            status = [cell.step(*arguments)]
        elif function == "estimator_step_with_soh":
            status = [self._monitors[0].step_with(cell, *arguments)]
        elif function.startswith("pack_step"):
            each = self._specification.step_pack(self._cells, *arguments, self._monitors or None)
            status = [np.bitwise_or.reduce(each), *each]
        elif function == "estimator_sleep":
            cell.sleep(*arguments)
        elif function.startswith("estimator_set_"):
            getattr(cell, function.removeprefix("estimator_"))(*arguments)
        else:
            for cell in self._cells:
                (cell.start if function == "estimator_init_from_soc" else cell.start_from_voltage)(*arguments)
            for monitor in self._monitors:
                monitor.restore(0.0, 0.0)
        return self.outputs() + status


@dataclass(frozen=True, eq=False)
class _Observed:
    """What the C gave. Its columns are those of `_Gauges`, and so is the order of its structs."""

    calls: _Calls
    values: Floats
    structs_after: Callable[[int], Sequence[Any]]


def check_run(judge: Judge, specification: Specification, run: Run, *, with_soh: bool = False) -> None:
    rows = run.script(Call.STEP if with_soh else Call.ESTIMATOR_STEP)
    trace, owners = Trace(judge.host, rows), ("estimator", "soh")[: 1 + with_soh]
    outputs = [each for owner in owners for each in _tracked(judge.host) if each.owner == owner]
    values = np.column_stack([*(trace[each] for each in outputs), trace.results])
    calls = [_in_python_units(*row) for row in rows.tolist()]
    observed = _Observed(calls, values, lambda row: [trace.state_after(row, owner) for owner in owners])
    _track(judge, specification, observed, 1, with_soh)


def check_pack_steps(judge: Judge, specification: Specification, inputs: Inputs, *, with_soh: bool) -> None:
    """Three cells at their own voltages and temperatures. One is bled and loses its voltage a while; one is fed."""
    host, function = judge.host, "pack_step_with_soh" if with_soh else "pack_step"
    current_uA, voltage_uV, at_ddegC = inputs.integers()
    bleed_uA = to_integers(np.abs(inputs.current_A).mean() * np.array([0, 0.04, -0.02]), 1e6)
    columns = np.add.outer(voltage_uV, [0, 3000, -5000]), bleed_uA, np.add.outer(at_ddegC, [0, 20, -20])
    readings = np.stack(np.broadcast_arrays(*columns), axis=-1)
    readings[20:25, 1, 0] = 0

    arrays = {owner: host.new(owner, 3) for owner in ("estimator", "soh")[: 1 + with_soh]}
    for k in range(3):
        host.call("estimator_init_from_soc", arrays["estimator"] + k, 500_000, 300_000)
        if with_soh:
            host.call("soh_init", arrays["soh"] + k)
    getters = [
        (each, arrays[owner] + k)
        for owner in arrays
        for k in range(3)
        for each in _tracked(host)
        if each.owner == owner
    ]
    calls: list[tuple[str, tuple[Any, ...]]] = [("estimator_init_from_soc", (0.5, 0.3))]
    values, kept = [[*starmap(host.read, getters), 0, 0, 0, 0]], [[*map(host.copy, arrays.values())]]
    for pack_uA, each in zip(current_uA[1:].tolist(), readings[1:], strict=True):
        arguments, status = (3, pack_uA, each.tolist()), host.ffi.new("uint16_t[]", [0xFFFF] * 3)
        without = host.call(function, *map(host.copy, arrays.values()), *arguments, host.ffi.NULL)
        bits = host.call(function, *arrays.values(), *arguments, status)
        judge.require(function, "status with NULL", bits == without)
        calls.append((function, (pack_uA / 1e6, (each / [1e6, 1e6, 10]).tolist())))
        values.append([*starmap(host.read, getters), bits, *status])
        kept.append([*map(host.copy, arrays.values())])
    observed = _Observed(calls, np.array(values), lambda row: [array + k for array in kept[row] for k in range(3)])
    _track(judge, specification, observed, 3, with_soh)


def _tracked(host: Host) -> list[Output]:
    """Those that are compared after every call. remaining.py has the rest."""
    return [output for output in host.recorded if not output.on_demand]


def _in_python_units(call: int, a: int, b: int, c: int) -> tuple[str, tuple[float, ...]]:
    if function := _FUNCTIONS.get(call):  # type: ignore[call-overload]
        return function, (a / 1e6, b / 1e6, c / 10)
    settings = {Call.SET_EMPTY_VOLTAGE: (b / 1e6,), Call.SET_PEAK_CURRENT: (a / 1e6,), Call.SET_FULL: ()}
    if call in settings:
        return f"estimator_{Call(call).name.lower()}", settings[Call(call)]
    if call == Call.SLEEP:
        return "estimator_sleep", (sleep_duration_s(b), a / 1e6, c / 10)
    return "estimator_init_from_soc" if call == Call.START_FROM_SOC else "estimator_set_health", (a / 1e6, b / 1e6)


def _track(judge: Judge, specification: Specification, observed: _Observed, cells: int, with_soh: bool) -> None:
    def replica(shift_V: float) -> _Gauges:
        return _Gauges(specification, observed.calls, cells, with_soh, shift_V)

    def read(row: int) -> Floats | None:
        """The outputs that the C's own state stands for."""
        if (states := states_after(row)) is None:
            return None
        reader.states = states
        try:
            return np.array(reader.outputs())
        except (ArithmeticError, ValueError):  # Wrong C can leave any state.
            return None

    def states_after(row: int) -> States | None:
        return reader.states_of(observed.structs_after(row))

    reader, count = replica(0.0), len(observed.values)
    outputs = [output for _, output in reader.columns]
    tolerances = np.zeros(observed.values.shape[1])
    tolerances[: len(outputs)] = [limit / factor for factor, limit, _ in (judge.scale(o.tolerance) for o in outputs)]
    outcome = Tracker(replica, observed.values, tolerances, states_after, specification.error_bound_V).follow()
    judge.near_ties += outcome.near_ties

    for row in sorted({0, count // 3, 2 * count // 3, count - 1, outcome.failed_row or 0}):
        if (meant := read(row)) is not None:
            for output, error in zip(outputs, observed.values[row][: len(outputs)] - meant, strict=True):
                judge.reading(output, error)

    blamed, differences = np.array([function for function, _ in observed.calls]), outcome.differences
    if (failed := outcome.failed_row) is not None and outcome.faulty_row is not None:
        blamed[failed:] = blamed[outcome.faulty_row]
        if (meant := read(failed)) is not None:
            of_state = differences[failed].copy()
            of_state[: len(outputs)] += observed.values[failed, : len(outputs)] - meant
            if np.all(np.abs(of_state) <= 0.9 * tolerances):  # The state is right, so that a getter has failed above.
                blamed, differences = blamed[:failed], differences[:failed]
    for function in dict.fromkeys(blamed.tolist()):
        own = differences[blamed == function]
        for output, errors in zip(outputs, own.T, strict=False):
            judge.output(function, output, errors)
        if "step" in function or own[:, len(outputs) :].any():
            judge.difference(function, "status", own[:, len(outputs) :].any(axis=1), Tolerance.EXACT)
