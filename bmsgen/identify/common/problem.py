"""What every identification method is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bmsgen.arrays import Floats, rms
from bmsgen.identify.common.ocv_curve import extend_ocv
from bmsgen.logs.log import Curve, Log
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
    free_capacity: bool = False
    """The capacity is only a first guess, from matching the measured curve, and the method is to refine it."""
    free_soc0: tuple[int, ...] = ()
    """The logs whose start SOC is likewise a first guess."""

    def cell(self, fitted_ocv_V: Spline | None, **terms: Any) -> CellModel:
        """A model with these terms, on the measured OCV, or else on a fitted one that is continued past its ends."""
        ocv_V = extend_ocv(fitted_ocv_V) if fitted_ocv_V else self.ocv_V
        assert ocv_V
        return CellModel(capacity_Ah=self.capacity_Ah, ocv_V=ocv_V, ocv_shift_V=self.ocv_shift_V, **terms)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnseenError:
    """What a changing load adds to the error of a model whose logs had none, as standard deviations."""

    soc: Floats
    sigma_V: Floats
    resistance_error: float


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
    unseen: UnseenError | None = None


def rung_of(name: str, error_V: Floats, held_out_error_V: Floats) -> Rung:
    return Rung(name=name, rmse_mV=rmse_mV(error_V), held_out_rmse_mV=rmse_mV(held_out_error_V))


def simplest_rung(ladder: Sequence[Rung], min_gain: float) -> str:
    """The first whose held-out error is within this fraction of the least."""
    least_mV = min(rung.held_out_rmse_mV for rung in ladder)
    return next(rung.name for rung in ladder if rung.held_out_rmse_mV <= (1 + min_gain) * least_mV)


def rmse_mV(error_V: Floats) -> float:
    """Rounded as the model file keeps it."""
    return round(1e3 * rms(error_V), 4)


def names(logs: Sequence[Log]) -> str:
    """For the start of a message. A file of several curves comes once."""
    return ", ".join(
        dict.fromkeys(log.name.rpartition(" (")[0] or log.name if isinstance(log, Curve) else log.name for log in logs)
    )
