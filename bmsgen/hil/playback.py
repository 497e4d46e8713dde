"""`replay`: the compiled estimator on a log."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, as_firmware
from bmsgen.errors import require_soc, warn
from bmsgen.files import PathLike
from bmsgen.hil.host import compiled
from bmsgen.hil.signals import Inputs
from bmsgen.logs.log import Log
from bmsgen.logs.sign import require_voltage_and_sign
from bmsgen.quantise.tuning import SIGMA_UNKNOWN
from bmsgen.simulation.coverage import warn_outside_coverage

_SETTLED_SIGMA = 0.02


@dataclass(frozen=True, eq=False)
class Replay:
    """The estimator at the log's first time, and after each period."""

    time_s: Floats
    soc: Floats
    soc_sigma: Floats
    status: Ints
    """The status bits of the generated header."""


def replay(
    firmware: Firmware | PathLike, log: Log, *, soc0: float | None = None, soc0_sigma: float = SIGMA_UNKNOWN
) -> Replay:
    """Run the generated estimator on a log, averaged over each of the firmware's periods.

    `soc0` is only a first guess, with standard deviation `soc0_sigma`. Without it, the first voltage is used.
    """
    if soc0 is not None:
        require_soc(soc0)
    require_soc(soc0_sigma, "the first guess's uncertainty (--soc0-sigma)")
    require_voltage_and_sign(log)
    firmware = as_firmware(firmware)
    inputs = Inputs.from_log(log, firmware.cell, firmware.period_s)
    with compiled(firmware) as host:
        trace, status = host.run_estimator(inputs, soc0, soc0_sigma)
    if (peak_A := np.abs(inputs.current_A[1:]).max()) > firmware.max_current_A:
        warn(
            f"{log.name}: the current reaches {peak_A:.3g} A and the C clamps it at {firmware.max_current_A:g} A, "
            "so charge was lost. Generate with a higher --max-current."
        )
    settled = trace.sigma <= max(_SETTLED_SIGMA, trace.sigma.min())
    warn_outside_coverage(firmware.cell, log, trace.soc[settled])
    return Replay(inputs.time_s, trace.soc, trace.sigma, status)
