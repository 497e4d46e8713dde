"""A record's current with positive charging, whichever sign the file gave it, or none."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from bmsgen.arrays import Floats, Ints, Mask
from bmsgen.errors import InputError
from bmsgen.logs.columns.counter import direction_of, discharging_by_counters
from bmsgen.logs.columns.decision import CLEAR
from bmsgen.logs.columns.directions import Stretches
from bmsgen.logs.columns.record import Record
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.formats.vocabulary import DISCHARGING
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes, steps_outside, typical_step
from bmsgen.logs.sign import response_sign, robust_peak_A

_NO_CURRENT_A = 1e-5  # In a few rows, this is an idle cycler's last digit.
_BREAK_S = 600.0
_MAX_UNSURE = 0.05  # Of the charge that passed.
_MIN_GAIN = {True: 0.1, False: 0.3}  # By whether the current is positive: a logger that writes a minus rarely errs.
_ENOUGH_ROWS, _SCREENED_ROWS = 100, 20_000


def signed_current(
    time_s: Floats, current_A: Floats, voltage_V: Floats | None, record: Record, given: str | None, notes: Notes
) -> tuple[Floats, str]:
    """The current with positive charging, and a description of the file's own convention."""
    if given:
        return (current_A if given == "charge" else 0.0 - current_A), f"{given} is positive, as given"
    high_A, low_A, idle_A = extremes(current_A).high, extremes(current_A).low, 0.01 * robust_peak_A(current_A)
    if max(high_A, -low_A) < _NO_CURRENT_A and np.count_nonzero(current_A) <= 0.05 * len(current_A):
        return current_A, "no current flows"
    if low_A > -idle_A or high_A < idle_A:
        # In a file of charges alone, the voltage falls between one and the next as the current rises.
        breaks = steps_outside(time_s, 0, max(_BREAK_S, 20 * typical_step(time_s)))
        if found := _given_a_sign(time_s, current_A, voltage_V, breaks, record.rows, notes):
            return found
        if voltage_V is not None and breaks.size and low_A * high_A >= 0:
            voltage_V = voltage_V.copy()
            voltage_V[np.clip(np.append(breaks, breaks + 1), 0, len(time_s) - 2)] = np.nan
    response = 0 if voltage_V is None else response_sign(current_A, voltage_V)
    heading = record.rows.channels["current"][0].heading
    is_named_discharge = low_A > -idle_A and re.search(DISCHARGING, heading) and " less " not in heading
    if response < 0 or (not response and is_named_discharge):
        notes.repairs.append(
            "this log counts discharge as positive. Its current was negated, so that positive charges."
        )
        basis = "the voltage's response" if response else "its heading"
        return 0.0 - current_A, f"discharge is positive, by {basis}; negated"
    if not response and voltage_V is not None and len(time_s) > _ENOUGH_ROWS and high_A > idle_A and not record.vendor:
        notes.doubts.append("the voltage does not show which way the current is counted. Give --sign if not charge.")
    return current_A, "charge is positive, " + ("by the voltage's response" if response else "assumed")


def _given_a_sign(
    time_s: Floats, current_A: Floats, voltage_V: Floats | None, breaks: Ints, rows: Rows, notes: Notes
) -> tuple[Floats, str] | None:
    """For a current of one sign, if it flows both ways. The file's own record of the direction comes first."""
    is_positive = extremes(current_A).high > -extremes(current_A).low
    # A long log is screened on a sample of its rows, as most flow one way.
    if (stride := len(time_s) // _SCREENED_ROWS) > 10 and not (rows.texts.get("state") or rows.first("discharged")):
        sample = None if voltage_V is None else _stretches(current_A[::stride], voltage_V[::stride], breaks // stride)
        if not (sample and sample.best(_MIN_GAIN[True] / 2)):
            return None
    size_A = np.abs(current_A)
    flowing = size_A > 0.01 * robust_peak_A(current_A)
    for fields in (fields for fields in rows.texts.get("state", ()) if fields.dtype == pl.String and is_positive):
        labels = fields.unique().drop_nulls()
        discharging = fields.is_in(labels.filter(labels.str.contains(DISCHARGING)).implode()).fill_null(False)
        if (discharging.to_numpy() & flowing).any():
            notes.repairs.append("the current has no sign, so it was negated where the cycler's state is discharge.")
            return np.where(discharging.to_numpy(), 0.0 - size_A, current_A), "none; taken from the state"
    by_counters = discharging_by_counters(rows) if is_positive else None
    # A counter that is reset, or a stray tick, can mark a row or two of a charge.
    if by_counters is not None and by_counters[flowing].sum() > 2:
        signed_A = np.where(by_counters > 0, 0.0 - current_A, current_A)
        if voltage_V is None or response_sign(signed_A, voltage_V) >= 0:
            notes.repairs.append("the current has no sign, so it was negated where the discharge counter rises.")
            return signed_A, "none; taken from the charge counters"
    if voltage_V is None or len(time_s) < 4:
        return None
    stretches = _stretches(current_A, voltage_V, breaks)
    if not (best := stretches.best(_MIN_GAIN[is_positive])):
        return None
    least = stretches.cost(best.signs)
    for heading, signs in _recorded_directions(rows, best.signs, flowing):
        if stretches.cost(signs) < 1.25 * least + CLEAR:
            notes.repairs.append(f"the current has no sign, so it was given that of {quoted(heading)}.")
            return signs * size_A + 0.0, f"none; taken from {quoted(heading)}"
    moved = np.nan_to_num(size_A * np.clip(np.diff(time_s, prepend=time_s[0]), 0, 20 * typical_step(time_s))) * flowing
    if (unsure := moved[best.is_unsure].sum() / moved.sum()) > _MAX_UNSURE:
        raise InputError(
            f"the current has one sign, yet the voltage shows both charge and discharge, and leaves {unsure:.0%} of "
            f"it open, as at {rows.where(int(np.argmax(moved * best.is_unsure)))}. Export it with its sign or the "
            "cycler's state. If it does flow one way, give --sign discharge or --sign charge."
        )
    charging = moved[best.signs > 0].sum() / moved.sum()
    notes.repairs.append(
        f"the current has no sign, so it was given that of the voltage's response, by which {charging:.0%} of it "
        "charges. Give --sign if it flows one way."
    )
    return best.signs * size_A + 0.0, "none; taken from the voltage's response"


def _recorded_directions(rows: Rows, likely: Floats, flowing: Mask) -> Iterator[tuple[str, Floats]]:
    """By each signed counter, either way up, and by each column of states in a code of its own."""
    for counter in rows.channels.get("charge", ()):
        yield counter.heading, (signs := direction_of(counter.values))
        yield counter.heading, -signs
    for fields in rows.texts.get("state", ()):
        codes = fields.cast(pl.String, strict=False).fill_null("").rank("dense").to_numpy().astype(int)
        yield "state", np.where(np.bincount(codes, likely * flowing) > 0, 1.0, -1.0)[codes]


def _stretches(current_A: Floats, voltage_V: Floats, breaks: Ints) -> Stretches:
    return Stretches(_held(np.abs(current_A)), _held(np.where(voltage_V > 0, voltage_V, np.nan)), breaks[breaks > 0])


def _held(values: Floats) -> Floats:
    """Each missing value is the one before it, or at the start the first."""
    if not extremes(values).has_missing:
        return values
    return pl.Series(values).fill_nan(None).forward_fill().backward_fill().fill_null(0).to_numpy()
