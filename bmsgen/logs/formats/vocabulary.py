"""What cyclers and people call the columns of a log, and the few habits that belong to one make."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bmsgen.constants import ZERO_C_IN_K
from bmsgen.logs.formats.headings import Quantity, Unit, spellings, words_of

SECOND = Unit("s")
LAYOUT = Unit("h:m:s")
"""A heading such as "hh:mm:ss" gives the layout of a duration, but not the unit of a plain number."""
HOURS_AND_MINUTES = Unit("h:m", 60)
"""Without this in the heading, 12:30 is read as minutes and seconds."""
TIME_UNITS = spellings(
    (SECOND, "sec secs second seconds sek"),
    (Unit("ms", 1e-3), "msec millis millisecond milliseconds"),
    (Unit("us", 1e-6), "usec microsecond microseconds"),
    (Unit("ns", 1e-9), "nanosecond nanoseconds"),
    (Unit("min", 60), "mins minute minutes"),
    (Unit("h", 3600), "hr hrs hour hours"),
    (Unit("d", 86400), "day days"),
    (LAYOUT, "hmins hminsms hmsms hhmmss hhmmssms hhmmsssss hhmmssfff mmss"),
    (LAYOUT, "dhms dhmins dhminsms dhhmmss dhhmmssms dhhmmssfff ddhhmmss ddhhmmssms ddhhmmssfff"),
    (HOURS_AND_MINUTES, "hhmm"),
)
CURRENT_UNITS = spellings(
    (Unit("A"), "amp amps ampere amperes"),
    (Unit("mA", 1e-3), "mamp mamps milliamp milliamps milliampere milliamperes"),
    (Unit("uA", 1e-6), "uamp uamps microamp microamps microampere microamperes"),
    (Unit("nA", 1e-9), ""),
    (Unit("kA", 1e3), ""),
)
VOLTAGE_UNITS = spellings(
    (Unit("V"), "volt volts"),
    (Unit("mV", 1e-3), "mvolt mvolts millivolt millivolts"),
    (Unit("uV", 1e-6), "microvolt microvolts"),
)
KELVIN = Unit("K", 1, -ZERO_C_IN_K)
TEMPERATURE_UNITS = spellings(
    (Unit("C"), "degc oc celsius degcelsius degreec degreesc degreecelsius degreescelsius gradc"),
    (KELVIN, "kelvin degk"),
    (Unit("F", 1 / 1.8, -32 / 1.8), "degf fahrenheit"),
    (Unit("0.1C", 0.1), "ddegc"),
)
CHARGE_UNITS = spellings(
    (Unit("Ah"), "ahr amphr amphrs amphour amphours amperehour amperehours"),
    (Unit("mAh", 1e-3), "mahr mamphr mamphrs milliamphour milliamphours"),
    (Unit("uAh", 1e-6), ""),
    (Unit("As", 1 / 3600), "c coulomb coulombs"),
)
FRACTION_UNITS = spellings((Unit("%", 0.01), "pct percent"), (Unit("1"), "fraction"))

_CELL = "(cell|battery|batt?|terminal|measured|meas|actual)"
_TEMP = "(temperature|temperatur|temp)"
_AUX = "aux(iliary)?(ch|channel)?"
_PROBE = r"([a-z]?\d{1,3})?"
_COUNTER = "(capacity|cap|capacitance|ah|amphours?|q)"
_SCOPE = "(step|cycle|total)?"
_AMPS = "(current|curr?|amps|amperes?|amperage|i)"
_VOLTS = "(voltages?|volts?|vol|[uv])"
# Words that leave a column what it is, those that make it a mean, and those of a whole pack.
_PLAIN = f"({_CELL}|vec|vector|data|raw|value|val|log|inst|instant|latest|now|bms|dc|main)"
_MEAN = "(avg|ave|average|averaged|mean)"
_SMOOTHED = "(filt|filtered|smooth|smoothed|slow|fast)"
_PACK = "(pack|total|tot|stack|string|module|sum|bus)"
_CHARGING, _DISCHARGING = "(charge|charging|chg|cha|chrg)", "(discharge|discharging|dchg|dch|dis|dsg|dischg)"


def _qualified(name: str, qualifier: str = "") -> str:
    """The name with the qualifier on either side, among any plain words."""
    plain = f"{_PLAIN}{{0,2}}"
    return f"{plain}({qualifier}{plain}{name}|{name}{plain}{qualifier}){plain}"


TIME = Quantity(
    "time",
    (
        "(test|total|run|prog|program|cumulative|elapsed)(time|duration)|time(elapsed|total)|elapsed|总时间|测试时间"
        "|programm(dauer|zeit)|testzeit",
        "time|zeit|temps|tiempo|时间",
        "(relative|rel)time|duration",
        "t|seconds|secs?|minutes|hours|millis|ms",
    ),
    TIME_UNITS,
    "test",
    label="time_s",
    qualified=(
        _qualified("time"),
        "(up|boot|sample|flight|fly|device|offset|exp|experiment)time|time(since)?(boot|start)|ticks?",
    ),
)
STEP_TIME = Quantity(
    "step_time", ("step(time|duration)|tstep|statetime|schritt(dauer|zeit)|工步时间|相对时间",), TIME_UNITS, "step"
)
CLOCK = Quantity(
    "clock",
    (
        "(unix|epoch)(time|timestamp)?",
        "(date(and)?time|timestamp|(dpt|abs|absolute|real|sys|system|clock)time)(iso|isostring|utc|local)?"
        "|绝对时间|系统时间",
        "date|datum|zeitstempel|日期",
    ),
    TIME_UNITS,
)
CURRENT = Quantity(
    "current",
    (f"{_CELL}?current(measured|meas)?|strom|courant|corriente|电流", f"curr?|i{_CELL}?|packcurrent|currentfunction"),
    CURRENT_UNITS,
    "",
    label="current_A",
    qualified=(
        _qualified(_AMPS) + r"\d?|im",
        _qualified(_AMPS, f"({_MEAN}|pack|load)"),
        _qualified(_AMPS, _SMOOTHED),
    ),
    hint="current|curr|amperage",
)
CHARGE_CURRENT = Quantity(
    "charge_current",
    (_qualified(_AMPS, _CHARGING), _qualified(_AMPS, "in"), "充电电流|ladestrom"),
    CURRENT_UNITS,
    _CHARGING,
)
DISCHARGE_CURRENT = Quantity(
    "discharge_current",
    (_qualified(_AMPS, _DISCHARGING), _qualified(_AMPS, "(out|load)"), "放电电流|entladestrom"),
    CURRENT_UNITS,
    _DISCHARGING,
)
VOLTAGE = Quantity(
    "voltage",
    (
        f"{_CELL}?voltage(measured|meas)?|ecell|spannung|tension|voltaje|电压",
        f"potential|eweece|[uv]{_CELL}|vol|vt",
        "ewe|u",
    ),
    VOLTAGE_UNITS,
    "|e|volt|v",
    label="voltage_V",
    qualified=(
        _qualified(_VOLTS) + "|vf",
        _qualified(_VOLTS, _PACK),
        _qualified(_VOLTS, _MEAN),
        _qualified(_VOLTS, f"({_SMOOTHED}|{_MEAN}{_PACK})"),
    ),
    hint="voltage",
)
CELL_VOLTAGE = Quantity(
    "cell_voltage",
    (
        rf"{_CELL}?(cells?|cell{_VOLTS}|{_VOLTS}(cell|c)?v?)\d{{1,3}}{_VOLTS}?|[cs]\d{{1,3}}{_VOLTS}|单体(电压)?\d{{1,3}}(电压)?",
    ),
    VOLTAGE_UNITS,
    r"[cs]\d{1,3}",
)
CELL_COUNT = Quantity("cell_count", ("cellcount|(num|n|numberof)cells|seriescells",))
_AIR = "(ambient|amb|chamber|environment|env|air|oven|room|station)"
_CHAMBER = f"{_AIR}{_TEMP}{_PROBE}|({_TEMP}|t){_AIR}"
TEMPERATURE = Quantity(
    "temperature",
    (
        f"({_CELL}|{_CELL}?surface|surf|skin|can|(x|volume)averagedcell){_TEMP}{_PROBE}|({_TEMP}|t)({_CELL}|surface|surf){_PROBE}",
        f"{_TEMP}|temperatura|(辅助|电池)?温度{_PROBE}",
        rf"({_AUX}\d*|log)?{_TEMP}{_PROBE}|({_AUX}(tu\d+)?)?t\d{{1,2}}|{_AUX}tu\d+(t|{_TEMP})|thermocouple{_PROBE}",
        rf"({_CELL}|pack|probe|ntc|{_MEAN})?\d{{0,3}}{_TEMP}({_PLAIN}|{_MEAN}|mid|middle|cent(er|re))?",
        rf"{_CELL}t\d{{1,2}}|{_TEMP}(sensor|probe){_PROBE}",
        rf"{_CELL}{_TEMP}(pos|neg|top|bottom|tab)",
        _CHAMBER,
    ),
    TEMPERATURE_UNITS,
    r"t|ts|aux\d*|mem\d+",
    label="temperature_C",
)
CHAMBER_RANK = TEMPERATURE.names.index(_CHAMBER)
CHARGE = Quantity(
    "charge",
    (f"net{_COUNTER}|netcharge|qqo|ahaccu|ahakku|ah", f"(step)?{_COUNTER}|ahstep|容量"),
    CHARGE_UNITS,
    "|charge",
)
CHARGED = Quantity(
    "charged",
    (f"{_SCOPE}(charge|charging|chg|cha){_COUNTER}|{_COUNTER}(charge|chg|cha)|充电容量|m?ahr?in",),
    CHARGE_UNITS,
    "chg|cha|charged",
)
DISCHARGED = Quantity(
    "discharged",
    (f"{_SCOPE}(discharge|discharging|dchg|dch|dis){_COUNTER}|{_COUNTER}(discharge|dchg|dch|dis)|放电容量|m?ahr?out",),
    CHARGE_UNITS,
    "dis|dchg?|discharged?|consumed|used|drawn|currtot|energycumulative",
)
INCREMENT = Quantity("increment", (), CHARGE_UNITS, "dq")
"""The charge since the row before, which some of BioLogic's techniques export in place of the current."""
STEP = Quantity(
    "step", ("step(id)?1?|ns|line|schritt|工步(序?号)?|步次", "step(index|idx)1?", "step(number|no|num|count)1?|steps")
)
CYCLE = Quantity(
    "cycle",
    ("cycle(index|idx|number|no|num|id|count|c)?1?|cyc(count)?|zyklus|循环(序?号)?", "cyclep|cycles|totalcycle"),
)
STATE = Quantity(
    "state", ("step(type|name)|md|command|工步(类型|状态|模式)", "status|state|zustand|mode|workmode|状态"), text=True
)
CELL = Quantity("cell", ("(cell|battery|channel)(id|no|number|name)?|barcode",), text=True)

QUANTITIES = (
    *(TIME, STEP_TIME, CLOCK, CURRENT, CHARGE_CURRENT, DISCHARGE_CURRENT),
    *(VOLTAGE, CELL_VOLTAGE, CELL_COUNT, TEMPERATURE),
    *(CHARGE, CHARGED, DISCHARGED, INCREMENT, STEP, CYCLE, STATE, CELL),
)
DISCHARGING = r"(?i)^\s*(d|dis|dc[cprv]|c[cprv]_?d|rated|ela)\s*$|^\s*d_|dis?ch|dch|dsg|entlad|d[eé]charg|放电"
"""Matches the state of a row that discharges."""
SUMMARY_SHEET = r"(?i)statis|summary|(cycle|step)s?$"
"""Matches the name of a sheet that has a row for each step or cycle, under the same headings as the records."""


@dataclass(frozen=True)
class Vendor:
    name: str
    marks: tuple[str, ...]
    """The header has a heading for each of these patterns, as its `words_of`, joined."""
    bare_units_are_si: bool = False
    """In its exports, a heading without a unit means s, A or V."""
    step_time: str | None = None
    """A heading that elsewhere means the test time, but here restarts at each step."""


_VENDORS = (
    Vendor("Arbin", ("datapoint", "testtimes?"), bare_units_are_si=True),
    Vendor("BaSyTec", ("dataset", "line|command")),
    Vendor("BioLogic", ("(ewe|ecell)m?v",)),
    Vendor("Bitrode", ("exclude|loopcounter1", "mode"), bare_units_are_si=True),
    Vendor("Digatron", ("progtime|programduration.*|programmdauer", "status|zustand"), bare_units_are_si=True),
    Vendor("Landt", ("datetimeisostring|systime|系统时间",)),
    Vendor("Maccor", ("rec", "dpttime|es|md")),
    Vendor(
        "Neware",
        (
            "datapoint|record(id|index|number)|(total|cumulative)time|(数据|记录)序号",
            "date|(real|absolute)time.*|绝对时间",
        ),
        step_time="(relative)?time(hminsms|hms|s)?|时间",
    ),
    Vendor("Novonix", ("runtimeh", "potentialv")),
    Vendor("Battery Data Format", ("testtime(milli)?second", "currentampere")),
)


def vendor_of(headings: Sequence[str]) -> Vendor | None:
    if "Current / A" in headings and any(heading.startswith("Test Time / ") for heading in headings):
        return _VENDORS[-1]
    names = ["".join(words_of(heading)) for heading in headings]
    for vendor in _VENDORS:
        if all(any(re.fullmatch(mark, name) for name in names) for mark in vendor.marks):
            return vendor
    return None
