"""What the SOH monitor has learnt, across a loss of power: a record's public words, and what a load keeps."""

from dataclasses import dataclass

from bmsgen.gauge.ageing import TrackingMonitor
from bmsgen.gauge.record import decode
from bmsgen.gauge.soh import FILTER_CHARGES, Monitor


@dataclass(frozen=True)
class Saved:
    """Words 2 to 4."""

    capacity_Ah: float
    """0 before the first result."""
    results: int
    resistance_ratio: float
    """0 without a cell model."""


def save(monitor: Monitor) -> Saved:
    results = monitor.state.results
    resistance_ratio = monitor.resistance_ratio if isinstance(monitor, TrackingMonitor) else 0.0
    return Saved(monitor.capacity_Ah if results else 0.0, results, resistance_ratio)


def read(data: bytes) -> Saved | None:
    """None if a load refuses these bytes."""
    if (record := decode(data, "soh")) is None:
        return None
    return Saved(record.words[2] / 1e6, record.words[3], record.signed(4) / 1e6)


def adapt(monitor: Monitor, saved: Saved, same_model: bool) -> None:
    """What an ADAPTED load does. An EXACT one also keeps the last charge's verdict, capacity and peak."""
    monitor.restore(saved.capacity_Ah, saved.resistance_ratio if same_model else 0.0)
    monitor.state.results = min(saved.results, FILTER_CHARGES) if saved.capacity_Ah else 0
