"""A log's columns while they are repaired, with the row of the file that each sample came from."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsgen.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Samples:
    time_s: Floats
    current_A: Floats
    voltage_V: Floats | None
    temperature_C: Floats | None
    rows: Ints | None = None
    """Each sample's row in the record, or None while they are the same."""

    def __len__(self) -> int:
        return len(self.time_s)

    def rows_of(self, samples: Any) -> Any:
        return samples if self.rows is None else self.rows[samples]

    def column(self, values: NDArray[Any]) -> NDArray[Any]:
        """A column of the record, sample for sample."""
        return values if self.rows is None else values[self.rows]

    def take(self, samples: Ints | Mask) -> "Samples":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {name: None if values is None else values[samples] for name, values in columns.items()}
        if self.rows is None:
            taken["rows"] = np.flatnonzero(samples) if samples.dtype == bool else samples
        return Samples(**taken)
