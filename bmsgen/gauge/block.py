"""The end of a block of samples: how far to trust its mean voltage, and a filter update or a restart from it."""

import math
from dataclasses import dataclass

from bmsgen.gauge.circuit import clamp, scalar
from bmsgen.gauge.filter import MAX_SIGMA, Filter, FilterState
from bmsgen.gauge.interface import Status
from bmsgen.gauge.model import Prediction, State
from bmsgen.gauge.plausibility import History, weigh_direction
from bmsgen.gauge.scan import Posterior, Scan, interpolate, likelihood
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.tuning import Gauge, Tuning

MAX_SAMPLE_V = 2**26 * 1e-6
MAX_RESISTANCE_ERROR = 2.0
_MAX_ERROR_V = 2**27 * 1e-6
_MAX_SLOPE_V = 2**28 * 1e-6
MIN_SECANT = 2**-8
_GOOD_FIT = 0.75  # A likelihood that no scan's mean is likely to beat.
_MIN_AMBIGUITY = 0.02
_FIRST_CONFIRMATION, _MAX_CONFIRMATION, _CONFIRMATION_RATE = 0.75, 4.0, 1 / 64
_LARGE_CORRECTION = 2**-7


@dataclass(slots=True)
class Sums:
    """Over the slices of this block whose samples were plausible."""

    samples: int = 0
    innovation_V: float = 0.0
    drop_V: float = 0.0
    polarisation_V: float = 0.0

    def add(self, innovation_V: float, predicted: Prediction) -> None:
        self.samples += 1
        self.innovation_V += clamp(innovation_V, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        self.drop_V += clamp(predicted.drop_V, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        self.polarisation_V += min(predicted.polarisation_V, MAX_SAMPLE_V)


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
    soc_change: float
    hysteresis_V: float
    resistance_error: float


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

    def __call__(self, block: Block) -> Status:
        model, trust, sums, constants = block.model, block.trust, block.sums, self._constants
        innovation_V, drop_V = sums.innovation_V / sums.samples, sums.drop_V / sums.samples
        surface, sigma, aged_drop_V = model.surface_soc, block.filter.sigma, model.resistance * drop_V
        largest_drop_V = self._scan.largest_drop_V(aged_drop_V, surface)
        ocv_slope_V, drop_slope_V = self._secants_V(surface, sigma, largest_drop_V)
        slope_V = ocv_slope_V + drop_slope_V

        change_V = 0.0 if trust.innovation_V is None else innovation_V - trust.innovation_V
        trust.scatter_V = math.sqrt(trust.scatter_V**2 + self._scatter_gain * (change_V**2 - trust.scatter_V**2))
        expected_V = clamp(slope_V * block.soc_change, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        weigh_direction(self._tuning, block.history, expected_V, expected_V + change_V)

        level_V = self.level_error_V(block, surface, aged_drop_V)
        positions_V = constants.ocv_position_error * ocv_slope_V, constants.knee_position_error * drop_slope_V
        error_V = min(math.hypot(level_V, *positions_V), _MAX_ERROR_V)

        # Evidence runs from -1, where the estimate explains the voltage best, to 1, where other SOCs do.
        fit, evidence = likelihood(innovation_V, (constants.scan_width * error_V) ** 2 + (slope_V * sigma) ** 2), -1.0
        if fit < _GOOD_FIT or trust.ambiguity:
            voltage_V = self._ocv(surface) + aged_drop_V + innovation_V
            posterior = self._scan.weigh(voltage_V, largest_drop_V, constants.scan_width * level_V)
            distance = clamp(posterior.soc - surface, -1, 1)
            spread = constants.ambiguity_factor * (posterior.variance + distance**2)
            trust.ambiguity = first_ambiguity(min(trust.ambiguity, spread))
            if fit < _GOOD_FIT:
                # An estimate that has long held has the odds on its side, so a vague scan cannot wear it down.
                held = fit * max(trust.confirmation - 1, 1)
                evidence = (posterior.likelihood - held) / (posterior.likelihood + held)
            # A current that may be stuck would make any SOC look wrong.
            if evidence > trust.confirmation and not block.history.fault_count:
                return self._restart(block, posterior, distance)
        gained = -evidence if evidence > 0 else -evidence * _CONFIRMATION_RATE
        trust.confirmation = clamp(trust.confirmation + gained, 0.0, _MAX_CONFIRMATION)

        soc, resistance = model.soc, model.resistance
        self._filter.correct(block.filter, model, innovation_V, slope_V, drop_V, error_V)
        correction = clamp(model.soc, 0, 1) - soc
        left_V = innovation_V - slope_V * correction - drop_V * (model.resistance - resistance)
        trust.innovation_V = clamp(left_V, -MAX_SAMPLE_V, MAX_SAMPLE_V)
        if abs(correction) > _LARGE_CORRECTION:
            block.history.innovation_V = None  # The next sample's may leap through no fault of the sensor.
        return Status(0)

    def _secants_V(self, surface_soc: float, sigma: float, largest_drop_V: float) -> tuple[float, float]:
        """The slopes of the OCV and of the drop across the SOC's uncertainty. A plateau's tangent would mislead."""
        middle, shape = clamp(surface_soc, 0, 1), self._tuning.resistance_shape
        low, high = max(middle - sigma - MIN_SECANT, 0), min(middle + sigma + MIN_SECANT, 1)
        ocv_V = (self._ocv(high) - self._ocv(low)) / (high - low)
        drop_V = largest_drop_V * (interpolate(shape, high) - interpolate(shape, low)) / (high - low)
        return clamp(ocv_V, -_MAX_SLOPE_V, _MAX_SLOPE_V), clamp(drop_V, -_MAX_SLOPE_V, _MAX_SLOPE_V)

    def level_error_V(self, block: Block, surface_soc: float, aged_drop_V: float) -> float:
        """The size of the model's voltage error, apart from the errors in the position of its curves."""
        tuning, constants, polarisation_V = (
            self._tuning,
            self._constants,
            block.sums.polarisation_V / block.sums.samples,
        )
        errors_V = (
            tuning.floor_V,
            interpolate(tuning.error_V, surface_soc),
            constants.hysteresis_error * block.hysteresis_V,
            block.resistance_error * polarisation_V + constants.charging_error * max(aged_drop_V, 0),
            block.trust.unsettled * (tuning.start_error_V + constants.start_drop_error * polarisation_V),
            block.trust.scatter_V,
        )
        return min(math.hypot(*errors_V), _MAX_ERROR_V)

    def _restart(self, block: Block, posterior: Posterior, distance: float) -> Status:
        """Take the scan's SOC. It counts as a restart if the old estimate had ruled that SOC out."""
        was_sure = abs(distance) > 3 * soc_sigma(block.filter, block.trust)
        block.model.soc += distance
        self._filter.restart(block.filter, start_variance(self._gauge, posterior, posterior.soc))
        block.trust.ambiguity = first_ambiguity(block.filter.sigma)
        block.trust.confirmation, block.trust.scatter_V, block.trust.innovation_V = _FIRST_CONFIRMATION, 0.0, None
        block.history.forget()
        return Status.RESTARTED if was_sure else Status(0)


def soc_sigma(state: FilterState, trust: Trust) -> float:
    return min(max(math.hypot(state.sigma, state.bias), trust.ambiguity), MAX_SIGMA)
