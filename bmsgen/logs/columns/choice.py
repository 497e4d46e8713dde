"""Which of several columns is the cell's current, and which its voltage.

A plain name counts for more than a qualified one, and that for more than a bare unit. The rest is physics: the right
voltage is one that a cell can have, and it moves when the right current does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmsgen.arrays import Floats, typical
from bmsgen.errors import InputError
from bmsgen.logs.columns.decision import CLEAR, clear_winner
from bmsgen.logs.columns.extraction import listed
from bmsgen.logs.columns.rows import Channel, Rows, agree, in_standard_units
from bmsgen.logs.formats.headings import QUALIFIED, VAGUE
from bmsgen.logs.notes import Notes, quoted
from bmsgen.logs.scans import extremes

_ROWS = 50_000
_STEP = 0.1  # Of the peak current.
_UNRELATED = 3 * CLEAR  # The cost of a voltage that does not respond. One that responds exactly costs nothing.
_DEAD = 10 * CLEAR
_CONFIRMED = 0.4


def chosen_channel(rows: Rows, key: str, notes: Notes) -> int | None:
    """Its place among the candidates for "current" or "voltage". None if the only ones are unknown and unlikely."""
    channels = rows.channels[key]
    if len(channels) == 1 and channels[0].rank < VAGUE:
        return 0
    others = rows.channels.get("voltage" if key == "current" else "current") or rows.channels.get("cell_voltage", [])
    ranks, costs = sorted({channel.rank for channel in channels}), dict[int, float]()
    for k, channel in enumerate(channels):
        if any(channels[j].rank == channel.rank and agree(channels[j], channel) for j in costs):
            continue
        pairs = [(channel, other) if key == "current" else (other, channel) for other in others]
        found = [each for current, voltage in pairs if (each := _response(current.values, voltage.values)) is not None]
        response, is_dead = max(found, default=None), _is_dead(channel, key)
        if channel.rank == VAGUE and (is_dead or (response is not None and response < _CONFIRMED)):
            continue
        costs[k] = _DEAD * is_dead + _UNRELATED * (1 - (0.5 if response is None else response))
        costs[k] += 2 * CLEAR * ranks.index(channel.rank) + _DEAD * np.isnan(extremes(channel.values).high)
    if not costs:
        return None
    # Among plain names, a better one is overruled only by being empty.
    if all(channels[k].rank < QUALIFIED for k in costs):
        best = min((np.isnan(extremes(channels[k].values).high), channels[k].rank) for k in costs)[1]
        costs = {k: cost for k, cost in costs.items() if channels[k].rank == best}

    def question(tied: list[int]) -> str:
        headings = [channels[k].heading for k in sorted(tied)]
        return (
            f"{listed(headings[:-1])} and {quoted(headings[-1])} could each be {key}_{'A' if key == 'current' else 'V'}"
            f". Choose one, as with --column {key}={as_argument(channels[tied[0]], headings)}."
        )

    winner = clear_winner(costs, question)
    sentence = f"{quoted(channels[winner].heading)} was taken for the {key}"
    if rest := [channel.heading for k, channel in enumerate(channels) if k != winner]:
        sentence += f", rather than {listed(rest)}"
    is_by_name = channels[winner].rank < VAGUE and all(
        channels[k].rank > channels[winner].rank for k in costs if k != winner
    )
    if not is_by_name or channels[winner].rank > ranks[0]:
        notes.doubts.append(f"{sentence}. Give --column {key}=NAME if it is not.")
    elif rest and not (key == "voltage" and "cell_voltage" in rows.channels):
        notes.remarks.append(f"{sentence}.")
    return winner


def as_argument(channel: Channel, headings: Sequence[str] = ()) -> str:
    """Its heading, or its number where that would need quotes or names two columns."""
    is_plain = channel.heading.replace("_", "").isalnum() and headings.count(channel.heading) < 2
    return channel.heading[:60] if is_plain and channel.heading[0].isalpha() else str(channel.position + 1)


def _is_dead(channel: Channel, key: str) -> bool:
    low, high, _ = extremes(channel.values)
    if key == "current":
        return not max(high, -low) > 0
    return not (high > low and typical(in_standard_units(channel)) > (0.5 if channel.rank >= QUALIFIED else 0))


def _response(current: Floats, voltage: Floats) -> float | None:
    """From 0 to 1, how closely the size of the voltage's changes follows the current's. None without a step in it.

    Sizes need neither a unit nor a sign. Changes over two rows still pair up if one channel is a row late.
    """
    start = max(int(np.argmax(np.abs(current) > _STEP * extremes(current).peak)) - 10, 0)
    change_i, change_v = (np.abs(x[start + 2 :][:_ROWS] - x[start:-2][:_ROWS]) for x in (current, voltage))
    known = np.isfinite(change_i + change_v)
    change_i, change_v = change_i[known], change_v[known]
    if not (change_i > _STEP * extremes(current).peak).any() or not change_i.std():
        return None
    # The knee at the end of a discharge moves the voltage more than any step does.
    change_v = np.minimum(change_v, np.quantile(change_v[change_i > _STEP * extremes(current).peak], 0.9))
    return float(np.clip(np.nan_to_num(np.corrcoef(change_i, change_v)[0, 1]), 0, 1))


def net_current(charge: Channel, discharge: Channel) -> Channel:
    """From a column for each direction. Either may have any sign, and be empty while the other flows."""
    if bool(charge.unit) != bool(discharge.unit):
        raise InputError(f"only one of {quoted(charge.heading)} and {quoted(discharge.heading)} has a unit. Add it.")
    scale = discharge.unit.scale / charge.unit.scale if charge.unit and discharge.unit else 1
    sizes = [each.values * (-1 if np.nansum(each.values) < 0 else 1) for each in (charge, discharge)]
    values = np.nan_to_num(sizes[0]) - scale * np.nan_to_num(sizes[1]) + 0.0
    if any((size == 0).any() for size in sizes):  # Then an empty row is not how this file writes a rest.
        values[np.isnan(sizes[0]) & np.isnan(sizes[1])] = np.nan
    fault = charge.first_fault if np.isnan(values).any() else ""
    return replace(charge, heading=f"{charge.heading} less {discharge.heading}", values=values, first_fault=fault)
