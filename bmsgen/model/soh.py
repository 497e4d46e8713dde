"""The state-of-health model: windows of a constant-current charge, each with a basis for its curve and calibrations.

    v(q)  = sum_i beta_i exp(-(q - sv_i)^2 / (2 sigma^2)) + mu        the fitted V-Q curve
    theta = [beta, mu] = h' V,   h = Phi (Phi' Phi)^-1                least squares on a fixed grid of charge

q is the charge since the voltage crossed the trigger, and v is measured from the trigger voltage.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats
from bmsgen.errors import InputError, require_positive
from bmsgen.model.cell import Source

MAX_SUPPORT_VECTORS = 12
MAX_GRID_POINTS = 255
MAX_PEAK_RATIO = 8.0
MAX_WINDOWS = 8
AXES = 3
"""The principal components of the curve whose squares a calibration may use."""
EDGE_POINTS = 2
"""A fitted curve's slope is least certain at its ends, so the peak is not sought there."""
_MAX_CONDITION = 1e10
_MAX_TRIGGER_SPAN_V = 1.5
_UNKNOWN_SIGMA = 0.025


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a charge has to be like for the calibration to hold."""

    current_A: float
    sample_tolerance: float
    """How far any one sample's current may be off the charge's own, as a fraction of it."""
    mean_tolerance: float
    """How far the mean over the window may be off `current_A`, unless the resistive drop is taken out."""
    temperature_C: tuple[float, float]
    lead_Ah: float
    """The steady charge needed before the trigger, for the polarisation to build up."""
    current_range: tuple[float, float] | None = None
    """The multiples of `current_A` that serve once the resistive drop is taken out. Without it, the drop stays in."""

    def __post_init__(self) -> None:
        require_positive(self.current_A, "current_A")
        require_positive(self.lead_Ah, "lead_Ah")
        if not (0 < self.mean_tolerance <= self.sample_tolerance <= 0.5):
            raise InputError("the current tolerances must be from 0 to 0.5, the mean's no wider than a sample's.")
        if not -100 <= self.temperature_C[0] <= self.temperature_C[1] <= 200:
            raise InputError("temperature_C must be [lowest, highest], in degrees Celsius.")
        if self.current_range and not 0.4 <= self.current_range[0] <= 1 <= self.current_range[1] <= 1.6:
            raise InputError("current_range must be [lowest, highest] around 1, from 0.4 to 1.6.")


@dataclass(frozen=True, kw_only=True)
class Window:
    """The stretch of a charge that is measured, as the mean voltage in each of `points` equal steps of charge."""

    trigger_V: float
    width_Ah: float
    points: int
    lead_Ah: float | None = None
    """In place of that of the conditions."""

    def __post_init__(self) -> None:
        if self.lead_Ah is not None:
            require_positive(self.lead_Ah, "lead_Ah")
        require_positive(self.width_Ah, "width_Ah")
        if not (0 < self.trigger_V < 250 and 16 <= self.points <= MAX_GRID_POINTS):
            raise InputError(f"a window needs a trigger voltage in volts, and 16 to {MAX_GRID_POINTS} points.")

    @property
    def grid_Ah(self) -> Floats:
        return np.asarray(self.width_Ah * (np.arange(self.points) + 0.5) / self.points)


@dataclass(frozen=True, kw_only=True)
class Basis:
    """Gaussian kernels at the support vectors, and a constant."""

    support_Ah: tuple[float, ...]
    kernel_width_Ah: float
    tolerance_V: float
    """The epsilon of the regression that chose the support vectors."""

    def __post_init__(self) -> None:
        require_positive(self.kernel_width_Ah, "kernel_width_Ah")
        require_positive(self.tolerance_V, "tolerance_V")

    def values(self, charge_Ah: ArrayLike) -> Floats:
        """Phi: a row for each charge."""
        distance = np.subtract.outer(np.asarray(charge_Ah), self.support_Ah) / self.kernel_width_Ah
        return np.column_stack([np.exp(-(distance**2) / 2), np.ones(len(distance))])

    def slopes(self, charge_Ah: ArrayLike) -> Floats:
        """The derivative of Phi by charge."""
        distance = np.subtract.outer(np.asarray(charge_Ah), self.support_Ah) / self.kernel_width_Ah
        return np.column_stack([-distance * np.exp(-(distance**2) / 2) / self.kernel_width_Ah, np.zeros(len(distance))])


@dataclass(frozen=True, kw_only=True)
class Axis:
    """z = offset + weights . fitted curve, in standard deviations of the calibration's charges."""

    offset: float
    weights_per_V: tuple[float, ...]
    square_weight: float


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """score = offset + peak_weight * peak ratio + curve_weights . fitted curve + the sum of square_weight * z^2.

    The SOH is the score, or its reciprocal.
    """

    features: str
    reciprocal: bool
    offset: float
    peak_weight: float
    curve_weights_per_V: tuple[float, ...]
    plausible_soh: tuple[float, float]
    axes: tuple[Axis, ...] = ()
    max_distance: float | None = None
    """Of the sum of z^2. A curve beyond it is unlike any that was calibrated."""
    sigma: float | None = None
    """The RMS error of the SOH on what the fit left out."""
    points: int | None = None
    """For a window that is cut short after so many points. The curve is fitted with zeros for the rest."""

    def __post_init__(self) -> None:
        if not 0.05 <= self.plausible_soh[0] < self.plausible_soh[1] <= 1.9:
            raise InputError("plausible_soh must be [lowest, highest], from 0.05 to 1.9.")
        if len(self.axes) > AXES or bool(self.axes) != (0 < (self.max_distance or 0) <= 900):
            raise InputError(f"a calibration has up to {AXES} axes, and with them a max_distance from 0 to 900.")
        if self.sigma is not None and not 1e-4 <= self.sigma <= 0.3:
            raise InputError("a calibration's sigma must be from 0.0001 to 0.3.")

    def soh(self, curve_V: Floats, peak_ratio: Floats | float) -> Floats:
        """NaN where the curve or the result is implausible."""
        score = self.offset + self.peak_weight * peak_ratio + curve_V @ self.curve_weights_per_V
        squares = [(axis.offset + curve_V @ axis.weights_per_V) ** 2 for axis in self.axes]
        score = score + sum(axis.square_weight * square for axis, square in zip(self.axes, squares, strict=True))
        soh = 1 / np.maximum(score, 1e-9) if self.reciprocal else score
        low, high = self.plausible_soh
        return np.where((soh >= low) & (soh <= high) & (sum(squares) <= (self.max_distance or 0)), soh, np.nan)


@dataclass(frozen=True, kw_only=True)
class SohProvenance:
    """How an SOH model was made, and how its first window did on what each fit left out."""

    bmsgen_version: str
    sources: tuple[Source, ...]
    reference: str
    assumptions: tuple[str, ...]
    run_up_Ah: tuple[float, float] = (0.0, 0.0)
    """The least and the most that the usable charges took in before the trigger."""
    left_out: str = ""
    held_out_rmse_pct: Mapping[str, float] = field(default_factory=dict, hash=False)
    """By feature set, in percent of the nominal capacity."""
    usable_pct: float | None = None
    measured_soh: tuple[float, ...] = ()
    held_out_soh: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True)
class WindowModel:
    """One window, with its own support vectors and h."""

    window: Window
    basis: Basis
    reference_V: tuple[float, ...]
    """The reference charge on the grid, above the trigger voltage."""
    calibration: Calibration | None = None
    """Of the whole window."""
    short_calibrations: tuple[Calibration, ...] = ()
    """For a charge that ends inside it, shortest first."""

    def __post_init__(self) -> None:
        curves = [self.reference_V, *(each.curve_weights_per_V for each in self.calibrations.values())]
        curves += [axis.weights_per_V for each in self.calibrations.values() for axis in each.axes]
        if {len(curve) for curve in curves} != {self.window.points}:
            raise InputError("reference_V and curve_weights_per_V need one value for each point of the window.")
        if not 1 <= len(self.basis.support_Ah) <= MAX_SUPPORT_VECTORS:
            raise InputError(f"there must be 1 to {MAX_SUPPORT_VECTORS} support vectors.")
        if not np.linalg.cond(self.basis.values(self.window.grid_Ah)) < _MAX_CONDITION:
            raise InputError("the support vectors are too close together for their kernel width.")
        ends = [0, *(each.points or 0 for each in self.short_calibrations), self.window.points]
        if np.diff(ends).min() <= 0 or any(each.peak_weight for each in self.short_calibrations):
            raise InputError("short_calibrations need rising points, under the window's, and no peak_weight.")
        if self.short_calibrations and not self.calibration:
            raise InputError("short_calibrations need a calibration of the whole window too.")

    @cached_property
    def calibrations(self) -> dict[int, Calibration]:
        """By the number of points that each needs."""
        whole = {self.window.points: self.calibration} if self.calibration else {}
        return {each.points or 0: each for each in self.short_calibrations} | whole

    @cached_property
    def h(self) -> Floats:
        """The least-squares gain matrix: theta = h' V."""
        return np.asarray(np.linalg.pinv(self.basis.values(self.window.grid_Ah), rcond=1e-14).T)

    @property
    def reference_peak_Ah_per_V(self) -> float:
        return float(1 / self.least_slope_V_per_Ah(np.array(self.reference_V)))

    def fitted_V(self, grid_V: Floats) -> Floats:
        """The fitted curve on the grid. Like the methods below, it takes one charge or a row for each."""
        return grid_V @ self.h @ self.basis.values(self.window.grid_Ah).T

    def least_slope_V_per_Ah(self, grid_V: Floats) -> Floats:
        inner_Ah = self.window.grid_Ah[EDGE_POINTS:-EDGE_POINTS]
        return np.asarray((grid_V @ self.h @ self.basis.slopes(inner_Ah).T).min(axis=-1))

    def peak_ratio(self, grid_V: Floats) -> Floats:
        """The highest dQ/dV on the grid, over that of the reference charge."""
        return 1 / np.maximum(self.least_slope_V_per_Ah(grid_V) * self.reference_peak_Ah_per_V, 1 / MAX_PEAK_RATIO)

    def incremental_capacity(self, grid_V: Floats, points: int = 400) -> tuple[Floats, Floats]:
        """The terminal voltage, and the analytic dQ/dV in Ah/V, along one charge's fitted curve."""
        grid_Ah, theta = self.window.grid_Ah, grid_V @ self.h
        charge_Ah = np.linspace(grid_Ah[EDGE_POINTS], grid_Ah[-1 - EDGE_POINTS], points)
        floor_V_per_Ah = 1 / (MAX_PEAK_RATIO * self.reference_peak_Ah_per_V)
        slope_V_per_Ah = np.maximum(self.basis.slopes(charge_Ah) @ theta, floor_V_per_Ah)
        return self.window.trigger_V + self.basis.values(charge_Ah) @ theta, 1 / slope_V_per_Ah

    def peaks(self, grid_V: Floats) -> list[tuple[float, float]]:
        """The voltage and height of each local maximum of dQ/dV in one charge, highest first."""
        voltage_V, height = self.incremental_capacity(grid_V)
        tops = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
        return sorted(zip(voltage_V[tops].tolist(), height[tops].tolist(), strict=True), key=lambda peak: -peak[1])


@dataclass(frozen=True, kw_only=True)
class SohModel(WindowModel):
    """Everything that is needed to turn part of a charge into a capacity. Get one from `fit_soh`.

    `window`, `basis` and `h` are those of the first window, which alone gives the dQ/dV peak.
    """

    nominal_Ah: float
    conditions: Conditions
    later_windows: tuple[WindowModel, ...] = ()
    """For charges that start too high for the first, by rising trigger."""
    provenance: SohProvenance | None = None

    def __post_init__(self) -> None:
        require_positive(self.nominal_Ah, "nominal_Ah")
        super().__post_init__()
        if self.least_slope_V_per_Ah(np.array(self.reference_V)) <= 0:
            raise InputError("the reference charge's fitted voltage does not rise throughout the window.")
        triggers_V = [each.window.trigger_V for each in self.windows]
        if (
            len(triggers_V) > MAX_WINDOWS
            or np.any(np.diff(triggers_V) <= 0)
            or np.ptp(triggers_V) > _MAX_TRIGGER_SPAN_V
        ):
            raise InputError(
                f"there may be {MAX_WINDOWS} windows, with rising triggers within {_MAX_TRIGGER_SPAN_V} V."
            )
        for later in self.later_windows:
            calibrated = self.calibration and later.calibration and not later.calibration.peak_weight
            if not calibrated or later.window.points != self.window.points:
                raise InputError("all windows need the same points and a calibration, and later ones no peak_weight.")

    @property
    def windows(self) -> tuple[WindowModel, ...]:
        return (self, *self.later_windows)

    @property
    def leads_Ah(self) -> list[float]:
        """The steady charge that each window needs before its trigger."""
        return [each.window.lead_Ah or self.conditions.lead_Ah for each in self.windows]

    def sigma(self, calibration: Calibration) -> float:
        """Of its SOH, at the calibration's current. A file of version 1 has it in the provenance, if at all."""
        error_pct = self.provenance.held_out_rmse_pct.get(calibration.features) if self.provenance else None
        return calibration.sigma or (min(max(error_pct / 100, 1e-4), 0.3) if error_pct else _UNKNOWN_SIGMA)
