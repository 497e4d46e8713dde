"""A log of one cell on the test rig, as a product's sensors would have read it."""

from dataclasses import replace

from bmsgen.logs.log import Log, measured_voltage


def in_parallel(log: Log, cells: int) -> Log:
    return log if cells == 1 else replace(log, current_A=cells * log.current_A)


def behind_resistance(log: Log, series_resistance_ohm: float) -> Log:
    if not series_resistance_ohm:
        return log
    return replace(log, voltage_V=measured_voltage(log) + series_resistance_ohm * log.current_A)
