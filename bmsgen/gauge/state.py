"""The one declaration of the C's state: each struct's fields, what their integers mean, and which are saved.

Declare wide fields before narrow ones, so that no struct has padding inside it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bmsgen.model.cell import CellModel

Scale = float | tuple[float, ...]
Scales = Mapping[str, Mapping[str, Scale]]
"""By struct and field. A generated folder's manifest holds them."""

Q14, Q15, Q22, Q26, Q28, Q29, Q30 = (2.0**-bits for bits in (14, 15, 22, 26, 28, 29, 30))
MICRO = 1e-6


@dataclass(frozen=True)
class Field:
    name: str
    c_type: str
    """An integer type of stdint.h, or "model" for the model's struct, in a field of that name."""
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
    variance: float
    covariance_A: float
    offset_variance_A2: float
    offset_A: float


def model_fields(cell: CellModel, formats: Formats) -> list[Field]:
    """bmsgen_model_reset sets each of these, and bmsgen_copy_cell copies it."""
    states = (Q30, *formats.lags, *formats.branches_V, *[Q29] * bool(cell.hysteresis))
    return [
        Field("state", "int32_t", "The SOC (Q30), surface lags, RC voltages and hysteresis.", states, len(states)),
        Field("fraction", "uint32_t", "32 more bits of the SOC and of each slow state.", length=formats.fractions),
        Field("inverse_capacity", "uint16_t", "The model's capacity over the cell's, Q15.", Q15),
        Field("resistance", "uint16_t", "The cell's resistances over the model's, Q14.", Q14),
    ]


def estimator_fields(cell: CellModel, formats: Formats) -> list[Field]:
    hysteresis = bool(cell.hysteresis)
    return [
        Field("model", "model", ""),
        Field("variance", "uint32_t", "Of the SOC, over 2^variance_exponent.", formats.variance),
        Field("covariance", "uint32_t", "Minus that of the SOC and the offset.", formats.covariance_A),
        Field("offset_variance", "uint32_t", "Over its value at the start, Q30.", formats.offset_variance_A2),
        Field("bias", "uint32_t", "The SOC error that a lasting voltage error causes, Q30.", Q30),
        Field("correlation", "uint32_t", "How many samples now make one independent reading."),
        Field("offset", "int32_t", "Of the current sensor.", formats.offset_A),
        Field("display", "int32_t", "The SOC to show, Q30.", Q30),
        Field("last_voltage_uV", "int32_t", "INT32_MIN before the first sample.", MICRO),
        Field("last_innovation_uV", "int32_t", "What the next one is judged against; likewise.", MICRO),
        Field("hysteresis_sigma", "int32_t", "Its standard deviation, Q29.", Q29, present=hysteresis),
        Field("hysteresis_sigma_fraction", "uint32_t", "32 more bits of that.", present=hysteresis),
        Field("variance_exponent", "uint16_t", ""),
        Field("last_current", "uint16_t", "A hash: only whether it repeats matters."),
        Field("temperature_ddegC", "int16_t", "The last plausible one.", 0.1),
        Field("repeats", "uint8_t", "Of one voltage, up to 3; 4 once it is stuck."),
        Field("fault_count", "uint8_t", "Evidence that the voltage moves and the current does not."),
    ]


def soh_fields(terms: int, has_cell: bool) -> list[Field]:
    """Voltages are measured from the trigger. A charge that is under way is not saved: it cannot span a gap."""
    tracker = [
        Field("resistance", "int32_t", "The cell's over the model's, Q28.", Q28, saved=False),
        Field("measured_drop_uV", "int32_t", "The last sample's voltage over the OCV.", MICRO, saved=False),
        Field("modelled_drop_uV", "int32_t", "The same from the model of a new cell.", MICRO, saved=False),
    ]
    return [
        Field("area", "int64_t", "Twice the integral of uV over this step, Q30.", MICRO * Q30 / 2, saved=False),
        Field("position", "int32_t", "How much of the run-up or of this grid step is done, Q30.", Q30, saved=False),
        Field("last_rise_uV", "int32_t", "The last sample's voltage over the trigger.", MICRO, saved=False),
        Field("excess", "int32_t", "The current's relative error, integrated over grid steps, Q22.", Q22, saved=False),
        Field("inverse_soh", "int32_t", "1 / the filtered SOH, Q26: the estimator then needs no division.", Q26),
        Field("last_soh", "int32_t", "Of the last accepted charge, Q26.", Q26),
        Field("peak_ratio", "int32_t", "Of the last complete window, Q26.", Q26),
        Field("theta", "int32_t", "The fitted curve's coefficients, uV, Q5.", MICRO / 32, terms, saved=False),
        *(tracker if has_cell else []),
        Field("phase", "uint8_t", "Waiting for the trigger, measuring, or done with this charge.", saved=False),
        Field("point", "uint8_t", "The grid step that is being measured.", saved=False),
        Field("results", "uint8_t", "How many are in the filtered SOH, at most 4.", saved=False),
        Field("verdict", "uint8_t", "The most recent."),
    ]


def saved_fields(structs: Structs, struct: str) -> dict[str, Field]:
    """What a record's private words hold, in their order, by the member's designator in C."""
    saved: dict[str, Field] = {}
    for field in (field for field in structs[struct] if field.saved):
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
