"""The whole model in integers, with a bound on its voltage error for any current within the limit."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bmsgen.errors import InputError
from bmsgen.gauge.settings import Options
from bmsgen.model.cell import CellModel, max_drop_V, max_voltage_V, temperature_range
from bmsgen.model.spline import largest, smallest
from bmsgen.quantise.circuit import Circuit, Pole
from bmsgen.quantise.error_bound import ErrorBound, clamped_peak
from bmsgen.quantise.integers import Float31, Gain, Precision, Table, Term, nearest
from bmsgen.quantise.tables import ocv_table

_MAX_TAU_PERIODS = 1e8
_MAX_ASINH_ARGUMENT = 1e12
MAX_LEVEL_V = 100.0
_MAX_DROPS_V = 2**28 * 1e-6
_SERIES_ROUNDING_V = 1e-6
_PLATEAU_SLOPE = 0.04  # Of the full voltage per unit of SOC, across any tenth: LFP has 0.01, and NMC 0.07.
_ATTEMPTS_IN_16_BITS = {Precision.POINTS16: (0.9, 0.6), Precision.WEIGHTS16: (0.9, 0.5), Precision.OCV16: (0.9,)}
"""Each with its `fit_part`s."""


@dataclass(frozen=True)
class FixedBranch:
    """An RC branch or a surface lag."""

    r: Term
    pole: Pole
    inputs: tuple[tuple[Term, Term], ...] = ()
    """Each asinh input's alpha and gain."""


@dataclass(frozen=True, kw_only=True)
class FixedModel:
    """The fields of bmsgen_model_t, and the header's constants."""

    ocv: Table
    ocv_frac_bits: int
    circuit: Table
    temperature: Table | None
    capacity_uAh: int
    max_current_uA: int
    current_scale: int
    max_voltage_uV: int
    charge: int
    discharge: Gain
    ocv_shift: Term
    hysteresis: Term
    hysteresis_rate: Float31 | None
    hysteresis_step: Float31 | None
    r0: Term
    r0_limit_uV: int
    series_resistance: Gain | None
    lags: tuple[FixedBranch, ...]
    branches: tuple[FixedBranch, ...]
    fractions: int
    precision: Precision
    error_bound_mV: float

    @property
    def table_bytes(self) -> dict[str, int]:
        tables = {"ocv": self.ocv, "circuit": self.circuit, "temperature": self.temperature}
        return {name: table.size_bytes for name, table in tables.items() if table}


def quantise_model(cell: CellModel, options: Options) -> FixedModel:
    """With 16-bit tables if they meet the budget: a Cortex-M0 reads those several times as fast.

    Temperature factors span too wide a range for 16-bit weights. A model with a plateau gets nothing in 16 bits, as
    its gauge learns from differences of a few microvolts.
    """
    _require_no_overflow(cell, options)
    for precision, fit_parts in () if _has_plateau(cell) else _ATTEMPTS_IN_16_BITS.items():
        for fit_part in () if precision.weights16 and temperature_range(cell) else fit_parts:
            with suppress(InputError):
                return _quantise(cell, options, precision, fit_part)
    return _quantise(cell, options, Precision.FULL, 0.9)


def _quantise(cell: CellModel, options: Options, precision: Precision, fit_part: float) -> FixedModel:
    """Of the budget that the arithmetic leaves, fitting the segments may use `fit_part`, and rounding them the rest."""
    max_current_uA = nearest(1e6 * options.max_current_A)
    scale_bits = 31 - max_current_uA.bit_length()
    count_A = math.ldexp(1e-6, -scale_bits)
    bound = ErrorBound(cell, options, count_A)
    r0_limit_uV = _ohmic_limit_uV(cell, options, bound)

    ocv, ocv_frac_bits, floor_V = ocv_table(cell.ocv_V, precision.ocv16)
    floor_V += bound.rounding_V() + _SERIES_ROUNDING_V * bool(options.series_resistance_ohm)
    _require_within_budget(floor_V / 0.9, options)
    allowance_V = fit_part * (1e-3 * options.error_budget_mV - floor_V)
    circuit = Circuit(list(bound.parameters()), options, allowance_V, precision)
    term, pole = circuit.term, circuit.pole
    r0, hysteresis, ocv_shift = term("R0"), term("Hysteresis"), term("OCV shift")
    branches = tuple(
        FixedBranch(
            term(f"R{k}"),
            pole(f"tau{k}", bound.branches[k - 1]),
            tuple((term(f"alpha{k}{n}"), term(f"S{k}{n}")) for n, _ in enumerate(branch.asinh_inputs, 1)),
        )
        for k, branch in enumerate(cell.branches, 1)
    )
    lags = tuple(FixedBranch(term(f"lead{j}"), pole(f"lag tau{j}", form)) for j, form in enumerate(bound.lags, 1))
    by_soc, by_temperature = circuit.tables()
    bound_V = floor_V + circuit.error_V
    _require_within_budget(bound_V, options)

    soc_per_count = count_A * options.period_s / (3600 * cell.capacity_Ah)
    discharge = Gain.of(math.ldexp(soc_per_count, 61))
    series_ohm = options.series_resistance_ohm
    return FixedModel(
        ocv=ocv,
        ocv_frac_bits=ocv_frac_bits,
        circuit=by_soc,
        temperature=by_temperature,
        capacity_uAh=nearest(1e6 * cell.capacity_Ah),
        max_current_uA=max_current_uA,
        current_scale=1 << scale_bits,
        max_voltage_uV=nearest(1e6 * max_voltage_V(cell)),
        charge=nearest(discharge.mantissa * cell.coulombic_efficiency),
        discharge=discharge,
        ocv_shift=ocv_shift,
        hysteresis=hysteresis,
        hysteresis_rate=Float31.of(cell.hysteresis.rate) if cell.hysteresis else None,
        hysteresis_step=Float31.of(cell.hysteresis.rate * soc_per_count) if cell.hysteresis else None,
        r0=r0,
        r0_limit_uV=r0_limit_uV,
        series_resistance=Gain.of(1e6 * series_ohm * count_A) if series_ohm else None,
        fractions=bound.fractions,
        precision=precision,
        lags=lags,
        branches=branches,
        error_bound_mV=min(math.ceil(1e7 * bound_V) / 1e4, options.error_budget_mV),
    )


def _has_plateau(cell: CellModel) -> bool:
    soc = np.linspace(0, 0.9, 91)
    return bool(np.min(cell.ocv_V(soc + 0.1) - cell.ocv_V(soc)) / 0.1 < _PLATEAU_SLOPE * cell.ocv_V(1))


def _ohmic_limit_uV(cell: CellModel, options: Options, bound: ErrorBound) -> int:
    """The clamp on R0 i.

    The C also clamps the sum of the drops, at _MAX_DROPS_V. That changes no result while a quarter of it, for the
    lowest resistance ratio, still saturates the terminal voltage. A model for which it could is refused.
    """
    peaks_V = [largest(cell.r0_ohm) * options.max_current_A, *map(bound.drop_V, cell.branches)]
    clamped = [clamped_peak(peak_V, max_drop_V(cell)) for peak_V in peaks_V]
    if (total_V := sum(peak_V for peak_V, _ in clamped)) > _MAX_DROPS_V and max_voltage_V(cell) > _MAX_DROPS_V / 8:
        raise InputError(
            f"the drops at {options.max_current_A:g} A add up to {total_V:.3g} V, which could overflow. "
            "Lower --max-current, or give the model of one cell."
        )
    return nearest(1e6 * max_drop_V(cell)) if clamped[0][1] else 2**28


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
    if any(largest(spline) > MAX_LEVEL_V for spline in levels if spline):
        raise InputError(f"a hysteresis or an OCV shift over {MAX_LEVEL_V:g} V could overflow. Give volts.")
    if any(largest(alpha_per_A) * current_A > _MAX_ASINH_ARGUMENT for alpha_per_A in alphas):
        raise InputError("an asinh input's alpha_per_A could overflow. Check the model's units.")
    slowest_s = max(largest(each.tau_s) for poles in (cell.surface_lags, cell.branches) for each in poles)
    if slowest_s > _MAX_TAU_PERIODS * options.period_s:
        raise InputError(
            f"a time constant of {slowest_s:.3g} s is over {_MAX_TAU_PERIODS:.0e} periods, too slow to settle "
            "exactly. Lengthen --period."
        )
