"""A cell as the reference model with another capacity, and all its resistances scaled by one ratio."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from bmsgen.arrays import Floats, rms
from bmsgen.batch.results import BatchCell
from bmsgen.errors import InputError
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.problem import names
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.model.cell import CellModel
from bmsgen.simulation.open_loop import Load, soc_steps, terminal_voltage

_CAPACITY_RANGE, _RESISTANCE_RANGE = (0.25, 2.0), (0.1, 10.0)
_START_RANGE = (-0.05, 1.05)  # A cell may be a little fuller than the reference ever was.
_PRIOR_SIGMA = 0.3  # Of the logarithm of each ratio. It matters only where the logs say little.
_TYPICAL_ERROR_V = 0.01  # Larger errors count for less, so that the knee does not decide alone.
_MAX_ERROR = 0.05  # Of the voltage.
_MIN_C_RATE = 0.01
_GRID_SEARCH_SAMPLES = 400


def match(name: str, logs: Sequence[Log], reference: CellModel, soc0: float | None) -> tuple[BatchCell, list[float]]:
    """The cell's figures, and the start SOC of each log.

    Least squares on the open-loop voltage, over the logarithms of the two ratios and any unknown start SOCs.
    """
    for log in logs:
        require_voltage_and_sign(log)
    if max(np.abs(log.current_A).max() for log in logs) < _MIN_C_RATE * reference.capacity_Ah:
        raise InputError(f"{names(logs)}: the cell is at rest throughout. Log it under load, with the current in A.")
    loads = [Load.of(log, reference) for log in logs]
    measured_V = np.concatenate([measured_voltage(log) for log in logs])
    moved = [np.cumsum(soc_steps(reference, load.current_A, load.step_s)) for load in loads]

    def starts(x: Floats) -> list[float]:
        return x[2:].tolist() if soc0 is None else [soc0] * len(logs)

    def error_V(x: Floats) -> Floats:
        capacity, resistance = np.exp(x[:2])
        cell = replace(reference, capacity_Ah=capacity * reference.capacity_Ah)
        runs = zip(moved, loads, starts(x), strict=True)
        return (
            np.concatenate([terminal_voltage(cell, z + dz / capacity, load, z, resistance) for dz, load, z in runs])
            - measured_V
        )

    def with_prior(x: Floats) -> Floats:
        return np.append(error_V(x), x[:2] * _TYPICAL_ERROR_V / _PRIOR_SIGMA)

    first = _first_guess(reference, logs, moved, soc0)
    bounds = np.array([np.log(_CAPACITY_RANGE), np.log(_RESISTANCE_RANGE), *[_START_RANGE] * (len(first) - 2)]).T
    found = least_squares(
        with_prior, first, bounds=bounds, loss="soft_l1", f_scale=_TYPICAL_ERROR_V, xtol=1e-6, ftol=1e-6
    )
    left_V, (capacity, resistance) = found.fun[:-2], np.exp(found.x[:2]).tolist()
    if rms(left_V) > _MAX_ERROR * np.median(measured_V) or np.isclose(found.x[:2], bounds[:, :2], atol=1e-3).any():
        raise InputError(
            f"{names(logs)}: this is not like the reference cell. The best match has {capacity:.2g} times its "
            f"capacity and {resistance:.2g} times its resistance, and misses by {1e3 * rms(left_V):.0f} mV RMS. "
            "Check the log's units and --soc0, and that the cell is of the same type."
        )
    # The error is correlated over time, so the samples say less than their number suggests.
    information = found.jac[:-2].T @ found.jac[:-2] / (long_run_variance(left_V) + 1e-12)
    sigma = np.sqrt(np.diag(np.linalg.inv(information + np.eye(len(first)) / _PRIOR_SIGMA**2)))
    temperatures_C = [log.temperature_C for log in logs if log.temperature_C is not None]
    return BatchCell(
        name=name,
        capacity_Ah=reference.capacity_Ah * capacity,
        resistance_ratio=resistance,
        capacity_sigma_pct=float(100 * sigma[0]),
        resistance_sigma_pct=float(100 * sigma[1]),
        rmse_mV=1e3 * rms(left_V),
        temperature_C=float(np.concatenate(temperatures_C).mean()) if temperatures_C else None,
    ), starts(found.x)


def _first_guess(reference: CellModel, logs: Sequence[Log], moved: Sequence[Floats], soc0: float | None) -> Floats:
    """The best of a grid, for the OCV plus one resistance: a flat OCV has many local minima."""
    capacities = np.geomspace(1.05 * _CAPACITY_RANGE[0], 0.95 * _CAPACITY_RANGE[1], 41)
    starts = np.linspace(0.01, 0.99, 50) if soc0 is None else np.array([soc0])
    grid = np.linspace(-0.1, 1.1, 241)
    ocv_V, costs = reference.ocv_V(grid), []
    for log, dz in zip(logs, moved, strict=True):
        rows = np.linspace(0, len(log) - 1, min(len(log), _GRID_SEARCH_SAMPLES)).astype(int)
        soc = starts[:, None] + dz[rows] / capacities[:, None, None]
        drop_V, current_A = measured_voltage(log)[rows] - np.interp(soc, grid, ocv_V), log.current_A[rows]
        r_ohm = np.maximum(drop_V @ current_A / (current_A @ current_A + 1e-30), 0)
        costs.append(np.abs(drop_V - r_ohm[..., None] * current_A).mean(axis=-1))
    total = np.sum([cost.min(axis=1) for cost in costs], axis=0)
    best = int(np.argmin(total + 0.1 * _TYPICAL_ERROR_V * np.abs(np.log(capacities))))
    unknown = [starts[cost[best].argmin()] for cost in costs] if soc0 is None else []
    return np.array([np.log(capacities[best]), 0.0, *unknown])
