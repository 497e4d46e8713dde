"""Simulating a user's log, and scoring the model on it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from bmsgen.arrays import rms
from bmsgen.errors import InputError, require_soc, warn
from bmsgen.logs.log import Curve, Log, measured_voltage
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.model.cell import CellModel
from bmsgen.simulation.coverage import warn_outside_coverage
from bmsgen.simulation.open_loop import Simulation, run_open_loop

_MATCH_SAMPLES = 200_000


@dataclass(frozen=True, kw_only=True)
class Validation:
    """The open-loop voltage error on one log. VAF and R² are None if the voltage never changes."""

    log: str
    samples: int
    soc0: float
    soc0_fitted: bool
    rmse_mV: float
    max_error_mV: float
    vaf_pct: float | None
    r2: float | None
    outside_fitted_range: tuple[str, ...]


def simulate(cell: CellModel, log: Log, *, soc0: float | None = None) -> Simulation:
    """Run the model open loop from rest. Without `soc0`, it is fitted to the log's voltage."""
    simulation = run_open_loop(cell, log, _start_soc(cell, log, soc0))
    warn_outside_coverage(cell, log, simulation.soc)
    return simulation


def validate(cell: CellModel, log: Log, *, soc0: float | None = None, above_soc: float | None = None) -> Validation:
    """Score the model on a log, over all samples or those whose SOC is above `above_soc`."""
    require_voltage_and_sign(log)
    start = _start_soc(cell, log, soc0)
    simulation = run_open_loop(cell, log, start)
    scored = np.full(len(log), True)
    if above_soc is not None:
        require_soc(above_soc, "--above-soc")
        scored = simulation.soc > above_soc
        if not scored.any():
            raise InputError(f"{log.name}: no sample has an SOC above {above_soc:g}. Lower --above-soc.")
    measured_V = measured_voltage(log)[scored]
    error_V = simulation.voltage_V[scored] - measured_V
    varies = np.ptp(measured_V) > 0
    return Validation(
        log=log.name,
        samples=int(scored.sum()),
        soc0=start,
        soc0_fitted=soc0 is None and not isinstance(log, Curve),
        rmse_mV=1e3 * rms(error_V),
        max_error_mV=1e3 * float(np.abs(error_V).max()),
        vaf_pct=float(100 * (1 - error_V.var() / measured_V.var())) if varies else None,
        r2=float(1 - np.mean(error_V**2) / measured_V.var()) if varies else None,
        outside_fitted_range=tuple(warn_outside_coverage(cell, log, simulation.soc)),
    )


def best_start_soc(cell: CellModel, log: Log) -> float:
    """The start SOC with the least mean absolute voltage error over the log, or its start if it is long.

    Logs often start unrelaxed, so the first voltage alone is a poor guide.
    """
    if len(log) > _MATCH_SAMPLES and log.time_s[_MATCH_SAMPLES - 1] > log.time_s[0]:
        log = Log(*(column[:_MATCH_SAMPLES] for column in (log.time_s, log.current_A, measured_voltage(log))))
    measured_V = measured_voltage(log)

    def error_V(soc0: float) -> float:
        return float(np.abs(run_open_loop(cell, log, soc0).voltage_V - measured_V).mean())

    coarse = min(np.linspace(0, 1, 21), key=error_V)
    bounds = (max(coarse - 0.05, 0), min(coarse + 0.05, 1))
    return float(minimize_scalar(error_V, bounds=bounds, options={"xatol": 1e-5}).x)


def _start_soc(cell: CellModel, log: Log, soc0: float | None) -> float:
    if isinstance(log, Curve) and soc0 is None:
        return log.first_soc(cell.capacity_Ah)
    if soc0 is not None:
        require_soc(soc0)
        return float(soc0)
    if log.voltage_V is None:
        raise InputError(f"{log.name}: with no voltage column, the start SOC is unknown. Give --soc0.")
    found = best_start_soc(cell, log)
    warn(f"{log.name}: assumed a start SOC of {found:.4f}, which fits its voltage best. Give --soc0 if known.")
    return found
