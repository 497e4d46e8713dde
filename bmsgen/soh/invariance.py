"""The paper's claim that the support vectors do not move, tested on this model and these cells."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.errors import InputError
from bmsgen.logs.charges import Charge
from bmsgen.model.soh import SohModel
from bmsgen.soh.svr import support_indices
from bmsgen.soh.windowing import measure_windows

_log = logging.getLogger(__name__)

_SHIFTS_V = (-0.5, -0.05, 0.001, 0.05, 0.5)
_GAIN_RANGE = (-0.5, 2.5)
_BEND_RANGE = (-1.5, 1.5)


@dataclass(frozen=True, kw_only=True)
class Distortion:
    """v' = p2 v^2 + p1 v, given as its slope at mid-window (`gain`) and that slope's change to either end (`bend`)."""

    gain: float
    bend: float
    p1: float
    p2_per_V: float
    monotonic: bool
    same_support: bool
    fit_rms_mV: float


@dataclass(frozen=True, kw_only=True)
class ChargeFit:
    """One of the user's charges, solved afresh and fitted with the model's fixed support vectors."""

    cell: str
    cycle: int
    same_support: bool
    support_vectors: int
    fit_rms_mV: float
    own_fit_rms_mV: float
    """With the support vectors of its own linear program."""
    quadratic_rms_mV: float
    """How far it is from a quadratic function of the reference charge, which the paper takes it to be."""


@dataclass(frozen=True, kw_only=True)
class Invariance:
    """The percentages are None where there is nothing to count."""

    shifts_keep_support: bool
    monotonic_same_pct: float | None
    other_same_pct: float | None
    charges_same_pct: float | None
    distortions: tuple[Distortion, ...]
    charges: tuple[ChargeFit, ...]


def check_invariance(model: SohModel, charges: Sequence[Charge] = (), *, samples: int = 500) -> Invariance:
    """Solve the linear program again for shifted and distorted copies of the reference charge, and for `charges`.

    The paper asks whether the optimal basis stays feasible. Asking only for the same support vectors is more lenient.
    """
    if samples < 1:
        raise InputError(f"--samples is {samples}; give at least 1.")
    grids = [(charge, grid_voltages(model, charge)) for charge in charges]
    if grids and all(grid_V is None for _, grid_V in grids):
        names = ", ".join(dict.fromkeys(charge.log.name for charge in charges))
        raise InputError(f"{names}: no charge crosses this model's window. Give charges like those it was fitted on.")
    _log.info("solving %d linear programs", samples + len(charges) + len(_SHIFTS_V))
    reference_V = np.array(model.reference_V)
    support = _support(model, reference_V)
    random = np.random.RandomState(0)
    pairs = zip(random.uniform(*_GAIN_RANGE, samples), random.uniform(*_BEND_RANGE, samples), strict=True)
    distortions = tuple(_distort(model, support, float(gain), float(bend)) for gain, bend in pairs)
    fits = tuple(_refit(model, support, charge, grid_V) for charge, grid_V in grids if grid_V is not None)
    return Invariance(
        shifts_keep_support=all(_support(model, reference_V + shift_V) == support for shift_V in _SHIFTS_V),
        monotonic_same_pct=_percent([each.same_support for each in distortions if each.monotonic]),
        other_same_pct=_percent([each.same_support for each in distortions if not each.monotonic]),
        charges_same_pct=_percent([each.same_support for each in fits]),
        distortions=distortions,
        charges=fits,
    )


def grid_voltages(model: SohModel, charge: Charge) -> Floats | None:
    window = model.window
    trigger_V, width_Ah = np.array([window.trigger_V]), np.array([window.width_Ah])
    grid_V: Floats = measure_windows(charge.log, model.conditions, trigger_V, width_Ah, window.points)[0][0]
    return grid_V if np.isfinite(grid_V[-1]) else None


def _support(model: SohModel, grid_V: Floats) -> list[int]:
    found = support_indices(model.window.grid_Ah, grid_V, model.basis.kernel_width_Ah, model.basis.tolerance_V)
    return [int(index) for index in found]


def _distort(model: SohModel, support: list[int], gain: float, bend: float) -> Distortion:
    terminal_V = np.array(model.reference_V) + model.window.trigger_V
    middle_V, half_V = (terminal_V.max() + terminal_V.min()) / 2, np.ptp(terminal_V) / 2
    p2_per_V = bend / (2 * half_V)
    distorted_V = gain * (terminal_V - middle_V) + p2_per_V * (terminal_V - middle_V) ** 2
    return Distortion(
        gain=gain,
        bend=bend,
        p1=float(gain - 2 * p2_per_V * middle_V),
        p2_per_V=float(p2_per_V),
        monotonic=gain >= abs(bend),
        same_support=_support(model, distorted_V) == support,
        fit_rms_mV=1e3 * rms(model.fitted_V(distorted_V) - distorted_V),
    )


def _refit(model: SohModel, support: list[int], charge: Charge, grid_V: Floats) -> ChargeFit:
    own, grid_Ah = _support(model, grid_V), model.window.grid_Ah
    own_basis = replace(model.basis, support_Ah=tuple(grid_Ah[own]))
    return ChargeFit(
        cell=charge.cell,
        cycle=charge.cycle,
        same_support=own == support,
        support_vectors=len(own),
        fit_rms_mV=1e3 * rms(model.fitted_V(grid_V) - grid_V),
        own_fit_rms_mV=_residual_mV(own_basis.values(grid_Ah), grid_V),
        quadratic_rms_mV=_residual_mV(np.vander(np.array(model.reference_V), 3), grid_V),
    )


def _residual_mV(columns: Floats, grid_V: Floats) -> float:
    return 1e3 * rms(columns @ np.linalg.lstsq(columns, grid_V, rcond=None)[0] - grid_V)


def _percent(flags: Sequence[bool]) -> float | None:
    return 100 * sum(flags) / len(flags) if flags else None
