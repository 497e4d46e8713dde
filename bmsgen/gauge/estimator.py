"""The SOC estimator of docs/methods/estimator.md: what it does with each sample, and how it starts and sleeps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bmsgen.gauge.block import (
    MAX_RESISTANCE_ERROR,
    Block,
    BlockUpdate,
    Measurement,
    Sums,
    Trust,
    first_ambiguity,
    soc_sigma,
    start_variance,
)
from bmsgen.gauge.circuit import Levels, Pole, clamp
from bmsgen.gauge.filter import CAPACITY, MAX_SIGMA, RESISTANCE, Filter, FilterState
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import State, Stepper, set_health, state_from
from bmsgen.gauge.plausibility import CURRENT_FAULTS, NO_SAMPLE, REVERSAL_LEAK, History, check_sample, within
from bmsgen.gauge.remaining import Remaining, Usage, usage_from
from bmsgen.gauge.scan import Scan, interpolate, posterior_of
from bmsgen.gauge.schedule import LOOKUPS_IN_A_STEP, NEAR_DDEGC, NEAR_SOC, Stage, ends_slice
from bmsgen.gauge.sensorless import Sensorless
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge
from bmsgen.gauge.usable import Usable, UsableState, fade_load, note_correction, usable_from
from bmsgen.model.cell import usual_temperature_C
from bmsgen.simulation.coverage import accepted_ranges

_DISPLAY_DEAD_BAND = 2**-7
_SLEEP_CURRENT_ERROR = 0.25
_NO_STATUS = Status(0)


@dataclass(slots=True)
class EstimatorState:
    model: State
    filter: FilterState
    trust: Trust
    display: float
    temperature_ddegC: int
    """The last plausible one."""
    slices_left: int
    lookup_soc: list[float]
    """Where this block's parameters are looked up, and where the last block's were."""
    lookup_ddegC: list[int]
    looked_up: int = 0
    """How many look-ups have been done at this block's."""
    history: History = field(default_factory=History)
    sums: Sums = field(default_factory=Sums)
    measured: Measurement = field(default_factory=Measurement)
    stage: int = Stage.SUMMING
    is_restarted: bool = False
    """From a restart until a step has reported it."""
    periods: int = 0
    """This and `soc_change` are since the filter's last time update."""
    soc_change: float = 0.0
    monitor_capacity: float = 0.0
    """The inverse capacity that the SOH monitor last gave, or 0."""
    is_resumed: bool = False
    """Whether the next sample is the first after a sleep or a load."""
    usable: UsableState = field(default_factory=UsableState)
    """This and `usage` stay as they are without a cut-off."""
    usage: Usage = field(default_factory=Usage)


class Estimator:
    """The `cell_estimator_*` functions. All that changes is in `state`."""

    def __init__(self, gauge: Gauge) -> None:
        self.cell, self._gauge, self._options, self.tuning = gauge.cell, gauge, gauge.options, gauge.tuning
        self._model = Stepper(gauge.cell, gauge.options.series_resistance_ohm)
        self.filter, self._scan = Filter(gauge), Scan(gauge)
        self._update = BlockUpdate(gauge, self.filter, self._scan)
        self._sensorless = (
            None if gauge.options.current_sensor else Sensorless(gauge, self._model, self.filter, self._update)
        )
        self._usable = Usable(gauge) if gauge.options.empty_voltage_V else None
        self._remaining = Remaining(gauge, self._model) if self._usable else None
        fitted = accepted_ranges(gauge.cell)
        self._fitted_soc = fitted["SOC"]
        self._fitted_A = round(fitted["current"][0], 6), round(fitted["current"][1], 6)
        self._fitted_ddegC = [math.floor(clamp(10 * end, -1e9, 1e9) + 0.5) for end in fitted["temperature"]]
        self._lookups = 1 + len(gauge.cell.surface_lags) + len(gauge.cell.branches)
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
            lookup_soc=[soc, soc],
            lookup_ddegC=[ddegC, ddegC],
        )
        if self._usable:
            self.state.usable = self._usable.start(*self._operating_point(), voltage_V)

    def start_from_voltage(self, current_A: float, voltage_V: float, temperature_C: float) -> None:
        """Under load the SOC is a scan's mean. At rest it is where the OCV matches, and the scan gives its sigma."""
        tuning, constants = self.tuning, self.tuning.constants
        self.start(0.5, SIGMA_UNKNOWN, temperature_C)
        if self._sensorless and within(voltage_V, tuning.plausible_V):
            self.start(self._soc_at(voltage_V, self.temperature_C), SIGMA_UNKNOWN, temperature_C, voltage_V)
        elif within(voltage_V, tuning.plausible_V):
            at_C = self.temperature_C
            cell_V = voltage_V - self._model.series_resistance_ohm * self._clamped(current_A)
            drop_V = self._model.ohmic_drop_V(0.5, at_C, self._clamped(current_A))
            width_V = constants.scan_width * math.hypot(tuning.floor_V, constants.first_drop_error * drop_V)
            shift_V = self._model.circuit.levels(0.5, at_C)[1]
            sums = self._scan.sums(cell_V - shift_V, self._scan.largest_drop_V(drop_V, 0.5), width_V)
            posterior = posterior_of(sums.tolist())
            soc = self._soc_at(cell_V - drop_V, at_C) if abs(current_A) <= tuning.quiet_A else posterior.soc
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
        self._usable.find_empty(self.state.usable, *self._operating_point())

    def set_peak_current(self, current_A: float) -> None:
        assert self._usable
        self._usable.announce(self.state.usable, current_A)
        self._usable.find_empty(self.state.usable, *self._operating_point())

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
        is_busy = state.looked_up < self._lookups
        levels, poles = self._look_up()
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
            if self._end_slice(is_busy):
                status |= Status.RESTARTED

        if self._usable:
            self._usable.move(state.usable, state.model, current_A, 0 if faults else voltage_V, predicted.soc_change, 1)
        # Within the offset, the sign of the corrected current hangs on the offset's rounding. The reading's does not.
        is_small = abs(current_A) <= tuning.offset_A
        sided_A = clamp(sensed_A, -tuning.offset_A, tuning.offset_A) if is_small else current_A
        self._move_display(sided_A, predicted.soc_change, 1)
        is_fitted = self._fitted_ddegC[0] <= state.temperature_ddegC <= self._fitted_ddegC[1]
        if not (is_fitted and within(sensed_A, self._fitted_A) and within(state.model.soc, self._fitted_soc)):
            status |= Status.OUTSIDE_FIT
        return status | faults if faults else status

    def sleep(self, duration_s: float, current_A: float, temperature_C: float) -> None:
        """The time counts toward the block, so that a product which wakes for one step gets an update from it."""
        if not duration_s:
            return
        tuning, state, period_s = self.tuning, self.state, self._options.period_s
        self._go_on(is_whole=True)
        if self._usable:
            self._usable.end_block(state.usable, *self._operating_point())
        self._read_temperature(temperature_C)
        self._pass_steps()
        slept = round(1e6 * duration_s) // (round(1e6 * period_s) << tuning.slice_shift)
        if slept >= state.slices_left:
            state.sums = Sums()  # They describe the cell as it was too long ago.
        state.slices_left = max(state.slices_left - slept, 1)

        change = self._model.advance(state.model, self._clamped(current_A), duration_s, self.temperature_C).soc_change
        state.model.soc = self.soc
        self._pass_time(duration_s, change, is_sensed=False)
        unseen = _SLEEP_CURRENT_ERROR * min(abs(change), 1.5) + tuning.constants.leak_per_s * duration_s
        self.filter.add_variance(state.filter, min(unseen, 1) ** 2)
        state.history.forget()
        state.is_resumed = True
        self._fix_operating_point()
        self._outdate_parameters()
        self._move_display(current_A, change, duration_s / period_s)
        if self._usable:
            self._usable.sleep(state.usable, *self._operating_point(), duration_s)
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

    def _operating_point(self) -> tuple[State, int, float]:
        """The model's state, the temperature in tenths of a degree, and the OCV's shift as it was last looked up."""
        state = self.state
        levels, _ = self._model.circuit.at(state.lookup_soc[0], state.lookup_ddegC[0] / 10)
        return state.model, state.temperature_ddegC, levels[1]

    def _clamped(self, current_A: float) -> float:
        return clamp(current_A, -self._options.max_current_A, self._options.max_current_A)

    def _read_temperature(self, temperature_C: float) -> Status:
        if not within(temperature_C, self.tuning.plausible_C):
            return Status.TEMPERATURE_IMPLAUSIBLE
        self.state.temperature_ddegC = round(10 * temperature_C)
        return _NO_STATUS

    def _soc_at(self, ocv_V: float, at_C: float) -> float:
        def excess_V(soc: float) -> float:
            return self._model.ocv_V(soc, at_C) - ocv_V

        return float(brentq(excess_V, 0, 1) if excess_V(0) < 0 < excess_V(1) else excess_V(1) <= 0)

    def _look_up(self) -> tuple[Levels, list[Pole]]:
        """Those that are not yet renewed are still from the last block's operating point."""
        state, circuit = self.state, self._model.circuit
        if not state.looked_up:
            self._fix_operating_point()
        due = state.looked_up + LOOKUPS_IN_A_STEP if self.tuning.is_spread else self._lookups
        state.looked_up = done = min(due, self._lookups)
        levels, poles = circuit.at(state.lookup_soc[0], state.lookup_ddegC[0] / 10)
        if done < self._lookups:
            poles = poles[: done - 1] + circuit.at(state.lookup_soc[1], state.lookup_ddegC[1] / 10)[1][done - 1 :]
        return levels, poles

    def _fix_operating_point(self) -> None:
        state = self.state
        state.lookup_soc[0], state.lookup_ddegC[0] = state.model.surface_soc, state.temperature_ddegC

    def _has_moved(self) -> bool:
        state = self.state
        is_other_C = abs(state.temperature_ddegC - state.lookup_ddegC[0]) > NEAR_DDEGC
        return is_other_C or abs(_in_q14(state.model.surface_soc) - _in_q14(state.lookup_soc[0])) > NEAR_SOC

    def _outdate_parameters(self) -> None:
        state = self.state
        state.lookup_soc[1], state.lookup_ddegC[1], state.looked_up = state.lookup_soc[0], state.lookup_ddegC[0], 0

    def _check_resumption(self, innovation_V: float, gate_V: float) -> None:
        """A leap across a sleep or a loss of power is no fault of the sensor: the cell was used, or changed."""
        state = self.state
        state.is_resumed = False
        if abs(innovation_V - (state.trust.innovation_V or 0)) > gate_V:
            state.trust, state.sums = Trust(state.trust.ambiguity), Sums()
            state.history.forget()

    def _pass_time(self, elapsed_s: float, soc_change: float, *, is_sensed: bool) -> None:
        state = self.state
        if self._remaining:
            self._remaining.note(state, elapsed_s, soc_change)
            fade_load(state.usable, soc_change)
        self.filter.predict(state.filter, elapsed_s, soc_change, is_sensed=is_sensed)
        state.trust.unsettled *= math.exp(-elapsed_s / self.tuning.constants.settling_s)
        state.periods, state.soc_change = 0, 0.0

    def _pass_steps(self) -> None:
        if self.state.periods:
            self._pass_time(self.state.periods * self._options.period_s, self.state.soc_change, is_sensed=True)

    def _end_slice(self, is_busy: bool) -> bool:
        """A step that is busy with other work leaves the next stage to a later slice. Returns whether to report a
        restart."""
        state, tuning = self.state, self.tuning
        state.slices_left -= 1
        if not state.slices_left:
            state.slices_left, state.stage = tuning.slices, state.stage or Stage.WEIGH
        if state.stage and not (is_busy and tuning.is_spread):
            self._go_on(is_whole=not tuning.is_spread)
        is_restarted, state.is_restarted = state.is_restarted, False
        return is_restarted

    def _go_on(self, *, is_whole: bool) -> None:
        """With an update, by one stage or to its end. After a restart it goes to its end."""
        state = self.state
        while state.stage:
            before = self.soc
            state.stage = self._do_stage(state.stage)
            if self._usable:
                note_correction(state.usable, self.soc - before)
            if not (is_whole or state.is_restarted):
                break

    def _do_stage(self, stage: int) -> int:
        """Returns the next. A block loses its samples to a leap or a full charge."""
        state, block, update = self.state, self._block(), self._update
        is_measured = bool(state.sums.samples) and not self._sensorless
        if stage == Stage.WEIGH:
            if is_measured:
                update.weigh(block)
            elif self._sensorless and state.sums.samples:
                self._sensorless.update_sigma(block, state.periods * self._options.period_s, self.temperature_C)
                status = self._sensorless.raise_guess(block, state.display, self.temperature_C, self._soc_at)
                state.is_restarted = bool(status)
        elif stage == Stage.PREDICT:
            self._pass_steps()
            self.filter.allow_for_temperature(state.filter, self._beyond_K())
            self.filter.allow_for_unseen_loss(state.filter, block.soc_change, self.soc)
            state.history.reversal = max(state.history.reversal - REVERSAL_LEAK, 0.0)
            return Stage.SCAN_LOW if is_measured and update.needs_scan(block) else Stage.CORRECT
        elif is_measured and stage <= Stage.SCAN_HIGH:
            update.scan_half(block, is_lower=stage == Stage.SCAN_LOW)
        elif is_measured and stage == Stage.DECIDE:
            if (outcome := update.restart_if_contradicted(block)) is not None:
                state.is_restarted = bool(outcome)
                return Stage.CLOSE
        elif is_measured and stage == Stage.CORRECT:
            update.correct(block)
        else:
            state.model.soc, state.sums, state.measured = self.soc, Sums(), Measurement()
            if not self.tuning.is_spread or self._has_moved():
                self._outdate_parameters()
            state.display = self.soc if state.is_restarted else state.display
            if self._usable:
                self._usable.end_block(state.usable, *self._operating_point(), is_restarted=state.is_restarted)
            return Stage.SUMMING
        return stage + 1

    def _block(self) -> Block:
        state, tuning = self.state, self.tuning
        levels, _ = self._model.circuit.at(state.lookup_soc[0], state.lookup_ddegC[0] / 10)
        error = min(tuning.resistance_error + tuning.constants.error_per_K * self._beyond_K(), MAX_RESISTANCE_ERROR)
        parts = state.model, state.filter, state.trust, state.history, state.sums, state.measured
        return Block(*parts, state.soc_change, levels[2], error)

    def _beyond_K(self) -> int:
        """How far the temperature is outside the fitted range."""
        (low_ddegC, high_ddegC), ddegC = self._fitted_ddegC, self.state.temperature_ddegC
        return min(max(low_ddegC - ddegC, ddegC - high_ddegC, 0) // 10, 255)

    def _move_display(self, current_A: float, soc_change: float, periods: float) -> None:
        """Never against the current, unless that is within the sensor's offset and the gap is plain."""
        gap = self.soc - self.state.display
        if gap * current_A >= 0 or (abs(current_A) <= self.tuning.offset_A and abs(gap) > _DISPLAY_DEAD_BAND):
            reach = 2 * abs(soc_change) + self.tuning.display_slew * periods
            self.state.display += clamp(gap, -reach, reach)


def _in_q14(soc: float) -> float:
    return math.floor(2**14 * soc + 0.5) / 2**14


def _if_known(value_V: float) -> float | None:
    return None if round(1e6 * value_V) == NO_SAMPLE else value_V
