"""Python modules that give a model's parameters to PyBaMM's Thevenin model, or to the thevenin package."""

import textwrap
from dataclasses import replace

from bmsgen.arrays import Floats
from bmsgen.export.circuit import Circuit
from bmsgen.export.losses import Loss, loss_of
from bmsgen.export.request import Draft, Request
from bmsgen.export.sampling import Parameter, Table
from bmsgen.model.cell import Branch, Hysteresis, SurfaceLag, max_voltage_V
from bmsgen.model.terms import without_each
from bmsgen.simulation.open_loop import start_hysteresis


def pybamm(request: Request) -> Draft:
    """PyBaMM's resistances may depend on the current, so the asinh inputs carry over."""
    cell, drive = request.cell, request.drive
    whole, true_V = Circuit.of(cell), drive.voltage_V(cell)
    losses = _shared_losses(request, whole, (Branch, SurfaceLag))
    if cell.coulombic_efficiency < 1:
        lossless_V = drive.voltage_V(replace(cell, coulombic_efficiency=1))
        losses.append(loss_of("coulombic efficiency", "taken as 1", true_V - lossless_V))
    circuit = replace(whole, hysteresis_V=None, hysteresis_rate=0.0, coulombic_efficiency=1.0)
    return _module(request, "pybamm", circuit, losses)


def thevenin(request: Request) -> Draft:
    cell, drive = request.cell, request.drive
    whole = Circuit.of(cell)
    circuit, losses = (
        whole.linear_over(drive.current_A),
        _shared_losses(request, whole, (Branch, SurfaceLag, Hysteresis)),
    )
    if any(pair.asinh_inputs for pair in whole.pairs):
        losses.append(loss_of("asinh inputs", "as resistances", _run(request, whole) - _run(request, circuit)))
    if cell.hysteresis and not cell.hysteresis.magnitude_V.is_constant:
        ours_V = drive.voltage_V(cell) - drive.voltage_V(replace(cell, hysteresis=None))
        theirs_V = _run(request, whole) - _run(request, replace(whole, hysteresis_V=None))
        losses.append(loss_of("hysteresis that varies with SOC", "followed with a delay", ours_V - theirs_V))
    if cell.hysteresis and cell.hysteresis.magnitude_V.temperature_factor:
        losses.append(_held(request, "hysteresis", whole.hysteresis_V))
    return _module(request, "thevenin", circuit, losses)


def _shared_losses(request: Request, whole: Circuit, expressed: tuple[type, ...]) -> list[Loss]:
    """Any term of a kind that the target does not express is left out."""
    losses = []
    if request.cell.surface_lags:
        true_V = request.drive.voltage_V(replace(request.cell, hysteresis=None))
        error_V = true_V - _run(request, replace(whole, hysteresis_V=None))
        losses.append(loss_of("surface lags", "as RC branches", error_V))
    if whole.ocv_shift_V:
        losses.append(_held(request, "the OCV", whole.ocv_shift_V))
    for term, rest in without_each(request.cell, keeping=expressed):
        losses.append(loss_of(term, "left out", request.drive.voltage_V(request.cell) - request.drive.voltage_V(rest)))
    return losses


def _held(request: Request, what: str, parameter: Parameter | None) -> Loss:
    """The target has this as a function of SOC alone. That is exact while the cell stays at its first temperature."""
    assert parameter
    soc, at_C = request.drive.soc, request.temperature_C
    error_V = request.drive.each(lambda load: parameter(soc, load.temperature_C) - parameter(soc, at_C))
    return loss_of(f"{what} as the temperature leaves {at_C:g} C in a run", "held at its start", error_V)


def _run(request: Request, circuit: Circuit) -> Floats:
    soc0 = request.drive.soc0
    return request.drive.each(lambda load: circuit.voltage_V(load, soc0, start_hysteresis(request.cell, soc0)))


def _module(request: Request, target: str, circuit: Circuit, losses: list[Loss]) -> Draft:
    if len(losses) > 1:
        error_V = request.drive.voltage_V(request.cell) - _run(request, circuit)
        losses.append(loss_of("all together", "at a steady temperature", error_V))
    parameters = {"ocv_V": circuit.ocv_V, "ocv_shift_V": circuit.ocv_shift_V, "r0_ohm": circuit.r0_ohm}
    pairs = []
    for k, pair in enumerate(circuit.pairs, 1):
        resistances = {f"r{k}{f'_part{n + 1}' * bool(n)}_ohm": each for n, each in enumerate(pair.resistances_ohm)}
        inputs = [(f"gain{k}_{n + 1}_V", f"alpha{k}_{n + 1}_per_A") for n in range(len(pair.asinh_inputs))]
        parameters |= {**resistances, f"tau{k}_s": pair.tau_s}
        for names, each in zip(inputs, pair.asinh_inputs, strict=True):
            parameters |= zip(names, each, strict=True)
        pairs.append((f"tau{k}_s", list(resistances), inputs))
    parameters["hysteresis_V"] = circuit.hysteresis_V
    tables = {
        name: [_lists(parameter.by_soc), _lists(parameter.by_temperature)]
        for name, parameter in parameters.items()
        if parameter
    }
    return request.draft(
        f"{request.name}_{target}.py",
        f"{target}.py",
        losses,
        circuit=circuit,
        pairs=[repr(pair).replace("'", '"') for pair in pairs],
        tables=tables,
        max_voltage_V=max_voltage_V(request.cell),
    )


def _lists(table: Table) -> str:
    """A number, or a pair of lists, as Python indented by two levels."""
    if len(table.x) == 1:
        return f"{table.y[0]:.8g}"
    texts = (", ".join(f"{value:.8g}" for value in values) for values in (table.x, table.y))
    lists = (textwrap.fill(f"[{text}],", 120, initial_indent=" " * 12, subsequent_indent=" " * 13) for text in texts)
    return "\n".join(["(", *lists, " " * 8 + ")"])
