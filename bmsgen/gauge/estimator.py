"""The SOC estimator of docs/methods/estimator.md: what it does with each sample, and how it starts and sleeps."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsgen.gauge.block import (
    Measurement,
    Sums,
    Trust,
    first_ambiguity,
    soc_sigma,
    start_variance,
)
from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.filter import CAPACITY, MAX_SIGMA, RESISTANCE, Filter, FilterState
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import Stepper, set_health, state_from
from bmsgen.gauge.plausibility import CURRENT_FAULTS, NO_SAMPLE, History, check_sample, within
from bmsgen.gauge.remaining import Remaining, Usage, usage_from
from bmsgen.gauge.scan import Scan, interpolate, posterior_of
from bmsgen.gauge.schedule import EstimatorState, Schedule, Stage, ends_slice, look_up_all, lookup_soc
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge
from bmsgen.gauge.usable import UsableState, usable_from
from bmsgen.model.cell import usual_temperature_C
from bmsgen.simulation.coverage import accepted_ranges

_DISPLAY_DEAD_BAND = 2**-7
_SLEEP_CURRENT_ERROR = 0.25
_NO_STATUS = Status(0)


class Estimator:
    """The `cell_estimator_*` functions. All that changes is in `state`."""

    def __init__(self, gauge: Gauge) -> None:
        self.cell, self._gauge, self._options, self.tuning = gauge.cell, gauge, gauge.options, gauge.tuning
        self._model = Stepper(gauge.cell, gauge.options.series_resistance_ohm)
        self.filter, self._scan = Filter(gauge), Scan(gauge)
        self._schedule = schedule = Schedule(gauge, self._model, self.filter, self._scan)
        self._sensorless, self._usable, self._remaining = schedule.sensorless, schedule.usable, schedule.remaining
        fitted = accepted_ranges(gauge.cell)
        self._fitted_soc = fitted["SOC"]
        self._fitted_A = round(fitted["current"][0], 6), round(fitted["current"][1], 6)
        self.start(0.5, SIGMA_UNKNOWN)

    @property
    def soc(self) -> float:
        return clamp(self.state.model.soc, 0, 1)

    @property
    def soc_sigma(self) -> float:
        return soc_sigma(self.state.filter, self.state.trust)

    @property
    def display_soc(self) -> float:
        return self.state.display

    @property
    def usable_soc(self) -> float:
        return self.state.usable.usable

    @property
    def remaining(self) -> Remaining:
        assert self._remaining
        return self._remaining

    remaining_Ah = property(lambda self: self.remaining.remaining_Ah(self.state))
    full_Ah = property(lambda self: self.remaining.full_Ah(self.state))
    remaining_Wh = property(lambda self: self.remaining.energy_Wh(self.state, self.remaining_Ah))
    time_to_empty_s = property(lambda self: self.remaining.time_to_empty_s(self.state))
    time_to_full_s = property(lambda self: self.remaining.time_to_full_s(self.state))
    cycles = property(lambda self: self.state.usage.cycles)

    @property
    def current_offset_A(self) -> float:
        return self.state.filter.offset_A

    @property
    def soh(self) -> float:
        return self.state.model.capacity

    @property
    def soh_sigma(self) -> float:
        return self.soh * min(math.hypot(self.state.filter.sigma_of(CAPACITY), self.state.filter.unseen_loss), 1)

    @property
    def capacity_Ah(self) -> float:
        return self.soh * self.cell.capacity_Ah

    @property
    def capacity_sigma_Ah(self) -> float:
        return self.soh_sigma * self.cell.capacity_Ah

    @property
    def resistance_ratio(self) -> float:
        return self.state.model.resistance

    @property
    def resistance_sigma(self) -> float:
        return self.state.filter.sigma_of(RESISTANCE)

    @property
    def temperature_C(self) -> float:
        return self.state.temperature_ddegC / 10

    def start(self, soc: float, sigma: float, at_C: float = math.nan, voltage_V: float | None = None) -> None:
        usual_ddegC = math.floor(10 * usual_temperature_C(self.cell) + 0.5)
        ddegC = round(10 * at_C) if within(at_C, self.tuning.plausible_C) else usual_ddegC
        self.state = EstimatorState(
            model=self._model.at_rest(soc),
            filter=self.filter.start(sigma),
            trust=Trust(first_ambiguity(min(sigma, MAX_SIGMA))),
            display=soc,
            temperature_ddegC=ddegC,
            slices_left=self.tuning.slices,
            lookup_soc=[lookup_soc(soc)] * 2,
            lookup_ddegC=[ddegC, ddegC],
        )
        if self._usable:
            self.state.usable = self._usable.start(*self._schedule.operating_point(self.state), voltage_V)

    def start_from_voltage(self, current_A: float, voltage_V: float, temperature_C: float) -> None:
        """Under load the SOC is a scan's mean. At rest it is where the OCV matches, and the scan gives its sigma."""
        tuning, constants = self.tuning, self.tuning.constants
        self.start(0.5, SIGMA_UNKNOWN, temperature_C)
        if self._sensorless and within(voltage_V, tuning.plausible_V):
            self.start(self._model.soc_at(voltage_V, self.temperature_C), SIGMA_UNKNOWN, temperature_C, voltage_V)
        elif within(voltage_V, tuning.plausible_V):
            at_C = self.temperature_C
            cell_V = voltage_V - self._model.series_resistance_ohm * self._clamped(current_A)
            drop_V = self._model.ohmic_drop_V(0.5, at_C, self._clamped(current_A))
            width_V = constants.scan_width * math.hypot(tuning.floor_V, constants.first_drop_error * drop_V)
            shift_V = self._model.circuit.levels(0.5, at_C)[1]
            sums = self._scan.sums(cell_V - shift_V, self._scan.largest_drop_V(drop_V, 0.5), width_V)
            posterior = posterior_of(sums.tolist())
            soc = self._model.soc_at(cell_V - drop_V, at_C) if abs(current_A) <= tuning.quiet_A else posterior.soc
            self.start(soc, math.sqrt(start_variance(self._gauge, posterior, soc)), temperature_C, voltage_V)

    def resume(self, display_soc: float, current_offset_A: float) -> None:
        """After a start, from the public words of a saved record."""
        self.state.display = display_soc
        self.state.filter.offset_A = clamp(current_offset_A, -self.filter.max_offset_A, self.filter.max_offset_A)

    def set_health(self, capacity_Ah: float, resistance_ratio: float) -> None:
        set_health(self.state.model, self.cell, capacity_Ah, resistance_ratio)
        self.filter.know_capacity(self.state.filter)
        self.filter.know_resistance(self.state.filter)

    def set_empty_voltage(self, empty_V: float) -> None:
        assert self._usable
        self.state.usable.empty_V = max(empty_V, 0.0)
        self._usable.find_empty(self.state.usable, *self._schedule.operating_point(self.state))

    def set_peak_current(self, current_A: float) -> None:
        assert self._usable
        self._usable.announce(self.state.usable, current_A)
        self._usable.find_empty(self.state.usable, *self._schedule.operating_point(self.state))

    def set_full(self) -> None:
        state = self.state
        assert self._usable
        if self._options.charge_voltage_V and not state.usable.is_full:
            self._usable.measure_full(self.filter, state.filter, state.model, state.temperature_ddegC)
            state.trust.ambiguity, state.sums = 0.0, Sums()
        self._usable.set_full(state.usable, state.model)

    def step(self, sensed_A: float, voltage_V: float, temperature_C: float) -> Status:
        tuning, state, period_s = self.tuning, self.state, self._options.period_s
        status = self._read_temperature(temperature_C)
        is_first = state.history.voltage_uV == NO_SAMPLE
        state.periods += 1
        is_slice = is_first or ends_slice(tuning, state.periods)
        is_busy = self._schedule.is_looking_up(state)
        levels, poles = self._schedule.look_up(state)
        if self._sensorless:
            sensed_A = self._sensorless.infer_current_A(state.model, voltage_V, levels, poles)
        current_A = self._clamped(self._clamped(sensed_A) - state.filter.offset_A)
        predicted = self._model.advance_with(state.model, current_A, period_s, levels, poles)
        state.soc_change = clamp(state.soc_change + predicted.soc_change, -1, 1)

        innovation_V, error_V = voltage_V - predicted.voltage_V, interpolate(tuning.error_V, state.lookup_soc[0])
        gate_V = tuning.gate_V + 3 * error_V + (4 if state.filter.beyond_K else 1) * predicted.polarisation_V
        if self._sensorless:
            faults, innovation_V, state.is_resumed = self._sensorless.check_sample(state.history, voltage_V), 0.0, False
        else:
            if state.is_resumed and within(voltage_V, tuning.plausible_V):
                self._check_resumption(innovation_V, gate_V)
            faults = check_sample(tuning, state.history, sensed_A, voltage_V, innovation_V, error_V, gate_V)
        if abs(sensed_A) > self._options.max_current_A:
            faults |= Status.CURRENT_CLAMPED
        if faults and (self._sensorless or faults & CURRENT_FAULTS):
            # The true current may be 1C, or the opposite of the reading, and the error adds up for as long as it lasts.
            growth = min(period_s / 3600 + 2 * abs(predicted.soc_change), MAX_SIGMA)
            self.filter.add_variance(state.filter, growth * (2 * state.filter.sigma + growth))
        usable = self._usable
        if usable and not faults and usable.sample(state.usable, state.model, current_A, voltage_V, is_slice):
            self.set_full()
            is_busy = True
        if is_slice:
            if not faults and state.stage == Stage.SUMMING:
                state.sums.add(innovation_V, predicted)
            if self._schedule.end_slice(state, is_busy):
                status |= Status.RESTARTED

        if self._usable:
            self._usable.move(state.usable, state.model, current_A, 0 if faults else voltage_V, predicted.soc_change, 1)
        # Within the offset, the sign of the corrected current hangs on the offset's rounding. The reading's does not.
        is_small = abs(current_A) <= tuning.offset_A
        sided_A = clamp(sensed_A, -tuning.offset_A, tuning.offset_A) if is_small else current_A
        self._move_display(sided_A, predicted.soc_change, 1)
        is_fitted = within(state.temperature_ddegC, self._schedule.fitted_ddegC)
        if not (is_fitted and within(sensed_A, self._fitted_A) and within(state.model.soc, self._fitted_soc)):
            status |= Status.OUTSIDE_FIT
        return status | faults if faults else status

    def sleep(self, duration_s: float, current_A: float, temperature_C: float) -> None:
        """The time counts toward the block, so that a product which wakes for one step gets an update from it."""
        if not duration_s:
            return
        tuning, state, period_s = self.tuning, self.state, self._options.period_s
        self._schedule.update(state, is_whole=True)
        if self._usable:
            self._usable.end_block(state.usable, *self._schedule.operating_point(self.state))
        self._read_temperature(temperature_C)
        self._schedule.pass_steps(state)
        slept = round(1e6 * duration_s) // (round(1e6 * period_s) << tuning.slice_shift)
        if slept >= state.slices_left:
            state.sums = Sums()  # They describe the cell as it was too long ago.
        state.slices_left = max(state.slices_left - slept, 1)

        change = self._model.advance(state.model, self._clamped(current_A), duration_s, self.temperature_C).soc_change
        state.model.soc = self.soc
        self._schedule.pass_time(state, duration_s, change, is_sensed=False)
        unseen = _SLEEP_CURRENT_ERROR * min(abs(change), 1.5) + tuning.constants.leak_per_s * duration_s
        self.filter.add_variance(state.filter, min(unseen, 1) ** 2)
        state.history.forget()
        state.is_resumed = True
        look_up_all(state)
        self._move_display(current_A, change, duration_s / period_s)
        if self._usable:
            self._usable.sleep(state.usable, *self._schedule.operating_point(self.state), duration_s)
            self._usable.move(state.usable, state.model, self._clamped(current_A), 0, change, duration_s / period_s)

    def state_from(self, values: Mapping[str, Any]) -> EstimatorState:
        """From `read_state` of the C's estimator."""
        P = np.zeros((5, 5))
        P[np.tril_indices(5)] = values["covariance"]
        P += np.tril(P, -1).T
        history = History(
            round(1e6 * values["last_voltage_uV"]),
            values["last_current"],
            _if_known(values["last_innovation_uV"]),
            *(values[name] for name in ("repeats", "fault_count", "reversal", "last_predicted_uV")),
        )
        trust = Trust(*(values[name] for name in ("ambiguity", "unsettled", "confirmation", "scatter_uV", "unscanned")))
        trust.innovation_V = _if_known(values["block_innovation_uV"])
        same = (
            "display temperature_ddegC slices_left lookup_soc lookup_ddegC periods soc_change stage looked_up".split()
        )
        return EstimatorState(
            model=state_from(values["model"], self.cell),
            filter=FilterState(
                P.tolist(), *(values[name] for name in ("offset", "model_error", "bias", "beyond_K", "unseen_loss"))
            ),
            trust=trust,
            history=history,
            sums=Sums(
                values["samples"], *(values[f"{name}_sum_uV"] for name in ("innovation", "drop", "polarisation"))
            ),
            measured=Measurement(
                *(values[name] for name in ("slope_uV", "level_error_uV", "block_error_uV", "scan_sums"))
            ),
            is_restarted=bool(values["is_restarted"]),
            monitor_capacity=values["monitor_capacity"],
            is_resumed=bool(values["is_resumed"]),
            usable=usable_from(values) if self._usable else UsableState(),
            usage=usage_from(values) if self._usable else Usage(),
            **{name: values[name] for name in same},
        )

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._options.max_current_A, self._options.max_current_A)

    def _read_temperature(self, temperature_C: float) -> Status:
        if not within(temperature_C, self.tuning.plausible_C):
            return Status.TEMPERATURE_IMPLAUSIBLE
        self.state.temperature_ddegC = round(10 * temperature_C)
        return _NO_STATUS

    def _check_resumption(self, innovation_V: float, gate_V: float) -> None:
        """A leap across a sleep or a loss of power is no fault of the sensor: the cell was used, or changed."""
        state = self.state
        state.is_resumed = False
        if abs(innovation_V - (state.trust.innovation_V or 0)) > gate_V:
            state.trust, state.sums = Trust(state.trust.ambiguity), Sums()
            state.history.forget()

    def _move_display(self, current_A: float, soc_change: float, periods: float) -> None:
        """Never against the current, unless that is within the sensor's offset and the gap is plain."""
        gap = self.soc - self.state.display
        if gap * current_A >= 0 or (abs(current_A) <= self.tuning.offset_A and abs(gap) > _DISPLAY_DEAD_BAND):
            reach = 2 * abs(soc_change) + self.tuning.display_slew * periods
            self.state.display += clamp(gap, -reach, reach)


def _if_known(value_V: float) -> float | None:
    return None if round(1e6 * value_V) == NO_SAMPLE else value_V
