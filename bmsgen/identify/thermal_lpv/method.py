"""The method `thermal-lpv`: each rung adds one effect to the last."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError, naming
from bmsgen.identify.common.ocv_curve import fit_measured_ocv, fit_measured_shift
from bmsgen.identify.common.options import as_text, positive_numbers
from bmsgen.identify.common.problem import Estimate, Problem, names, rung_of, simplest_rung
from bmsgen.identify.common.refinement import placed, two_branch_model
from bmsgen.identify.common.samples import FOLDS
from bmsgen.identify.common.temperature import require_temperature_span, spans_temperature
from bmsgen.identify.thermal_lpv import local, refine
from bmsgen.identify.thermal_lpv.emf import emf_curve, find_rests
from bmsgen.identify.thermal_lpv.laws import Laws, Response, as_circuit
from bmsgen.identify.thermal_lpv.overpotential import Overpotential
from bmsgen.model.cell import Setting

_log = logging.getLogger(__name__)

RUNGS = ("lti", "temperature", "global", "asinh1", "asinh2")
PAPER = {"rung": "asinh2", "alphas": "0.15,0.2"}
_MIN_GAIN = 0.005  # Of the held-out RMSE, for a rung to be chosen over a lower one.


def identify(problem: Problem, *, rung: str | None = None, alphas: str | Sequence[float] | None = None) -> Estimate:
    """Returns the rung with the least held-out error, unless one is named. Two `alphas`, in 1/A, skip their search."""
    alphas_per_A = None if alphas is None else positive_numbers(alphas, 2, "--alphas")
    if rung not in (None, *RUNGS):
        raise InputError(f"there is no rung {rung!r}. Choose from: {', '.join(RUNGS)}.")
    require_temperature_span(problem.logs, "use --method auto")
    problem, chosen, assumptions = _with_emf(problem)
    data = Overpotential(problem, chosen)
    groups, as_designed = local.local_groups(data)
    if not as_designed:
        assumptions.append(
            "no two gentle logs hold different constant temperatures, so the local fits took the gentle samples of "
            "all logs, grouped by temperature. Heat and current may be confused."
        )
    with naming(names(problem.logs)):
        ladder = _fit_ladder(data, groups, alphas_per_A)
    scores = [
        rung_of(name, Response(laws, data).error_V[data.used], error_V[data.used])
        for name, (laws, error_V) in ladder.items()
    ]
    rung = rung or simplest_rung(scores, _MIN_GAIN)
    laws, error_V = ladder[rung]
    r0_ohm, branch = as_circuit(laws, data)
    settings: dict[str, Setting] = {
        "rung": rung,
        "period_s": data.period_s,
        "beta_b_per_K": laws.beta_b_per_K,
        "beta_d_per_K": laws.beta_d_per_K,
        **({"alphas": as_text(alphas_per_A)} if alphas_per_A else {}),
    }
    return Estimate(
        cell=problem.cell(None, r0_ohm=r0_ohm, branches=[branch]),
        soc0=problem.soc0,
        held_out_error_V=error_V,
        settings=settings,
        ladder=tuple(scores),
        assumptions=tuple(assumptions),
    )


def _with_emf(problem: Problem) -> tuple[Problem, list[int], list[str]]:
    """The problem with an EMF and every log finally placed, the logs to fit the overpotential on, and assumptions."""
    everything = list(range(len(problem.logs)))
    problem = placed(problem)
    if problem.ocv_V:
        return problem, everything, []
    rests = [find_rests(log, soc0, problem.capacity_Ah) for log, soc0 in zip(problem.logs, problem.soc0, strict=True)]
    if not any(rests):
        note = (
            "there is no pulse-discharge test and no --ocv, so the EMF was fitted to these logs, with two RC branches."
        )
        return replace(problem, ocv_V=two_branch_model(problem)[0].ocv_V), everything, [note]
    pulse_tests = [log for log, found in zip(problem.logs, rests, strict=True) if found]
    _log.info("the EMF comes from the rests of %s", names(pulse_tests))
    curve = emf_curve([found for found in rests if found])
    ocv_V = fit_measured_ocv(curve)
    others = [k for k in everything if not rests[k]]
    chosen = others if others and spans_temperature([problem.logs[k] for k in others]) else everything
    return replace(problem, ocv_V=ocv_V, ocv_shift_V=fit_measured_shift(curve, ocv_V, problem.logs)), chosen, []


def _fit_ladder(
    data: Overpotential, groups: list[Mask], alphas_per_A: tuple[float, ...] | None
) -> dict[str, tuple[Laws, Floats]]:
    """Each rung's laws, and its error on samples that its fit left out."""

    def of_local(fit: Callable[[Overpotential, list[Mask], Mask], Laws]) -> tuple[Laws, Floats]:
        laws = fit(data, groups, data.used)
        error_V = Response(laws, data).error_V
        for fold in range(FOLDS):
            left_out = data.used & (data.fold == fold)
            error_V[left_out] = Response(fit(data, groups, ~left_out), data).error_V[left_out]
        return laws, error_V

    lti, temperature = of_local(local.time_invariant), of_local(local.temperature_laws)
    linear = refine.fit_ends(temperature[0], data).laws
    if alphas_per_A:
        middle = (sum(alphas_per_A) / 2,)
        one, two = (refine.with_inputs(temperature[0], each, data).laws for each in (middle, alphas_per_A))
    else:
        one = refine.with_one_input(temperature[0], data).laws
        two = refine.with_two_inputs(one, data).laws
    refined = [(laws, refine.held_out_error_V(laws, data)) for laws in (linear, one, two)]
    return dict(zip(RUNGS, [lti, temperature, *refined], strict=True))
