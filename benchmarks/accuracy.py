"""Errors on measured logs that the fit never saw."""

import math
import tomllib
from statistics import fmean

import bmsgen
from benchmarks import data, field, report

VOLTAGE_CASES = (
    "calce-25",
    "calce-25-core",
    "tue-nmc",
    "tue-lfp",
    "tue-thermal",
    "calce-thermal",
    "panasonic",
    "a123-power",
)


def ratios_to_expected() -> dict[str, float]:
    """For each voltage case, and each cell of the field situations that is not one of those over again."""
    found, seen = {}, {(data.case(name).fit, data.case(name).check) for name in VOLTAGE_CASES}
    for name in VOLTAGE_CASES:
        expected_mV = bmsgen.expected_error_mV(data.model(name), above_soc=data.case(name).above_soc)
        found[name] = data.held_out_rmse_mV(name) / (expected_mV or math.nan)
    fitted = {data.case(name).fit: data.model(name) for name in VOLTAGE_CASES}
    for name, case in tomllib.loads(field.CASES.read_text())["cells"].items():
        fit, check = (tuple(f"{log}.csv" for log in case[key]) for key in ("fit", "check"))
        if (fit, check) not in seen:
            cell = fitted.get(fit) or field.default_fit(name, case)
            true_mV = fmean(bmsgen.validate(cell, data.log(file), soc0=data.soc0(file)).rmse_mV for file in check)
            found[f"{name}, field logs"] = true_mV / (bmsgen.expected_error_mV(cell) or math.nan)
    return found


def share_off(ratios: dict[str, float]) -> float:
    return fmean(not 0.5 <= ratio <= 2 for ratio in ratios.values())


def run() -> None:
    report.heading("Held-out voltage error, RMS")
    if not data.available():
        report.skipped(data.WHY_MISSING)
        return
    for name in VOLTAGE_CASES:
        report.figure(name, data.held_out_rmse_mV(name), "mV", data.case(name).reach_mV, data.case(name).goal_mV)

    report.heading("The error on the check logs, over the error that the fit expects")
    ratios = ratios_to_expected()
    for name, ratio in ratios.items():
        report.figure(name, ratio, "times")
    report.figure("cases off by more than a factor of two", 100 * share_off(ratios), "%", 25, 10)

    report.heading("A count that drifts by 4 %: fitted on five cycles of hg2")
    cell = bmsgen.fit(data.log("hg2/five-cycles-25C.csv"), capacity_Ah=2.8, soc0=1)
    for name, reach_mV in (("us06", 24), ("la92", 9)):
        report.figure(name, bmsgen.validate(cell, data.log(f"hg2/{name}-25C.csv"), soc0=1).rmse_mV, "mV", reach_mV)

    report.heading("C against Python, worst step of the check logs and the stress profiles")
    for name in (name for name in VOLTAGE_CASES if name != "calce-25-core"):
        firmware = data.firmware(name)
        result = bmsgen.verify(firmware, [data.log(file) for file in data.case(name).check])
        (limits,) = (check for check in result.checks if check.profile == "power limits")
        report.figure(
            f"{name}, voltage (bound {firmware.error_bound_mV:g})", result.max_voltage_error_mV, "mV", 0.5, 0.1
        )
        report.figure(f"{name}, SOC", result.max_soc_error_pct, "points", 0.1, 0.02)
        report.figure(f"{name}, power limits past the voltage", limits.max_limit_crossing_mV or 0, "mV", 1)
        report.figure(f"{name}, power limits short", limits.max_limit_shortfall_pct or 0, "%", 2)
        report.figure(f"{name}, tables", sum(firmware.table_bytes.values()) / 1024, "KiB")
