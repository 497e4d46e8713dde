"""`fit_soh`: check the ageing data, design the model, and record how well it does."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import numpy as np
from threadpoolctl import threadpool_limits

from bmsgen._version import __version__
from bmsgen.arrays import Floats, Ints, rms
from bmsgen.constants import ROOM_C
from bmsgen.errors import InputError, require_positive, require_soc, warn
from bmsgen.logs.charges import Capacities, Charge, counted_capacities, steady_current_A
from bmsgen.logs.log import fingerprint
from bmsgen.model.cell import Source
from bmsgen.model.soh import Conditions, SohModel, SohProvenance, WindowModel
from bmsgen.soh.candidates import Candidates
from bmsgen.soh.coverage import SHORTEST, Coverage
from bmsgen.soh.regression import FEATURE_SETS
from bmsgen.soh.selection import Design, Selection, design_from_reference
from bmsgen.soh.windowing import measure_windows

_log = logging.getLogger(__name__)

MAX_WINDOW = 0.4  # Of the nominal capacity: a BMS seldom sees a whole charge.
_LEAD_RANGE = (0.01, 0.04)
_SAMPLE_TOLERANCE = 0.15
_MEAN_TOLERANCE = 0.05
_CURRENT_RANGE = (0.5, 1.5)
_FULL_DISCHARGE = 0.8  # Of the nominal capacity. If no discharge gives as much, none of them was full.
_TEMPERATURE_MARGIN_C = 5.0
_SOH_MARGIN = 0.03  # Ages just past the lowest SOH steady the calibration at its edge.
_MIN_AGES = 8
_MIN_SOH_SPAN = 0.03
_MIN_CELLS = 3
_MAX_GROUPS = 8
_AGE_GROUPS = 4


def fit_soh(
    charges: Sequence[Charge],
    *,
    nominal_Ah: float,
    capacities: Mapping[tuple[str, int], float] | None = None,
    min_soh: float = 0.7,
    max_window: float = MAX_WINDOW,
    start_soc: float = 0.0,
    temperature_C: float | None = None,
) -> SohModel:
    """Design an on-board SOH monitor from constant-current charges at several ages.

    `capacities` maps (cell, cycle) to Ah, and ages down to `min_soh` are calibrated. Without it they are counted
    from the full discharges that followed the charges in their logs. Failing that, the first charge stands for a new
    cell, and the model gives the dQ/dV peak relative to that, but no capacity. `max_window` is a fraction of the
    nominal capacity. If the product seldom charges from below some SOC, `start_soc` keeps the windows above it; the
    charges then have to start from empty.
    `temperature_C` stands in where the charges have no temperature column.
    """
    require_positive(nominal_Ah, "the nominal capacity in Ah (--nominal)")
    if not (0.05 <= max_window <= MAX_WINDOW and 0.1 <= min_soh < 1):
        raise InputError(f"give --max-window from 0.05 to {MAX_WINDOW:g}, and --min-soh from 0.1 to under 1.")
    require_soc(start_soc, "--start-soc")
    if not charges:
        raise InputError("there is no charge to fit. Give at least one.")
    names = ", ".join(dict.fromkeys(charge.log.name for charge in charges))
    sources, soh, notes = _sources(charges), None, tuple[str, ...]()
    if capacities is None:
        capacities, notes = _counted(charges, nominal_Ah, min_soh)
        counted = {cell for cell, _ in capacities or ()}
        charges = [charge for charge in charges if charge.cell in counted] or charges
    if capacities is not None:
        charges, soh = _label(charges, capacities, nominal_Ah, min_soh, names)
    conditions, assumptions = _conditions(charges if capacities else charges[:1], nominal_Ah, start_soc, temperature_C)
    # The peak's height changes with the current, so a model that gives only the peak holds for one current.
    conditions = replace(conditions, current_range=_CURRENT_RANGE if capacities else None)

    with threadpool_limits(1):
        _log.info("measuring %d charges on each candidate window", len(charges))
        candidates = Candidates([charge.log for charge in charges], nominal_Ah, conditions, max_window)
        provenance = SohProvenance(
            bmsgen_version=__version__, sources=sources, reference=_title(charges[0]), assumptions=notes + assumptions
        )
        windows: list[WindowModel] = []
        if candidates.usable.any() and soh is None:
            windows = [model] if (model := design_from_reference(candidates)) else []
        elif candidates.usable.any() and soh is not None:
            group, left_out = _groups(charges)
            selection = Selection(candidates, soh, group, min_soh, ((start_soc + 0.5) * soh - SHORTEST) * nominal_Ah)
            if found := _calibrated(selection, charges, soh, replace(provenance, left_out=left_out)):
                first, provenance = found
                by_cell = len({charge.cell for charge in charges}) >= _MIN_CELLS
                windows = Coverage(candidates, soh, group, selection.scored, nominal_Ah, by_cell).windows(first)
    if not windows:
        least_Ah = (start_soc + 0.375 * max_window + 3 * _LEAD_RANGE[0]) * nominal_Ah
        remedy = "Lower --start-soc or --max-window" if start_soc else "Lower --max-window"
        raise InputError(
            f"{names}: the charges never cross a common window. Most have to hold {conditions.current_A:.3g} A "
            f"from below one voltage through at least {least_Ah:.3g} Ah. "
            f"{remedy}, or give charges from a lower SOC at one current; and check that --nominal is in Ah."
        )
    for assumption in provenance.assumptions:
        warn(assumption)
    return _assembled(windows, nominal_Ah, conditions, provenance, charges)


def _assembled(
    windows: Sequence[WindowModel],
    nominal_Ah: float,
    conditions: Conditions,
    provenance: SohProvenance,
    charges: Sequence[Charge],
) -> SohModel:
    """The first window asks for half the run-up that the calibration's own charges had, within limits."""
    first, *later = windows
    trigger_V, width_Ah = np.array([first.window.trigger_V]), np.array([first.window.width_Ah])
    run_ups_Ah = [measure_windows(charge.log, conditions, trigger_V, width_Ah, 1)[1] for charge in charges]
    least_Ah, most_Ah = float(np.nanmin(run_ups_Ah)), float(np.nanmax(run_ups_Ah))
    lead_Ah = min(max(least_Ah / 2, _LEAD_RANGE[0] * nominal_Ah), _LEAD_RANGE[1] * nominal_Ah)
    return SohModel(
        **{field.name: getattr(first, field.name) for field in fields(first)},
        nominal_Ah=nominal_Ah,
        conditions=replace(conditions, lead_Ah=float(f"{lead_Ah:.4g}")),
        later_windows=tuple(later),
        provenance=replace(provenance, run_up_Ah=(round(least_Ah, 6), round(most_Ah, 6))),
    )


def _calibrated(
    selection: Selection, charges: Sequence[Charge], soh: Floats, provenance: SohProvenance
) -> tuple[Design, SohProvenance] | None:
    results = {}
    for features in FEATURE_SETS:
        _log.info("calibrating on %s, with %s", features, provenance.left_out)
        designs = selection.designs(features)
        estimated = selection.held_out_soh(designs)
        rows = selection.scored & np.isfinite(estimated)
        if (design := designs[-1]) and rows.any():
            results[features] = 100 * rms((estimated - soh)[rows]), design, estimated, rows
    if not results:
        return None
    # By the sigma of the design from all groups: those from fewer, which the report rests on, scatter much more.
    _, design, estimated, rows = min(results.values(), key=lambda result: result[1].sigma)
    return design, replace(
        provenance,
        reference=_title(charges[design.reference]),
        held_out_rmse_pct={features: round(result[0], 4) for features, result in results.items()},
        usable_pct=round(100 * float(rows.sum() / selection.scored.sum()), 2),
        measured_soh=tuple(np.round(soh[rows], 5).tolist()),
        held_out_soh=tuple(np.round(estimated[rows], 5).tolist()),
    )


def _counted(charges: Sequence[Charge], nominal_Ah: float, min_soh: float) -> tuple[Capacities | None, tuple[str, ...]]:
    """The capacities that the logs themselves give, if they make a calibration; and what to tell the user."""
    counted = counted_capacities(charges)
    soh = np.array(list(counted.values())) / nominal_Ah
    if not counted:
        return None, ()
    if soh.max() >= _FULL_DISCHARGE and _spans_enough(soh[soh >= min_soh]):
        cells = ", ".join(dict.fromkeys(cell for cell, _ in counted))
        return counted, (
            f"the capacities were counted from {len(soh)} full discharges of {cells}: {max(counted.values()):.4g} down "
            f"to {min(counted.values()):.4g} Ah. Give --capacities if those discharges are not the measure.",
        )
    return None, (
        f"the logs' {len(soh)} deepest discharges give {100 * soh.min():.0f} to {100 * soh.max():.0f} % of --nominal, "
        f"so the model gives only the peak. A calibration takes {_MIN_AGES} full ones above --min-soh that span "
        f"{100 * _MIN_SOH_SPAN:g} %, or --capacities.",
    )


def _spans_enough(soh: Floats) -> bool:
    return len(soh) >= _MIN_AGES and bool(np.ptp(soh) >= _MIN_SOH_SPAN)


def _label(
    charges: Sequence[Charge],
    capacities: Mapping[tuple[str, int], float],
    nominal_Ah: float,
    min_soh: float,
    names: str,
) -> tuple[list[Charge], Floats]:
    known = sorted({cell for cell, _ in capacities})
    for charge in charges:
        if charge.cell not in known:
            raise InputError(
                f"{charge.log.name}: the capacity table has no cell {charge.cell!r}, only {', '.join(known[:12])}. "
                "A file's stem is its cell's name: rename the file, or add its rows."
            )
    labelled = [charge for charge in charges if (charge.cell, charge.cycle) in capacities]
    soh = np.array([capacities[charge.cell, charge.cycle] for charge in labelled]) / nominal_Ah
    if soh.size and not 0.6 <= soh.max() <= 1.5:
        raise InputError(
            f"{names}: the largest capacity is {soh.max() * nominal_Ah:g} Ah, and the nominal one {nominal_Ah:g} Ah. "
            "Give both in Ah, for the same cells."
        )
    scored = soh[soh >= min_soh]
    if not _spans_enough(scored):
        raise InputError(
            f"{names}: too few ages. {len(scored)} charges have a capacity in the table above {100 * min_soh:g} % of "
            f"nominal, and a calibration takes {_MIN_AGES} that span {100 * _MIN_SOH_SPAN:g} %. Age the cells further, "
            "lower --min-soh, or leave out --capacities to track the peak relative to new."
        )
    if len(labelled) < len(charges):
        warn(f"{len(charges) - len(labelled)} of {len(charges)} charges have no capacity, and were left out.")
    kept = soh >= min_soh - _SOH_MARGIN
    return [charge for charge, keep in zip(labelled, kept, strict=True) if keep], soh[kept]


def _conditions(
    charges: Sequence[Charge], nominal_Ah: float, start_soc: float, temperature_C: float | None
) -> tuple[Conditions, tuple[str, ...]]:
    current_A = steady_current_A([charge.log for charge in charges])
    require_positive(current_A, f"{charges[0].log.name}: the charging current")
    logged_C = [
        log.temperature_C[np.abs(log.current_A / current_A - 1) < _SAMPLE_TOLERANCE]
        for log in (charge.log for charge in charges)
        if log.temperature_C is not None
    ]
    assumptions: tuple[str, ...] = ()
    if logged_C and (all_C := np.concatenate(logged_C)).size:
        low_C, high_C = np.quantile(all_C, [0.01, 0.99])
    else:
        # A chamber's set point, and a cell that warms on charge.
        low_C = ROOM_C if temperature_C is None else temperature_C
        high_C = low_C + _TEMPERATURE_MARGIN_C
        if temperature_C is None:
            assumptions = (f"the charges have no temperature, so {ROOM_C:g} C is assumed. Give --temperature if not.",)
    if not -50 <= low_C <= high_C <= 100:
        raise InputError(f"{charges[0].log.name}: a temperature of {high_C:g} is implausible. Give degrees Celsius.")
    conditions = Conditions(
        current_A=float(f"{current_A:.4g}"),
        sample_tolerance=_SAMPLE_TOLERANCE,
        mean_tolerance=_MEAN_TOLERANCE,
        temperature_C=(float(np.floor(low_C - _TEMPERATURE_MARGIN_C)), float(np.ceil(high_C + _TEMPERATURE_MARGIN_C))),
        lead_Ah=float(f"{(start_soc + _LEAD_RANGE[0]) * nominal_Ah:.4g}"),
    )
    return conditions, assumptions


def _groups(charges: Sequence[Charge]) -> tuple[Ints, str]:
    """What is left out together. It takes three cells to choose on two of them and test on the third."""
    cells, cell = np.unique([charge.cell for charge in charges], return_inverse=True)
    if len(cells) >= _MIN_CELLS:
        return cell % _MAX_GROUPS, "one cell left out" if len(cells) <= _MAX_GROUPS else "every eighth cell left out"
    warn(f"with under {_MIN_CELLS} cells, the error is for ages left out, not cells. Expect more on another cell.")
    ages = sorted({(charge.cell, charge.cycle) for charge in charges})
    return np.array([ages.index((c.cell, c.cycle)) for c in charges]) % _AGE_GROUPS, "every fourth age left out"


def _sources(charges: Sequence[Charge]) -> tuple[Source, ...]:
    columns: dict[str, list[Floats | None]] = {}
    for charge in charges:
        columns.setdefault(charge.cell, []).extend([charge.log.time_s, charge.log.current_A, charge.log.voltage_V])
    return tuple(Source(name=cell, sha256=fingerprint(*values)) for cell, values in columns.items())


def _title(charge: Charge) -> str:
    return f"{charge.cell}, cycle {charge.cycle}"
