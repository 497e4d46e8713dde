"""Errors on measured logs that the fit never saw."""

import bmsgen
from benchmarks import data, report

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


def run() -> None:
    report.heading("Held-out voltage error, RMS")
    if not data.available():
        report.skipped(data.WHY_MISSING)
        return
    for name in VOLTAGE_CASES:
        report.figure(name, data.held_out_rmse_mV(name), "mV", data.case(name).reach_mV, data.case(name).goal_mV)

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
