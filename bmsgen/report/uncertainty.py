"""How well the fit logs determine a model's parameters, whichever method found them.

Each curve may bend over SOC and temperature, and all move at once. Linearised about the model, that is a regression
of the residual on the voltage's sensitivities. Its spread comes from leaving out stretches of the logs in turn, which
assumes nothing of the residual's size or colour within a stretch. docs/guide/report.md has the reasoning.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.arrays import Floats, Mask
from bmsgen.identify.common.noise import long_run_variance
from bmsgen.identify.common.ocv_curve import graded_knots
from bmsgen.logs.log import Log, measured_voltage
from bmsgen.model.cell import CellModel, usual_temperature_C
from bmsgen.model.spline import design_matrix
from bmsgen.simulation.linearisation import OCV, OCV_SLOPE, Parameter, Trajectory
from bmsgen.simulation.open_loop import open_circuit_V

PULSE = "10 s pulse resistance"
_PULSE_S = 10.0
_FOR_EVER_S = 1e9
_SEGMENTS = {OCV: 24}
_OTHER_SEGMENTS = 10
_MIN_SPAN_K = 10.0
_MAX_ROWS = 100_000
_STRETCHES = 96
_JOINED = (1, 2, 4)  # Stretches left out together. Longer blocks show slower errors, but there are fewer.
_SIGMAS = 2.0
_FLOOR_V = 1e-6
# The prior: where the logs say nothing, the band is this wide, far past what counts as determined.
_PRIOR_SIGMA = {OCV: 0.5, OCV_SLOPE: 5e-3}
_LOG_PRIOR_SIGMA = 2.0
_DETERMINED = {OCV: 0.1, OCV_SLOPE: 1e-3}
_LOG_DETERMINED = float(np.log(2))


@dataclass(frozen=True, eq=False)
class Band:
    """A quantity along SOC or temperature, in SI units, and the range in which the logs leave it."""

    value: Floats
    low: Floats
    high: Floats
    determined: Mask
    """Within a factor of two; the OCV within 0.1 V, and its slope within 1 mV/K."""


class Uncertainty:
    """With no logs, every band is the bare curve. So is an OCV that was measured apart, which counts as exact."""

    def __init__(self, cell: CellModel, logs: Sequence[Log], soc0: Sequence[float], *, given_ocv: bool = False) -> None:
        self._cell, self.usual_C = cell, usual_temperature_C(cell)
        runs = [Trajectory(cell, log, start, self.usual_C) for log, start in zip(logs, soc0, strict=True)]
        self._soc_range = _range([run.surface_soc for run in runs] or [np.array([0.0, 1.0])])
        self._span_K = float(np.ptp(_range([run.temperature_C for run in runs] or [np.zeros(1)])))
        self.parameters = {each.name: each for each in self._pulse_run(0.5, self.usual_C).parameters()}
        self.given = {OCV, OCV_SLOPE} if given_ocv else set[str]()

        self._columns, prior_sigma = dict[str, slice](), list[float]()
        for name, each in self.parameters.items():
            count = self._shapes(each, np.zeros(1), np.zeros(1)).shape[1]
            self._columns[name] = slice(len(prior_sigma), len(prior_sigma) + count)
            prior_sigma += [_PRIOR_SIGMA.get(name, _LOG_PRIOR_SIGMA) * (name not in self.given)] * count
        self._size, self._regression = len(prior_sigma), None
        if logs:
            stride = -(-sum(map(len, logs)) // _MAX_ROWS)
            jacobian = np.vstack([self._jacobian(run, stride) for run in runs])
            residuals_V = [measured_voltage(log) - run.voltage_V for log, run in zip(logs, runs, strict=True)]
            residual_V = np.concatenate([each[::stride] for each in residuals_V])
            self._regression = _Regression(jacobian, residual_V, np.array(prior_sigma))

    def band(self, name: str, soc: ArrayLike, temperature_C: ArrayLike) -> Band:
        soc, at_C = (np.array(each, dtype=float, ndmin=1) for each in np.broadcast_arrays(soc, temperature_C))
        if name == PULSE:
            value, rows = map(np.array, zip(*map(self._pulse, soc, at_C), strict=True))
        else:
            value, rows = self._value(name, soc, at_C), np.zeros((len(soc), self._size))
            rows[:, self._columns[name]] = self._shapes(self.parameters[name], soc, at_C)
        down, up = self._regression.interval(rows) if self._regression else np.zeros((2, len(soc)))
        determined = np.maximum(-down, up) <= _DETERMINED.get(name, _LOG_DETERMINED)
        if name in _PRIOR_SIGMA:
            return Band(value, value + down, value + up, determined)
        down, up = np.clip([down, up], -_SIGMAS * _LOG_PRIOR_SIGMA, _SIGMAS * _LOG_PRIOR_SIGMA)
        return Band(value, value * np.exp(down), value * np.exp(up), determined)

    def _value(self, name: str, soc: Floats, at_C: Floats) -> Floats:
        spline = self.parameters[name].spline
        if name == OCV:
            return open_circuit_V(self._cell, soc, self.usual_C)
        return spline(soc, at_C + 0.5) - spline(soc, at_C - 0.5) if name == OCV_SLOPE else spline(soc, at_C)

    def _pulse(self, soc: float, at_C: float) -> tuple[float, Floats]:
        """What a rest recovers after a 1C pulse that ends at `soc`, over that current; and its logarithm's gradient."""
        run = self._pulse_run(soc, at_C)
        jacobian, drop_V = self._jacobian(run, 1), max(run.voltage_V[2] - run.voltage_V[1], _FLOOR_V)
        return drop_V / self._cell.capacity_Ah, (jacobian[2] - jacobian[1]) / drop_V

    def _pulse_run(self, soc: float, at_C: float) -> Trajectory:
        log = Log([0, _PULSE_S, _FOR_EVER_S], [0, -self._cell.capacity_Ah, 0], None, np.full(3, at_C))
        return Trajectory(self._cell, log, soc + _PULSE_S / 3600, self.usual_C)

    def _jacobian(self, run: Trajectory, stride: int) -> Floats:
        return np.hstack(
            [
                each.respond(self._shapes(each, run.surface_soc, run.temperature_C))[::stride].copy()
                for each in run.parameters()
            ]
        )

    def _shapes(self, parameter: Parameter, soc: Floats, at_C: Floats) -> Floats:
        """The basis functions of a curve's changes: no finer than the model's own, and constant where the model is."""
        spline, shapes = parameter.spline, np.ones((len(soc), 1))
        if not spline.is_constant:
            low, high = self._soc_range
            segments = min(len(spline.knots) - 1, _SEGMENTS.get(parameter.name, _OTHER_SEGMENTS))
            knots = graded_knots(low, high, segments)
            shapes = design_matrix(knots, (soc - low) / (high - low)).toarray()
        if spline.temperature_factor and parameter.name != OCV_SLOPE:
            offset = (at_C - self.usual_C) / max(self._span_K, _MIN_SPAN_K)
            shapes = np.column_stack([shapes, offset, offset**2])
        return shapes


class _Regression:
    """The residual on the sensitivities, with each coefficient in units of its prior sigma."""

    def __init__(self, jacobian: Floats, residual_V: Floats, prior_sigma: Floats) -> None:
        self._scale = prior_sigma
        stretches = np.array_split(np.arange(len(residual_V)), _STRETCHES)
        jacobian *= prior_sigma
        normals = np.array([jacobian[rows].T @ jacobian[rows] for rows in stretches])
        # The prior is weighted by the residual's long-run variance, so that it counts only where the logs say nothing.
        ridge = long_run_variance(residual_V) + _FLOOR_V**2
        normal = normals.sum(axis=0) + ridge * np.eye(len(prior_sigma))
        inverse = np.linalg.inv(normal)
        self._step = inverse @ (jacobian.T @ residual_V)
        left_V = residual_V - jacobian @ self._step
        scores = np.array([jacobian[rows].T @ left_V[rows] for rows in stretches])
        self._prior_part = ridge * inverse
        self._white = float(np.mean(left_V**2)) * (inverse - ridge * inverse @ inverse)
        self._shifts = [np.array(list(_jackknife(normal, normals, scores, joined))) for joined in _JOINED]

    def interval(self, rows: Floats) -> tuple[Floats, Floats]:
        """Offsets from the model's value. They centre on the regression's optimum, which a smoothed fit may miss."""
        rows = rows * self._scale
        white = np.sum(rows @ self._white * rows, axis=1)
        jackknives = [np.sum((rows @ shifts.T) ** 2, axis=1) for shifts in self._shifts]
        sigma = np.sqrt(np.max([white, *jackknives], axis=0) + np.sum((rows @ self._prior_part) ** 2, axis=1))
        step = rows @ self._step
        return np.minimum(step - _SIGMAS * sigma, 0), np.maximum(step + _SIGMAS * sigma, 0)


def _jackknife(normal: Floats, normals: Floats, scores: Floats, joined: int) -> Iterator[Floats]:
    """How far the coefficients move when each run of `joined` stretches is left out."""
    for first in range(0, len(scores), joined):
        out = slice(first, first + joined)
        yield np.linalg.solve(normal - normals[out].sum(axis=0), scores[out].sum(axis=0))


def _range(columns: Sequence[Floats]) -> tuple[float, float]:
    return min(float(column.min()) for column in columns), max(float(column.max()) for column in columns)
