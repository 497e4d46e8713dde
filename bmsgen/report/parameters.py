"""A model's parameters as the report shows them: along SOC, along temperature, and at one point."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.export.losses import fitted_temperatures_C
from bmsgen.model.cell import CellModel
from bmsgen.report.gaps import Gap, percent_ranges, spans
from bmsgen.report.uncertainty import PULSE, Band, Uncertainty
from bmsgen.simulation.linearisation import OCV, OCV_SLOPE

_POINTS = 121
_PULSE_POINTS = 33
_TEMPERATURE_POINTS = 15
_MIN_APART_K = 5.0
_MOSTLY = 0.5
_MIN_SOC_SPAN = 0.03
_UNITS = {"ohm": ("mΩ", 1e3), "V": ("mV", 1e3), "V/K": ("mV/K", 1e3)}
_GREEK = {"tau": "τ", "alpha": "\N{GREEK SMALL LETTER ALPHA}"}


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    unit: str
    scale: float
    """From SI to that unit."""
    middle: Band
    by_soc: Band | None
    by_temperature: Band | None
    given: bool

    @property
    def label(self) -> str:
        label = self.name
        for word, letter in _GREEK.items():
            label = label.replace(word, letter)
        return label

    @property
    def determined_share(self) -> float:
        return float((self.by_soc or self.middle).determined.mean())


class Parameters:
    """Curves along SOC are at `usual_C`, and those along temperature at `middle_soc`."""

    def __init__(self, cell: CellModel, uncertainty: Uncertainty) -> None:
        self._uncertainty, self.usual_C = uncertainty, uncertainty.usual_C
        low, high = np.clip(cell.coverage.soc if cell.coverage else (0, 1), 0, 1)
        self.soc, self.middle_soc = np.linspace(low, high, _POINTS), round(float(low + high) / 2, 2)
        span_C = fitted_temperatures_C(cell)
        self.temperature_C = np.linspace(*span_C, _TEMPERATURE_POINTS) if span_C else None
        self.curves = [self._curve(name) for name in uncertainty.parameters]
        # Denser toward empty, where the resistance climbs.
        self.pulse_soc = low + (high - low) * np.linspace(0, 1, _PULSE_POINTS) ** 1.5
        ends_C = [end_C for end_C in span_C or () if abs(end_C - self.usual_C) >= _MIN_APART_K]
        self.pulses: Mapping[float, Band] = {
            at_C: uncertainty.band(PULSE, self.pulse_soc, at_C) for at_C in sorted([self.usual_C, *ends_C])
        }
        self.pulse = Curve(PULSE, "mΩ", 1e3, self._middle(PULSE), self.pulses[self.usual_C], None, False)

    def gaps(self) -> Iterator[Gap]:
        ocv = self.curves[0].by_soc
        assert ocv
        if unsure := spans(self.soc, ~(ocv.determined[1:] | ocv.determined[:-1]), _MIN_SOC_SPAN):
            yield Gap(
                "OCV",
                f"The logs do not fix the OCV to 0.1 V at {percent_ranges(unsure)} SOC, and the estimator leans on it.",
                "In that range, step the SOC by 2 % at a light load, and rest for half an hour after each step.",
            )
        loose = [curve.label for curve in self.curves[1:] if curve.determined_share < _MOSTLY]
        if loose:
            yield Gap(
                "Parameters",
                f"The logs do not determine {', '.join(loose)}: other values would fit them as well. "
                "Do not read these as properties of the cell.",
                "Hold steady currents of two or three sizes for ten minutes, each followed by half an hour's rest, "
                "in both directions and at each temperature. That parts the terms from each other and from the OCV.",
            )

    def _middle(self, name: str) -> Band:
        return self._uncertainty.band(name, self.middle_soc, self.usual_C)

    def _curve(self, name: str) -> Curve:
        each, band = self._uncertainty.parameters[name], self._uncertainty.band
        unit, scale = ("V", 1.0) if name == OCV else _UNITS.get(each.unit, (each.unit, 1.0))
        by_soc = None if each.spline.is_constant else band(name, self.soc, self.usual_C)
        at_C: Floats | None = self.temperature_C if each.spline.temperature_factor and name != OCV_SLOPE else None
        by_temperature = None if at_C is None else band(name, self.middle_soc, at_C)
        return Curve(name, unit, scale, self._middle(name), by_soc, by_temperature, name in self._uncertainty.given)
