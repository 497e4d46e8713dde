"""What a heading says of its column, and what a label says of its curve."""

import re
import unicodedata
from dataclasses import dataclass

from bmsgen.errors import CELSIUS_RANGE
from bmsgen.logs.formats.headings import Quantity, Unit, recognise, spellings, words_of
from bmsgen.logs.formats.vocabulary import (
    CHARGE_UNITS,
    CLOCK,
    CURRENT_UNITS,
    STEP_TIME,
    TEMPERATURE_UNITS,
    TIME,
    VOLTAGE_UNITS,
)

PERCENT, FRACTION, C_RATE = Unit("%"), Unit("fraction", 100), Unit("C")
_AMPERE_HOURS = {
    spelling: unit for spelling, unit in CHARGE_UNITS.items() if "Ah" in unit.name
}  # C is no coulomb here.
_OF_CAPACITY = {**_AMPERE_HOURS, **spellings((PERCENT, "pct percent percentage"), (FRACTION, ""))}
VOLTAGE = Quantity(
    "voltage", (r"\w*(voltage|spannung)|volts?|tension|potential|[uv](cell|batt?)?|e|.*电压",), VOLTAGE_UNITS
)
REMAINING = Quantity("remaining", ("soc|remaining|residual|left|ladezustand|剩余.*",), _OF_CAPACITY)
CHARGE = Quantity("charge", (r"\w*(capacity|kapazitat)|cap|capacite|capacidad|q|dod|depth|.*容量",), _OF_CAPACITY)
CURRENT = Quantity(
    "current",
    (r"\w*(current|strom)|c?rate|load|i|courant|corriente|.*(电流|倍率)",),
    {**CURRENT_UNITS, **spellings((C_RATE, "ca it crate"))},
)
TEMPERATURE = Quantity("temperature", (r"temp(eratur[ea]?)?|ambient|chamber|t(amb)?|.*温度",), TEMPERATURE_UNITS)
NAMEABLE = {each.key: each for each in (CHARGE, VOLTAGE, CURRENT, TEMPERATURE)}

_NUMBER = r"(?<![\d.])(\d+(?:\.\d+)?|\.\d+)"
_END = r"(?!/?[a-z])"
# A hyphen after a word only joins it to the next, as in 1C-25C.
_SIGN = r"(?:((?<![a-z\d)])-|minus|neg|(?<![a-z])[mn](?=\d))\s?)?"
_TEMPERATURE = re.compile(
    rf"{_SIGN}{_NUMBER}\s?(?:(?:°|deg(?:rees?)?|o(?=[cf]))\s?([cf]?)(?:elsius)?|(k|celsius)){_END}"
)
_NAMED_TEMPERATURE = re.compile(rf"(?<![a-z])t(?:emp(?:erature)?)?\s?[=:]\s?{_SIGN}{_NUMBER}\s?([cf]?)(){_END}")
_CURRENT = re.compile(rf"{_NUMBER}\s?(m?)a(?:mps?)?{_END}")
_FRACTION_OF_C = re.compile(rf"(?<![a-z\d.])1?c\s?/\s?{_NUMBER}(?![\d.]|\s?c{_END})|{_NUMBER}/(\d+)\s?c{_END}")
_BARE_C = re.compile(rf"{_SIGN}{_NUMBER}\s?(c|ca|c5a|it|ita|c-?rate){_END}")
_NAMED_RATE = re.compile(rf"rate\s?[=:]?\s?{_NUMBER}(?![\d.])\s?c?{_END}")
_LOWEST_BARE_C = 10.0  # Beside a rate, a larger number from here up is a temperature.


@dataclass(frozen=True)
class Conditions:
    """Each that a label states once."""

    c_rate: float | None = None
    current_A: float | None = None
    temperature_C: float | None = None

    @property
    def has_load(self) -> bool:
        return self.c_rate is not None or self.current_A is not None

    def over(self, other: "Conditions") -> "Conditions":
        """With what these lack from `other`."""
        load = self if self.has_load else other
        at_C = other.temperature_C if self.temperature_C is None else self.temperature_C
        return Conditions(load.c_rate, load.current_A, at_C)


def conditions_in(label: str, *, bare_is_temperature: bool = False) -> Conditions:
    """From such as "0.5C", "C/5 -10 °C", "V_500mA_25C" or "0p2C". A lone "25C" is a rate, unless told otherwise."""
    text, temperatures_C, rates = _plain(label), list[float](), list[float]()
    for pattern in (_TEMPERATURE, _NAMED_TEMPERATURE):
        for sign, value, scale, word in pattern.findall(text):
            unit = TEMPERATURE_UNITS[scale or word or "c"]
            at_C = unit.scale * float(value) * (-1 if sign else 1) + unit.offset
            temperatures_C += [at_C] * (word != "k" or at_C > CELSIUS_RANGE[0])  # 10k is a thermistor.
        text = pattern.sub(" ", text)
    for hours, above, below in _FRACTION_OF_C.findall(text):
        rates.append(float(above or 1) / (float(hours or below) or 1e-9))
    rates += map(float, _NAMED_RATE.findall(text := _FRACTION_OF_C.sub(" ", text)))
    currents_A = [float(value) * (1e-3 if milli else 1) for value, milli in _CURRENT.findall(text)]
    bare = sorted({float(each[1]) * (-1 if each[0] else 1) for each in _BARE_C.findall(_NAMED_RATE.sub(" ", text))})
    if bare and not temperatures_C:
        # With the load known, or beside a second number, one of them is in degrees.
        is_spare = bare_is_temperature or rates or len(bare) > 1
        if bare[0] == 0 or (bare[0] < 0 and (is_spare or bare[0] <= -5)):
            temperatures_C.append(bare.pop(0))
        elif bare_is_temperature or ((is_spare or currents_A) and bare[-1] >= _LOWEST_BARE_C):
            temperatures_C.append(bare.pop())
    rates += map(abs, bare)
    return Conditions(*(each[0] if len(set(each)) == 1 else None for each in (rates, currents_A, temperatures_C)))


def is_of_charging(label: str) -> bool:
    return (
        re.search(r"(?<![a-z])(charg(e|ing)|chg|laden)(?![a-z])|充电", _plain(label).replace("of charge", ""))
        is not None
    )


def role_of(heading: str, *, by_unit: bool = True) -> tuple[Quantity, Unit | None] | None:
    """The quantity that a column holds, and its unit if stated. A label within the heading is passed over."""
    text = _plain(heading)
    for pattern in (_TEMPERATURE, _NAMED_TEMPERATURE, _FRACTION_OF_C, _NAMED_RATE, _CURRENT, _BARE_C):
        text = pattern.sub(" ", text)
    is_labelled = text != _plain(heading)
    text = re.sub(r"\bm (?=(a|ah|v)\b)", "m", re.sub(r"\b(m?)a[ .·-]h\b", r"\1ah", text))
    words = words_of(re.sub(r"state.of.charge", "soc", text))
    if {"wh", "mwh", "energy", "power", "w", "g", "cm2", "specific", "cutoff"} & set(words):
        return None
    # In "Voltage at 1C rate", the rate and the temperature are not what the column holds.
    quantities = (REMAINING, CHARGE, VOLTAGE) if is_labelled else (REMAINING, CHARGE, VOLTAGE, TEMPERATURE, CURRENT)
    for by_name in (True, False):
        for quantity in quantities:
            unit = next((quantity.units[word] for word in reversed(words) if word in quantity.units), None)
            if by_name and any(re.fullmatch(quantity.names[0], word) for word in words):
                return quantity, unit
            if (
                by_unit
                and not by_name
                and unit
                and quantity is not REMAINING
                and (words != ["c"] or quantity is CURRENT)
            ):
                return quantity, unit
    return None


def is_time(heading: str) -> bool:
    """A bare T is more often a temperature here."""
    return heading.strip() != "T" and any(recognise(heading, each) for each in (TIME, STEP_TIME, CLOCK))


def _plain(text: str) -> str:
    text = re.sub(r"(?:Â?[°º˚\ufffd]|¡)", "°", text[:200])
    text = re.sub(r"(?<=[a-z]{2}[a-ln-z])(?=[A-Z])|(?<=[a-z]{3})(?=mA|mV)", " ", text)  # As in CapacityAh.
    text = re.sub(r"(?<![\d.])0_(?=\d)", "0.", unicodedata.normalize("NFKC", text)).lower().replace("_", " ")
    return re.sub(r"(?<=\d)[,p](?=\d)", ".", re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text))
