"""OCV tables for gauges that look the SOC up by voltage: Zephyr, Linux and foxBMS."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from bmsgen.arrays import Floats, Ints
from bmsgen.errors import InputError
from bmsgen.export.losses import Loss, fitted_temperatures_C, loss_of
from bmsgen.export.request import Draft, Request
from bmsgen.export.sampling import needed_points
from bmsgen.model.cell import CellModel
from bmsgen.simulation.open_loop import open_circuit_V
from bmsgen.simulation.pulse import pulse_resistance_ohm

_SOC = np.linspace(0, 1, 2001)
_LINUX_MAX_PAIRS = 100
_LINUX_MAX_TABLES = 20
_LINUX_TOLERANCE_V = 1e-4
_LINUX_STEP_K = 10

Lookup = tuple[Floats, Floats]
"""Rising SOC, and the voltage there."""


def zephyr(request: Request) -> Draft:
    """Eleven voltages, from empty to full in tenths."""
    soc = np.linspace(0, 1, 11)
    table_uV = _rising_uV(open_circuit_V(request.cell, soc, request.temperature_C))
    losses = _losses(request, lambda _: (soc, table_uV / 1e6), f"held at {request.temperature_C:g} C")
    context = {"table_uV": table_uV.tolist(), "capacity_uAh": _micro(request.cell.capacity_Ah, "capacity in Ah")}
    return request.draft(f"{request.name}-zephyr.dtsi", "zephyr.dtsi", losses, **context)


def linux(request: Request) -> Draft:
    """Pairs from full to empty, and resistances from warm to cold: the kernel's look-ups need both to descend."""
    cell, base_C = request.cell, round(request.temperature_C)
    temperatures_C = _linux_temperatures_C(cell, base_C)
    tables = {at_C: _linux_table(cell, at_C) for at_C in (temperatures_C if cell.ocv_shift_V else [base_C])}

    def nearest(at_C: float) -> Lookup:
        percent, table_uV = tables[min(tables, key=lambda table_C: abs(table_C - at_C))]
        return percent / 100, table_uV / 1e6

    base_ohm = pulse_resistance_ohm(cell, base_C)
    shares = [(at_C, max(round(100 * pulse_resistance_ohm(cell, at_C) / base_ohm), 1)) for at_C in temperatures_C]
    return request.draft(
        f"{request.name}-linux.dtsi",
        "linux.dtsi",
        _losses(request, nearest, "from the nearest table"),
        base_C=base_C,
        capacity_uAh=_micro(cell.capacity_Ah, "capacity in Ah"),
        energy_uWh=_micro(_energy_Wh(cell, base_C)[-1], "energy in Wh"),
        resistance_uohm=_micro(base_ohm, "resistance in ohms"),
        tables={at_C: list(zip(uV[::-1], percent[::-1], strict=True)) for at_C, (percent, uV) in tables.items()},
        resistance_shares=shares[::-1] if len(shares) > 1 else [],
    )


def foxbms(request: Request) -> Draft:
    """Whole millivolts for each percent from 100 down to 1, of charge and of energy."""
    cell, at_C = request.cell, request.temperature_C
    if (highest_V := open_circuit_V(cell, 1, at_C)) > np.iinfo(np.int16).max / 1e3:
        raise InputError(f"the OCV reaches {highest_V:.3g} V, and foxBMS holds up to 32.767. Export one cell's model.")
    percent, energy_Wh = np.arange(1, 101), _energy_Wh(cell, at_C)
    by_charge = _distinct_mV(percent, open_circuit_V(cell, percent / 100, at_C))
    by_energy = _distinct_mV(
        percent, open_circuit_V(cell, np.interp(percent / 100, energy_Wh / energy_Wh[-1], _SOC), at_C)
    )
    return request.draft(
        f"{request.name}_foxbms.c",
        "foxbms.c",
        _losses(request, lambda _: (by_charge[0] / 100, by_charge[1] / 1e3), f"held at {at_C:g} C"),
        capacity_mAh=round(1e3 * cell.capacity_Ah),
        energy_Wh=energy_Wh[-1],
        tables={
            name: list(zip(table_mV[::-1], kept[::-1], strict=True))
            for name, (kept, table_mV) in (("Charge", by_charge), ("Energy", by_energy))
        },
    )


def _losses(request: Request, lookup_at: Callable[[float], Lookup], by_temperature: str) -> list[Loss]:
    cell, drive, at_C = request.cell, request.drive, request.temperature_C

    def loss(term: str, treatment: str, soc: Floats, voltage_V: Floats, lookup: Lookup) -> Loss:
        error_V, found = voltage_V - np.interp(soc, *lookup), np.interp(voltage_V, lookup[1], lookup[0])
        return loss_of(term, treatment, error_V, found - soc)

    lookup = lookup_at(at_C)
    spanned = _SOC[lookup[0][0] <= _SOC]
    losses = [
        loss("the OCV between its points", "as straight lines", spanned, open_circuit_V(cell, spanned, at_C), lookup)
    ]

    # To isolate each further term, it is added to the exact OCV curve, and the SOC is looked up on that curve.
    curve = _SOC, open_circuit_V(cell, _SOC, at_C)
    soc = drive.each(lambda _: drive.soc)
    rested_V, plain = np.interp(soc, *curve), replace(cell, hysteresis=None)
    own_V = drive.each(lambda load: open_circuit_V(cell, drive.soc, load.temperature_C))
    if cell.ocv_shift_V and (span_C := fitted_temperatures_C(cell)):
        grid_C = np.linspace(*span_C, 41)
        each = [loss("the OCV by temperature", by_temperature, _SOC, *_off_table(cell, k, lookup_at)) for k in grid_C]
        losses.append(max(each, key=lambda one: one.max_mV))
    if cell.hysteresis:
        losses.append(
            loss("hysteresis", "left out", soc, rested_V + drive.voltage_V(cell) - drive.voltage_V(plain), curve)
        )
    loaded_V = rested_V + drive.voltage_V(plain) - own_V
    return [*losses, loss("the drop under load", "left out", soc, loaded_V, curve)]


def _off_table(cell: CellModel, at_C: float, lookup_at: Callable[[float], Lookup]) -> tuple[Floats, Lookup]:
    """The OCV at a temperature, at the points of the table that serves there, and that table."""
    lookup = lookup_at(at_C)
    return np.interp(_SOC, lookup[0], open_circuit_V(cell, lookup[0], at_C)), lookup


def _energy_Wh(cell: CellModel, at_C: float) -> Floats:
    """What a slow discharge gives from each SOC."""
    return np.asarray(cell.capacity_Ah * cumulative_trapezoid(open_circuit_V(cell, _SOC, at_C), _SOC, initial=0))


def _micro(value: float, what: str) -> int:
    """Both systems keep these in a signed 32-bit integer."""
    if value >= 2**31 / 1e6:
        raise InputError(f"the {what} is {value:.4g}, and a devicetree holds up to 2147. Export one cell's model.")
    return round(1e6 * value)


def _rising_uV(voltage_V: Floats) -> Ints:
    """Whole microvolts that rise strictly, because the look-ups divide by each rise."""
    steps = np.arange(len(voltage_V))
    return np.maximum.accumulate(np.round(1e6 * voltage_V).astype(np.int64) - steps) + steps


def _distinct_mV(percent: Ints, voltage_V: Floats) -> tuple[Ints, Ints]:
    """On a plateau, several percents share a millivolt. Only the one nearest to it stays."""
    table_mV = np.round(1e3 * voltage_V).astype(np.int64)
    miss = np.abs(1e3 * voltage_V - table_mV)
    miss[[0, -1]] = -1
    order = np.argsort(miss, kind="stable")
    kept = order[np.unique(table_mV[order], return_index=True)[1]]
    return percent[kept], table_mV[kept]


def _linux_temperatures_C(cell: CellModel, base_C: int) -> list[int]:
    if not (span_C := fitted_temperatures_C(cell)):
        return [base_C]
    count = min(int(np.ceil((span_C[1] - span_C[0]) / _LINUX_STEP_K)) + 1, _LINUX_MAX_TABLES - 1)
    return sorted({base_C, *(round(at_C) for at_C in np.linspace(*span_C, count).tolist())})


def _linux_table(cell: CellModel, at_C: float) -> tuple[Ints, Ints]:
    soc = np.arange(101) / 100
    voltage_V = open_circuit_V(cell, soc, at_C)
    percent = needed_points(soc, voltage_V, _LINUX_TOLERANCE_V, limit=_LINUX_MAX_PAIRS)
    return percent, _rising_uV(voltage_V[percent])
