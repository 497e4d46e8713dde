"""Which float code a firmware is held to: `gauge/`, or for a folder of version 1 or 2 the frozen module."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bmsgen.emit.firmware import Firmware, manifest_of
from bmsgen.gauge import pack, saved_estimator
from bmsgen.gauge.ageing import TrackingMonitor
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.interface import OUTPUTS, Output, outputs
from bmsgen.gauge.model import Model, State
from bmsgen.gauge.settings import SIGMA_UNKNOWN
from bmsgen.gauge.state import read_state
from bmsgen.hil import legacy
from bmsgen.model.spline import Spline

if TYPE_CHECKING:
    from bmsgen.hil.host import Host


def outputs_of(firmware: Firmware) -> tuple[Output, ...]:
    declared = legacy.OUTPUTS if _is_legacy(firmware) else OUTPUTS
    gauge = manifest_of(firmware).gauge
    return tuple(outputs(gauge.options if gauge else None, bool(firmware.soh), declared))


class Specification:
    """The float code of a firmware that has a cell model."""

    def __init__(self, host: "Host") -> None:
        self.host, self._manifest = host, manifest_of(host.firmware)
        assert self._manifest.gauge
        self.gauge, self.model = self._manifest.gauge, Model(self._manifest.gauge)
        self.error_bound_V = self.gauge.error_bound_mV / 1e3
        self._legacy = legacy.estimator_of(host.firmware, self.gauge.cell) if _is_legacy(host.firmware) else None
        self._unshifted = self._legacy or Estimator(self.gauge)
        self.step_pack: Callable[..., Sequence[int]] = legacy.step_pack if self._legacy else pack.step
        self.save: Callable[..., saved_estimator.Saved] = legacy.save if self._legacy else saved_estimator.save
        self.adapt: Callable[..., None] = legacy.adapt if self._legacy else saved_estimator.adapt

    def estimator(self, shift_V: float = 0.0) -> Any:
        """A new one, for a cell whose OCV is that much higher."""
        if not shift_V:
            (estimator := copy(self._unshifted)).start(0.5, SIGMA_UNKNOWN)  # Its tables are slow to set up.
            return estimator
        ocv_V = self.gauge.cell.ocv_V
        cell = replace(self.gauge.cell, ocv_V=Spline(ocv_V.knots, [each + shift_V for each in ocv_V.control_points]))
        return (
            legacy.estimator_of(self.host.firmware, cell) if self._legacy else Estimator(replace(self.gauge, cell=cell))
        )

    def monitor(self) -> Any:
        """The SOH monitor that steps beside an estimator."""
        assert self._manifest.soh
        return legacy.Monitor(self.host) if self._legacy else TrackingMonitor(self.gauge, self._manifest.soh)

    def state(self, part: Any, owner: str, struct: Any) -> Any:
        """The C's struct as the state of that estimator or monitor."""
        if self._legacy:
            return part.read(self.host.fields(struct[0]))
        return part.state_from(read_state(self._manifest.state, owner, struct[0]))

    def model_state(self, struct: Any) -> State:
        if self._legacy:
            return self._legacy.read_model(self.host.fields(struct[0]))
        return self.model.state_from(read_state(self._manifest.state, "model", struct[0]))


def _is_legacy(firmware: Firmware) -> bool:
    return manifest_of(firmware).version <= legacy.LAST_VERSION
