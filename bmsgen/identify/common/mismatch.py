"""Telling when a measured OCV does not belong to the logs."""

from collections.abc import Iterator
from dataclasses import replace

from bmsgen.arrays import rms
from bmsgen.identify.common.constant_circuit import Circuit
from bmsgen.identify.common.samples import Samples

# A fitted OCV also takes up some of the resistances' change with SOC, so it gains a little even on the true curve.
_SUSPECT_RATIO = 3.0
_NEGLIGIBLE_V = 0.01


def ocv_doubts(circuit: Circuit) -> Iterator[str]:
    """A slow branch can hide such a curve under the logs' own mean current, so the final error need not show it."""
    problem, given_V = circuit.samples.problem, rms(circuit.error_V(circuit.theta))
    if circuit.free_ocv or given_V < _NEGLIGIBLE_V:
        return
    samples = Samples(replace(problem, ocv_V=None, ocv_shift_V=None))
    freed = Circuit(samples, circuit.branches, efficiency=circuit.theta[circuit.efficiency]).fit(tolerance=1e-2)
    if given_V > _SUSPECT_RATIO * (fitted_V := rms(freed.error_V(freed.theta))):
        yield (
            f"the measured OCV may not match the logs: a constant circuit is off by {1e3 * given_V:.0f} mV with it, "
            f"and {1e3 * fitted_V:.1f} mV with a fitted one. Resistances that make up for that fail under other "
            "loads. Check --capacity and --soc0, or use --ocv-form spline."
        )
