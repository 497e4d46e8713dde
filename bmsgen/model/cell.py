"""The equivalent-circuit model of one cell, as immutable data.

    dz/dt   = eta i / (3600 Q)                          state of charge; eta applies while charging
    dw_j/dt = (lead_j i / (3600 Q) - w_j) / tau_j       surface lags
    s       = z + sum_j w_j                             surface SOC
    dv_k/dt = (R_k(s) i - v_k) / tau_k(s)               RC branches
    v       = OCV(s) + R_0(s) i + sum_k v_k

Positive current charges the cell.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bmsgen.errors import InputError, require_positive
from bmsgen.model.spline import Spline, as_spline

MAX_BRANCHES = 3
MAX_LAGS = 2

Setting = float | int | bool | str


@dataclass(frozen=True, init=False)
class Branch:
    """A resistor and a capacitor in parallel."""

    r_ohm: Spline
    tau_s: Spline

    def __init__(self, r_ohm: Spline | float, tau_s: Spline | float) -> None:
        object.__setattr__(self, "r_ohm", _positive(r_ohm, "a branch's r_ohm"))
        object.__setattr__(self, "tau_s", _positive(tau_s, "a branch's tau_s"))


@dataclass(frozen=True)
class SurfaceLag:
    """Diffusion: under a steady current, the electrode's surface runs `lead_s` ahead of its mean SOC."""

    lead_s: float
    tau_s: float

    def __post_init__(self) -> None:
        require_positive(self.lead_s, "a surface lag's lead_s")
        require_positive(self.tau_s, "a surface lag's tau_s")


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """The lowest and highest values in the data behind a model."""

    soc: tuple[float, float]
    current_A: tuple[float, float]
    temperature_C: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, span in vars(self).items():
            if span is not None and not (np.isfinite(span).all() and span[0] <= span[1]):
                raise InputError(f"the coverage of {name} must be [lowest, highest].")


@dataclass(frozen=True, kw_only=True)
class Residual:
    """The model's voltage error on data that the fit did not see. It sets the estimator's noise."""

    sigma_V: Spline
    correlation_time_s: float
    resistance_error: float
    """The error's size relative to that of the resistive drop."""

    def __post_init__(self) -> None:
        _positive(self.sigma_V, "the residual's sigma_V")
        require_positive(self.correlation_time_s, "the residual's correlation_time_s")
        if not 0 <= self.resistance_error <= 1:
            raise InputError("the residual's resistance_error must be from 0 to 1.")


@dataclass(frozen=True, kw_only=True)
class Source:
    """A log or an OCV curve that went into a fit."""

    name: str
    sha256: str
    soc0: float | None = None
    rmse_mV: float | None = None


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """How a model was made."""

    method: str
    bmsgen_version: str
    settings: Mapping[str, Setting] = field(hash=False)
    sources: tuple[Source, ...]
    assumptions: tuple[str, ...]
    rmse_mV: float
    held_out_rmse_mV: float


@dataclass(frozen=True, init=False)
class CellModel:
    """A cell with positive resistances and time constants and a rising OCV; anything else is refused."""

    capacity_Ah: float
    ocv_V: Spline
    r0_ohm: Spline
    branches: tuple[Branch, ...]
    surface_lags: tuple[SurfaceLag, ...]
    coulombic_efficiency: float
    coverage: Coverage | None
    residual: Residual | None
    provenance: Provenance | None

    def __init__(
        self,
        *,
        capacity_Ah: float,
        ocv_V: Spline,
        r0_ohm: Spline | float,
        branches: Iterable[Branch],
        surface_lags: Iterable[SurfaceLag] = (),
        coulombic_efficiency: float = 1.0,
        coverage: Coverage | None = None,
        residual: Residual | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        vars(self).update(
            capacity_Ah=float(capacity_Ah),
            ocv_V=_positive(ocv_V, "ocv_V"),
            r0_ohm=_positive(r0_ohm, "r0_ohm"),
            branches=tuple(branches),
            surface_lags=tuple(surface_lags),
            coulombic_efficiency=float(coulombic_efficiency),
            coverage=coverage,
            residual=residual,
            provenance=provenance,
        )
        require_positive(self.capacity_Ah, "capacity_Ah")
        points = self.ocv_V.control_points
        if points[-1] <= points[0] or np.diff(points).min() < 0:
            raise InputError("the control points of ocv_V must rise with SOC.")
        if not 1 <= len(self.branches) <= MAX_BRANCHES or len(self.surface_lags) > MAX_LAGS:
            raise InputError(f"a model has 1 to {MAX_BRANCHES} RC branches and up to {MAX_LAGS} surface lags.")
        if not 0.5 <= self.coulombic_efficiency <= 1:
            raise InputError("coulombic_efficiency must be from 0.5 to 1.")


def _positive(value: Spline | float, what: str) -> Spline:
    spline = as_spline(value)
    if min(spline.control_points) <= 0:
        raise InputError(f"{what} must be positive at every control point.")
    return spline
