"""Numeric columns as CSV."""

from collections.abc import Mapping
from pathlib import Path

from bmsgen.arrays import Floats, Ints
from bmsgen.files import write_files


def csv_text(columns: Mapping[str, Floats | Ints | None]) -> str:
    """Absent columns are left out. Times keep enough digits for seconds since 1970."""
    present = {name: values.tolist() for name, values in columns.items() if values is not None}
    row = ",".join("%.15g" if name == "time_s" else "%.9g" for name in present)
    return "\n".join([",".join(present), *(row % values for values in zip(*present.values(), strict=True)), ""])


def write_csv(path: Path, columns: Mapping[str, Floats | Ints | None]) -> None:
    write_files({path: csv_text(columns)})
