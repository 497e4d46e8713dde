"""The same estimator in float32 C, for a plain model."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import bmsgen
from bmsgen.emit.firmware import manifest_of
from bmsgen.gauge.block import scatter_gain
from bmsgen.gauge.filter import Filter
from bmsgen.gauge.interface import Status
from bmsgen.gauge.tuning import grid_ocv_V
from bmsgen.quantise.estimator import quantise_tuning
from bmsgen.quantise.integers import ONE_Q30, Table
from bmsgen.quantise.model import quantise_model
from bmsgen.quantise.segments import Curve

_BEZIER_TO_POWERS = np.array([[1, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])


def float_files(firmware: bmsgen.Firmware) -> dict[str, str]:
    """A cell.c and a cell.h that can stand in for the firmware's own."""
    gauge = manifest_of(firmware).gauge
    assert gauge
    cell, options, tuning = gauge.cell, gauge.options, gauge.tuning
    model, kalman = quantise_model(cell, options), Filter(gauge)
    extras = model.temperature, model.lags, cell.hysteresis, cell.ocv_shift_V, tuning.slice_shift, not tuning.is_spread
    if any(extras) or any(branch.asinh_inputs or not branch.tau_s.is_constant for branch in cell.branches):
        raise ValueError("the float baseline covers resistances that depend on SOC, at periods of 1 to 2 s")
    block_s, padded_V = tuning.slices * options.period_s, np.pad(grid_ocv_V(cell), 1, "edge")
    resistances = [cell.r0_ohm, *(branch.r_ohm for branch in cell.branches)]
    context = {
        "tables": {"ocv": _table(model.ocv, [cell.ocv_V]), "circuit": _table(model.circuit, resistances)},
        "grid": {
            "ocv_V": padded_V[1:-1],
            "step_V2": ((padded_V[2:] - padded_V[:-2]) / 2) ** 2,
            "resistance": tuning.resistance_shape,
            "error_V": tuning.error_V,
        },
        "gains": [-np.expm1(-options.period_s / branch.tau_s(0.5)) for branch in cell.branches],
        "model": model,
        "tuning": tuning,
        "fixed": {name: each.value for name, each in quantise_tuning(cell, tuning, model, options).members.items()},
        "status": list(Status),
        "soc_per_A": options.period_s / (3600 * cell.capacity_Ah),
        "efficiency": cell.coulombic_efficiency,
        "block_s": block_s,
        "settled": np.exp(-block_s / tuning.constants.settling_s),
        "scatter_gain": scatter_gain(tuning, options.period_s),
        "capacity_variance": kalman.unknown_capacity_variance,
        "max_offset_A": kalman.max_offset_A,
    }
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"f": _literal, "floats": _literals}
    return {f"cell.{kind}": templates.get_template(f"float_gauge.{kind}.j2").render(context) for kind in "ch"}


def _table(table: Table, splines: Sequence[bmsgen.Spline]) -> dict[str, Any]:
    """Each segment's cubics, in powers of the SOC past its start."""
    knots = [knot / ONE_Q30 for knot in table.knots]
    points = np.array([Curve(spline, lambda _: 1.0).control_points(knots) for spline in splines])
    cubics = [
        points[:, 3 * k : 3 * k + 4] @ _BEZIER_TO_POWERS.T / width ** np.arange(4)
        for k, width in enumerate(np.diff(knots))
    ]
    return {
        "knots": knots,
        "span": (knots[0], knots[-1] - 1e-6),
        "first": table.bin_segment,
        "bins_per_unit": ONE_Q30 >> table.bin_shift,
        "columns": len(splines),
        "cubics": cubics,
    }


def _literal(value: float) -> str:
    return f"{float(value):.8e}f"


def _literals(values: Iterable[float]) -> str:
    return ", ".join(map(_literal, values))
