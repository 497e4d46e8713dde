"""PyBatteryID with the settings of its own NMC example, which is given the measured OCV."""

import contextlib
import io
import time
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

import bmsgen
from benchmarks import data

_ORDER = 3


def available() -> bool:
    return find_spec("pybatteryid") is not None


def fit_and_check(name: str) -> tuple[float, float]:
    """The fit's time in seconds, and its held-out RMS error in mV."""
    from pybatteryid import ModelStructure
    from pybatteryid.identification import identify_model
    from pybatteryid.simulation import simulate_model

    case = data.case(name)
    curve = bmsgen.read_ocv(data.DATA / name / "ocv.csv")
    structure = ModelStructure(battery_capacity=3600 * case.capacity_Ah, sampling_period=1)
    structure.add_emf_function({"soc_values": curve.soc, "voltage_values": curve.ocv_V})
    structure.add_basis_functions(["d[0.01,0.99]", "s", "1/s", "log[s]", "exp[0.05*sqrt[|i|]]"])
    fit, check = _dataset(case.fit[0]), _dataset(case.check[0])
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        model = identify_model(
            fit, structure, model_order=_ORDER, nonlinearity_order=4, optimizers=["lassocv.sklearn", "ridgecv.sklearn"]
        )
        seconds = time.perf_counter() - start
        voltage_V = simulate_model(model, {**check, "voltage_values": check["voltage_values"][: _ORDER + 1]})
    return seconds, 1e3 * float(np.sqrt(np.mean((voltage_V - check["voltage_values"]) ** 2)))


def _dataset(file: str) -> dict[str, Any]:
    log = data.log(file)
    columns = {"time_values": log.time_s, "current_values": log.current_A, "voltage_values": log.voltage_V}
    return {"initial_soc": data.soc0(file), **{key: np.array(values) for key, values in columns.items()}}
