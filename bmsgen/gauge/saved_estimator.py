"""The estimator across a loss of power: a record's public words, and what another firmware keeps of them."""

from dataclasses import dataclass

from bmsgen.gauge.circuit import clamp
from bmsgen.gauge.estimator import Estimator
from bmsgen.gauge.filter import CAPACITY, RESISTANCE
from bmsgen.gauge.model import set_health
from bmsgen.gauge.record import decode

MIN_ADAPTED_SIGMA = 0.02  # Two models of one cell seldom agree on its SOC more closely.
_MIN_CAPACITY_CHANGE = 2**-6


@dataclass(frozen=True)
class Saved:
    """Words 2 to 10."""

    soc: float
    soc_sigma: float
    display_soc: float
    current_offset_A: float
    capacity_Ah: float
    """0 while nothing has been set or learnt."""
    resistance_ratio: float
    capacity_sigma_Ah: float = 0.0
    """This and the next are 0 for a record of version 1, which lacks them."""
    resistance_sigma: float = 0.0
    cycles: float = 0.0
    """0 without a cut-off, and before version 3."""


def save(estimator: Estimator) -> Saved:
    model = estimator.state.model
    is_known = estimator.state.filter.P[CAPACITY][CAPACITY] < estimator.filter.unknown_capacity_variance / 2
    is_own = is_known or abs(1 / model.capacity - 1) > _MIN_CAPACITY_CHANGE
    capacity_Ah = estimator.capacity_Ah if is_own else 0.0
    outputs = estimator.soc, estimator.soc_sigma, estimator.display_soc, estimator.current_offset_A
    sigmas = estimator.capacity_sigma_Ah, estimator.resistance_sigma
    return Saved(*outputs, capacity_Ah, model.resistance, *sigmas, estimator.cycles)


def read(data: bytes) -> Saved | None:
    """None if a load refuses these bytes."""
    if (record := decode(data, "estimator")) is None:
        return None
    words = *map(record.signed, range(2, 6)), record.words[6], record.signed(7)
    sigmas = (record.words[8], record.signed(9)) if record.version > 1 else ()
    cycles = (record.words[10] / 2**16,) if record.version > 2 else ()
    return Saved(*(word / 1e6 for word in (*words, *sigmas)), *cycles)


def adapt(estimator: Estimator, saved: Saved, same_model: bool) -> None:
    """What an ADAPTED load does. A resistance is a ratio to its own model's, and says nothing about another's."""
    estimator.start(clamp(saved.soc, 0, 1), max(saved.soc_sigma, MIN_ADAPTED_SIGMA))
    estimator.resume(clamp(saved.display_soc, 0, 1), saved.current_offset_A)
    estimator.state.usage.cycles = saved.cycles
    capacity_Ah = saved.capacity_Ah or estimator.cell.capacity_Ah
    set_health(estimator.state.model, estimator.cell, capacity_Ah, saved.resistance_ratio if same_model else 1)
    if saved.capacity_Ah and saved.capacity_sigma_Ah:
        estimator.filter.isolate(estimator.state.filter, CAPACITY, saved.capacity_sigma_Ah / saved.capacity_Ah)
    if same_model and saved.resistance_sigma > 0:
        estimator.filter.isolate(estimator.state.filter, RESISTANCE, saved.resistance_sigma)
