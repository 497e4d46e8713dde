"""The estimator's constants, and what it needs to know of one cell. docs/methods/estimator.md explains each."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.gauge.settings import Options
from bmsgen.model.cell import CellModel, temperature_range, usual_temperature_C
from bmsgen.simulation.open_loop import settled_drop_V

GRID_STEPS = 32
GRID = np.linspace(0, 1, GRID_STEPS + 1)
"""The SOCs at which the scan tries the voltage."""
MAX_OFFSET_SIGMAS = 8

_BLOCK_S = 16.0
_MIN_SPREAD_SLICES = 10  # An update takes up to six, which then add no sample to the block.
_MAX_SPREAD_SLICE_S = 2.0
_PULSE_S = 60.0
_MIN_RESISTANCE_SHAPE = 2**-10
_UNKNOWN_RESIDUAL_V = 0.01  # For a model that was not fitted here.
_DISPLAY_SLEW_PER_S = 0.01 / 60
_SENSOR_RANGE_C = (-50.0, 125.0)


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The same for every cell. An error is one standard deviation. A folder's manifest records them."""

    # The model's voltage error.
    fit_factor: float = 2.1
    """The error on another kind of load, over that on the blocks which the fit left out."""
    drop_error: float = 0.105
    """Of any resistive drop, also the one that the fit had to take off to find the OCV."""
    charging_error: float = 0.42
    """More of the drop while charging, which few fits have seen for long."""
    error_per_K: float = 0.085
    """Of the resistance, for each kelvin outside the fitted range."""
    hysteresis_error: float = 0.5
    ocv_position_error: float = 0.015
    """In SOC: how far the OCV's features may lie from where the model has them."""
    knee_position_error: float = 0.04
    """The same for the rise of the resistance near the ends."""
    start_error: float = 0.014
    """Of the full voltage: the polarisation from before a start."""
    start_drop_error: float = 0.55
    """The same, as a fraction of the present polarisation."""
    settling_s: float = 220.0
    error_lifetime_s: float = 3600.0
    error_lifetime_soc: float = 0.015
    white_fraction: float = 0.8
    """The error that is new in each block, over the one that lasts."""
    bias_fraction: float = 0.25
    """The error that never averages out, likewise."""

    # The cell.
    wear: float = 0.066
    """Of the capacity and the resistance, when nothing is known of them."""
    wear_correlation: float = 0.8
    known_capacity_error: float = 0.01
    known_resistance_error: float = 0.03
    capacity_walk: float = 0.015
    """Over one capacity of charge moved."""
    resistance_lifetime_s: float = 5e4
    offset_lifetime_s: float = 7 * 86400.0
    stray_soc: float = 1e-3
    """In an hour: current that the sensor does not see, such as balancing."""
    unexplained_soc: float = 0.03
    """The same, times the excess, while the model's error is over 1.5 of its standard deviations."""
    leak_per_s: float = 0.03 / (30 * 86400)

    # The scan.
    scan_width: float = 1.8
    """Of its likelihood, in voltage errors."""
    scan_sigma_factor: float = 2.5
    """The filter goes on to use the voltage that a scan has used, so it starts wider."""
    first_drop_error: float = 2.5
    """The unknown drop in a first sample, over its ohmic drop."""
    ambiguity_factor: float = 0.75


@dataclass(frozen=True, kw_only=True)
class Tuning:
    constants: Constants
    slice_shift: int
    """A slice is 2^this periods: one or two seconds, or one longer period."""
    slices: int
    """In a block."""
    error_V: tuple[float, ...]
    """The model's error at each SOC of the grid, from the fit's residuals."""
    resistance_shape: tuple[float, ...]
    """The resistance to a pulse at each, over its largest."""
    floor_V: float
    """The error that remains at rest, with the sensor's."""
    start_error_V: float
    resistance_error: float
    offset_A: float
    """The standard deviation of the current sensor's offset at a start."""
    gain_error: float
    display_slew: float
    """In a period."""
    plausible_V: tuple[float, float]
    plausible_C: tuple[float, float]
    gate_V: float
    gate_growth_V: float
    """How far the gate follows each voltage that it refuses."""
    quiet_A: float
    motion_V: float
    """A change that any voltage sensor shows."""

    @property
    def is_spread(self) -> bool:
        """Whether a block is long enough for each stage of its update to take a slice."""
        return self.slices >= _MIN_SPREAD_SLICES

    def __post_init__(self) -> None:
        """For one that was read from a manifest."""
        sizes = (*astuple(self.constants), *self.resistance_shape, self.floor_V, self.offset_A, self.motion_V)
        is_whole = len(self.error_V) == len(self.resistance_shape) == len(GRID)
        if not (is_whole and 0 <= self.slice_shift <= 16 and 1 <= self.slices <= _BLOCK_S and min(sizes) > 0):
            raise InputError("the estimator's tuning is not one that was generated. Run `bmsgen generate` again.")


@dataclass(frozen=True, kw_only=True)
class Gauge:
    """The part of the firmware that comes from a cell model."""

    cell: CellModel
    options: Options
    tuning: Tuning
    error_bound_mV: float


def tune(cell: CellModel, options: Options) -> Tuning:
    constants, period_s, empty_V, full_V = Constants(), options.period_s, float(cell.ocv_V(0)), float(cell.ocv_V(1))
    # The floor is a few steps of the interface's microvolts.
    sensor_V = max(1e-3 * options.voltage_error_mV, 2e-5)
    residual_V = cell.residual.sigma_V(GRID) if cell.residual else np.full(len(GRID), _UNKNOWN_RESIDUAL_V)
    pulse_ohm = _pulse_resistance_ohm(cell)
    shape = np.maximum(pulse_ohm / pulse_ohm.max(), _MIN_RESISTANCE_SHAPE)
    slice_shift = max(math.ceil(-math.log2(period_s)), 0)
    slice_s = math.ldexp(period_s, slice_shift)
    return Tuning(
        constants=constants,
        slice_shift=slice_shift,
        slices=max(round(_BLOCK_S / slice_s), _MIN_SPREAD_SLICES if slice_s <= _MAX_SPREAD_SLICE_S else 1),
        error_V=in_16_bits(constants.fit_factor * residual_V),
        resistance_shape=tuple((np.round(2**15 * shape) / 2**15).tolist()),
        floor_V=round(math.hypot(sensor_V, constants.drop_error * _fitted_drop_V(cell, np.median(pulse_ohm))), 6),
        start_error_V=round(constants.start_error * full_V, 6),
        resistance_error=constants.drop_error + constants.fit_factor * options.resistance_error_pct / 100,
        offset_A=min(max(1e-3 * options.current_offset_mA, 1e-6 * cell.capacity_Ah), options.max_current_A / 32),
        gain_error=options.current_gain_error_pct / 100,
        display_slew=_DISPLAY_SLEW_PER_S * period_s,
        plausible_V=(round(0.4 * empty_V, 3), round(1.15 * full_V, 3)),
        plausible_C=_SENSOR_RANGE_C,
        gate_V=round(0.025 * full_V + 5 * sensor_V, 6),
        gate_growth_V=max(round(0.0025 * full_V * period_s / 60, 6), 1e-6),
        quiet_A=round(max(cell.capacity_Ah / 20, 1e-3 * MAX_OFFSET_SIGMAS * options.current_offset_mA), 6),
        motion_V=round(0.005 * full_V + 3 * sensor_V, 6),
    )


def unit_shift(table_V: Floats | Sequence[float], least: int = 0) -> int:
    """The C holds a table on the grid in 16 bits, in units of 2^this microvolts."""
    return max((max(round(1e6 * max(table_V)) - 1, 0) // 0xFFFF).bit_length(), least)


def in_16_bits(table_V: Floats, least_shift: int = 0) -> tuple[float, ...]:
    unit_uV = 2 ** unit_shift(table_V, least_shift)
    return tuple((np.round(1e6 * table_V / unit_uV) * unit_uV / 1e6).tolist())


def grid_ocv_V(cell: CellModel) -> tuple[float, ...]:
    """At each SOC of the grid, as the C's table has it."""
    return in_16_bits(cell.ocv_V(GRID))


def _pulse_resistance_ohm(cell: CellModel) -> Floats:
    """At each SOC of the grid, to a minute at 1C, in the middle of the fitted temperatures."""
    span_C = (cell.coverage and cell.coverage.temperature_C) or temperature_range(cell)
    at_C, one_c_A = np.mean(span_C or usual_temperature_C(cell)), np.full(len(GRID), cell.capacity_Ah)
    drop_V = cell.r0_ohm(GRID, at_C) * one_c_A
    for branch in cell.branches:
        drop_V -= settled_drop_V(branch, GRID, at_C, one_c_A) * np.expm1(-_PULSE_S / branch.tau_s(GRID, at_C))
    return np.asarray(drop_V / one_c_A)


def _fitted_drop_V(cell: CellModel, usual_ohm: float) -> float:
    """The mean resistive drop in the fit's logs, or that of C/2 for a model that has no record of them."""
    if not (cell.residual and cell.coverage and cell.residual.resistance_error):
        return float(usual_ohm * cell.capacity_Ah / 2)
    # The fit recorded its mean error as a fraction of that drop.
    mean_error_V = math.sqrt(2 / math.pi) * cell.residual.sigma_V(np.linspace(*cell.coverage.soc, 101)).mean()
    peak_V = usual_ohm * max(map(abs, cell.coverage.current_A))
    return float(min(mean_error_V / cell.residual.resistance_error, peak_V))
