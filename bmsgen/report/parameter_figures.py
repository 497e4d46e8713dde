"""The report's figures of parameters and their uncertainty, as SVG."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bmsgen.arrays import Floats
from bmsgen.plots import AMBER, BLUE, INK, RED, house_style, svg
from bmsgen.report.figures import PLAIN, WIDTH_IN
from bmsgen.report.parameters import Curve, Parameters
from bmsgen.report.uncertainty import Band

_COLUMNS = 3
_ROW_IN = 2.1
_LOG_FROM = 8.0  # The ratio of a curve's highest value to its lowest.
_COLD, _HOT = "#4aa3c7", RED


@house_style()
def overview(parameters: Parameters, with_bands: bool) -> str:
    """The OCV and the pulse resistance, which do not depend on how the model is split into branches."""
    ocv, soc_pct = parameters.curves[0], 100 * parameters.soc
    assert ocv.by_soc
    figure = Figure(figsize=(WIDTH_IN, 2.9), layout="constrained")
    panels = figure.subplots(1, 3 if with_bands and not ocv.given else 2)
    panels[0].plot(soc_pct, ocv.by_soc.value, color=BLUE)
    panels[0].set(title="OCV, V", ylim=panels[0].get_ylim())
    if len(panels) == 3:
        band = ocv.by_soc
        panels[0].lines[0].remove()
        _draw(panels[0], soc_pct, band, scale=1)
        _draw(panels[1], soc_pct, Band(0 * band.value, band.low - band.value, band.high - band.value, band.determined))
        reach_mV = 2e3 * float(np.quantile(np.maximum(band.high - band.value, band.value - band.low), 0.85))
        panels[1].set(title="Its uncertainty, mV", ylim=(-reach_mV, reach_mV))
    for at_C, band in parameters.pulses.items():
        colour = BLUE if at_C == parameters.usual_C else _COLD if at_C < parameters.usual_C else _HOT
        _draw(panels[-1], 100 * parameters.pulse_soc, band, colour=colour, label=f"{at_C:z.0f} °C")
    _frame(panels[-1], list(parameters.pulses.values()), 1e3)
    panels[-1].set(title="10 s pulse resistance, mΩ")
    if len(parameters.pulses) > 1:
        panels[-1].legend(loc="upper right")
    for axes in panels:
        axes.set(xlabel="SOC, %", xlim=(0, 100))
    return svg(figure)


@house_style()
def by_soc(parameters: Parameters) -> str | None:
    panels = [(curve, curve.by_soc) for curve in parameters.curves[1:] if curve.by_soc]
    return _grid(panels, 100 * parameters.soc, "SOC, %", (0, 100))


@house_style()
def by_temperature(parameters: Parameters) -> str | None:
    if (at_C := parameters.temperature_C) is None:
        return None
    panels = [(curve, curve.by_temperature) for curve in parameters.curves if curve.by_temperature]
    return _grid(panels, at_C, "Temperature, °C", (at_C[0] - 1, at_C[-1] + 1))


def _grid(panels: Sequence[tuple[Curve, Band]], x: Floats, label: str, limits: tuple[float, float]) -> str | None:
    if not panels:
        return None
    columns = _COLUMNS + (len(panels) in (4, 7, 8) or len(panels) > 9)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(WIDTH_IN, _ROW_IN * rows + 0.2), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    for k, (curve, band) in enumerate(panels):
        axes = figure.add_subplot(grid[k])
        _draw(axes, x, band, curve.scale)
        _frame(axes, [band], curve.scale)
        axes.set(title=f"{curve.label}, {curve.unit}", xlim=limits, xlabel=label * (k + columns >= len(panels)))
    return svg(figure)


def _draw(axes: Axes, x: Floats, band: Band, scale: float = 1e3, colour: str = BLUE, label: str | None = None) -> None:
    """Solid where the logs determine it, and dotted in amber where they do not."""
    value, low, high = scale * band.value, scale * band.low, scale * band.high
    loose = np.convolve(~band.determined, np.ones(3), "same") > 0  # With a neighbour each side, to leave no slit.
    axes.fill_between(x, low, high, where=list(band.determined), color=colour, alpha=0.22, linewidth=0)
    axes.fill_between(x, low, high, where=list(loose), color=AMBER, alpha=0.16, linewidth=0)
    axes.plot(x, np.where(band.determined, value, np.nan), color=colour, label=label)
    axes.plot(x, np.where(loose, value, np.nan), color=INK, linestyle=":", linewidth=1.2)


def _frame(axes: Axes, bands: Sequence[Band], scale: float) -> None:
    """Set the y axis to suit the curves, and let a very wide band run off the panel."""
    values = scale * np.concatenate([band.value for band in bands])
    highs = scale * np.concatenate([band.high for band in bands])
    if values.min() <= 0:
        reach = max(2 * np.abs(values).max(), 1e-6)
        axes.set_ylim(-reach, reach)
    elif values.max() > _LOG_FROM * values.min():
        axes.set(yscale="log", ylim=(values.min() / 2.5, values.max() * 2.5))
        locator = LogLocator(subs=(1, 3) if values.max() < 100 * values.min() else (1,))
        axes.yaxis.set(
            major_locator=locator, major_formatter=StrMethodFormatter(PLAIN), minor_formatter=NullFormatter()
        )
    else:
        axes.set_ylim(0, 1.1 * np.clip(np.quantile(highs, 0.8), values.max(), 2.2 * values.max()))
