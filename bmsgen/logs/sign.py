"""Which way a log counts current, from the voltage's response."""

import numpy as np

from bmsgen.errors import InputError
from bmsgen.logs.log import Log, measured_voltage


def counts_discharge_as_positive(log: Log) -> bool:
    """Voltage rises when charging current rises. False where the log gives no clear evidence."""
    if log.voltage_V is None or not log.current_A.any():
        return False
    # Differences over two samples still pair up when the voltage is logged one sample late.
    current_change = log.current_A[2:] - log.current_A[:-2]
    voltage_change = log.voltage_V[2:] - log.voltage_V[:-2]
    is_step = np.abs(current_change) > 0.1 * np.abs(log.current_A).max()
    if is_step.any():
        agreement = np.sign(voltage_change[is_step] * current_change[is_step])
        return bool(agreement.mean() < -0.5)
    # With one steady current, the voltage follows the charge.
    drift = (log.voltage_V[-1] - log.voltage_V[0]) * np.sign(log.charge_Ah[-1])
    return bool(drift < -0.1 and np.ptp(np.sign(log.current_A)) == 0)


def require_voltage_and_sign(log: Log) -> None:
    measured_voltage(log)
    if counts_discharge_as_positive(log):
        raise InputError(
            f"{log.name}: the voltage falls when the current rises, so this log counts discharge as positive. "
            "Negate the current: in bmsgen, positive current charges the cell."
        )
