"""The resistance, tracked on load steps."""

import math

_MIN_JUMP_V = 0.005


class ResistanceTracker:
    """Normalised least mean squares on the jumps of the voltage."""

    def __init__(self) -> None:
        self._scale, self._measured_V, self._modelled_V = 1.0, 0.0, 0.0

    def update(self, measured_V: float, modelled_V: float, error_V: float, believed: bool) -> float:
        seen_V, jump_V = measured_V - self._measured_V, modelled_V - self._modelled_V
        self._measured_V, self._modelled_V = measured_V, modelled_V
        clear_V = math.copysign(max(abs(jump_V) - _MIN_JUMP_V, 0), jump_V)
        miss = believed * (seen_V - self._scale * jump_V) * clear_V / (jump_V**2 + (10 * error_V) ** 2)
        self._scale = min(max(self._scale + min(max(miss, -0.25), 0.25) / 256, 0.25), 4)
        return self._scale
