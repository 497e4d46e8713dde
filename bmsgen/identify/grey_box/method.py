"""The method `grey-box`: fit each circuit, choose one, and say how well its parameters are known."""

import logging
from collections.abc import Iterator

import numpy as np

from bmsgen.arrays import Floats
from bmsgen.errors import InputError
from bmsgen.identify.common.constant_circuit import MIN_EFFICIENCY, Circuit, require_efficiency
from bmsgen.identify.common.ocv_forms import with_ocv_form
from bmsgen.identify.common.problem import Estimate, Problem, rung_of, simplest_rung
from bmsgen.identify.common.refinement import isothermal_samples, placed
from bmsgen.identify.common.samples import Samples
from bmsgen.identify.grey_box.errors import covariance, held_out_error_V
from bmsgen.model.cell import Quantity

_log = logging.getLogger(__name__)

BRANCHES = {"1rc": 1, "2rc": 2, "pngv": 2}
PAPER = {"ocv_form": "polynomial"}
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
    samples = isothermal_samples(problem)
    names = [circuit] if circuit else [name for name in BRANCHES if name != "pngv" or problem.ocv_V]
    fits = {name: _Fit(name, samples, efficiency) for name in names}
    ladder = tuple(each.rung for each in fits.values())
    best = fits[simplest_rung(ladder, _MIN_GAIN)]
    return Estimate(
        cell=best.circuit.cell(best.circuit.theta),
        soc0=problem.soc0,
        held_out_error_V=best.held_out_error_V,
        settings={"circuit": best.rung.name, **settings},
        ladder=ladder,
        quantities=(*best.quantities(), *about_ocv),
        assumptions=(*best.warnings(), *best.circuit.ocv_warnings()),
    )


class _Fit:
    """A circuit. Its efficiency counts charge in the C, so a fitted one is kept only if the logs pin it down."""

    def __init__(self, name: str, samples: Samples, efficiency: float | None) -> None:
        def build(held_at: float | None) -> Circuit:
            return Circuit(samples, BRANCHES[name], capacitor=name == "pngv", efficiency=held_at)

        self.circuit, self._unused = build(efficiency or 1.0).fit(), list[Quantity]()
        if efficiency is None and samples.current_A.max() > 0:
            freed = build(None).fit(self.circuit.theta)
            value, error = freed.theta[freed.efficiency], float(np.diag(covariance(freed))[freed.efficiency] ** 0.5)
            if error < _MAX_EFFICIENCY_ERROR and MIN_EFFICIENCY < value < 1 - 3 * error:
                self.circuit = freed
            else:
                self._unused.append(Quantity(name="free_efficiency", value=float(value), standard_error=error))
        self.held_out_error_V, self._covariance = held_out_error_V(self.circuit), covariance(self.circuit)
        self.rung = rung_of(name, self.circuit.error_V(self.circuit.theta), self.held_out_error_V)
        _log.info("%6.2f mV on blocks left out: %s", self.rung.held_out_rmse_mV, name)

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

    def warnings(self) -> Iterator[str]:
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
