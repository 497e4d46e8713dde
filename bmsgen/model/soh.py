"""The state-of-health model: a window of a constant-current charge, a basis for its curve, and a calibration.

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
EDGE_POINTS = 2
"""A fitted curve's slope is least certain at its ends, so the peak is not sought there."""
_MAX_CONDITION = 1e10


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a charge has to be like for the calibration to hold."""

    current_A: float
    sample_tolerance: float
    """How far any one sample's current may be off, as a fraction of it."""
    mean_tolerance: float
    """The same for the mean over the window."""
    temperature_C: tuple[float, float]
    lead_Ah: float
    """The steady charge needed before the trigger, for the polarisation to build up."""

    def __post_init__(self) -> None:
        require_positive(self.current_A, "current_A")
        require_positive(self.lead_Ah, "lead_Ah")
        if not (0 < self.mean_tolerance <= self.sample_tolerance <= 0.5):
            raise InputError("the current tolerances must be from 0 to 0.5, the mean's no wider than a sample's.")
        if not -100 <= self.temperature_C[0] <= self.temperature_C[1] <= 200:
            raise InputError("temperature_C must be [lowest, highest], in degrees Celsius.")


@dataclass(frozen=True, kw_only=True)
class Window:
    """The stretch of a charge that is measured, as the mean voltage in each of `points` equal steps of charge."""

    trigger_V: float
    width_Ah: float
    points: int

    def __post_init__(self) -> None:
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
class Calibration:
    """score = offset + peak_weight * peak ratio + curve_weights . fitted curve; the SOH is it, or its reciprocal."""

    features: str
    reciprocal: bool
    offset: float
    peak_weight: float
    curve_weights_per_V: tuple[float, ...]
    plausible_soh: tuple[float, float]

    def __post_init__(self) -> None:
        if not 0.05 <= self.plausible_soh[0] < self.plausible_soh[1] <= 1.9:
            raise InputError("plausible_soh must be [lowest, highest], from 0.05 to 1.9.")

    def soh(self, curve_V: Floats, peak_ratio: Floats) -> Floats:
        score = self.offset + self.peak_weight * peak_ratio + curve_V @ self.curve_weights_per_V
        return 1 / np.maximum(score, 1e-9) if self.reciprocal else score


@dataclass(frozen=True, kw_only=True)
class SohProvenance:
    """How an SOH model was made, and how it did on what each fit left out."""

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
class SohModel:
    """Everything that is needed to turn part of a charge into a capacity. Get one from `fit_soh`."""

    nominal_Ah: float
    conditions: Conditions
    window: Window
    basis: Basis
    reference_V: tuple[float, ...]
    """The reference charge on the grid, above the trigger voltage."""
    calibration: Calibration | None = None
    provenance: SohProvenance | None = None

    def __post_init__(self) -> None:
        require_positive(self.nominal_Ah, "nominal_Ah")
        weights = self.calibration.curve_weights_per_V if self.calibration else self.reference_V
        if {len(self.reference_V), len(weights)} != {self.window.points}:
            raise InputError("reference_V and curve_weights_per_V need one value for each point of the window.")
        if not 1 <= len(self.basis.support_Ah) <= MAX_SUPPORT_VECTORS:
            raise InputError(f"there must be 1 to {MAX_SUPPORT_VECTORS} support vectors.")
        if not np.linalg.cond(self.basis.values(self.window.grid_Ah)) < _MAX_CONDITION:
            raise InputError("the support vectors are too close together for their kernel width.")
        if self.least_slope_V_per_Ah(np.array(self.reference_V)) <= 0:
            raise InputError("the reference charge's fitted voltage does not rise throughout the window.")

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
