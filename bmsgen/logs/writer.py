"""Results as CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bmsgen.arrays import Floats, Ints
from bmsgen.files import write_files
from bmsgen.logs.charges import Capacities, Charge
from bmsgen.logs.log import Log, columns_by_name


def records_text(records: Sequence[Mapping[str, float | str | None]]) -> str:
    """Rows with the same keys. None is an empty field."""

    def field(value: float | str | None) -> str:
        return "" if value is None else _escaped(value) if isinstance(value, str) else f"{value:.9g}"

    return "\n".join(
        [",".join(map(_escaped, records[0])), *(",".join(map(field, record.values())) for record in records), ""]
    )


def _escaped(text: str) -> str:
    """One field, which a spreadsheet shows as text and never runs as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t\r\n') else text


def csv_text(columns: Mapping[str, Floats | Ints | None]) -> str:
    """Absent columns are left out. Times keep enough digits for seconds since 1970."""
    present = {name: values.tolist() for name, values in columns.items() if values is not None}
    row = ",".join("%.15g" if name == "time_s" else "%.9g" for name in present)
    return "\n".join(
        [",".join(map(_escaped, present)), *(row % values for values in zip(*present.values(), strict=True)), ""]
    )


def log_text(log: Log) -> str:
    return csv_text(columns_by_name(log))


def ageing_texts(charges: Sequence[Charge], capacities: Capacities) -> dict[str, str]:
    """A file of charges for each cell, and the capacity table, as `fit-soh` reads them."""
    files: dict[str, str] = {}
    for charge in charges:
        header, *rows = log_text(charge.log).splitlines(keepends=True)
        name = f"{charge.cell}.csv"
        files[name] = files.get(name, f"cycle,{header}") + "".join(f"{charge.cycle},{row}" for row in rows)
    table: list[dict[str, float | str]] = [
        {"cell": cell, "cycle": cycle, "capacity_Ah": value} for (cell, cycle), value in capacities.items()
    ]
    return files | {"capacity.csv": records_text(table)}


def write_csv(path: Path, columns: Mapping[str, Floats | Ints | None]) -> None:
    write_files({path: csv_text(columns)})
