"""PyBOP as in its equivalent-circuit examples: two constant RC branches, fitted by their time constants.

The optimiser is Nelder-Mead, as there. In the same time, L-BFGS-B with gradients gets no further on the fit log.
"""

import contextlib
import io
import os
import time
import warnings
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benchmarks import data
from benchmarks.peers.shared import Fitted, distinct, ocv
from bmsgen.arrays import Floats
from bmsgen.identify.common.initial_guess import step_resistance_ohm
from bmsgen.logs.log import measured_voltage
from bmsgen.simulation.recursion import Lag

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

CAP_S = 120
"""Of CPU time. The evaluation that is under way then still finishes."""
_RANGE = 30.0  # Each unknown may move this far from its first guess, either way.


class _OutOfTime(BaseException):
    """Not an Exception, which PyBOP would take for a failed simulation."""


def fit(name: str) -> Fitted:
    import pybop

    files, first = data.case(name).fit, _first_guess(name)
    start, tried = time.process_time(), list[tuple[float, dict[str, float]]]()
    unknowns = {
        key: pybop.Parameter(bounds=[x / _RANGE, x * _RANGE], initial_value=x, transformation=pybop.LogTransformation())
        for key, x in first.items()
    }
    problems = [
        pybop.Problem(_simulator(name, file, unknowns), pybop.SumSquaredError(_dataset(file))) for file in files
    ]
    with contextlib.redirect_stdout(io.StringIO()):  # It announces each unknown that the logs share.
        problem = problems[0] if len(problems) == 1 else pybop.MetaProblem(*problems)
    evaluate = problem.evaluate_batch

    def capped(inputs: list[dict[str, float]], *rest: Any, **options: Any) -> Any:
        if time.process_time() - start > CAP_S:
            raise _OutOfTime
        evaluation = evaluate(inputs, *rest, **options)
        tried.extend(zip(np.ravel(evaluation.values), map(dict, inputs), strict=True))
        return evaluation

    problem.evaluate_batch, remark = capped, "capped"
    with contextlib.suppress(_OutOfTime), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pybop.NelderMead(problem, options=pybop.PintsOptions()).run()
        remark = "ended"
    seconds, (_, best) = time.process_time() - start, min(tried, key=lambda each: each[0])

    def voltage_V(file: str) -> Floats:
        log = data.log(file)
        solution = _simulator(name, file, {key: float(np.squeeze(x)) for key, x in best.items()}).solve()
        return np.asarray(np.interp(log.time_s, log.time_s[distinct(log)], solution["Voltage [V]"].data))

    return Fitted(seconds, voltage_V, f" ({remark} after {len(tried)} evaluations)")


def at_optimum(name: str) -> Fitted:
    """The same circuit, OCV and bounds, fitted by SciPy: where PyBOP would get with no cap and a stricter end."""
    start, (soc, ocv_V), case = time.process_time(), ocv(name), data.case(name)

    def voltage_V(file: str, logarithms: Floats) -> Floats:
        log, (r0_ohm, r1_ohm, r2_ohm, tau1_s, tau2_s) = data.log(file), np.exp(logarithms)
        rested_V = np.interp(data.soc0(file) + log.charge_Ah / case.capacity_Ah, soc, ocv_V)
        branches_V = [Lag(log.step_s, tau).follow(r * log.current_A) for r, tau in ((r1_ohm, tau1_s), (r2_ohm, tau2_s))]
        return np.asarray(rested_V + r0_ohm * log.current_A + sum(branches_V))

    def errors_V(logarithms: Floats) -> Floats:
        return np.concatenate([voltage_V(file, logarithms) - measured_voltage(data.log(file)) for file in case.fit])

    first = np.log(list(_first_guess(name).values()))
    best = least_squares(errors_V, first, bounds=(first - np.log(_RANGE), first + np.log(_RANGE))).x
    return Fitted(time.process_time() - start, lambda file: voltage_V(file, best))


def _first_guess(name: str) -> dict[str, float]:
    r_ohm = step_resistance_ohm([data.log(file) for file in data.case(name).fit])
    return {"R0 [Ohm]": r_ohm, "R1 [Ohm]": r_ohm / 3, "R2 [Ohm]": r_ohm / 3, "Tau1 [s]": 10.0, "Tau2 [s]": 100.0}


def _dataset(file: str) -> Any:
    import pybop

    log = data.log(file)
    time_s = log.time_s - log.time_s[0]
    columns = {"Time [s]": time_s, "Current [A]": -log.current_A, "Voltage [V]": measured_voltage(log)}
    return pybop.Dataset({key: values[distinct(log)] for key, values in columns.items()})


def _simulator(name: str, file: str, circuit: dict[str, Any]) -> Any:
    import pybamm
    import pybop

    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 2})
    model.events = []
    values, (soc, ocv_V) = pybamm.ParameterValues("ECM_Example"), ocv(name)
    values.update(
        {
            **dict.fromkeys(("Cell capacity [A.h]", "Nominal cell capacity [A.h]"), data.case(name).capacity_Ah),
            "Initial SoC": data.soc0(file),
            "Open-circuit voltage [V]": lambda at: pybamm.Interpolant(np.array(soc), np.array(ocv_V), at),
            "Entropic change [V/K]": 0,
            "Element-2 initial overpotential [V]": 0,
            **{f"C{k} [F]": pybamm.Parameter(f"Tau{k} [s]") / pybamm.Parameter(f"R{k} [Ohm]") for k in (1, 2)},
            **circuit,
        }
    )
    # Its recommended solver, on one thread as the others are.
    solver = pybamm.IDAKLUSolver(on_failure="ignore", atol=1e-6, rtol=1e-6)
    return pybop.pybamm.Simulator(model, parameter_values=values, protocol=_dataset(file), solver=solver)
