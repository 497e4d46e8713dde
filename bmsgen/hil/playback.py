"""`replay`: the compiled estimator on a log."""

from dataclasses import dataclass

import numpy as np

from bmsgen.arrays import Floats, Ints
from bmsgen.emit.firmware import Firmware, as_firmware, manifest_of, origin_of
from bmsgen.errors import InputError, require_soc, warn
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
    capacity_Ah: Floats | None
    """What the SOH monitor has learnt, if the firmware has one."""
    resistance_ratio: Floats | None


def replay(
    firmware: Firmware | PathLike,
    log: Log,
    *,
    soc0: float | None = None,
    soc0_sigma: float = SIGMA_UNKNOWN,
    soh_updates: bool = True,
) -> Replay:
    """Run the generated estimator on a log, averaged over each of the firmware's periods.

    `soc0` is only a first guess, with standard deviation `soc0_sigma`. Without it, the first voltage is used.
    Firmware with an SOH model learns capacity and resistance as it goes, unless `soh_updates` is off.
    """
    if soc0 is not None:
        require_soc(soc0)
    require_soc(soc0_sigma, "the first guess's uncertainty (--soc0-sigma)")
    require_voltage_and_sign(log)
    firmware = as_firmware(firmware)
    manifest = manifest_of(firmware)
    if not manifest.gauge:
        raise InputError(f"{origin_of(firmware)}: it has no cell model, and so no SOC estimator. Use `bmsgen soh`.")
    inputs, limit_A = Inputs.from_log(log, manifest), manifest.gauge.options.max_current_A
    with compiled(firmware) as host:
        trace, status = host.run_estimator(inputs, soc0, soc0_sigma, with_soh=soh_updates and bool(manifest.soh))
    if (peak_A := np.abs(inputs.current_A[1:]).max()) > limit_A:
        warn(
            f"{log.name}: the current reaches {peak_A:.3g} A and the C clamps it at {limit_A:g} A, "
            "so charge was lost. Generate with a higher --max-current."
        )
    settled = trace.sigma <= max(_SETTLED_SIGMA, trace.sigma.min())
    warn_outside_coverage(manifest.gauge.cell, log, trace.soc[settled])
    return Replay(inputs.time_s, trace.soc, trace.sigma, status, trace.capacity_Ah, trace.resistance)
