"""Choosing the model that a lot is measured against: the fit of a typical cell."""

import logging
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.batch.jobs import Settings, fit_candidate, quietly
from bmsgen.batch.pools import Pool
from bmsgen.batch.results import BatchCell, column
from bmsgen.batch.sources import Member, Reader
from bmsgen.errors import InputError
from bmsgen.logs.log import Log
from bmsgen.model.cell import CellModel

_log = logging.getLogger(__name__)

_SAMPLE = 5
_MAX_ROUNDS = 3
_MAX_ERROR_RATIO = 1.25  # A candidate may have this many times the least voltage error.


def choose_reference(
    members: Sequence[Member], read: Reader, settings: Settings, pool: Pool
) -> tuple[str, list[Log], CellModel]:
    """Fit a few cells from across the lot. Of those whose model suits the others, take the most central."""
    failures: list[Exception] = []

    def readable(member: Member) -> list[Log]:
        try:
            with quietly():
                return member.logs(read)
        except Exception as error:
            failures.append(error)
            return []

    stride = max(len(members) // _SAMPLE, 1)
    spread = (member for first in range(stride) for member in members[first::stride])
    usable = ((member.name, logs) for member in spread if (logs := readable(member)))
    for _ in range(_MAX_ROUNDS):
        if not (sample := dict(islice(usable, _SAMPLE))):
            break
        _log.info("choosing a reference among %s", ", ".join(sample))
        jobs = [(name, partial(fit_candidate, logs, sample, settings)) for name, logs in sample.items()]
        outcomes = dict(pool.run(jobs))
        failures += [each for name in sample if isinstance(each := outcomes[name], Exception)]
        fits = {name: each for name in sample if not isinstance(each := outcomes[name], Exception)}
        if fits:
            name = _most_typical({name: (cell.capacity_Ah, matches) for name, (cell, matches) in fits.items()})
            return name, sample[name], fits[name][0]
    raise InputError(
        f"no cell that was tried gives a reference model, and --reference gave none. For one, {failures[-1]}"
    )


def _most_typical(candidates: dict[str, tuple[float, list[BatchCell | None]]]) -> str:
    def figures(capacity_Ah: float, matches: list[BatchCell | None]) -> Floats:
        """The sample's median voltage error, and how far its median cell is from this one."""
        found = [each for each in matches if each]
        ratios = [column(found, "capacity_Ah") / capacity_Ah, column(found, "resistance_ratio")]
        # Capacity counts threefold, as resistances spread more.
        distance = np.abs(np.median(np.log(ratios), axis=1)) @ [3, 1] if found else np.inf
        return np.array([np.median([*column(found, "rmse_mV"), *[1e9] * (len(matches) - len(found))]), distance])

    error_mV, distance = np.transpose([figures(*each) for each in candidates.values()])
    return list(candidates)[int(np.argmin(np.where(error_mV <= _MAX_ERROR_RATIO * error_mV.min(), distance, np.inf)))]
