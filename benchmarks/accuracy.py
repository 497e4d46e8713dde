"""Errors on measured logs that the fit never saw."""

import bmsgen
from benchmarks import data, report

VOLTAGE_CASES = ("calce-25", "calce-25-core", "tue-nmc")
SOC_RUNS = (
    ("calce-25", "calce-20r/bjdst-25C-80.csv", 0.6, 0.25),
    ("calce-25", "calce-20r/dst-25C-80.csv", 0.6, 0.25),
    ("calce-25", "calce-20r/fuds-25C-80.csv", 0.6, 0.25),
    ("tue-nmc", "tue-nmc/validation.csv", 1.0, 0.5),
)


def run() -> None:
    report.heading("Held-out voltage error, RMS")
    if not data.available():
        report.skipped(data.WHY_MISSING)
        return
    for name in VOLTAGE_CASES:
        report.figure(name, data.held_out_rmse_mV(name), "mV", data.case(name).reach_mV, data.case(name).goal_mV)

    report.heading("C against Python, worst step of the check logs and the stress profiles")
    for name in dict.fromkeys(name for name, *_ in SOC_RUNS):
        firmware = bmsgen.generate(data.model(name))
        result = bmsgen.verify(firmware, [data.log(file) for file in data.case(name).check])
        report.figure(f"{name}, voltage", result.max_voltage_error_mV, "mV", 0.5, 0.1)
        report.figure(f"{name}, SOC", result.max_soc_error_pct, "points", 0.1, 0.02)
        report.figure(f"{name}, tables", sum(firmware.table_bytes.values()) / 1024, "KiB")

    report.heading("SOC error of the C, started 25 points low, RMS after ten minutes")
    for name, file, target, goal in SOC_RUNS:
        error_pct, sigma_pct = data.soc_error_pct(name, file)
        report.figure(f"{file} (reported sigma {sigma_pct:.2f})", error_pct, "points", target, goal)
