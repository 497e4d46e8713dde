"""The most probable circuit, given constant-current logs and the priors; and how far from the truth it may be."""

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from bmsgen.arrays import Floats, rms
from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError
from bmsgen.identify.common.problem import Estimate, Problem, names
from bmsgen.identify.common.rates import is_one_rate, usual_currents_A
from bmsgen.identify.constant_current.circuit import Circuit
from bmsgen.identify.constant_current.points import Points, thinned
from bmsgen.identify.constant_current.unseen import unseen_error
from bmsgen.logs.log import Curve, measured_voltage
from bmsgen.simulation.open_loop import run_open_loop

# What separates a point from the best circuit, as standard deviations.
_NOISE_V = 0.002
_SELF_HEATING_V_PER_C_RATE = 0.006
_GROWTH_PER_K = 0.06  # Of that, in the cold: both the heat and the drop that it removes are larger.
_OCV_V_PER_K = 2e-4  # The entropy of the reaction, which the circuit leaves out.
_SOC_ERROR = 0.003  # Of the charge that a log has moved; on a curve, of the capacity.
_OWN_SOC_ERROR = 0.0005
_ONSET_V_PER_C_RATE = 0.1  # A curve's first points may be from before the load came on.
_CORRELATION = 2.5  # Some six neighbouring points share one error.

_TOLERANCES = (0.01, 0.001)
_MAX_STEPS = 60
_DIFFERENCE = 1e-7
_BLOCK_POINTS = 6
_MAX_ONLY_C_RATE = 1.25
_MIN_SOC_SPAN = 0.5
_MIN_CHARGED_SOC = 0.1


def identify(problem: Problem) -> Estimate:
    points = thinned(problem.logs, problem.capacity_Ah)
    low_c_rate, high_c_rate = _c_rates(problem)
    has_one_rate = is_one_rate(low_c_rate, high_c_rate)
    _require_enough(problem, points, high_c_rate if has_one_rate else None)
    circuit = Circuit(problem, points, is_linear=has_one_rate)

    is_blind = has_one_rate and not _is_two_way(problem, points) and not problem.ocv_V
    free = circuit.shown_by_one_current() if is_blind else np.full(len(circuit.centre), True)

    def residuals(theta: Floats, sigma_V: Floats) -> Floats:
        misfit = (circuit.voltage_V(theta) - points.voltage_V) / sigma_V
        return np.concatenate([misfit, circuit.whitening @ (theta - circuit.centre)])

    def of_free(values: Floats, sigma_V: Floats) -> Floats:
        trial = circuit.centre.copy()
        trial[free] = values
        return residuals(trial, sigma_V)

    theta, scatter = circuit.first_guess.copy(), 1.0
    for tolerance in _TOLERANCES:
        sigma_V = _CORRELATION * scatter * (own_V := _sigma_V(problem, points, circuit, theta))
        with np.errstate(over="ignore", invalid="ignore"):  # The solver steps back from a trial that overflows.
            found = least_squares(of_free, theta[free], ftol=tolerance, max_nfev=_MAX_STEPS, args=(sigma_V,))
        theta[free] = found.x
        # Rough data must not outweigh the priors.
        scatter = max(rms((circuit.voltage_V(theta) - points.voltage_V) / own_V), 1.0)
    # What was held is as uncertain as ever. The root, times its transpose, is theta's covariance.
    jacobian = approx_fprime(theta, residuals, _DIFFERENCE, sigma_V) if is_blind else found.jac
    root = np.linalg.inv(np.linalg.qr(jacobian, mode="r"))
    cell, soc0 = circuit.cell(theta), tuple(circuit.placement(theta)[1].tolist())
    growth_V = sigma_V * _growth_if_left_out(np.linalg.qr(found.jac)[0][: len(sigma_V)], found.fun[: len(sigma_V)])
    held_out_V = [
        run_open_loop(cell, log, start).voltage_V
        - measured_voltage(log)
        + np.interp(np.arange(len(log)), points.row[points.log_index == k], growth_V[points.log_index == k])
        for k, (log, start) in enumerate(zip(problem.logs, soc0, strict=True))
    ]
    return Estimate(
        cell=cell,
        soc0=soc0,
        held_out_error_V=np.concatenate(held_out_V),
        unseen=unseen_error(circuit, theta, root, points),
        settings={"lowest_c_rate": round(low_c_rate, 4), "highest_c_rate": round(high_c_rate, 4)},
        assumptions=(_on_the_priors(problem, points, high_c_rate if has_one_rate else None),),
    )


def _c_rates(problem: Problem) -> tuple[float, float]:
    """The lightest and the heaviest load that moves much of any log's charge."""
    long = [log for log in problem.logs if np.ptp(log.charge_Ah) > _MIN_CHARGED_SOC * problem.capacity_Ah]
    sizes_A = [size_A for log in long for size_A in usual_currents_A(log)]
    return min(sizes_A, default=0) / problem.capacity_Ah, max(sizes_A, default=0) / problem.capacity_Ah


def _is_two_way(problem: Problem, points: Points) -> bool:
    moved = points.mean_current_A * points.step_s / (3600 * problem.capacity_Ah)
    return bool(min(moved.clip(0).sum(), -moved.clip(None, 0).sum()) > _MIN_CHARGED_SOC)


def _require_enough(problem: Problem, points: Points, only_c_rate: float | None) -> None:
    span = np.ptp(points.soc(problem))
    if span < _MIN_SOC_SPAN:
        raise InputError(
            f"{names(problem.logs)}: a constant current over only {100 * span:.0f} % of {problem.capacity_Ah:.4g} Ah "
            "shows too little of the cell. Run a drive cycle, or discharges at two rates, from full to empty."
        )
    if only_c_rate and only_c_rate > _MAX_ONLY_C_RATE and not problem.ocv_V:
        raise InputError(
            f"{names(problem.logs)}: the current is constant at {only_c_rate:.2g}C, which cannot tell the OCV from so "
            f"large a drop. Add a discharge at C/5 ({problem.capacity_Ah / 5:.2g} A) or slower, or give --ocv."
        )


def _sigma_V(problem: Problem, points: Points, circuit: Circuit, theta: Floats) -> Floats:
    """In a knee, a small error in the charge is a large one in the voltage."""
    c_rate, moved = np.abs(points.current_A) / problem.capacity_Ah, np.abs(points.charge_Ah) / problem.capacity_Ah
    on_curve = np.array([isinstance(log, Curve) for log in problem.logs])[points.log_index]
    at_onset = on_curve & (np.array(problem.soc0)[points.log_index] - moved > 1 - _SOC_ERROR)
    # The log that goes lowest defines where empty is.
    soc = points.soc(problem)
    soc_error = np.where(points.log_index == points.log_index[np.argmin(soc)], _OWN_SOC_ERROR, _SOC_ERROR)
    soc_error = soc_error * np.where(on_curve, 1, moved.clip(0, 1))
    usual_C = np.clip(ROOM_C, points.temperature_C.min(), points.temperature_C.max())
    colder_K = (usual_C - points.temperature_C).clip(0)
    errors_V = [
        np.full(len(moved), _NOISE_V),
        c_rate * np.where(at_onset, _ONSET_V_PER_C_RATE, _SELF_HEATING_V_PER_C_RATE) * np.exp(_GROWTH_PER_K * colder_K),
        _OCV_V_PER_K * (points.temperature_C - usual_C),
        (circuit.voltage_V(theta, soc_error) - circuit.voltage_V(theta, -soc_error)) / 2,
    ]
    return np.asarray(np.linalg.norm(errors_V, axis=0))


def _growth_if_left_out(influence: Floats, residuals: Floats) -> Floats:
    """Of each residual, to first order, if the fit did not see its block. influence influence' is the hat matrix."""
    left_out = [
        np.linalg.solve(np.eye(len(rows)) - influence[rows] @ influence[rows].T, residuals[rows])
        for rows in np.array_split(np.arange(len(residuals)), max(len(residuals) // _BLOCK_POINTS, 1))
    ]
    return np.asarray(np.concatenate(left_out) - residuals)


def _on_the_priors(problem: Problem, points: Points, only_c_rate: float | None) -> str:
    """What was assumed, and the cheapest test that would replace the most of it."""
    if only_c_rate and not problem.ocv_V:
        test = (
            f"one discharge from full at 1C ({problem.capacity_Ah:.2g} A), which takes an hour"
            if only_c_rate < 0.6
            else f"one discharge from full at C/5 ({problem.capacity_Ah / 5:.2g} A), which takes five hours"
        )
        return (
            f"one rate ({only_c_rate:.2g}C) shows little but the OCV, so this is a plain model with the resistances, "
            f"time constants and hysteresis of a typical cell, and a wide error. The cheapest test to add is {test}."
        )
    other_way = f" or how the cell {'charges' if points.current_A.mean() < 0 else 'discharges'}"
    other_way = "" if _is_two_way(problem, points) else other_way
    return (
        f"constant currents do not show the time constants{other_way}, so the model has those of a typical cell, and "
        "a wider error to match. The cheapest test to add is one discharge under the product's own load."
    )
