"""The end of a block of samples: how far to trust its mean voltage, and a filter update or a restart from it."""

import math
from dataclasses import dataclass, field

from bmsgen.gauge.circuit import clamp, scalar
from bmsgen.gauge.filter import MAX_SIGMA, Filter, FilterState
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import Prediction, State
from bmsgen.gauge.plausibility import History, weigh_direction
from bmsgen.gauge.scan import LOWER, UPPER, Posterior, Scan, interpolate, likelihood, posterior_of
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge, Tuning

MAX_SAMPLE_V = 2**26 * 1e-6
MAX_RESISTANCE_ERROR = 2.0
_MAX_ERROR_V = 2**27 * 1e-6
_MAX_SUM_V = 2**30 * 1e-6
_MAX_SLOPE_V = 2**28 * 1e-6
MIN_SECANT = 2**-8
_GOOD_FIT = 0.75  # A likelihood that no scan's mean is likely to beat.
_MIN_AMBIGUITY = 0.02
_FIRST_CONFIRMATION, _MAX_CONFIRMATION, _CONFIRMATION_RATE = 0.75, 4.0, 1 / 64
_LARGE_CORRECTION = 2**-7
_MAX_UNSCANNED, _JUST_STARTED = 3, 0.25


@dataclass(slots=True)
class Sums:
    """Over the slices of this block whose samples were plausible."""

    samples: int = 0
    innovation_V: float = 0.0
    drop_V: float = 0.0
    polarisation_V: float = 0.0

    def add(self, innovation_V: float, predicted: Prediction) -> None:
        self.samples += 1
        self.innovation_V = _added_V(self.innovation_V, innovation_V)
        self.drop_V = _added_V(self.drop_V, predicted.drop_V)
        self.polarisation_V = _added_V(self.polarisation_V, predicted.polarisation_V)

    def take_means(self) -> None:
        """They then stand as the block's only sample."""
        self.innovation_V /= self.samples
        self.drop_V /= self.samples
        self.polarisation_V /= self.samples
        self.samples = 1


@dataclass(slots=True)
class Measurement:
    """What the first stages of an update leave for the later ones."""

    slope_V: float = 0.0
    """Per unit of SOC."""
    level_error_V: float = 0.0
    """The model's error, apart from that in the position of its curves."""
    error_V: float = 0.0
    scan_sums: list[float] = field(default_factory=lambda: [0.0] * 3)


@dataclass(slots=True)
class Trust:
    """What earlier blocks say of the model and of the estimate."""

    ambiguity: float
    """A floor under the SOC's sigma, until a scan rules out every distant SOC."""
    unsettled: float = 1.0
    """How much of the polarisation from before the start is left."""
    confirmation: float = _FIRST_CONFIRMATION
    """Evidence for the estimate. The estimator restarts when it is used up."""
    scatter_V: float = 0.0
    """The RMS change of the mean innovation from block to block."""
    unscanned: int = _MAX_UNSCANNED
    """Blocks since the last scan."""
    innovation_V: float | None = None
    """The last block's, after its correction."""


@dataclass(frozen=True)
class Block:
    """The state that the end of a block changes, and the conditions at that moment."""

    model: State
    filter: FilterState
    trust: Trust
    history: History
    sums: Sums
    measured: Measurement
    soc_change: float
    hysteresis_V: float
    resistance_error: float

    @property
    def aged_drop_V(self) -> float:
        """The mean, once the sums hold that."""
        return self.model.resistance * self.sums.drop_V


def start_variance(gauge: Gauge, posterior: Posterior, soc: float) -> float:
    """For a filter that starts at `soc` after a scan."""
    variance = gauge.tuning.constants.scan_sigma_factor**2 * posterior.variance + (soc - posterior.soc) ** 2
    return min(variance, SIGMA_UNKNOWN**2)


def scatter_gain(tuning: Tuning, period_s: float) -> float:
    """The scatter is a mean over the settling time."""
    return -math.expm1(-tuning.slices * math.ldexp(period_s, tuning.slice_shift) / tuning.constants.settling_s)


def first_ambiguity(sigma: float) -> float:
    return sigma if sigma > _MIN_AMBIGUITY else 0.0


class BlockUpdate:
    def __init__(self, gauge: Gauge, kalman: Filter, scan: Scan) -> None:
        self._gauge, self._filter, self._scan, self._ocv = gauge, kalman, scan, scalar(gauge.cell.ocv_V)
        self._tuning, self._constants = gauge.tuning, gauge.tuning.constants
        self._scatter_gain = scatter_gain(gauge.tuning, gauge.options.period_s)

    def weigh(self, block: Block) -> None:
        """Make a measurement of a block that has at least one sample, before the filter's prediction over it."""
        trust, sums, measured, constants = block.trust, block.sums, block.measured, self._constants
        sums.take_means()
        surface = block.model.surface_soc
        largest_drop_V = self._scan.largest_drop_V(block.aged_drop_V, surface)
        ocv_slope_V, drop_slope_V = self._secants_V(surface, block.filter.sigma, largest_drop_V)
        measured.slope_V = ocv_slope_V + drop_slope_V

        change_V = 0.0 if trust.innovation_V is None else sums.innovation_V - trust.innovation_V
        trust.scatter_V = math.sqrt(trust.scatter_V**2 + self._scatter_gain * (change_V**2 - trust.scatter_V**2))
        expected_V = clamp(measured.slope_V * block.soc_change, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        weigh_direction(self._tuning, block.history, expected_V, expected_V + change_V)

        measured.level_error_V = self.level_error_V(block)
        positions_V = constants.ocv_position_error * ocv_slope_V, constants.knee_position_error * drop_slope_V
        measured.error_V = min(math.hypot(measured.level_error_V, *positions_V), _MAX_ERROR_V)

    def needs_scan(self, block: Block) -> bool:
        """If not, the block is evidence for the estimate. An ambiguity that outlasts the start changes slowly."""
        trust = block.trust
        is_due = trust.unscanned >= _MAX_UNSCANNED or trust.unsettled > _JUST_STARTED
        if (is_due and trust.ambiguity) or self._fit(block) < _GOOD_FIT:
            trust.unscanned = 0
            return True
        trust.unscanned = min(trust.unscanned + 1, _MAX_UNSCANNED)
        _count_evidence(trust, -1)
        return False

    def scan_half(self, block: Block, *, is_lower: bool) -> None:
        surface, measured = block.model.surface_soc, block.measured
        sums = self._scan.sums(
            self._ocv(surface) + block.aged_drop_V + block.sums.innovation_V,
            self._scan.largest_drop_V(block.aged_drop_V, surface),
            self._constants.scan_width * measured.level_error_V,
            LOWER if is_lower else UPPER,
        )
        measured.scan_sums = (sums if is_lower else sums + measured.scan_sums).tolist()

    def restart_if_contradicted(self, block: Block) -> Status | None:
        """After a scan: take its SOC once the evidence against the estimate outweighs that for it. None if not."""
        trust, posterior, fit, evidence = block.trust, posterior_of(block.measured.scan_sums), self._fit(block), -1.0
        distance = clamp(posterior.soc - block.model.surface_soc, -1, 1)
        spread = self._constants.ambiguity_factor * (posterior.variance + distance**2)
        trust.ambiguity = first_ambiguity(min(trust.ambiguity, spread))
        if fit < _GOOD_FIT:
            # An estimate that has long held has the odds on its side, so a vague scan cannot wear it down.
            held = fit * max(trust.confirmation - 1, 1)
            evidence = (posterior.likelihood - held) / (posterior.likelihood + held)
        # A current that may be stuck would make any SOC look wrong.
        if evidence > trust.confirmation and not block.history.fault_count:
            return self._restart(block, posterior, distance)
        _count_evidence(trust, evidence)
        return None

    def correct(self, block: Block) -> None:
        """Correct the filter, and keep what is left of the innovation for the next block to be compared with."""
        model, sums, slope_V = block.model, block.sums, block.measured.slope_V
        soc, resistance = model.soc, model.resistance
        self._filter.correct(block.filter, model, sums.innovation_V, slope_V, sums.drop_V, block.measured.error_V)
        model.soc = clamp(model.soc, 0, 1)
        left_V = sums.innovation_V - slope_V * (model.soc - soc) - sums.drop_V * (model.resistance - resistance)
        block.trust.innovation_V = clamp(left_V, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        if abs(model.soc - soc) > _LARGE_CORRECTION:
            block.history.innovation_V = None  # The next sample's may leap through no fault of the sensor.

    def _fit(self, block: Block) -> float:
        """The likelihood of the block's voltage if the estimate is right."""
        widths_V = self._constants.scan_width * block.measured.error_V, block.measured.slope_V * block.filter.sigma
        return likelihood(block.sums.innovation_V, math.hypot(*widths_V) ** 2)

    def _secants_V(self, surface_soc: float, sigma: float, largest_drop_V: float) -> tuple[float, float]:
        """The slopes of the OCV and of the drop across the SOC's uncertainty. A plateau's tangent would mislead."""
        middle, shape = clamp(surface_soc, 0, 1), self._tuning.resistance_shape
        low, high = max(middle - sigma - MIN_SECANT, 0), min(middle + sigma + MIN_SECANT, 1)
        ocv_V = (self._ocv(high) - self._ocv(low)) / (high - low)
        drop_V = largest_drop_V * (interpolate(shape, high) - interpolate(shape, low)) / (high - low)
        return clamp(ocv_V, -_MAX_SLOPE_V, _MAX_SLOPE_V), clamp(drop_V, -_MAX_SLOPE_V, _MAX_SLOPE_V)

    def level_error_V(self, block: Block) -> float:
        """The size of the model's voltage error, apart from the errors in the position of its curves."""
        tuning, constants, polarisation_V = self._tuning, self._constants, block.sums.polarisation_V
        errors_V = (
            tuning.floor_V,
            interpolate(tuning.error_V, block.model.surface_soc),
            constants.hysteresis_error * block.hysteresis_V,
            block.resistance_error * polarisation_V + constants.charging_error * max(block.aged_drop_V, 0),
            block.trust.unsettled * (tuning.start_error_V + constants.start_drop_error * polarisation_V),
            block.trust.scatter_V,
        )
        return min(math.hypot(*errors_V), _MAX_ERROR_V)

    def _restart(self, block: Block, posterior: Posterior, distance: float) -> Status:
        """Take the scan's SOC. It counts as a restart if the old estimate had ruled that SOC out."""
        was_sure = abs(distance) > 3 * soc_sigma(block.filter, block.trust)
        block.model.soc = clamp(block.model.soc + distance, 0, 1)
        self._filter.restart(block.filter, start_variance(self._gauge, posterior, posterior.soc))
        block.trust.ambiguity = first_ambiguity(block.filter.sigma)
        block.trust.confirmation, block.trust.scatter_V, block.trust.innovation_V = _FIRST_CONFIRMATION, 0.0, None
        block.trust.unscanned = _MAX_UNSCANNED
        block.history.forget()
        return Status.RESTARTED if was_sure else Status(0)


def soc_sigma(state: FilterState, trust: Trust) -> float:
    return min(max(math.hypot(state.sigma, state.bias), trust.ambiguity), MAX_SIGMA)


def _count_evidence(trust: Trust, evidence: float) -> None:
    """It runs from -1, where the estimate explains the voltage best, to 1, where other SOCs do."""
    lost = evidence if evidence > 0 else evidence * _CONFIRMATION_RATE
    trust.confirmation = clamp(trust.confirmation - lost, 0.0, _MAX_CONFIRMATION)


def _added_V(sum_V: float, value_V: float) -> float:
    return clamp(sum_V, -_MAX_SUM_V, _MAX_SUM_V) + clamp(value_V, -MAX_SAMPLE_V, MAX_SAMPLE_V)
