"""What a reduced model has lost against the full one, and its record of that."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.budget.loads import Use
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.hil.host import Host
from bmsgen.hil.signals import Inputs
from bmsgen.hil.verify import wrong_start
from bmsgen.identify.common.reduction.refit import Reference
from bmsgen.logs.log import temperature_of
from bmsgen.logs.product import in_parallel
from bmsgen.logs.resample import resample
from bmsgen.model.cell import CellModel
from bmsgen.model.spline import Spline, design_matrix
from bmsgen.simulation.open_loop import run_open_loop

_SETTLING_S = 600.0
_NOISE_V = 5e-4
_NOISE_C_RATE = 1e-3  # A current that never changes would look like a stuck sensor.


def with_loss(cell: CellModel, reference: Reference, changes: Sequence[str]) -> CellModel:
    """With the loss added in quadrature to the errors that the fit recorded, so the gauge's sigma allows for it."""
    error_V = reference.error_V(cell)
    loss_mV, residual, provenance = 1e3 * rms(error_V), cell.residual, cell.provenance
    if residual:
        soc = run_open_loop(cell, reference.log, reference.soc0).soc[reference.counted]
        sigma_V = residual.sigma_V
        weights = design_matrix(np.array(sigma_V.knots), soc).toarray() if sigma_V.knots else np.ones((len(soc), 1))
        # One sample's worth of the overall level stands in where the loads do not go.
        squares_V2 = (error_V**2 @ weights + rms(error_V) ** 2) / (weights.sum(axis=0) + 1)
        wider_V = Spline(sigma_V.knots, np.sqrt(np.square(sigma_V.control_points) + squares_V2))
        growth = float(wider_V(soc).mean() / sigma_V(soc).mean())
        residual = replace(residual, sigma_V=wider_V, resistance_error=min(growth * residual.resistance_error, 1.0))
    if provenance:
        note = f"reduced to fit a budget, which cost {loss_mV:.1f} mV RMS: {', '.join(changes)}."
        provenance = replace(
            provenance,
            assumptions=(*provenance.assumptions, note),
            rmse_mV=round(math.hypot(provenance.rmse_mV, loss_mV), 4),
            held_out_rmse_mV=round(math.hypot(provenance.held_out_rmse_mV, loss_mV), 4),
            ladder=(),
            quantities=(),
        )
    return replace(cell, residual=residual, provenance=provenance)


def soc_difference(reduced: Firmware, full: Firmware, use: Use) -> Floats:
    """Between the two compiled gauges, on a cell that is the full model, once a wrong start has had time to settle."""
    gauge, hosts, differences = manifest_of(full).gauge, (Host(reduced), Host(full)), []
    assert gauge
    cell, options, random = gauge.cell, gauge.options, np.random.RandomState(0)
    for cycle in use.cycles[::3]:
        load = resample(in_parallel(cycle, options.parallel_cells), options.period_s)
        voltage_V = run_open_loop(cell, load, use.soc0).voltage_V + options.series_resistance_ohm * load.current_A
        current_A = load.current_A + random.normal(0, _NOISE_C_RATE * cell.capacity_Ah, len(load))
        voltage_V += random.normal(0, _NOISE_V, len(load))
        inputs = Inputs.rounded(load.time_s, current_A, voltage_V, temperature_of(load))
        ours, theirs = (host.run_estimator(inputs, wrong_start(use.soc0), SIGMA_UNKNOWN)["soc"] for host in hosts)
        differences.append((ours - theirs)[load.time_s >= load.time_s[0] + _SETTLING_S])
    return np.concatenate(differences)
