"""The learnt functions as the model's splines, with as few knots as keep the voltage."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from bmsgen.arrays import Floats, rms
from bmsgen.identify.common.ocv_curve import knots_over
from bmsgen.identify.common.temperature import factor_spline
from bmsgen.identify.neural.schedule import Schedule
from bmsgen.model.cell import Branch, CellModel
from bmsgen.model.spline import Spline, design_matrix

_TOLERANCE_V = 5e-5
_FIRST_SEGMENTS = 4
_MAX_SEGMENTS = 48
_POINTS_PER_SEGMENT = 12
_FACTOR_SEGMENTS_K = (12.0, 6.0, 3.0, 1.5)


@dataclass(frozen=True, eq=False)
class Projection:
    cell: CellModel
    network_error_V: Floats
    """Of the network itself, evaluated at every sample and simulated in one piece."""
    change_V: Floats
    """The splines' voltage less the network's."""


def project(schedule: Schedule, theta: Floats) -> Projection:
    nominal, soc = schedule.nominal, schedule.inputs[0].values
    by_soc, *by_temperature = (schedule.parameters(theta, k, each.values) for k, each in enumerate(schedule.inputs))
    learnt = by_soc * np.prod(by_temperature, axis=0)
    network_V = _drop_V(schedule, learnt)
    factors, factor_values, level = _factors(schedule, theta, by_soc, network_V)
    knots = knots_over(soc, _FIRST_SEGMENTS)
    while True:
        curves = _fit_curves(schedule, theta, knots, level)
        change_V = _drop_V(schedule, np.column_stack([curve(soc) for curve in curves]) * factor_values) - network_V
        if rms(change_V) < _TOLERANCE_V or len(knots) > _MAX_SEGMENTS:
            break
        worst = np.argmax(np.bincount(np.searchsorted(knots[1:-1], soc), change_V**2))
        knots = np.insert(knots, worst + 1, knots[worst : worst + 2].mean())
    r0_ohm, *rest = (Spline(knots, c.control_points, factor) for c, factor in zip(curves, factors, strict=True))
    constant, branches = nominal.theta.copy(), tuple(map(Branch, rest[: nominal.branches], rest[nominal.branches :]))
    constant[nominal.ocv] = theta[schedule.ocv]
    cell = replace(nominal.cell(constant), r0_ohm=r0_ohm, branches=branches)
    return Projection(cell, nominal.rested_V(constant) + network_V - nominal.samples.voltage_V, change_V)


def _drop_V(schedule: Schedule, parameters: Floats) -> Floats:
    """The voltage beyond the OCV, for these parameters at each sample."""
    samples = schedule.nominal.samples
    r_ohm, tau_s = np.split(parameters.T, [schedule.nominal.branches + 1])
    ohmic_V, *targets_V = r_ohm * samples.current_A
    return np.asarray(ohmic_V + sum(samples.lag(tau).follow(each) for tau, each in zip(tau_s, targets_V, strict=True)))


def _factors(
    schedule: Schedule, theta: Floats, by_soc: Floats, network_V: Floats
) -> tuple[list[Spline | None], Floats, Floats]:
    """Temperature factors that are 1 at the mean temperature, their values, and what that leaves for the SOC's part."""
    if len(schedule.inputs) == 1:
        return [None] * schedule.outputs, np.ones(schedule.outputs), np.ones(schedule.outputs)
    temperature = schedule.inputs[1]
    (level,) = schedule.parameters(theta, 1, temperature.values.mean(keepdims=True).round())

    def factor(k: int, segment_K: float) -> Spline:
        return factor_spline(
            lambda at_C: schedule.parameters(theta, 1, at_C)[:, k] / level[k], temperature.span, segment_K
        )

    for segment_K in _FACTOR_SEGMENTS_K:
        factors = [factor(k, segment_K) for k in range(schedule.outputs)]
        values = np.column_stack([each(temperature.values) for each in factors])
        if rms(_drop_V(schedule, by_soc * level * values) - network_V) < 0.7 * _TOLERANCE_V:
            break
    return list(factors), values, level


def _fit_curves(schedule: Schedule, theta: Floats, knots: Floats, level: Floats) -> list[Spline]:
    """The least relative error, with positive control points."""
    soc = np.linspace(knots[:-1], knots[1:], _POINTS_PER_SEGMENT).ravel()
    basis, curves = design_matrix(knots, soc).toarray(), []
    for values in (schedule.parameters(theta, 0, soc) * level).T:
        least = values.min()
        points = lsq_linear(basis * (least / values)[:, None], np.ones(len(soc)), (0.5, np.inf), method="bvls").x
        curves.append(Spline(knots, least * points))
    return curves
