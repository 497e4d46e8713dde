"""The method `grey-box`: fit each circuit, choose one, and say how well its parameters are known."""

import logging
from collections.abc import Iterator

import numpy as np

from bmsgen.arrays import Floats, rms
from bmsgen.errors import InputError
from bmsgen.identify.common.constant_circuit import MIN_EFFICIENCY, Circuit, require_efficiency
from bmsgen.identify.common.continuous.signals import Signals
from bmsgen.identify.common.mismatch import ocv_doubts
from bmsgen.identify.common.ocv_forms import with_ocv_form
from bmsgen.identify.common.problem import Estimate, Problem
from bmsgen.identify.common.refinement import placed
from bmsgen.identify.grey_box.refits import Refits
from bmsgen.model.cell import Quantity, Rung

_log = logging.getLogger(__name__)

BRANCHES = {"1rc": 1, "2rc": 2, "pngv": 2}
_MIN_GAIN = 0.01  # Of the held-out RMSE, for a circuit to be chosen over a simpler one.
_MAX_EFFICIENCY_ERROR = 0.002


def identify(
    problem: Problem,
    *,
    circuit: str | None = None,
    ocv_form: str | None = None,
    ocv_degree: int | None = None,
    efficiency: float | None = None,
) -> Estimate:
    """Returns the circuit with the least held-out error, unless one is named."""
    if circuit not in (None, *BRANCHES):
        raise InputError(f"grey-box has no circuit {circuit!r}. Choose from: {', '.join(BRANCHES)}.")
    require_efficiency(efficiency)
    problem, settings, about_ocv = with_ocv_form(placed(problem), ocv_form, ocv_degree)
    if circuit == "pngv" and not problem.ocv_V:
        raise InputError(
            "the circuit pngv needs a measured OCV, as a fitted one absorbs its capacitor. "
            "Give --ocv and no --ocv-form spline, or use --circuit 2rc."
        )
    samples = Signals(problem)
    names = [circuit] if circuit else [name for name in BRANCHES if name != "pngv" or problem.ocv_V]
    fits = [_Fit(name, samples, efficiency) for name in names]
    least_mV = min(each.rung.held_out_rmse_mV for each in fits)
    best = next(each for each in fits if each.rung.held_out_rmse_mV <= least_mV * (1 + _MIN_GAIN))
    return Estimate(
        cell=best.circuit.cell(),
        soc0=problem.soc0,
        held_out_error_V=best.held_out_error_V,
        settings={"circuit": best.rung.name, **settings},
        ladder=tuple(each.rung for each in fits),
        quantities=(*best.quantities(), *about_ocv),
        assumptions=(*best.doubts(), *ocv_doubts(best.circuit)),
    )


class _Fit:
    """A circuit. Its efficiency counts charge in the C, so a fitted one is kept only if the logs pin it down."""

    def __init__(self, name: str, samples: Signals, efficiency: float | None) -> None:
        def build(held_at: float | None) -> Circuit:
            return Circuit(samples, BRANCHES[name], capacitor=name == "pngv", efficiency=held_at)

        self.circuit, self._unused = build(efficiency or 1.0).fit(), list[Quantity]()
        if efficiency is None and samples.current_A.max() > 0:
            freed = build(None).fit(self.circuit.theta)
            value, variance = freed.theta[freed.efficiency], np.diag(Refits(freed).covariance())[freed.efficiency]
            error = float(np.sqrt(variance))
            if error < _MAX_EFFICIENCY_ERROR and MIN_EFFICIENCY < value < 1 - 3 * error:
                self.circuit = freed
            else:
                self._unused.append(Quantity(name="free_efficiency", value=float(value), standard_error=error))
        refits = Refits(self.circuit)
        self.held_out_error_V, self._covariance = refits.held_out_error_V(), refits.covariance()
        fit_mV, held_out_mV = 1e3 * rms(self.circuit.error_V(self.circuit.theta)), 1e3 * rms(self.held_out_error_V)
        self.rung = Rung(name=name, rmse_mV=round(fit_mV, 4), held_out_rmse_mV=round(held_out_mV, 4))
        _log.info("%6.2f mV on blocks left out: %s", held_out_mV, name)

    def quantities(self) -> Iterator[Quantity]:
        circuit, theta = self.circuit, self.circuit.theta
        unit = np.eye(len(theta))
        for name, exponents in self._logarithms():
            value = float(np.exp(exponents @ theta))
            yield self._quantity(name, value, value * exponents)
        if volts_per_soc := theta[circuit.capacitor]:
            c0_F = 3600 * circuit.samples.problem.capacity_Ah / volts_per_soc
            yield self._quantity("c0_F", c0_F, c0_F / volts_per_soc * unit[circuit.capacitor])
        yield self._quantity("coulombic_efficiency", theta[circuit.efficiency], unit[circuit.efficiency])
        yield from self._unused

    def doubts(self) -> Iterator[str]:
        circuit = self.circuit
        for name, exponents in self._logarithms():
            if not name.startswith("c") and not circuit.free[exponents != 0].all():
                yield (
                    f"{name} stopped at its bound of {np.exp(exponents @ circuit.theta):.4g}, so it has no standard "
                    "error and the others' take it as known. This circuit does not suit the logs; try --method auto."
                )
        if self.rung.name == "pngv" and not circuit.theta[circuit.capacitor]:
            yield "no series capacitor improves the fit, so the model is the circuit 2rc."

    def _logarithms(self) -> Iterator[tuple[str, Floats]]:
        """Each parameter's logarithm as a combination of the unknowns, with the fastest branch first."""
        circuit, unit = self.circuit, np.eye(len(self.circuit.theta))
        yield "r0_ohm", unit[0]
        for number, k in enumerate(np.argsort(circuit.theta[circuit.tau]), 1):
            r, tau = unit[1 + k], unit[circuit.tau.start + k]
            yield from ((f"r{number}_ohm", r), (f"tau{number}_s", tau), (f"c{number}_F", tau - r))

    def _quantity(self, name: str, value: float, slopes: Floats) -> Quantity:
        is_estimated = self.circuit.free[slopes != 0].all()
        error = float(np.sqrt(slopes @ self._covariance @ slopes)) if is_estimated else None
        return Quantity(name=name, value=float(value), standard_error=error)
