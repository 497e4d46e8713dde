"""Each reduction of one model: refitted, judged against the full model, and generated."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from bmsgen.arrays import Floats, rms
from bmsgen.budget.loads import Use
from bmsgen.budget.losses import soc_difference, with_loss
from bmsgen.budget.search import Choice
from bmsgen.budget.shapes import Shape, Simplifier
from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.emit.render import generate
from bmsgen.errors import InputError
from bmsgen.identify.common.reduction.refit import refit
from bmsgen.model.cell import CellModel
from bmsgen.model.soh import SohModel

_LOOSE_BUDGET_MV = 1.0
_LOOSE_RMS_V = 1e-4  # About what tables that are within that budget at the largest current add under a usual one.
_SHORTEST_PERIOD_S = 0.25  # For comparing the gauges over hours of use.


class Candidates:
    """A choice has a level for each field of `Shape`, and last for looser tables, unless the user set that budget."""

    def __init__(self, cell: CellModel, others: Sequence[SohModel], options: Mapping[str, Any], full: Firmware) -> None:
        self._cell, self._others, self._options = cell, others, {**options, "period_s": full.period_s}
        self._fit_use, self._check_use = Use(cell, seed=1), Use(cell, seed=2)
        self._full, self._simplifier = Shape.of(cell), Simplifier(cell)
        self._levels = self._full.levels()
        may_loosen = options.get("error_budget_mV") is None and manifest_of(full).error_budget_mV < _LOOSE_BUDGET_MV
        self.depths = (*(len(levels) - 1 for levels in self._levels.values()), int(may_loosen))
        self._refitted = cache(self._refit)

    def cell(self, choice: Choice) -> CellModel:
        return self._refitted(self._shape(choice))

    def changes(self, choice: Choice) -> tuple[str, ...]:
        return self._shape(choice).changes_from(self._full) + (f"tables within {_LOOSE_BUDGET_MV:g} mV",) * choice[-1]

    def error_V(self, choice: Choice) -> float:
        return math.hypot(rms(self.voltage_error_V(choice)), choice[-1] * _LOOSE_RMS_V)

    def voltage_error_V(self, choice: Choice) -> Floats:
        return self._check_use.reference.error_V(self.cell(choice))

    def firmware(self, choice: Choice) -> Firmware | None:
        """None if `generate` refuses it, as when a refit has taken it past an error budget that the user gave."""
        try:
            return generate(self.cell(choice), *self._others, **self._options_of(choice))
        except InputError:
            return None

    def soc_difference(self, choice: Choice) -> Floats:
        slower = {"period_s": max(self._options["period_s"], _SHORTEST_PERIOD_S)}
        reduced = generate(self.cell(choice), **self._options_of(choice) | slower)
        return soc_difference(reduced, generate(self._cell, **self._options | slower), self._check_use)

    def _shape(self, choice: Choice) -> Shape:
        return Shape(**{name: levels[k] for (name, levels), k in zip(self._levels.items(), choice[:-1], strict=True)})

    def _options_of(self, choice: Choice) -> dict[str, Any]:
        return self._options | ({"error_budget_mV": _LOOSE_BUDGET_MV} if choice[-1] else {})

    def _refit(self, shape: Shape) -> CellModel:
        if shape == self._full:
            return self._cell
        cell = refit(self._simplifier.cell(shape), [self._fit_use.reference])
        return with_loss(cell, self._check_use.reference, shape.changes_from(self._full))
