"""The equivalent-circuit model of one cell, as immutable data.

    dz/dt   = eta i / (3600 Q)                          state of charge; eta applies while charging
    dw_j/dt = (lead_j i / (3600 Q) - w_j) / tau_j       surface lags
    s       = z + sum_j w_j                             surface SOC
    dv_k/dt = (u_k - v_k) / tau_k                       RC branches
    u_k     = R_k i + sum_n S_kn asinh(alpha_kn i)
    dh/dt   = rate (i - |i| h) / (3600 Q)               hysteresis, from -1 to 1
    v       = OCV + shift + M h + R_0 i + sum_k v_k

Each parameter may be a function of s times a function of temperature; a lag's, of temperature alone.
Positive current charges the cell.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError, require_positive
from bmsgen.model.spline import Spline, as_spline, factor_range
from bmsgen.model.terms import Name, Term, splines

MAX_BRANCHES = 4
MAX_LAGS = 2
MAX_ASINH_INPUTS = 2
MAX_DROP_OCVS = 16.0
"""The largest drop across R0 or a branch, as a multiple of the highest OCV."""
MAX_LEAD = 1.0
"""The largest distance of the surface SOC from the mean SOC, for each lag."""
_MAX_DROP_V = 500.0

Setting = float | int | bool | str


@dataclass(frozen=True, init=False)
class AsinhInput:
    """Butler-Volmer kinetics: a drop of gain_V asinh(alpha_per_A i), which grows ever more slowly with the current."""

    gain_V: Annotated[Spline, Name("gain{}_{}_V", "S{}{}", "V")]
    alpha_per_A: Annotated[Spline, Name("alpha{}_{}_per_A", "alpha{}{}", "1/A")]

    def __init__(self, gain_V: Spline | float, alpha_per_A: Spline | float) -> None:
        object.__setattr__(self, "gain_V", _positive(gain_V, "an asinh input's gain_V"))
        object.__setattr__(self, "alpha_per_A", _by_temperature(alpha_per_A, "an asinh input's alpha_per_A"))


@dataclass(frozen=True, init=False)
class Branch:
    """A resistor and a capacitor in parallel. With asinh inputs, the resistance may be 0."""

    r_ohm: Annotated[Spline, Name("r{}_ohm", "R{}", "ohm")]
    tau_s: Annotated[Spline, Name("tau{}_s", "tau{}", "s")]
    asinh_inputs: Annotated[tuple[AsinhInput, ...], Term(AsinhInput, "asinh input", "asinh inputs", MAX_ASINH_INPUTS)]

    def __init__(self, r_ohm: Spline | float, tau_s: Spline | float, asinh_inputs: Iterable[AsinhInput] = ()) -> None:
        object.__setattr__(self, "asinh_inputs", tuple(asinh_inputs))
        unused = self.asinh_inputs and as_spline(r_ohm) == Spline.constant(0)
        object.__setattr__(self, "r_ohm", as_spline(r_ohm) if unused else _positive(r_ohm, "a branch's r_ohm"))
        object.__setattr__(self, "tau_s", _positive(tau_s, "a branch's tau_s"))
        if len(self.asinh_inputs) > MAX_ASINH_INPUTS:
            raise InputError(f"a branch has up to {MAX_ASINH_INPUTS} asinh inputs.")


@dataclass(frozen=True, init=False)
class SurfaceLag:
    """Diffusion: under a steady current, the electrode's surface runs `lead_s` ahead of its mean SOC."""

    lead_s: Annotated[Spline, Name("lag{}_lead_s", "lead{}", "s")]
    tau_s: Annotated[Spline, Name("lag{}_tau_s", "lag tau{}", "s")]

    def __init__(self, lead_s: Spline | float, tau_s: Spline | float) -> None:
        object.__setattr__(self, "lead_s", _by_temperature(lead_s, "a surface lag's lead_s"))
        object.__setattr__(self, "tau_s", _by_temperature(tau_s, "a surface lag's tau_s"))


@dataclass(frozen=True, init=False)
class Hysteresis:
    """The rested voltage is `magnitude_V` above the OCV after a long charge, and as far below after a discharge.

    It goes 63 % of the way while the SOC moves by 1 / `rate`.
    """

    magnitude_V: Annotated[Spline, Name("hysteresis_V", "hysteresis", "V")]
    rate: Annotated[float, Name("hysteresis_rate", "hysteresis rate")]

    def __init__(self, magnitude_V: Spline | float, rate: float) -> None:
        object.__setattr__(self, "magnitude_V", _positive(magnitude_V, "the hysteresis magnitude_V"))
        object.__setattr__(self, "rate", float(rate))
        if not 0.1 <= self.rate <= 1e4:
            raise InputError("the hysteresis rate must be from 0.1 to 10,000.")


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
class Rung:
    """One of the models that a method compared, on the samples that it fits."""

    name: str
    rmse_mV: float
    held_out_rmse_mV: float


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A number that a method found. Its name ends in its unit."""

    name: str
    value: float
    standard_error: float | None = None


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
    ladder: tuple[Rung, ...] = ()
    quantities: tuple[Quantity, ...] = ()


@dataclass(frozen=True, init=False)
class CellModel:
    """A cell with positive resistances and time constants and a rising OCV; anything else is refused."""

    capacity_Ah: float
    ocv_V: Spline
    r0_ohm: Annotated[Spline, Name("r0_ohm", "R0", "ohm")]
    branches: Annotated[tuple[Branch, ...], Term(Branch, "RC branch", "RC branches", MAX_BRANCHES)]
    surface_lags: Annotated[tuple[SurfaceLag, ...], Term(SurfaceLag, "surface lag", "surface lags", MAX_LAGS)]
    hysteresis: Annotated[Hysteresis | None, Term(Hysteresis, "hysteresis")]
    ocv_shift_V: Spline | None
    """Added to the OCV. Its temperature factor is usually the distance in kelvin from where ocv_V holds."""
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
        hysteresis: Hysteresis | None = None,
        ocv_shift_V: Spline | None = None,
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
            hysteresis=hysteresis,
            ocv_shift_V=ocv_shift_V,
            coulombic_efficiency=float(coulombic_efficiency),
            coverage=coverage,
            residual=residual,
            provenance=provenance,
        )
        require_positive(self.capacity_Ah, "capacity_Ah")
        points = self.ocv_V.control_points
        if points[-1] <= points[0] or np.diff(points).min() < 0:
            raise InputError("the control points of ocv_V must rise with SOC.")
        if self.ocv_V.temperature_factor or (ocv_shift_V and not ocv_shift_V.temperature_factor):
            raise InputError("the OCV depends on temperature through the temperature_factor of ocv_shift_V alone.")
        if ocv_shift_V and not keeps_ocv_rising(self.ocv_V, ocv_shift_V):
            raise InputError("ocv_shift_V makes the OCV fall with SOC at some temperature.")
        if not 1 <= len(self.branches) <= MAX_BRANCHES or len(self.surface_lags) > MAX_LAGS:
            raise InputError(f"a model has 1 to {MAX_BRANCHES} RC branches and up to {MAX_LAGS} surface lags.")
        if not 0.5 <= self.coulombic_efficiency <= 1:
            raise InputError("coulombic_efficiency must be from 0.5 to 1.")


def parameters(cell: CellModel) -> list[Spline]:
    """Every spline that the voltage depends on. Saved state holds a hash of this list, so its order has to stay."""
    circuit = splines(cell)
    first = [cell.ocv_V, circuit.pop("r0_ohm"), cell.ocv_shift_V, circuit.pop("hysteresis_V", None)]
    return [spline for spline in (*first, *circuit.values()) if spline]


def max_drop_V(cell: CellModel) -> float:
    """The limit on each drop. Without it, the resistance of a cold and empty cell can give kilovolts."""
    return min(MAX_DROP_OCVS * cell.ocv_V.control_points[-1], _MAX_DROP_V)


def max_voltage_V(cell: CellModel) -> float:
    """The terminal voltage stays between 0 and this."""
    return 2 * cell.ocv_V.control_points[-1]


def temperature_range(cell: CellModel) -> tuple[float, float] | None:
    """Outside this range the model no longer changes. None if it does not depend on temperature."""
    knots = [k for spline in parameters(cell) if spline.temperature_factor for k in spline.temperature_factor.knots]
    return (min(knots), max(knots)) if knots else None


def usual_temperature_C(cell: CellModel) -> float:
    """What stands in for a temperature that was not measured: room temperature, or the nearest that was fitted."""
    span = (cell.coverage and cell.coverage.temperature_C) or temperature_range(cell)
    return float(np.clip(ROOM_C, *span)) if span else ROOM_C


def keeps_ocv_rising(ocv_V: Spline, shift_V: Spline) -> bool:
    knots = np.unique(ocv_V.knots + shift_V.knots)
    soc = np.linspace(knots[:-1], knots[1:], 17, axis=1).ravel()
    return all(np.diff(ocv_V(soc) + factor * shift_V(soc)).min() > -1e-12 for factor in factor_range(shift_V))


def _positive(value: Spline | float, what: str) -> Spline:
    spline = as_spline(value)
    if min(spline.control_points) <= 0 or factor_range(spline)[0] <= 0:
        raise InputError(f"{what} must be positive at every control point.")
    return spline


def _by_temperature(value: Spline | float, what: str) -> Spline:
    if not as_spline(value).is_constant:
        raise InputError(f"{what} may depend on temperature, but not on SOC.")
    return _positive(value, what)
