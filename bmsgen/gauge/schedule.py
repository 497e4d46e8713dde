"""Which slice does which part of a block's work, so that no step takes much longer than another."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

from bmsgen.gauge.block import MAX_RESISTANCE_ERROR, Block, BlockUpdate, Measurement, Sums, Trust
from bmsgen.gauge.circuit import Levels, Pole, clamp
from bmsgen.gauge.filter import Filter, FilterState
from bmsgen.gauge.model import State, Stepper
from bmsgen.gauge.plausibility import REVERSAL_LEAK, History
from bmsgen.gauge.remaining import Remaining, Usage
from bmsgen.gauge.scan import Scan
from bmsgen.gauge.sensorless import Sensorless
from bmsgen.gauge.tuning import Gauge, Tuning
from bmsgen.gauge.usable import Usable, UsableState, fade_load, note_correction
from bmsgen.simulation.coverage import accepted_ranges

# These hold where an update is spread out.
_LOOKUPS_IN_A_STEP = 2  # The levels are the first look-up, and then each pole is one.
_NEAR_SOC, _NEAR_DDEGC = 48 / 2**14, 2  # So near the operating point, nothing is looked up again.

_SETTLED_DOWN = 2**-11  # Less of the start's polarisation is none.


class Stage(IntEnum):
    """Of the update at the end of a block. Those of the scan are left out while the estimate explains the voltage."""

    SUMMING = 0
    """No update is under way. During one, samples are not added up, because its correction would outdate them."""
    WEIGH = 1
    PREDICT = 2
    SCAN_LOW = 3
    SCAN_HIGH = 4
    DECIDE = 5
    CORRECT = 6
    CLOSE = 7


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
    """The operating point at which the parameters are looked up, and the one before it."""
    lookup_ddegC: list[int]
    looked_up: int = 0
    """How many look-ups have been done at the first."""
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


def ends_slice(tuning: Tuning, periods: int) -> bool:
    return not periods % (1 << tuning.slice_shift)


def lookup_soc(surface_soc: float) -> float:
    """The C keeps the operating point in Q14."""
    return math.floor(2**14 * surface_soc + 0.5) / 2**14


def look_up_all(state: EstimatorState) -> None:
    """After a sleep. The next sample may have another temperature."""
    _fix_operating_point(state)
    _outdate_parameters(state)


class Schedule:
    """The look-ups and the stages of an update, with the optional parts of the gauge that take part in them."""

    def __init__(self, gauge: Gauge, model: Stepper, kalman: Filter, scan: Scan) -> None:
        self._tuning, self._period_s = gauge.tuning, gauge.options.period_s
        self._circuit, self._filter, self._update = model.circuit, kalman, BlockUpdate(gauge, kalman, scan)
        self._lookups = 1 + len(gauge.cell.surface_lags) + len(gauge.cell.branches)
        self.sensorless = None if gauge.options.current_sensor else Sensorless(gauge, model, kalman, self._update)
        self.usable = Usable(gauge) if gauge.options.empty_voltage_V else None
        self.remaining = Remaining(gauge, model) if self.usable else None
        low, high = (math.floor(clamp(10 * end, -1e9, 1e9) + 0.5) for end in accepted_ranges(gauge.cell)["temperature"])
        self.fitted_ddegC = low, high

    def is_looking_up(self, state: EstimatorState) -> bool:
        return state.looked_up < self._lookups

    def look_up(self, state: EstimatorState) -> tuple[Levels, list[Pole]]:
        """This step's parameters. Those that are not yet renewed are still from the last operating point."""
        if not state.looked_up:
            _fix_operating_point(state)
        due = state.looked_up + _LOOKUPS_IN_A_STEP if self._tuning.is_spread else self._lookups
        state.looked_up = done = min(due, self._lookups)
        levels, poles = self._parameters(state, 0)
        if done < self._lookups:
            poles = poles[: done - 1] + self._parameters(state, 1)[1][done - 1 :]
        return levels, poles

    def operating_point(self, state: EstimatorState) -> tuple[State, int, float]:
        """The model's state, the temperature in tenths of a degree, and the OCV's shift as it was last looked up."""
        return state.model, state.temperature_ddegC, self._parameters(state, 0)[0][1]

    def pass_time(self, state: EstimatorState, elapsed_s: float, soc_change: float, *, is_sensed: bool) -> None:
        if self.remaining:
            self.remaining.note(state, elapsed_s, soc_change)
            fade_load(state.usable, soc_change)
        self._filter.predict(state.filter, elapsed_s, soc_change, is_sensed=is_sensed)
        left = state.trust.unsettled * math.exp(-elapsed_s / self._tuning.constants.settling_s)
        state.trust.unsettled = left if left > _SETTLED_DOWN else 0.0
        state.periods, state.soc_change = 0, 0.0

    def pass_steps(self, state: EstimatorState) -> None:
        if state.periods:
            self.pass_time(state, state.periods * self._period_s, state.soc_change, is_sensed=True)

    def end_slice(self, state: EstimatorState, is_busy: bool) -> bool:
        """A busy step leaves the next stage to a later slice. Returns whether there is a restart to report."""
        state.slices_left -= 1
        if not state.slices_left:
            state.slices_left, state.stage = self._tuning.slices, state.stage or Stage.WEIGH
        if state.stage and not (is_busy and self._tuning.is_spread):
            self.update(state, is_whole=not self._tuning.is_spread)
        is_restarted, state.is_restarted = state.is_restarted, False
        return is_restarted

    def update(self, state: EstimatorState, *, is_whole: bool) -> None:
        """Go on with one that is under way, by a stage or to its end. After a restart it goes to its end."""
        while state.stage:
            before = clamp(state.model.soc, 0, 1)
            state.stage = self._do_stage(state, state.stage)
            if self.usable:
                note_correction(state.usable, clamp(state.model.soc, 0, 1) - before)
            if not (is_whole or state.is_restarted):
                break

    def _do_stage(self, state: EstimatorState, stage: int) -> int:
        """Returns the next. A block loses its samples to a leap or a full charge."""
        block, update, at_C = self._block(state), self._update, state.temperature_ddegC / 10
        is_measured = bool(state.sums.samples) and not self.sensorless
        if stage == Stage.WEIGH:
            if is_measured:
                update.weigh(block)
            elif self.sensorless and state.sums.samples:
                self.sensorless.update_sigma(block, state.periods * self._period_s, at_C)
                state.is_restarted = self.sensorless.raise_guess(block, state.display, at_C)
        elif stage == Stage.PREDICT:
            self.pass_steps(state)
            self._filter.allow_for_temperature(state.filter, self._beyond_K(state))
            self._filter.allow_for_unseen_loss(state.filter, block.soc_change, state.model.soc)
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
            self._close(state)
            return Stage.SUMMING
        return stage + 1

    def _close(self, state: EstimatorState) -> None:
        state.model.soc, state.sums, state.measured = clamp(state.model.soc, 0, 1), Sums(), Measurement()
        if not self._tuning.is_spread or _has_moved(state):
            _outdate_parameters(state)
        state.display = state.model.soc if state.is_restarted else state.display
        if self.usable:
            self.usable.end_block(state.usable, *self.operating_point(state), is_restarted=state.is_restarted)

    def _block(self, state: EstimatorState) -> Block:
        error = self._tuning.resistance_error + self._tuning.constants.error_per_K * self._beyond_K(state)
        parts = state.model, state.filter, state.trust, state.history, state.sums, state.measured
        return Block(*parts, state.soc_change, self._parameters(state, 0)[0][2], min(error, MAX_RESISTANCE_ERROR))

    def _parameters(self, state: EstimatorState, point: int) -> tuple[Levels, list[Pole]]:
        return self._circuit.at(state.lookup_soc[point], state.lookup_ddegC[point] / 10)

    def _beyond_K(self, state: EstimatorState) -> int:
        """How far the temperature is outside the fitted range."""
        (low_ddegC, high_ddegC), ddegC = self.fitted_ddegC, state.temperature_ddegC
        return min(max(low_ddegC - ddegC, ddegC - high_ddegC, 0) // 10, 255)


def _fix_operating_point(state: EstimatorState) -> None:
    state.lookup_soc[0], state.lookup_ddegC[0] = lookup_soc(state.model.surface_soc), state.temperature_ddegC


def _outdate_parameters(state: EstimatorState) -> None:
    state.lookup_soc[1], state.lookup_ddegC[1], state.looked_up = state.lookup_soc[0], state.lookup_ddegC[0], 0


def _has_moved(state: EstimatorState) -> bool:
    is_far = abs(lookup_soc(state.model.surface_soc) - state.lookup_soc[0]) > _NEAR_SOC
    return is_far or abs(state.temperature_ddegC - state.lookup_ddegC[0]) > _NEAR_DDEGC
