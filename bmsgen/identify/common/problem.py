"""What every identification method is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bmsgen.arrays import Floats
from bmsgen.logs.log import Log
from bmsgen.logs.ocv import OcvCurve
from bmsgen.model.cell import CellModel, Quantity, Rung, Setting
from bmsgen.model.spline import Spline


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Checked logs, each placed on the SOC axis."""

    logs: tuple[Log, ...]
    capacity_Ah: float
    soc0: tuple[float, ...]
    ocv_V: Spline | None = None
    """A measured curve, which the model takes as it is."""
    ocv_shift_V: Spline | None = None
    """That curve's change with temperature, if it was measured too."""
    ocv_table: OcvCurve | None = None
    """The points behind that curve."""
    rough_capacity: bool = False
    """The capacity was matched to the measured curve, and the method may refine it."""
    rough_soc0: tuple[int, ...] = ()
    """The logs whose start SOC was matched to a curve, and may be refined likewise."""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A method's result, before coverage, noise and provenance are attached."""

    cell: CellModel
    soc0: tuple[float, ...]
    held_out_error_V: Floats
    """For every sample of the logs, end to end, the error of a fit that left that sample out."""
    settings: Mapping[str, Setting]
    ladder: tuple[Rung, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    assumptions: tuple[str, ...] = ()


def names(logs: Sequence[Log]) -> str:
    """For the start of a message."""
    return ", ".join(log.name for log in logs)
