"""The one declaration of what the generated C reports: its outputs, status bits and result codes.

A comment here becomes the header's, after `str.format` with the generator's `name`, `NAME`, `options`, `tuning` and
`soh`.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum, IntFlag, auto
from typing import Self

from bmsgen.gauge.settings import Options

NOT_APPLICABLE = 2**32 - 1


class Status(IntFlag):
    """The bits that an estimator step returns: value, comment and, for a fault that `replay` warns of, its words."""

    comment: str
    warning: str

    def __new__(cls, value: int, comment: str = "", warning: str = "") -> Self:
        bit = int.__new__(cls, value)
        bit._value_, bit.comment, bit.warning = value, comment, warning
        return bit

    CURRENT_CLAMPED = 1, "The charge past the limit was not counted."
    VOLTAGE_IMPLAUSIBLE = (
        2,
        "Outside {tuning.plausible_V[0]:.3g} to {tuning.plausible_V[1]:.3g} V, or a leap that no load explains.",
        "an implausible voltage",
    )
    OUTSIDE_FIT = 4, "SOC, current or temperature is outside the fitted range."
    SOH_UPDATED = 8, "A charge was accepted: a good time to store the capacity."
    VOLTAGE_STUCK = 16, "It repeats exactly, though it should have moved.", "a stuck voltage"
    CURRENT_STUCK = 32, "It repeats exactly, though the voltage jumps about.", "a stuck current"
    TEMPERATURE_IMPLAUSIBLE = (
        64,
        "Outside {tuning.plausible_C[0]:g} to {tuning.plausible_C[1]:g} C; the last good one was used.",
        "an implausible temperature",
    )
    CURRENT_REVERSED = 128, "The voltage moves against the current: check its sign.", "a reversed current"
    RESTARTED = 256, "The voltage contradicted the SOC, which was found anew.", "a restart of the SOC"


class _Code(IntEnum):
    comment: str

    def __new__(cls, value: int, comment: str = "") -> Self:
        code = int.__new__(cls, value)
        code._value_, code.comment = value, comment
        return code


class Verdict(_Code):
    """What the SOH monitor concludes from a charge."""

    NONE = 0
    ACCEPTED = 1
    INTERRUPTED = 2, "The current stopped or fell before enough of the window was in."
    STARTED_TOO_HIGH = 3, "Too little steady charge came before the last trigger voltage."
    WRONG_CURRENT = 4
    WRONG_TEMPERATURE = 5
    IMPLAUSIBLE = 6, "The curve or its capacity is far outside the calibration."


class Loaded(_Code):
    """What loading a saved record did."""

    REFUSED = 0, "The bytes are cut, damaged or from a later format. The state is untouched."
    EXACT = 1, "They came from these tables, and everything was kept."
    ADAPTED = 2, "They came from other tables, and what still applies was kept."


class Tolerance(Enum):
    """The kind of tolerance within which `verify` holds the C to the float gauge."""

    SOC = auto()
    USABLE = auto()
    CURRENT = auto()
    CAPACITY = auto()
    RATIO = auto()
    FORECAST = auto()
    EXACT = auto()


@dataclass(frozen=True)
class Output:
    """A getter, `cell_<getter>(state)`, which is bound to the runtime's `bmsgen_<getter>(*tables, state)`."""

    name: str
    """Its attribute in the float gauge and in `Replay`."""
    getter: str
    c_type: str
    scale: float
    """The value in Python's units is the C's integer times this."""
    tolerance: Tolerance
    comment: str
    tables: tuple[str, ...] = ()
    """The constants of the generated source that the runtime's function takes."""
    replayed: bool = True
    needs_cell: bool = False
    """For an output of the SOH monitor: whether it exists only beside a cell model."""
    needs: str = ""
    """The option without which the firmware does not have it."""
    on_demand: bool = False
    """Whether it comes from gauge/remaining.py, which `verify` checks at chosen moments and not after every call."""
    not_applicable: int | None = None
    """The integer that stands for NaN."""

    @property
    def needs_load(self) -> bool:
        """Whether it rests on the mean load, which a saved record does not keep."""
        return self.tolerance == Tolerance.FORECAST

    @property
    def owner(self) -> str:
        """The struct that it reads: "model", "estimator" or "soh"."""
        return self.getter.partition("_")[0]


OUTPUTS = (
    Output("soc", "estimator_soc_ppm", "int32_t", 1e-6, Tolerance.SOC, "The estimated SOC, from 0 to 1000000."),
    Output(
        "soc_sigma",
        "estimator_sigma_ppm",
        "int32_t",
        1e-6,
        Tolerance.SOC,
        "One standard deviation of the SOC's error, at most 500000, for sensors that are good to "
        "{options.voltage_error_mV:.5g} mV, and to {options.current_offset_mA:.5g} mA plus "
        "{options.current_gain_error_pct:.5g} %.",
    ),
    Output(
        "display_soc",
        "estimator_display_soc_ppm",
        "int32_t",
        1e-6,
        Tolerance.SOC,
        "The SOC to show a person. It goes toward the estimate by at most twice the charge counted plus a point a "
        "minute. It never rises during a discharge or falls during a charge, unless the current is within the sensor's "
        "offset. It jumps only with {NAME}_STATUS_RESTARTED.",
    ),
    Output(
        "usable_soc",
        "estimator_usable_soc_ppm",
        "int32_t",
        1e-6,
        Tolerance.USABLE,
        "The number for the screen: the share of the charge that is left before the peaks of this load, at this "
        "temperature and age, pull the cell to the cut-off. It does not rise during a discharge. It moves by at most a "
        "point in five seconds or twice the charge counted, except at the end of a charge and with "
        "{NAME}_STATUS_RESTARTED.",
        needs="empty_voltage_V",
    ),
    Output(
        "remaining_Ah",
        "estimator_remaining_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "The usable SOC times the full charge.",
        tables=("parameters",),
        needs="empty_voltage_V",
        on_demand=True,
    ),
    Output(
        "full_Ah",
        "estimator_full_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "The charge from the charger's end to the cut-off, under the peaks of this load, at this temperature and age.",
        tables=("parameters",),
        needs="empty_voltage_V",
        on_demand=True,
    ),
    Output(
        "remaining_Wh",
        "estimator_remaining_uWh",
        "int64_t",
        1e-6,
        Tolerance.FORECAST,
        "What the remaining charge yields at the mean load. It takes as long as 8 steps of the open-loop model.",
        tables=("parameters", "tuning"),
        needs="empty_voltage_V",
        on_demand=True,
    ),
    Output(
        "time_to_empty_s",
        "estimator_time_to_empty_s",
        "uint32_t",
        1,
        Tolerance.FORECAST,
        "The remaining charge over the mean load, sleeps included. "
        "{NAME}_NOT_APPLICABLE unless that is a discharge of more than {options.current_offset_mA:.5g} mA.",
        tables=("parameters", "tuning"),
        needs="empty_voltage_V",
        on_demand=True,
        not_applicable=NOT_APPLICABLE,
    ),
    Output(
        "time_to_full_s",
        "estimator_time_to_full_s",
        "uint32_t",
        1,
        Tolerance.FORECAST,
        "Until the charger stops, with its constant-voltage tail. 0 from then until a discharge, and otherwise "
        "{NAME}_NOT_APPLICABLE unless the cell is charging. It takes as long as 30 steps of the open-loop model.",
        tables=("parameters", "tuning"),
        needs="charge_voltage_V",
        on_demand=True,
        not_applicable=NOT_APPLICABLE,
    ),
    Output(
        "cycles",
        "estimator_millicycles",
        "uint32_t",
        1e-3,
        Tolerance.RATIO,
        "All the charge drawn since an init, in thousandths of the capacity. Any load that is not refused keeps it.",
        needs="empty_voltage_V",
        on_demand=True,
    ),
    Output(
        "current_offset_A",
        "estimator_offset_uA",
        "int32_t",
        1e-6,
        Tolerance.CURRENT,
        "What the current sensor is estimated to read too high. Each step takes this off by itself.",
        tables=("parameters", "tuning"),
    ),
    Output(
        "capacity_Ah",
        "estimator_capacity_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "The capacity, as the current sensor counts it: learnt from use, and from the SOH monitor if there is one.",
        tables=("parameters",),
    ),
    Output(
        "capacity_sigma_Ah",
        "estimator_capacity_sigma_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "One standard deviation of its error. It stays wide while the use of the cell says nothing of it.",
        tables=("parameters",),
    ),
    Output(
        "resistance_ratio",
        "estimator_resistance_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "The cell's resistance over the model's. It follows age, and any effect of temperature that the model lacks.",
    ),
    Output(
        "resistance_sigma",
        "estimator_resistance_sigma_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "One standard deviation of that ratio's error.",
    ),
    Output(
        "soh",
        "estimator_soh_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "The capacity over {NAME}_CAPACITY_UAH.",
        replayed=False,
    ),
    Output(
        "soh_sigma",
        "estimator_soh_sigma_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "One standard deviation of its error.",
        replayed=False,
    ),
    Output(
        "soc",
        "model_soc_ppm",
        "int32_t",
        1e-6,
        Tolerance.SOC,
        "The counted SOC, from 0 to 1000000. The count itself goes on to 25 % past either end.",
        replayed=False,
    ),
    Output(
        "capacity_Ah",
        "soh_capacity_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "The capacity, filtered across accepted charges. Nominal until there is one.",
        tables=("soh_parameters",),
    ),
    Output("soh", "soh_ppm", "int32_t", 1e-6, Tolerance.RATIO, "That capacity over the nominal one.", replayed=False),
    Output(
        "last_verdict",
        "soh_last_verdict",
        "uint8_t",
        1,
        Tolerance.EXACT,
        "The most recent verdict, or {NAME}_SOH_NONE before the first.",
        replayed=False,
    ),
    Output(
        "last_capacity_Ah",
        "soh_last_capacity_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "What the last accepted charge gave on its own, or 0 before the first.",
        tables=("soh_parameters",),
        replayed=False,
    ),
    Output(
        "last_sigma_Ah",
        "soh_last_sigma_uAh",
        "uint32_t",
        1e-6,
        Tolerance.CAPACITY,
        "One standard deviation of that, from its window and its current; 0 before the first.",
        tables=("soh_parameters",),
        replayed=False,
    ),
    Output(
        "soh_age_s",
        "soh_age_s",
        "uint32_t",
        1,
        Tolerance.EXACT,
        "The time stepped since the last accepted charge, without sleeps. UINT32_MAX if that is unknown: before the "
        "first, after a restore or an adapted load, or after 2^32 periods.",
        tables=("soh_parameters",),
    ),
    Output(
        "peak_ratio",
        "soh_peak_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "The highest dQ/dV in the first window, when it was last complete, over the reference charge's "
        "{soh.reference_peak_Ah_per_V:.5g} Ah/V; 0 before the first.",
        replayed=False,
    ),
    Output(
        "resistance_ratio",
        "soh_resistance_ppm",
        "int32_t",
        1e-6,
        Tolerance.RATIO,
        "The cell's resistance over the model's, as the estimator has it. It follows temperature as well as age.",
        needs_cell=True,
    ),
)


def outputs(options: Options | None, has_soh: bool, declared: tuple[Output, ...] = OUTPUTS) -> list[Output]:
    """Those that a firmware has. It has options if it has a cell model."""
    return [
        output
        for output in declared
        if (has_soh and (options or not output.needs_cell) if output.owner == "soh" else options)
        and (not output.needs or getattr(options, output.needs))
    ]
