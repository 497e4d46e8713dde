"""Short tables, such as an OCV curve or capacities, in which every value has to be there."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsgen.errors import InputError, naming
from bmsgen.files import Content, PathLike, read_content
from bmsgen.logs.columns.extraction import candidates, listed, read_rows
from bmsgen.logs.columns.rows import in_standard_units, require_agreement
from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import MAX_FILE_BYTES
from bmsgen.logs.formats.opening import open_bytes
from bmsgen.logs.formats.text import GUESSED_CODE_PAGE
from bmsgen.logs.notes import Notes, quoted


def read_table(
    path: PathLike, query: Query, data: Content | None = None, sheet: str | None = None
) -> dict[str, NDArray[Any]]:
    """The columns of a short table, in bmsgen's units. Here a missing value is an error."""
    data = read_content(Path(path), MAX_FILE_BYTES) if data is None else data
    notes, columns = Notes(), dict[str, NDArray[Any]]()
    with naming(path), np.errstate(all="ignore"):
        book = open_bytes(data, query, sheet)
        table, *others = candidates(book, query, sheet)
        found = table.require(query)
        if others:
            notes.doubts.append(f"read the sheet {quoted(table.name)}, not {listed([other.name for other in others])}.")
        rows = read_rows(table, query, found, list(found), notes)
        for key, channels in rows.channels.items():
            require_agreement(channels, [column.rank for column in found[key]], query[key].label or key, "Keep one.")
            if np.isnan(channels[0].values).all() and not any(key in group for group in query.needed):
                continue
            if channels[0].first_fault:
                raise InputError(f"{channels[0].first_fault}. Correct or remove it.")
            columns[key] = in_standard_units(channels[0])
        for key, (texts, *_) in rows.texts.items():
            # A spreadsheet keeps a name such as 7 as a number.
            names = [
                f"{text:.15g}" if isinstance(text, float) else "" if text is None else str(text).strip()
                for text in texts
            ]
            if "" in names:
                raise InputError(
                    f"{rows.where(names.index(''))} has nothing for {quoted(found[key][0].heading)}. Fill it in."
                )
            if GUESSED_CODE_PAGE in book.format and (foreign := [name for name in names if not name.isascii()]):
                notes.doubts.append(
                    f"read {quoted(foreign[0])} in {GUESSED_CODE_PAGE}. If it is misspelt, save the file as UTF-8."
                )
            if damaged := [k for k, name in enumerate(names) if "\N{REPLACEMENT CHARACTER}" in name]:
                raise InputError(
                    f"{rows.where(damaged[0])} has a damaged name, {quoted(names[damaged[0]])}. Retype it."
                )
            columns[key] = np.array([unicodedata.normalize("NFC", name) for name in names])
    notes.announce(str(path))
    return columns
