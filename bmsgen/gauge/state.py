"""The one declaration of the C's state: each struct's fields, what their integers mean, and which are saved.

A Cortex-M0 or an AVR reaches only a struct's first bytes in one instruction. So the estimator has its narrow fields
first, and then its words in the order of their declaration, which has those that every step uses first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bmsgen.model.cell import CellModel

Scale = float | tuple[float, ...]
Scales = Mapping[str, Mapping[str, Scale]]
"""By struct and field. A generated folder's manifest holds them."""

Q12, Q13, Q14, Q15, Q16, Q20, Q22, Q24 = (2.0**-n for n in (*range(12, 17), 20, 22, 24))
Q26, Q27, Q28, Q29, Q30 = (2.0**-n for n in range(26, 31))
MICRO = 1e-6
_MAX_SAVED_BYTES = 200  # The whole words that 256 bytes hold beside the frame and the public words.
DISPENSABLE = (
    ("slope_uV", "level_error_uV", "block_error_uV", "scan_sums"),
    ("fraction",),
    ("last_voltage_uV", "last_innovation_uV", "last_predicted_uV", "last_current", "fault_count", "repeats"),
    ("innovation_sum_uV", "drop_sum_uV", "polarisation_sum_uV", "samples", "lowest_uV"),
)
"""What a record does without until it fits, in this order: the results of an update that is under way, the bits below
each state's last, the last sample, and the samples of the block."""


@dataclass(frozen=True)
class Field:
    name: str
    c_type: str
    """An integer type of stdint.h, or the name of another struct, in a field of that same name."""
    comment: str
    scale: Scale = 1
    """The value in Python's units is the integer times this. An array may have one for each element."""
    length: int | None = None
    """Of an array."""
    present: bool = True
    """Whether this firmware has it."""
    saved: bool = True
    """Whether a record's private words hold it. If not, a load leaves it as a start does."""

    @property
    def element_bytes(self) -> int:
        return int(self.c_type.removeprefix("u").removeprefix("int").removesuffix("_t")) // 8

    @property
    def size_bytes(self) -> int:
        return self.element_bytes * (self.length or 1)


Structs = Mapping[str, Sequence[Field]]
"""By the name in `cell_<name>_t`."""


@dataclass(frozen=True, kw_only=True)
class Formats:
    """What the quantiser chose for a cell model. Each float is the value of a last bit."""

    lags: tuple[float, ...]
    branches_V: tuple[float, ...]
    fractions: int
    current_A: float


def cell_structs(cell: CellModel, formats: Formats, has_usable: bool) -> dict[str, list[Field]]:
    usable, usage = (usable_fields(), usage_fields(formats)) if has_usable else ([], [])
    structs = {
        "model": model_fields(cell, formats),
        "circuit": circuit_fields(cell),
        "estimator": _in_order([*usable, *estimator_fields(formats), *usage]),
    }
    for names in DISPENSABLE:
        if sum(field.size_bytes for field in saved_fields(structs, "estimator").values()) > _MAX_SAVED_BYTES:
            for struct in ("model", "estimator"):
                structs[struct] = [
                    replace(each, saved=False) if each.name in names else each for each in structs[struct]
                ]
    return structs


def model_fields(cell: CellModel, formats: Formats) -> list[Field]:
    """bmsgen_model_reset sets each of these, and bmsgen_copy_cell copies it."""
    states = (Q30, *formats.lags, *formats.branches_V, *[Q29] * bool(cell.hysteresis))
    return [
        Field("state", "int32_t", "The SOC (Q30), surface lags, RC voltages and hysteresis.", states, len(states)),
        Field("fraction", "uint32_t", "32 more bits of the SOC and of each slow state.", length=formats.fractions),
        Field("inverse_capacity", "int32_t", "The model's capacity over the cell's, Q29.", Q29),
        Field("resistance", "int32_t", "The cell's resistances over the model's, Q28.", Q28),
    ]


def circuit_fields(cell: CellModel) -> list[Field]:
    """Parameters as they were last looked up, each in the format of its term in the generated source."""
    poles, inputs = len(cell.surface_lags) + len(cell.branches), sum(len(each.asinh_inputs) for each in cell.branches)
    return [
        Field("r0", "int32_t", ""),
        Field("ocv_shift_uV", "int32_t", "", present=bool(cell.ocv_shift_V)),
        Field("hysteresis", "int32_t", "Its magnitude.", present=bool(cell.hysteresis)),
        Field("r", "int32_t", "Each surface lag's lead, then each branch's resistance.", length=poles),
        Field("gain", "int32_t", "Each pole's ZOH gain, over 2^gain_shift.", length=poles),
        Field("asinh_gain", "int32_t", "", length=inputs, present=bool(inputs)),
        Field("alpha", "int32_t", "Times 2^alpha_exponent.", length=inputs, present=bool(inputs)),
        Field("gain_shift", "uint8_t", "", length=poles),
        Field("alpha_exponent", "int8_t", "", length=inputs, present=bool(inputs)),
    ]


def estimator_fields(formats: Formats) -> list[Field]:
    return [
        Field("model", "model", ""),
        Field("circuit", "circuit", "A load looks it up again.", saved=False),
        Field("periods", "uint32_t", "Since the filter's last prediction."),
        Field("soc_change", "int32_t", "Counted since then, Q30.", Q30),
        Field("offset", "int32_t", "Of the current sensor.", formats.current_A),
        Field("display", "int32_t", "The SOC to show, Q30.", Q30),
        Field("error_uV", "int32_t", "The model's error, as last looked up.", MICRO, saved=False),
        Field("last_voltage_uV", "int32_t", "INT32_MIN before the first sample.", MICRO),
        Field("last_innovation_uV", "int32_t", "What the next one is judged against, or INT32_MIN.", MICRO),
        Field("last_predicted_uV", "int32_t", "For the last voltage that was in range.", MICRO),
        Field("innovation_sum_uV", "int32_t", "Over this block's plausible slices.", MICRO),
        Field("drop_sum_uV", "int32_t", "Likewise.", MICRO),
        Field("polarisation_sum_uV", "int32_t", "Likewise.", MICRO),
        Field("covariance", "int32_t", "The filter's lower triangle, row by row, Q30.", Q30, 15),
        Field("model_error", "int32_t", "In standard deviations, Q27.", Q27),
        Field("bias", "int32_t", "The SOC error that a lasting voltage error has caused, Q30.", Q30),
        Field("unseen_loss", "int32_t", "The sigma of capacity lost below the SOCs in use, Q30.", Q30),
        Field("slope_uV", "int32_t", "Of the block's voltage, per unit of SOC, during an update.", MICRO),
        Field("block_error_uV", "int32_t", "The model's error in it; likewise.", MICRO),
        Field("level_error_uV", "int32_t", "That without the error in the position of its curves.", MICRO),
        Field("scan_sums", "uint32_t", "Of the scan so far, Q20.", Q20, 3),
        Field("block_innovation_uV", "int32_t", "The last block's mean, or INT32_MIN.", MICRO),
        Field("scatter_uV", "int32_t", "The RMS change of that from block to block.", MICRO),
        Field("lookup_soc", "int16_t", "Where this block's and the last's parameters are read, Q14.", Q14, 2),
        Field("lookup_ddegC", "int16_t", "Likewise.", length=2),
        Field("temperature_ddegC", "int16_t", "The last plausible one."),
        Field("unsettled", "uint16_t", "What is left of the polarisation from before the start, Q15.", Q15),
        Field("ambiguity", "uint16_t", "A floor under the SOC's sigma, Q16.", Q16),
        Field("confirmation", "uint16_t", "Evidence for the estimate, Q13.", Q13),
        Field("reversal", "uint16_t", "Evidence of a reversed current, Q12.", Q12),
        Field("fault_count", "int16_t", "Evidence of a stuck current, signed as the voltage's last jump."),
        Field("last_current", "uint16_t", "A hash: only whether it repeats matters."),
        Field("monitor_capacity", "uint16_t", "The SOH monitor's last inverse capacity, Q15, or 0.", Q15),
        Field("slices_left", "uint8_t", "Until this block ends."),
        Field("looked_up", "uint8_t", "How many look-ups have been done at this block's operating point."),
        Field("stage", "uint8_t", "The update's next, or 0 if none is under way."),
        Field("unscanned", "uint8_t", "Blocks since the last scan, up to 3."),
        Field("samples", "uint8_t", "In the three sums."),
        Field("beyond_K", "uint8_t", "How far outside the fitted temperatures the filter has allowed for."),
        Field("repeats", "uint8_t", "Of one voltage, up to 3; 4 once it is stuck."),
        Field("is_resumed", "uint8_t", "1 after a sleep or a load.", saved=False),
        Field("is_restarted", "uint8_t", "1 from a restart until a step has reported it.", saved=False),
    ]


def usable_fields() -> list[Field]:
    """The firmware's own settings are not saved: it gives them again after a load."""
    return [
        Field("usable", "int32_t", "The usable SOC, Q30.", Q30),
        Field("empty_soc", "int32_t", "Where the peak load pulls the cell to the cut-off, Q30.", Q30),
        Field("full_soc", "int32_t", "Where the last charge ended, Q30.", Q30),
        Field("load", "int32_t", "The peak of the sag over that of the table's pulse, Q24.", Q24),
        Field("announced_load", "int32_t", "A current over that of the pulse, Q24.", Q24, saved=False),
        Field("empty_uV", "int32_t", "The cut-off.", MICRO, saved=False),
        Field("lowest_uV", "int32_t", "In this block, or INT32_MAX."),
        Field("rested_blocks", "uint8_t", "Since the current was last beyond the sensor's offset."),
        Field("taper_slices", "uint8_t", "For which the current has been close above the charger's last."),
        Field("is_full", "uint8_t", "1 from the end of a charge until a discharge."),
    ]


def usage_fields(formats: Formats) -> list[Field]:
    """The mean load is not saved: it says little of the time after a loss of power."""
    return [
        Field("recent_current", "int32_t", "The mean over the last block or sleep.", formats.current_A, saved=False),
        Field("mean_current", "int32_t", "The same over window_ms.", formats.current_A, saved=False),
        Field("charger_current", "int32_t", "From before the taper.", formats.current_A, saved=False),
        Field("window_ms", "uint32_t", "Since the load last settled, up to 30 minutes.", saved=False),
        Field("taper_ms", "uint32_t", "Since the current fell under 7/8 of the charger's.", saved=False),
        Field("cycles", "uint32_t", "The charge drawn, in capacities, Q16. A public word holds it.", Q16, saved=False),
        Field("cycles_fraction", "uint16_t", "14 more bits of it.", Q30),
        Field("last_taper_s", "uint16_t", "The length of the last whole taper, or 0."),
        Field("last_charger", "uint16_t", "The current before it, over 2^15.", 2**15 * formats.current_A),
        Field("last_taper_ddegC", "int16_t", "The temperature at its end."),
        Field("steady_ms", "uint32_t", "For which each block's current has been like the last.", saved=False),
    ]


def _in_order(fields: Sequence[Field]) -> list[Field]:
    """Bytes, halves, single words, and then what is reached by a pointer. Bytes that fill no word come last, so that
    the offsets are the same on every processor."""

    def place(field: Field) -> int:
        if "int" not in field.c_type:
            return 8
        return 16 if field.length and field.element_bytes == 4 else field.element_bytes

    ordered = sorted(fields, key=place)
    count = sum(place(field) == 1 for field in fields)
    odd = sum(field.size_bytes for field in fields if place(field) < 4) % 4
    return [*ordered[: count - odd], *ordered[count:], *ordered[count - odd : count]]


def soh_fields(terms: int, has_cell: bool) -> list[Field]:
    """A charge that is under way is not saved: it cannot span a gap."""
    return [
        Field("area", "int64_t", "Twice the integral of uV over this step, Q30.", MICRO * Q30 / 2, saved=False),
        Field("position", "int32_t", "How much of the run-up or of this grid step is done, Q30.", Q30, saved=False),
        Field(
            "last_rise_uV", "int32_t", "The last voltage, or that at rest, over the first trigger.", MICRO, saved=False
        ),
        Field("rest_uA", "int32_t", "The current before this charge.", MICRO, saved=False),
        Field("held_uA", "int32_t", "The current that this charge holds, or before it the last.", MICRO, saved=False),
        Field("drop_uV", "int32_t", "The resistive drop at the calibration's current, or 0.", MICRO, saved=False),
        Field("excess", "int32_t", "The current's relative error, integrated over grid steps, Q22.", Q22, saved=False),
        Field("pending_soh", "int32_t", "The result if this charge ends now, Q26, or 0.", Q26, saved=False),
        Field("inverse_soh", "int32_t", "1 / the filtered SOH, Q26: the estimator then needs no division.", Q26),
        Field("last_soh", "int32_t", "Of the last accepted charge, Q26.", Q26),
        Field("peak_ratio", "int32_t", "Of the first window, when it was last complete, Q26.", Q26),
        Field("age", "uint32_t", "Periods since the last accepted charge, or UINT32_MAX."),
        Field("theta", "int32_t", "The fitted curve's coefficients, uV, Q5.", MICRO / 32, terms, saved=False),
        Field("resistance", "int32_t", "The estimator's, Q28.", Q28, present=has_cell, saved=False),
        Field("last_sigma", "uint16_t", "One standard deviation of last_soh, Q16.", Q16),
        Field("phase", "uint8_t", "Starting, waiting for a trigger, measuring, or done with this charge.", saved=False),
        Field("window", "uint8_t", "The one that opened last.", saved=False),
        Field("point", "uint8_t", "The grid step that is being measured.", saved=False),
        Field("calibration", "uint8_t", "The one that gave pending_soh.", saved=False),
        Field("results", "uint8_t", "How many are in the filtered SOH, at most 4.", saved=False),
        Field("verdict", "uint8_t", "The most recent."),
    ]


def saved_fields(structs: Structs, struct: str) -> dict[str, Field]:
    """What a record's private words hold, in their order, by the member's designator in C."""
    saved: dict[str, Field] = {}
    for field in (field for field in structs[struct] if field.saved and field.present):
        if field.c_type in structs:
            saved |= {f"{field.name}.{path}": inner for path, inner in saved_fields(structs, field.c_type).items()}
        else:
            saved[field.name] = field
    return saved


def scales_of(structs: Structs) -> Scales:
    return {struct: {field.name: field.scale for field in fields} for struct, fields in structs.items()}


def read_state(scales: Scales, struct: str, integers: Any) -> dict[str, Any]:
    """The value of each field of a C struct, given as any object with its fields as attributes.

    A field whose scale is 1 stays an integer, an array becomes a list, and a struct inside it a dictionary.
    """
    values: dict[str, Any] = {}
    for name, scale in scales[struct].items():
        member = getattr(integers, name)
        if name in scales:
            values[name] = read_state(scales, name, member)
        elif isinstance(scale, tuple):
            values[name] = [element * each for element, each in zip(member, scale, strict=True)]
        elif isinstance(member, int):
            values[name] = member if scale == 1 else member * scale
        else:
            values[name] = [element if scale == 1 else element * scale for element in member]
    return values
