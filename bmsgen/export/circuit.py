"""A model as the plain RC circuit of tables that PyBaMM and thevenin simulate."""

from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.export.sampling import TOLERANCE_V, Parameter, Table
from bmsgen.model.cell import CellModel, SurfaceLag
from bmsgen.model.spline import Spline, largest
from bmsgen.simulation.open_loop import Load
from bmsgen.simulation.recursion import Lag

_SLOPE_SPAN = 0.01  # In SOC. A secant has no step where the OCV has a corner.
_MIN_SLOPE_V = 1e-3  # The targets take a capacitance, which is tau over the resistance.


@dataclass(frozen=True)
class Pair:
    """An RC branch. Its resistances add, and each asinh input is a gain and an alpha."""

    tau_s: Parameter
    resistances_ohm: tuple[Parameter, ...]
    asinh_inputs: tuple[tuple[Parameter, Parameter], ...] = ()


@dataclass(frozen=True, kw_only=True)
class Circuit:
    capacity_Ah: float
    coulombic_efficiency: float
    ocv_V: Parameter
    ocv_shift_V: Parameter | None
    r0_ohm: Parameter
    pairs: tuple[Pair, ...]
    hysteresis_V: Parameter | None
    hysteresis_rate: float

    @classmethod
    def of(cls, cell: CellModel) -> "Circuit":
        pairs = [
            Pair(
                Parameter.of(branch.tau_s),
                (Parameter.of(branch.r_ohm),) if largest(branch.r_ohm) else (),
                tuple((Parameter.of(each.gain_V), Parameter.of(each.alpha_per_A)) for each in branch.asinh_inputs),
            )
            for branch in cell.branches
        ]
        return cls(
            capacity_Ah=cell.capacity_Ah,
            coulombic_efficiency=cell.coulombic_efficiency,
            ocv_V=Parameter.of(cell.ocv_V, TOLERANCE_V),
            ocv_shift_V=Parameter.of(cell.ocv_shift_V) if cell.ocv_shift_V else None,
            r0_ohm=Parameter.of(cell.r0_ohm),
            pairs=(*pairs, *(_equivalent_pair(cell, lag) for lag in cell.surface_lags)),
            hysteresis_V=Parameter.of(cell.hysteresis.magnitude_V) if cell.hysteresis else None,
            hysteresis_rate=cell.hysteresis.rate if cell.hysteresis else 0.0,
        )

    def linear_over(self, current_A: Floats) -> "Circuit":
        """The circuit with each asinh input as the resistance that follows it best over these currents."""
        pairs = [
            Pair(pair.tau_s, (*pair.resistances_ohm, *(_secant(*each, current_A) for each in pair.asinh_inputs)))
            for pair in self.pairs
        ]
        return replace(self, pairs=tuple(pairs))

    def voltage_V(self, load: Load, soc0: float, hysteresis0: float = 0.0) -> Floats:
        """As the simulators compute it. thevenin's hysteresis state is a voltage, which heads for the magnitude."""
        current_A, at_C = load.current_A, load.temperature_C
        moved = np.where(current_A > 0, self.coulombic_efficiency, 1) * current_A * load.step_s / 3600
        soc = soc0 + np.cumsum(moved) / self.capacity_Ah
        voltage_V = self.ocv_V(soc, at_C) + self.r0_ohm(soc, at_C) * current_A
        for pair in self.pairs:
            drops_V = [r_ohm(soc, at_C) * current_A for r_ohm in pair.resistances_ohm]
            drops_V += [gain(soc, at_C) * np.arcsinh(alpha(0, at_C) * current_A) for gain, alpha in pair.asinh_inputs]
            voltage_V += Lag(load.step_s, pair.tau_s(soc, at_C)).follow(np.sum(drops_V, axis=0))
        if self.ocv_shift_V:
            voltage_V += self.ocv_shift_V(soc, at_C)
        if self.hysteresis_V:
            start_V = hysteresis0 * self.hysteresis_V(soc0, at_C[0])
            target_V = np.sign(current_A) * self.hysteresis_V(soc, at_C) - start_V
            voltage_V += start_V + Lag(np.abs(moved) / self.capacity_Ah, 1 / self.hysteresis_rate).follow(target_V)
        return voltage_V


def _equivalent_pair(cell: CellModel, lag: SurfaceLag) -> Pair:
    """To first order, a surface lag is an RC branch whose resistance is its lead times the OCV's slope."""
    lead_per_A = lag.lead_s.control_points[0] / (3600 * cell.capacity_Ah)

    def r_ohm(soc: Floats) -> Floats:
        slope_V = (cell.ocv_V(soc + _SLOPE_SPAN / 2) - cell.ocv_V(soc - _SLOPE_SPAN / 2)) / _SLOPE_SPAN
        return np.asarray(lead_per_A * np.maximum(slope_V, _MIN_SLOPE_V))

    factor = lag.lead_s.temperature_factor or Spline.constant(1)
    by_soc = Table.of(r_ohm, cell.ocv_V.knots, 0.02 * float(np.median(r_ohm(np.linspace(0, 1, 21)))))
    return Pair(Parameter.of(lag.tau_s), (Parameter(by_soc, Table.of(factor, factor.knots)),))


def _secant(gain_V: Parameter, alpha_per_A: Parameter, current_A: Floats) -> Parameter:
    at_C = np.union1d(
        *(table.x if len(table.x) > 1 else [] for table in (gain_V.by_temperature, alpha_per_A.by_temperature))
    )
    at_C = at_C if len(at_C) else np.zeros(1)
    slope_per_A = np.arcsinh(np.outer(alpha_per_A(0, at_C), current_A)) @ current_A / (current_A @ current_A)
    return Parameter(gain_V.by_soc, Table(at_C, gain_V.by_temperature(at_C) * slope_per_A))
