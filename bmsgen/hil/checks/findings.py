"""What `verify` finds: for each function and quantity, the worst difference and its tolerance."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bmsgen.gauge.interface import Output, Tolerance
from bmsgen.hil.host import Host

_HUGE = 9999.0  # Stands for a difference that is infinite or not a number, as JSON has neither.
_SUMMED_UP_IN = {  # The field of Check that holds a quantity's worst difference.
    "voltage": "max_voltage_error_mV",
    "soc": "max_soc_error_pct",
    "display_soc": "max_soc_error_pct",
    "soc_sigma": "max_sigma_error_pct",
    "curve": "max_curve_error_mV",
    "peak_ratio": "max_peak_error_pct",
    "capacity_Ah": "max_capacity_error_pct",
    "last_capacity_Ah": "max_capacity_error_pct",
    "resistance_ratio": "max_resistance_error_pct",
    "past the bound": "max_limit_crossing_mV",
    "short of the limit": "max_limit_shortfall_pct",
}


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The worst difference in one quantity that one function gave. Without a unit, it counts the wrong answers."""

    function: str
    quantity: str
    error: float
    tolerance: float
    unit: str
    passed: bool
    profile: str


@dataclass(frozen=True, kw_only=True)
class Check:
    """The worst differences on one profile, in mV and percent. None stands for what it does not produce."""

    max_voltage_error_mV: float | None = None
    max_soc_error_pct: float | None = None
    max_sigma_error_pct: float | None = None
    max_curve_error_mV: float | None = None
    max_peak_error_pct: float | None = None
    max_capacity_error_pct: float | None = None
    max_resistance_error_pct: float | None = None
    max_limit_crossing_mV: float | None = None
    max_limit_shortfall_pct: float | None = None
    differing_verdicts: int = 0
    profile: str
    steps: int
    passed: bool
    near_ties: int = 0
    """How often rounding took the C to the other side of a threshold."""
    failures: tuple[Finding, ...] = ()


class Judge:
    """Collects the findings, a profile at a time."""

    def __init__(self, host: Host, tolerance_mV: float, tolerance_pct: float) -> None:
        firmware = host.firmware
        self.host, self.tolerance_mV, self.tolerance_pct = host, tolerance_mV, tolerance_pct
        sizes_Ah = [firmware.cell and firmware.cell.capacity_Ah, firmware.soh and firmware.soh.nominal_Ah]
        self._capacity_Ah = max(size_Ah for size_Ah in sizes_Ah if size_Ah)
        self.checks: list[Check] = []
        self.findings: list[Finding] = []
        self.near_ties = 0
        self._pending: dict[tuple[str, str], tuple[float, float, str]] = {}

    def scale(self, kind: Tolerance) -> tuple[float, float, str]:
        """What takes a difference in Python's units to the unit shown, the tolerance in that unit, and the unit."""
        return {
            Tolerance.SOC: (100, self.tolerance_pct, "points"),
            # Where the voltage under load is flat, a small difference moves the SOC at the cut-off far.
            Tolerance.USABLE: (100, 4 * self.tolerance_pct, "points"),
            Tolerance.RATIO: (100, self.tolerance_pct, "%"),
            Tolerance.CAPACITY: (100 / self._capacity_Ah, self.tolerance_pct, "%"),
            # The current that moves the SOC by its tolerance in an hour.
            Tolerance.CURRENT: (1e3, 10 * self.tolerance_pct * self._capacity_Ah, "mA"),
            # Of the value itself. It rests on where the voltage crosses a bound, which a flat curve leaves vague.
            Tolerance.FORECAST: (100, 10 * self.tolerance_pct, "%"),
            Tolerance.EXACT: (1, 0, ""),
        }[kind]

    def note(self, function: str, quantity: str, errors: ArrayLike, tolerance: float, unit: str) -> bool:
        """Returns whether these errors are within the tolerance."""
        error = float(np.max(np.abs(errors), initial=0))
        error = error if error < _HUGE else _HUGE
        before = self._pending.get((function, quantity), (0.0,))[0]
        self._pending[function, quantity] = max(error, before) if unit else error + before, tolerance, unit
        return error <= tolerance

    def difference(self, function: str, quantity: str, errors: ArrayLike, kind: Tolerance, share: float = 1) -> bool:
        """In Python's units, against that share of the kind's tolerance."""
        factor, tolerance, unit = self.scale(kind)
        sizes = factor * np.asarray(errors) if unit else np.count_nonzero(errors)
        return self.note(function, quantity, sizes, share * tolerance, unit)

    def output(self, function: str, output: Output, errors: ArrayLike) -> bool:
        return self.difference(function, output.name, errors, output.tolerance)

    def reading(self, output: Output, errors: ArrayLike) -> bool:
        """A getter against the state that it reads. Nothing accumulates there, so it gets a tenth of the tolerance."""
        return self.difference(output.getter, f"{output.name} as read", errors, output.tolerance, 0.1)

    def voltage(self, function: str, errors_V: ArrayLike, quantity: str = "voltage") -> bool:
        return self.note(function, quantity, 1e3 * np.asarray(errors_V), self.tolerance_mV, "mV")

    def require(self, function: str, quantity: str, right: bool) -> bool:
        return self.note(function, quantity, not right, 0, "")

    def finish(self, profile: str, steps: int) -> None:
        """All that was noted since the last profile belongs to this one."""
        found = [
            Finding(
                function=f"{self.host.firmware.name}_{function}",
                quantity=quantity,
                error=error,
                tolerance=tolerance,
                unit=unit,
                passed=error <= tolerance,
                profile=profile,
            )
            for (function, quantity), (error, tolerance, unit) in self._pending.items()
        ]
        by_size = sorted((each for each in found if each.quantity in _SUMMED_UP_IN), key=lambda each: each.error)
        failures = tuple(each for each in found if not each.passed)
        self.checks.append(
            Check(
                **{_SUMMED_UP_IN[each.quantity]: each.error for each in by_size},
                differing_verdicts=round(sum(each.error for each in found if each.quantity == "verdict")),
                profile=profile,
                steps=steps,
                passed=not failures,
                near_ties=self.near_ties,
                failures=failures,
            )
        )
        self.findings += found
        self._pending, self.near_ties = {}, 0


def worst(findings: Iterable[Finding], functions: list[str]) -> tuple[Finding, ...]:
    """One for each function and quantity, in the order of `functions`."""
    kept: dict[tuple[str, str], Finding] = {}
    for each in findings:
        if each.error > kept.setdefault((each.function, each.quantity), each).error:
            kept[each.function, each.quantity] = each
    return tuple(each for function in functions for each in kept.values() if each.function == function)
