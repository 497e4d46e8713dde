"""Delimited text: its encoding, its separator and its header."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import polars as pl

from bmsgen.errors import InputError
from bmsgen.files import Content, is_utf8, wide_encoding
from bmsgen.logs.formats.body import Body, split, with_line_feeds
from bmsgen.logs.formats.headings import Query
from bmsgen.logs.formats.limits import HEADER_SEARCH_ROWS, MAX_COLUMNS, require_at_most
from bmsgen.logs.formats.nesting import ROWS_ABOVE, find_nesting
from bmsgen.logs.formats.table import Book, Header, Table, find_header, is_data

_SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_HEAD_BYTES = 4 << 20
_SAMPLE_ROWS = 200
_WRAPPED_BYTES = 1 << 13
_WRAPPED = re.compile(rb'(?m)^(?:[^"\n]*+"[^"]{0,80}+")++[^"\n]*+$')
_QUOTED_LINE = re.compile(rb'"((?:[^"]++|"")*+)"[ ,;\t]*+\r?$')
GUESSED_CODE_PAGE = "Windows-1252"
_CHINESE_CURRENT = "电流".encode("gb18030")


def open_text(data: Content, query: Query) -> Book:
    data, encoding = _as_utf8(data)
    book = _open(data := _without_line_quotes(data), encoding, query)
    table, head = book.tables[0], data[:_WRAPPED_BYTES]
    if query.score(table.headings, table.units) < (0, 0) and (flat := _WRAPPED.sub(_on_one_line, head)) != head:
        return _open(flat + data[_WRAPPED_BYTES:], encoding, query)
    return book


def _without_line_quotes(data: Content) -> Content:
    """A spreadsheet that opened the file as one column saves each line as one quoted field."""
    lines = data[: 1 << 16].removeprefix(codecs.BOM_UTF8).splitlines()
    filled = [line for line in lines[:-1] if line.strip(b" ,;\t")][-_SAMPLE_ROWS:]
    if 2 * sum(bool(_QUOTED_LINE.match(line) and re.search(rb"\d.*[,;\t| ].*\d", line)) for line in filled) <= len(
        filled
    ):
        return data
    plain = io.BytesIO()
    for line in io.BytesIO(data[:].removeprefix(codecs.BOM_UTF8)):
        plain.write(match[1].replace(b'""', b'"') + b"\n" if (match := _QUOTED_LINE.match(line)) else line)
    return plain.getvalue()


def _on_one_line(match: re.Match[bytes]) -> bytes:
    """Join a header that has line breaks inside quotes. Blank lines in front keep the later line numbers right."""
    return b"\n" * match[0].count(b"\n") + re.sub(rb"\r?\n", b" ", match[0])


def _open(data: Content, encoding: str, query: Query) -> Book:
    lines = _head(data)
    if not any(line.strip() for line in lines):
        raise InputError("the file is empty. Export it again.")
    headers = {}
    for separator in sorted(_SEPARATORS, key=lambda each: (each == " ", -lines[len(lines) // 2].count(each))):
        if any(separator in line for line in lines) or separator == ",":
            headers[separator] = find_header((split(line, separator) for line in lines), query)
            if headers[separator].is_perfect:
                break
    # Any line of prose splits at its spaces, so the space wins only if it finds more columns than other separators.
    separator = max(headers, key=lambda each: (headers[each].score[:4], each != " ", headers[each].score))
    header = headers[separator]
    description = f"text ({encoding}, {_SEPARATORS[separator]})"
    if query.missing(query.find(header.headings, header.units)):
        past_limit = next(
            (each.past_limit for each in headers.values() if "columns" in each.past_limit), header.past_limit
        )
        if len(data) > _HEAD_BYTES and len(lines) < HEADER_SEARCH_ROWS and not header.rows:
            past_limit = past_limit or f"the search for a header is limited to the first {_HEAD_BYTES >> 20} MiB."
        table = Table(
            headings=header.headings, units=header.units, load=lambda _: pl.DataFrame(), past_limit=past_limit
        )
        return Book(description, [table])
    if separator == " ":
        data, separator = _tabbed(data[:], len(header.headings), lines[header.first_data :]), "\t"
        lines = _head(data)
    return Book(description, [_table(data, separator, header, lines)])


def _as_utf8(data: Content) -> tuple[Content, str]:
    """The text as UTF-8 with line feeds, and its original encoding. ASCII, as most large files are, is not copied."""
    head = data[:_HEAD_BYTES]
    encoding = wide_encoding(head)
    if encoding is None and not head.isascii():
        encoding = "GB18030" if _CHINESE_CURRENT in head[: 1 << 16] else "UTF-8" if is_utf8(head) else GUESSED_CODE_PAGE
    if encoding not in (None, "UTF-8"):
        data = data[:].decode(str(encoding), errors="replace").encode()
    head = data[: 1 << 16]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0") or head)) > max(len(head) // 100, 1):
        raise InputError("this is not a text file, nor another format that bmsgen reads. Export the log as CSV.")
    if re.search(rb"\r(?!\n|\Z)", head):
        data = with_line_feeds(data[:])
    return data, encoding or "ASCII"


def _head(data: Content) -> list[str]:
    lines = data[:_HEAD_BYTES].split(b"\n", HEADER_SEARCH_ROWS + _SAMPLE_ROWS)[: HEADER_SEARCH_ROWS + _SAMPLE_ROWS]
    return [line.rstrip("\r").lstrip("\ufeff") for line in b"\n".join(lines).decode(errors="replace").split("\n")]


def _tabbed(data: bytes, width: int, lines: Sequence[str]) -> bytes:
    """Turn space-aligned columns into tab-separated ones. A date and its time stay together under one heading."""
    if any(len(line.split()) > width for line in lines[:_SAMPLE_ROWS]):
        data = re.sub(rb"(\d[-./]\d\d?[-./]\d{2,4}) (?=\d\d?:)", rb"\1T", data)
        data = re.sub(rb"(?<=\d) (?=[AP]M\b)", b"", data)
    return re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+", b"", data))


def _table(data: Content, separator: str, header: Header, lines: Sequence[str]) -> Table:
    headings, doubts = list(header.headings), list(header.doubts)
    rows = [split(line, separator) for line in lines[header.first_data : header.first_data + _SAMPLE_ROWS]]
    sample = [row for row in rows if is_data(row)] or [row for row in rows if "".join(row).strip()]
    above = lines[max(header.row - ROWS_ABOVE, 0) : max(header.row, 0)]
    if nesting := find_nesting([split(line, separator) for line in above], headings):
        headings, sample = list(nesting.headings), list(filter(nesting.holds, sample))
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(headings)
    require_at_most(width, MAX_COLUMNS, "columns")
    overlong = [row for row in sample if "".join(row[len(headings) :]).strip()]
    if 2 * len(overlong) > len(sample):
        if separator == "," and not any("." in field for row in overlong for field in row):
            raise InputError(
                f"its rows have {len(overlong[0])} fields under {len(headings)} headings. "
                "Use decimal points, or separate the fields with semicolons."
            )
        if width == len(headings) + 1 and all(row[0] == str(k) for k, row in enumerate(sample, 1)):
            headings.insert(0, "")  # R writes its row numbers under no heading.
        else:
            doubts.append(
                f"its rows have {width} fields under {len(headings)} headings, which were taken to name the first "
                "ones. Add the missing headings if they do not."
            )
    for k, (heading, field) in enumerate(zip(headings[1:], sample[0][1:] if sample else (), strict=False)):
        if heading.strip().lower() == "units":  # Maccor gives an auxiliary channel's unit in the next column.
            headings[k] += f" ({field.strip()})"
    body = Body(data, separator, header.first_data, headings, width, [row for row in sample if len(row) == width])
    return Table(
        headings=headings,
        units=header.units,
        load=partial(nesting.records, partial(body.load, as_text=True), body.skipped + 1) if nesting else body.load,
        first_line=body.skipped + 1,
        line_word="line",
        doubts=doubts,
    )
