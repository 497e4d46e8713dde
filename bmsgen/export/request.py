"""What every format is given, and what it hands back."""

import textwrap
from dataclasses import dataclass
from typing import Any

from bmsgen._version import __version__
from bmsgen.emit.resources import render
from bmsgen.export.losses import Drive, Loss
from bmsgen.model.cell import CellModel

_NEAR_END = 0.03  # In SOC.


Draft = tuple[dict[str, str], list[Loss]]
"""The text of each file by name, and what the format cannot express."""


@dataclass(frozen=True)
class Request:
    cell: CellModel
    name: str
    temperature_C: float
    drive: Drive

    def caution(self) -> str | None:
        """A warning if the model was not fitted from empty to full, as every format holds the whole curve."""
        low, high = self.cell.coverage.soc if self.cell.coverage else (0, 1)
        if low <= _NEAR_END and high >= 1 - _NEAR_END:
            return None
        return f"the model was fitted from SOC {max(low, 0):.2f} to {min(high, 1):.2f}, and is a guess beyond that."

    def draft(self, file: str, template: str, losses: list[Loss], **context: Any) -> Draft:
        """One file from a template, which lists `notes` in its first comment."""
        notes = textwrap.wrap(f"Mind that {self.caution()}", 110) if self.caution() else []
        if losses:
            notes += textwrap.wrap(f"What this format cannot express, and the error on {self.drive}:", 110)
            notes += [line for loss in losses for line in textwrap.wrap(f"- {loss}", 110, subsequent_indent="  ")]
        context |= {"name": self.name, "temperature_C": self.temperature_C, "version": __version__, "notes": notes}
        return {file: render(f"export/{template}.j2", file=file, **context)}, losses
