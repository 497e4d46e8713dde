"""Where the fit logs are thin, and the test that would fill each gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.logs.charges import runs_of
from bmsgen.logs.log import Log, measured_voltage, repeated_logs
from bmsgen.model.cell import CellModel, temperature_range
from bmsgen.report.review import Duty, Scored

_SOC_EDGES = np.linspace(0, 1, 101)
_MIN_HOLE = 0.05
_MIN_HOLE_AT_ONE_TEMPERATURE = 0.2
_THIN_WIDTH = 10  # In points of SOC. A pulse test that stops at every tenth has just enough.
_MIN_CHANGES = 2
_CHANGE_FRACTION = 0.1  # Of the peak current.
_SUSTAINED_S = 10.0
_ENOUGH_FRACTION = 0.8  # Of a current limit.
_REST_C_RATE = 0.01
_REST_S = 590.0  # Ten minutes, less a sample or two.
_MIN_RESTS = 3
_MIN_CHARGED_SOC = 0.03
_TEMPERATURE_MARGIN_K = 5.0
_MAX_TEMPERATURE_HOLE_K = 26.0
_GROUP_K = 8.0  # Logs that start closer than this are at one temperature.
_VOLTAGE_MARGIN = 0.03  # Of a voltage limit.
_SLOW_STEP_S = 2.5


@dataclass(frozen=True)
class Gap:
    topic: str
    finding: str
    test: str


def find_gaps(
    cell: CellModel, fit: Sequence[Scored], check: Sequence[Scored], duty: Duty, given_ocv: bool
) -> list[Gap]:
    gaps = list(_of_checks(fit, check))
    if fit:
        gaps += [*_of_soc(fit), *_of_temperature(cell, fit, duty), *_of_current(fit, duty), *_of_sampling(fit)]
        gaps += _of_voltage(fit, duty)
        gaps += [] if given_ocv else _of_rests(cell, fit)
    return gaps


def spans(edges: Floats, chosen: Mask, min_width: float = 0.0) -> list[tuple[float, float]]:
    """The runs of chosen bins."""
    found = ((edges[run.start], edges[run.stop]) for run in runs_of(chosen))
    return [(low, high) for low, high in found if high - low >= min_width - 1e-9]


def percent_ranges(found: Sequence[tuple[float, float]]) -> str:
    return " and ".join(f"{100 * low:.0f} to {100 * high:.0f} %" for low, high in found)


def _of_checks(fit: Sequence[Scored], check: Sequence[Scored]) -> Iterator[Gap]:
    test = "Log another load on another day, and list it under [[check_logs]]."
    if not check:
        yield Gap(
            "Checking", "There is no check log, so nothing shows how the model does on a load that it never saw.", test
        )
    for log in repeated_logs([run.log for run in check], [run.log for run in fit]):
        yield Gap("Checking", f"The check log {log.name} is also a fit log, so its score is no check.", test)


def _visited(runs: Sequence[Scored]) -> Mask:
    socs, middles = [run.simulation.soc for run in runs], (_SOC_EDGES[1:] + _SOC_EDGES[:-1]) / 2
    return np.asarray(np.any([(middles > soc.min()) & (middles < soc.max()) for soc in socs], axis=0))


def _of_soc(fit: Sequence[Scored]) -> Iterator[Gap]:
    visited = _visited(fit)
    if holes := spans(_SOC_EDGES, ~visited, _MIN_HOLE):
        yield Gap(
            "SOC",
            f"No fit log visits {percent_ranges(holes)} SOC. The model there is a guess.",
            "Run the same test from a full charge down to the lowest voltage that the product allows.",
        )
    peak_A = max(np.abs(run.log.current_A).max() for run in fit)
    changes = np.zeros(len(visited))
    for run in fit:
        time_s, current_A = _means_A(run.log, _SUSTAINED_S / 2)
        at_s = time_s[1:][np.abs(np.diff(current_A)) > _CHANGE_FRACTION * peak_A]
        changes += np.histogram(np.interp(at_s, run.log.time_s, run.simulation.soc).clip(0, 1), _SOC_EDGES)[0]
    nearby = np.convolve(changes, np.ones(_THIN_WIDTH + 1), "same")
    if thin := spans(_SOC_EDGES, visited & (nearby < _MIN_CHANGES), _MIN_HOLE):
        yield Gap(
            "SOC",
            f"The current hardly changes at {percent_ranges(thin)} SOC, so the OCV and the resistances blur there.",
            "Add pulses of two sizes, with rests between, at every 5 % of SOC in that range.",
        )


def _of_temperature(cell: CellModel, fit: Sequence[Scored], duty: Duty) -> Iterator[Gap]:
    columns = [run.log.temperature_C for run in fit if run.log.temperature_C is not None]
    if len(columns) < len(fit):
        yield Gap(
            "Temperature",
            "A fit log has no temperature, so the model cannot depend on it.",
            "Log the cell's surface temperature, or give the chamber's as that log's temperature_C.",
        )
        return
    all_C = np.unique(np.round(np.concatenate(columns)))
    seen = f"{all_C[0]:z.0f} °C" if len(all_C) == 1 else f"{all_C[0]:z.0f} to {all_C[-1]:z.0f} °C"
    groups = _by_start_temperature(fit, [float(column[0]) for column in columns])
    if duty.temperature_C:
        low_C, high_C = duty.temperature_C
        covered_C = all_C[0] - _TEMPERATURE_MARGIN_K, all_C[-1] + _TEMPERATURE_MARGIN_K
        if beyond_C := [
            end_C for end_C, past in ((low_C, low_C < covered_C[0]), (high_C, high_C > covered_C[1])) if past
        ]:
            yield Gap(
                "Temperature",
                f"The product runs from {low_C:g} to {high_C:g} °C, and the fit logs cover only {seen}.",
                f"Repeat the test at {' and at '.join(f'{at_C:g} °C' for at_C in beyond_C)}.",
            )
    elif not temperature_range(cell):
        yield Gap(
            "Temperature",
            f"The model does not depend on temperature, and holds only near {seen}.",
            "If the product sees others, repeat the test at its coldest and its hottest.",
        )
    if len(groups) == 1 and temperature_range(cell):
        yield Gap(
            "Temperature",
            "Every fit log starts at one temperature. The rest is self-heating, which goes with the fall in SOC.",
            "Repeat the test in a chamber at least 15 K warmer or colder.",
        )
    for k in np.flatnonzero(np.diff(all_C) > _MAX_TEMPERATURE_HOLE_K):
        yield Gap(
            "Temperature",
            f"There is no data between {all_C[k]:z.0f} and {all_C[k + 1]:z.0f} °C.",
            f"Repeat the test at {(all_C[k] + all_C[k + 1]) / 2:z.0f} °C.",
        )
    for at_C, runs in groups.items():
        if holes := spans(_SOC_EDGES, _visited(fit) & ~_visited(runs), _MIN_HOLE_AT_ONE_TEMPERATURE):
            yield Gap(
                "Temperature",
                f"The logs that start near {at_C:z.0f} °C miss {percent_ranges(holes)} SOC.",
                "Go on through that range at that temperature, with a lighter load if the voltage limit stops it.",
            )


def _by_start_temperature(fit: Sequence[Scored], starts_C: Sequence[float]) -> dict[float, list[Scored]]:
    groups: dict[float, list[Scored]] = {}
    for k in np.argsort(starts_C):
        at_C = next((at_C for at_C in groups if starts_C[k] - at_C < _GROUP_K), starts_C[k])
        groups.setdefault(at_C, []).append(fit[k])
    return groups


def _of_current(fit: Sequence[Scored], duty: Duty) -> Iterator[Gap]:
    held_A = np.concatenate([_sustained_A(run.log) for run in fit])
    for what, limit_A, peak_A in (
        ("discharge", duty.max_discharge_A, max(-held_A.min(), 0)),
        ("charge", duty.max_charge_A, max(held_A.max(), 0)),
    ):
        if limit_A and peak_A < _ENOUGH_FRACTION * limit_A:
            yield Gap(
                "Current",
                f"The product may {what} at {limit_A:g} A, and the most that a fit log holds for ten seconds is "
                f"{peak_A:z.3g} A. Power limits above that are extrapolated.",
                f"Add {what} pulses of {limit_A:g} A, as long as the product's, at a high, a middle and a low SOC.",
            )
    charged = max(float(np.max(run.simulation.soc - np.minimum.accumulate(run.simulation.soc))) for run in fit)
    if charged < _MIN_CHARGED_SOC:
        yield Gap(
            "Current",
            f"No fit log charges the cell by more than {100 * charged:.1f} % at a time, so a long charge and any "
            "hysteresis are untested.",
            "Add a charge from empty to full with rests in it, or charges of 5 % between the discharges.",
        )


def _of_voltage(fit: Sequence[Scored], duty: Duty) -> Iterator[Gap]:
    if not duty.voltage_V:
        return
    measured_V, (low_V, high_V) = np.concatenate([measured_voltage(run.log) for run in fit]), duty.voltage_V
    if measured_V.min() > (1 + _VOLTAGE_MARGIN) * low_V or measured_V.max() < (1 - _VOLTAGE_MARGIN) * high_V:
        yield Gap(
            "Voltage",
            f"The product runs from {low_V:g} to {high_V:g} V, and the fit logs only from {measured_V.min():.2f} to "
            f"{measured_V.max():.2f} V.",
            f"Start from a full charge to {high_V:g} V, and go on under load until the cell reaches {low_V:g} V.",
        )


def _of_sampling(fit: Sequence[Scored]) -> Iterator[Gap]:
    def step_after_change_s(log: Log) -> float:
        """Cyclers log fast around a step and slowly at rest."""
        jumps_A = np.abs(np.diff(log.current_A))[:-1]
        steps_s = log.step_s[2:][jumps_A > _CHANGE_FRACTION * np.abs(log.current_A).max()]
        return float(np.median(steps_s)) if steps_s.size else np.inf

    if _SLOW_STEP_S < (step_s := min(step_after_change_s(run.log) for run in fit)) < np.inf:
        yield Gap(
            "Sampling",
            f"Samples are {step_s:.3g} s apart, so all that is faster has gone into R0.",
            "Log at least once a second after each change of current.",
        )


def _of_rests(cell: CellModel, fit: Sequence[Scored]) -> list[Gap]:
    rested = set[int]()
    for run in fit:
        time_s, idle = run.log.time_s, np.abs(run.log.current_A[1:]) <= _REST_C_RATE * cell.capacity_Ah
        for _, end_s in spans(time_s, idle, _REST_S):
            rested.add(round(20 * float(np.interp(end_s, time_s, run.simulation.soc))))
    if len(rested) >= _MIN_RESTS:
        return []
    how_often = f"The cell rests for ten minutes at only {len(rested)} SOC" if rested else "No rest lasts ten minutes"
    return [
        Gap(
            "Rests",
            f"{how_often}{'s' * (len(rested) > 1)}, so slow polarisation may pass for part of the OCV.",
            "Rest it for half an hour at every 10 % of SOC.",
        )
    ]


def _means_A(log: Log, step_s: float) -> tuple[Floats, Floats]:
    """The end of each step of that length, and the mean current over it."""
    step_s = max(step_s, log.duration_s / 1e6)
    time_s = np.arange(log.time_s[0], log.time_s[-1], step_s)
    return time_s[1:], 3600 * np.diff(np.interp(time_s, log.time_s, log.charge_Ah)) / step_s


def _sustained_A(log: Log) -> Floats:
    charge_Ah = log.charge_Ah
    return np.asarray(3600 * (charge_Ah - np.interp(log.time_s - _SUSTAINED_S, log.time_s, charge_Ah)) / _SUSTAINED_S)
