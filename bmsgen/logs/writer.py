"""Results as CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bmsgen.arrays import Floats, Ints
from bmsgen.files import write_files


def records_text(records: Sequence[Mapping[str, float | str | None]]) -> str:
    """Rows with the same keys. None is an empty field. The text is bmsgen's own, so it needs no quoting."""

    def field(value: float | str | None) -> str:
        return "" if value is None else value if isinstance(value, str) else f"{value:.9g}"

    return "\n".join([",".join(records[0]), *(",".join(map(field, record.values())) for record in records), ""])


def csv_text(columns: Mapping[str, Floats | Ints | None]) -> str:
    """Absent columns are left out. Times keep enough digits for seconds since 1970."""
    present = {name: values.tolist() for name, values in columns.items() if values is not None}
    row = ",".join("%.15g" if name == "time_s" else "%.9g" for name in present)
    return "\n".join([",".join(present), *(row % values for values in zip(*present.values(), strict=True)), ""])


def write_csv(path: Path, columns: Mapping[str, Floats | Ints | None]) -> None:
    write_files({path: csv_text(columns)})
