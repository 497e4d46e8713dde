"""The whole model in integers, with a bound on its voltage error for any current within the limit."""

import math
from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.model.cell import CellModel, max_drop_V, max_voltage_V
from bmsgen.model.spline import largest, smallest
from bmsgen.quantise.circuit import Circuit, Pole
from bmsgen.quantise.integers import Gain, Scaled, Table, Term, nearest
from bmsgen.quantise.options import Options
from bmsgen.quantise.sensitivity import Sensitivity
from bmsgen.quantise.tables import ocv_table
from bmsgen.quantise.tuning import Tuning

_MAX_TAU_PERIODS = 1e8
_MAX_ASINH_ARGUMENT = 1e12
_MAX_LEVEL_V = 100.0


@dataclass(frozen=True)
class FixedLag:
    lead: Term
    pole: Pole


@dataclass(frozen=True)
class FixedBranch:
    r: Term
    pole: Pole
    inputs: tuple[tuple[Term, Term], ...]
    """Each asinh input's alpha and gain."""


@dataclass(frozen=True, kw_only=True)
class FixedModel:
    """The fields of bmsgen_model_t, and the header's constants."""

    ocv: Table
    ocv_point: int
    circuit: Table
    temperature: Table | None
    capacity_uAh: int
    max_current_uA: int
    current_scale: int
    max_drop_uV: int
    max_voltage_uV: int
    charge: Gain
    discharge: Gain
    ocv_shift: Term
    hysteresis: Term
    hysteresis_rate: Scaled | None
    r0: Term
    lags: tuple[FixedLag, ...]
    branches: tuple[FixedBranch, ...]
    error_bound_mV: float

    @property
    def table_bytes(self) -> dict[str, int]:
        tables = {"ocv": self.ocv, "circuit": self.circuit, "temperature": self.temperature}
        return {name: table.size_bytes for name, table in tables.items() if table}


def quantise_model(cell: CellModel, options: Options, tuning: Tuning) -> FixedModel:
    _require_no_overflow(cell, options)
    max_current_uA = nearest(1e6 * options.max_current_A)
    scale_bits = 31 - max_current_uA.bit_length()
    count_A = math.ldexp(1e-6, -scale_bits)
    sensitivity = Sensitivity(cell, options, count_A)

    ocv, ocv_point, floor_V = ocv_table(cell.ocv_V)
    floor_V += sensitivity.rounding_V()
    _require_within_budget(floor_V / 0.9, options)
    # A tenth of the allowance is kept for rounding the control points.
    allowance_V = 0.9 * (1e-3 * options.error_budget_mV - floor_V)
    circuit = Circuit(list(sensitivity.parameters()), tuning.error_V, options, allowance_V)
    term, pole = circuit.term, circuit.pole
    r0, hysteresis, ocv_shift = term("R0"), term("Hysteresis"), term("OCV shift")
    branches = tuple(
        FixedBranch(
            term(f"R{k}"),
            pole(f"tau{k}"),
            tuple((term(f"alpha{k}{n}"), term(f"S{k}{n}")) for n, _ in enumerate(branch.asinh_inputs, 1)),
        )
        for k, branch in enumerate(cell.branches, 1)
    )
    lags = tuple(FixedLag(term(f"lead{j}"), pole(f"lag tau{j}")) for j, _ in enumerate(cell.surface_lags, 1))
    by_soc, by_temperature = circuit.tables()
    bound_V = floor_V + circuit.error_V
    _require_within_budget(bound_V, options)

    step_q60 = math.ldexp(count_A * options.period_s / (3600 * cell.capacity_Ah), 60)
    return FixedModel(
        ocv=ocv,
        ocv_point=ocv_point,
        circuit=by_soc,
        temperature=by_temperature,
        capacity_uAh=nearest(1e6 * cell.capacity_Ah),
        max_current_uA=max_current_uA,
        current_scale=1 << scale_bits,
        max_drop_uV=nearest(1e6 * max_drop_V(cell)),
        max_voltage_uV=nearest(1e6 * max_voltage_V(cell)),
        charge=Gain.of(step_q60 * cell.coulombic_efficiency),
        discharge=Gain.of(step_q60),
        ocv_shift=ocv_shift,
        hysteresis=hysteresis,
        hysteresis_rate=Scaled.of(cell.hysteresis.rate) if cell.hysteresis else None,
        r0=r0,
        lags=lags,
        branches=branches,
        error_bound_mV=min(math.ceil(1e7 * bound_V) / 1e4, options.error_budget_mV),
    )


def _require_within_budget(error_V: float, options: Options) -> None:
    if error_V > 1e-3 * options.error_budget_mV:
        raise InputError(
            f"rounding to integers needs a budget of {1e3 * error_V:.2g} mV for this model at "
            f"{options.max_current_A:g} A, and it is {options.error_budget_mV:g} mV. "
            "Raise --error-budget-mv, or lower --max-current."
        )


def _require_no_overflow(cell: CellModel, options: Options) -> None:
    current_A = options.max_current_A
    if (drop_V := smallest(cell.r0_ohm) * current_A) > max_drop_V(cell):
        raise InputError(
            f"{current_A:g} A through R0 is at least {drop_V:.3g} V, which could overflow. "
            "Lower --max-current, or check the model's units."
        )
    levels = [cell.ocv_shift_V, cell.hysteresis and cell.hysteresis.magnitude_V]
    alphas = [each.alpha_per_A for branch in cell.branches for each in branch.asinh_inputs]
    if any(largest(spline) > _MAX_LEVEL_V for spline in levels if spline):
        raise InputError(f"a hysteresis or an OCV shift over {_MAX_LEVEL_V:g} V could overflow. Give volts.")
    if any(largest(alpha_per_A) * current_A > _MAX_ASINH_ARGUMENT for alpha_per_A in alphas):
        raise InputError("an asinh input's alpha_per_A could overflow. Check the model's units.")
    slowest_s = max(largest(each.tau_s) for poles in (cell.surface_lags, cell.branches) for each in poles)
    if slowest_s > _MAX_TAU_PERIODS * options.period_s:
        raise InputError(
            f"a time constant of {slowest_s:.3g} s is over {_MAX_TAU_PERIODS:.0e} periods, too slow to settle "
            "exactly. Lengthen --period."
        )
