"""The steps, cycles and times that the user chose."""

import numpy as np

from bmsgen.arrays import Floats, Mask
from bmsgen.errors import InputError
from bmsgen.logs.columns.options import Options
from bmsgen.logs.columns.rows import Rows
from bmsgen.logs.repair.samples import Samples


def selection(samples: Samples, rows: Rows, options: Options) -> Mask | None:
    if not (options.steps or options.cycles or options.time_range_s):
        return None
    keep = np.ones(len(samples), bool)
    for key, wanted in (("cycle", options.cycles), ("step", options.steps)):
        if not wanted:
            continue
        if not (channel := rows.first(key)):
            raise InputError(
                f"there is no {key} column to select by. Name one with --column {key}=NAME, or give --time-range."
            )
        numbers = samples.column(channel.values)
        present = np.unique(numbers[keep & ~np.isnan(numbers)])
        for number in np.setdiff1d(wanted, present):
            within = " in those cycles" if key == "step" and options.cycles else ""
            raise InputError(f"there is no {key} {number}{within}. Choose from: {spans_of(present)}.")
        keep &= np.isin(numbers, wanted)
    if options.time_range_s:
        keep &= (samples.time_s >= options.time_range_s[0]) & (samples.time_s <= options.time_range_s[1])
    if np.count_nonzero(keep) < 2:
        raise InputError(
            f"the selection leaves under two rows. The file runs from {samples.time_s[0]:.10g} to "
            f"{samples.time_s[-1]:.10g} s: choose more of it."
        )
    return keep


def spans_of(numbers: Floats) -> str:
    """Sorted numbers, such as "1-4, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1) if numbers.size else []
    shown = [f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g}-{run[-1]:g}" for run in runs[:20]]
    return ", ".join(shown + ["..."] * (len(runs) > 20)) or "none"
