"""What the generated C reports."""

from enum import IntFlag


class Status(IntFlag):
    """The generated header's status bits."""

    CURRENT_CLAMPED = 1
    VOLTAGE_IMPLAUSIBLE = 2
    OUTSIDE_FIT = 4
    SOH_UPDATED = 8
    VOLTAGE_STUCK = 16
    CURRENT_STUCK = 32
    TEMPERATURE_IMPLAUSIBLE = 64
