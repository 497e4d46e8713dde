"""The estimator's tuning in integers: the structs of bmsgen_tuning.h, by member."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bmsgen.errors import InputError
from bmsgen.gauge.block import scatter_gain
from bmsgen.gauge.settings import Options
from bmsgen.gauge.state import Formats
from bmsgen.gauge.tuning import Tuning, grid_ocv_V, unit_shift
from bmsgen.gauge.usable_tuning import MIN_SAG_SHIFT, UsableTuning, tune_usable
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.quantise.integers import INT32_MAX, Float31, Gain, nearest
from bmsgen.quantise.model import MAX_LEVEL_V, FixedModel
from bmsgen.simulation.coverage import accepted_ranges

_MAX_DDEGC = 10**9


@dataclass(frozen=True)
class Member:
    """An integer, or the integers of a small struct, with the real value that it stands for."""

    value: int | tuple[int, int]
    meaning: str = ""


@dataclass(frozen=True)
class Curve:
    """bmsgen_curve_t: each value is its point times 2^shift."""

    points: tuple[int, ...]
    shift: int


@dataclass(frozen=True, kw_only=True)
class FixedTuning:
    curves: dict[str, Curve]
    members: dict[str, Member]
    """These two are by designator, such as "noise.offset_sigma"."""
    full_soc: tuple[int, ...] = ()
    """By row of the usable SOC's tables."""

    @property
    def grid_bytes(self) -> int:
        return 2 * sum(len(curve.points) for curve in self.curves.values()) + 4 * len(self.full_soc)


def quantise_tuning(cell: CellModel, tuning: Tuning, model: FixedModel, options: Options) -> FixedTuning:
    if max(tuning.floor_V, *tuning.error_V) > MAX_LEVEL_V:
        raise InputError(f"the model's error would be over {MAX_LEVEL_V:g} V, which could overflow. Give volts.")
    constants, period_s, fitted = tuning.constants, options.period_s, accepted_ranges(cell)
    noise = {
        "capacity_variance": _q30(constants.wear**2 + tuning.gain_error**2),
        "resistance_variance": _q30(constants.wear**2),
        "wear_covariance": _q30(constants.wear_correlation * constants.wear**2),
        "known_capacity_variance": _q30(constants.known_capacity_error**2 + tuning.gain_error**2),
        "known_resistance_variance": _q30(constants.known_resistance_error**2),
        "count_variance": _q30(tuning.gain_error**2),
        "capacity_walk": _q30(constants.capacity_walk**2),
        "temperature_variance": _q30(constants.error_per_K**2),
        "offset_sigma": Member(nearest(1e6 * tuning.offset_A * model.current_scale), f"{tuning.offset_A:.3g} A"),
        "white_fraction": _q24(constants.white_fraction),
        "bias_fraction": _q24(constants.bias_fraction),
        "offset_drift": _float31(tuning.offset_A * period_s / (3600 * cell.capacity_Ah)),
        "stray_walk": _float31(constants.stray_soc**2 * period_s / 3600),
        "unexplained_walk": _float31(constants.unexplained_soc**2 * period_s / 3600),
        "offset_walk": _float31(period_s / constants.offset_lifetime_s),
        "resistance_walk": _float31(constants.wear**2 * period_s / constants.resistance_lifetime_s),
        "error_decay": _float31(period_s / constants.error_lifetime_s),
        "error_decay_by_soc": _float31(1 / constants.error_lifetime_soc),
    }
    errors = {
        "floor_uV": _micro(tuning.floor_V),
        "start_uV": _micro(tuning.start_error_V),
        "resistance": _q24(tuning.resistance_error),
        "resistance_per_K": _q24(constants.error_per_K),
        "charging": _q24(constants.charging_error),
        "hysteresis": _q24(constants.hysteresis_error),
        "start_drop": _q24(constants.start_drop_error),
        "first_drop": _q24(constants.first_drop_error),
        "ocv_position": _q24(constants.ocv_position_error),
        "knee_position": _q24(constants.knee_position_error),
        "scan_width": _q24(constants.scan_width),
        "scan_variance": _q24(constants.scan_sigma_factor**2),
        "ambiguity": _q24(constants.ambiguity_factor),
        "scatter_gain": _q30(scatter_gain(tuning, period_s)),
        "settling": _float31(period_s / constants.settling_s),
    }
    plausible = {
        "voltage_uV": _range(tuning.plausible_V, 1e6),
        "temperature_ddegC": _range(tuning.plausible_C, 10),
        "motion_uV": _micro(tuning.motion_V),
        "gate_uV": _micro(tuning.gate_V),
        "gate_growth_uV": _micro(tuning.gate_growth_V),
        "quiet_uA": _micro(tuning.quiet_A),
    }
    structs = {"noise": noise, "errors": errors, "plausible": plausible}
    members = {f"{struct}.{name}": member for struct, inner in structs.items() for name, member in inner.items()}
    members |= {
        "fitted_soc": _range(fitted["SOC"], 2**30),
        "fitted_current_uA": _range(fitted["current"], 1e6),
        "fitted_temperature_ddegC": _range(fitted["temperature"], 10, _MAX_DDEGC),
        "usual_temperature_ddegC": Member(nearest(10 * usual_temperature_C(cell))),
        "slice_shift": Member(tuning.slice_shift),
        "slices": Member(tuning.slices),
        "is_spread": Member(int(tuning.is_spread)),
        "one_c_soc": _q30(period_s / 3600),
        "display_slew": _q30(tuning.display_slew),
        "leak": _float31(constants.leak_per_s * period_s),
    }
    curves = {
        "grid.ocv_uV": _curve(grid_ocv_V(cell)),
        "grid.resistance": Curve(tuple(nearest(2**15 * each) for each in tuning.resistance_shape), 15),
        "grid.error_uV": _curve(tuning.error_V),
    }
    if not options.empty_voltage_V:
        return FixedTuning(curves=curves, members=members)
    usable = tune_usable(cell, options, tuning)
    return FixedTuning(
        curves=curves | {"usable.sag_uV": _curve([each for row in usable.sag_V for each in row], MIN_SAG_SHIFT)},
        members=members | {f"usable.{name}": each for name, each in _usable_members(usable, model, options).items()},
        full_soc=tuple(nearest(2**30 * each) for each in usable.full_soc),
    )


def _usable_members(usable: UsableTuning, model: FixedModel, options: Options) -> dict[str, Member]:
    last_A, taper = (
        options.termination_current_A or 0,
        Gain.of(2**30 * usable.taper_soc_per_A / 1e6 / model.current_scale),
    )
    return {
        "first_ddegC": Member(usable.first_ddegC),
        "last_row": Member(len(usable.sag_V) - 1),
        "rest_blocks": Member(usable.rest_blocks),
        "empty_uV": _micro(options.empty_voltage_V or 0),
        "glide": _q30(usable.glide),
        "full_sigma": _q30(usable.full_sigma),
        "taper_uV": _micro(usable.taper_V),
        "last_current": Member(nearest(1e6 * last_A) * model.current_scale, f"{last_A:.3g} A"),
        "taper": Member((taper.mantissa, taper.shift)),
        "period_ms": _float31(1e3 * options.period_s),
    }


def state_formats(model: FixedModel) -> Formats:
    return Formats(
        lags=tuple(math.ldexp(1, -29 - lag.pole.frac_bits) for lag in model.lags),
        branches_V=tuple(math.ldexp(1e-6, -branch.pole.frac_bits) for branch in model.branches),
        fractions=model.fractions,
        current_A=1e-6 / model.current_scale,
    )


def _curve(table_V: Sequence[float], least_shift: int = 0) -> Curve:
    shift = unit_shift(table_V, least_shift)
    return Curve(tuple(nearest(math.ldexp(1e6 * each, -shift)) for each in table_V), shift)


def _q30(value: float) -> Member:
    return Member(nearest(math.ldexp(value, 30)), f"{value:.3g}")


def _q24(value: float) -> Member:
    return Member(nearest(math.ldexp(value, 24)), f"{value:.3g}")


def _micro(value: float) -> Member:
    return Member(min(nearest(1e6 * value), INT32_MAX))


def _float31(value: float) -> Member:
    number = Float31.of(value)
    return Member((number.mantissa, number.exponent), f"{value:.3g}")


def _range(span: tuple[float, float], scale: float, limit: int = INT32_MAX) -> Member:
    low, high = (nearest(min(max(end * scale, -limit), limit)) for end in span)
    return Member((low, high))
