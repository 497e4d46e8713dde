"""The voltage error to expect under another load, from what a model records of its fit."""

import numpy as np

from bmsgen.arrays import rms
from bmsgen.errors import require_soc
from bmsgen.model.cell import CellModel

# The error under another load, over that on blocks left out. Blocks of a lone log share its load, its day and its
# count of charge. With several logs, some of what differs between runs is already in the blocks' error.
_ONE_LOG, _SEVERAL_LOGS = 3.5, 1.7


def expected_error_mV(cell: CellModel, *, above_soc: float | None = None) -> float | None:
    """The RMS error to expect of a real cell under another load, over the fitted range of SOC or its top part.

    It is right within a factor of two on most measured cells. None for a model that was not fitted, or not there.
    """
    if above_soc is not None:
        require_soc(above_soc, "above_soc")
    if not (cell.residual and cell.coverage and cell.provenance):
        return None
    low, high = cell.coverage.soc
    if (low := low if above_soc is None else max(low, above_soc)) > high:
        return None
    logs = {source.sha256 for source in cell.provenance.sources if source.soc0 is not None}
    # A log whose drift was taken out holds several runs.
    growth = _SEVERAL_LOGS if len(logs) > 1 or "drift_per_cycle" in cell.provenance.settings else _ONE_LOG
    if cell.provenance.method == "constant-current":
        growth = 1.0  # Its residual already includes what the priors leave open under a changing load.
    return 1e3 * growth * rms(cell.residual.sigma_V(np.linspace(low, high, 401)))
