"""Seconds out of a column of durations, or of dates with times."""

import re
from functools import lru_cache
from itertools import product

import numpy as np
import polars as pl

from bmsgen.arrays import Floats
from bmsgen.logs.formats.numbers import no_numbers

_SAMPLE = 200
_FEW_ROWS, _CHUNK_ROWS = 1000, 1 << 15
_MAX_WIDTH = 24
_DAY_S = 86400
_SECONDS = r"\d+(?:[.,]\d*)?"
_DURATION = (
    r"^(?:(?P<d>\d+)\s*(?:d(?:ays?)?,?\s*|[-. ]))?"
    rf"(?P<h>\d+):(?P<m>\d+):(?P<s>{_SECONDS})(?::(?P<ms>\d{{3}}))?\s*(?P<half>[ap]m)?$"
)
_DAYS_FIRST = r"^(?P<d>\d+):(?P<h>\d+):(?P<m>\d+):(?P<s>\d\d?(?:[.,]\d*)?)$"
_MINUTES_FIRST = rf"^(?P<m>\d+):(?P<s>{_SECONDS})$"
_LETTERED = (
    rf"^p?(?:(?P<d>\d+)\s*d)?[t ]*(?:(?P<h>\d+)\s*h)?\s*(?:(?P<m>\d+)\s*m(?:in)?)?\s*(?:(?P<s>{_SECONDS})\s*s)?$"
)
_DURATIONS = (_DURATION, _DAYS_FIRST, _MINUTES_FIRST, _LETTERED)
_DATE = (
    r"^(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    rf"(?:[t,_ ]+(?P<h>\d\d?)[:.](?P<m>\d\d)(?:[:.](?P<s>{_SECONDS})(?::(?P<ms>\d{{3}}))?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<east>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?)?$"
)
_RESPELLINGS = {
    r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)": "${1}-${2}-${3} ${4}:${5}:${6}",
    r"^(\d{4})年(\d\d?)月(\d\d?)日\s*": "${1}-${2}-${3} ",
    r"^[a-z]{3} ([a-z]{3}) +(\d\d?) ([\d:.]+) (\d{4})$": "${4}-${1}-${2} ${3}",  # C's ctime.
    r"^1899-12-31 ": "",  # A spreadsheet took the first day's durations for times, and left the others as text.
}
_MONTHS = {name: str(k) for k, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}
_WEIGHTS_S = {"d": _DAY_S, "h": 3600, "m": 60, "s": 1, "ms": 1e-3}
# A spreadsheet keeps a duration as a date in 1900, a year to which it adds a 29 February.
_SPREADSHEET_ZERO_S = -25568 * _DAY_S
_SPREADSHEET_MARCH_S = _SPREADSHEET_ZERO_S + 60 * _DAY_S
_SPREADSHEET_END_S = _SPREADSHEET_ZERO_S + 3650 * _DAY_S


def seconds(fields: pl.Series) -> tuple[pl.Series, str] | None:
    """The values and how they were written: "duration", "m:s" or "date", since 1970. None for plain numbers."""
    if fields.dtype == pl.Duration:
        return fields.dt.total_microseconds() / 1e6, "duration"
    if fields.dtype == pl.Time:
        return fields.cast(pl.Int64) / 1e9, "duration"
    if fields.dtype.is_temporal():
        return _dated(fields.dt.epoch("us") / 1e6)
    if fields.dtype != pl.String:
        return None
    present = fields.drop_nulls()
    sample = _tidy(present.gather_every(max(len(present) // _SAMPLE, 1)))
    for rare, usual in _RESPELLINGS.items():
        if sample.str.contains(rare).any():
            fields, sample = _tidy(fields).str.replace(rare, usual), sample.str.replace(rare, usual)
    layouts = {
        pattern: sample.str.contains(pattern).sum() for pattern in (_DURATION, _DAYS_FIRST, _MINUTES_FIRST, _DATE)
    }
    layouts[_LETTERED] = (sample.str.contains(_LETTERED) & sample.str.contains(r"^p|[dhmn]\s*\d")).sum()
    pattern = max(layouts, key=lambda pattern: layouts[pattern])
    if 4 * layouts[pattern] <= len(sample):
        return None
    if pattern == _DATE:
        quick = _by_one_format(fields, pl.concat([sample, _tidy(present.tail(1))]))
        return _dated(_dates(_tidy(fields)) if quick is None else quick)
    chunks = (fields.slice(start, _CHUNK_ROWS) for start in range(0, len(fields), _CHUNK_ROWS))
    values = pl.concat([_by_digits(chunk, pattern) for chunk in chunks], rechunk=True)
    is_open = pattern == _MINUTES_FIRST and not layouts[_DURATION] and not sample.str.contains("[.,]").any()
    return values, "m:s" if is_open else "duration"


def _tidy(fields: pl.Series) -> pl.Series:
    text = fields.str.strip_chars().str.strip_chars('="')  # Bitrode writes ="0:00:01.0", so that Excel leaves it be.
    return text.str.to_lowercase().str.replace_all("\N{NARROW NO-BREAK SPACE}", " ", literal=True)


def _number(part: str) -> pl.Expr:
    return pl.col(part).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _sum_of_parts(parts: pl.DataFrame) -> pl.Series:
    names = [name for name in _WEIGHTS_S if name in parts.columns]
    total = pl.sum_horizontal(_number(name) * _WEIGHTS_S[name] for name in names)
    if "half" in parts.columns:
        hours = pl.when(pl.col("half") == "pm").then(12).otherwise(0) - 12 * (_number("h") == 12)
        total += pl.when(pl.col("half").is_not_null()).then(3600 * hours).otherwise(0)
    is_time = pl.any_horizontal(pl.col(names).is_not_null()) & total.is_finite()
    return parts.select(pl.when(is_time).then(total)).to_series()


def _durations(fields: pl.Series, pattern: str) -> pl.Series:
    """By `pattern` first, and then by the others, as a timer may gain a field when it passes an hour or a day."""
    text, values = _tidy(fields), no_numbers(fields)
    for layout in sorted(_DURATIONS, key=lambda each: (each != pattern, each)):
        if values.null_count() > text.null_count():
            values = values.fill_null(_sum_of_parts(text.str.extract_groups(layout).struct.unnest()))
    return values


def _by_digits(fields: pl.Series, pattern: str) -> pl.Series:
    """The fast path: where all durations have the same layout, each is a weighted sum of its digits."""
    lengths = fields.str.len_bytes().to_numpy()
    if len(fields) < _FEW_ROWS or fields.null_count() or not 0 < (width := int(lengths.max())) <= _MAX_WIDTH:
        return _durations(fields, pattern)
    aligned = fields if lengths.min() == width else fields.str.pad_start(width, "0")
    packed = aligned.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, width))
    if not packed.null_count():
        digits = packed.to_numpy() - np.uint8(ord("0"))
        is_digit = digits < 10
        marks = digits * ~is_digit
        if (marks[1:] == marks[:-1]).all() and (weights := _weights((marks[0] + ord("0")).tobytes(), pattern)):
            return pl.Series(np.einsum("ij,j->i", digits, weights[0]) / weights[1])
    return _durations(fields, pattern)


@lru_cache(maxsize=256)
def _weights(zero: bytes, pattern: str) -> tuple[Floats, int] | None:
    """The weight of each character of a layout such as 00:00:00.0, and the ticks in a second.

    Weights are in ticks of the last digit, so that their sum is exact.
    """
    if not zero.isascii() or re.search(rb"(?i)[ap]m", zero):
        return None
    text = zero.decode()
    ones = [f"{text[:k]}1{text[k + 1 :]}" if mark == "0" else text for k, mark in enumerate(text)]
    weights_s = _durations(pl.Series(ones), pattern).to_numpy()
    if np.isnan(weights_s).any() or not weights_s.any():
        return None
    ticks = max(round(1 / weights_s[weights_s > 0].min()), 1)
    return (weights_s * ticks).round(), ticks


def _by_one_format(fields: pl.Series, sample: pl.Series) -> pl.Series | None:
    """The fast path: one strptime format, if there is one that reads the sample just as `_dates` does."""
    parts = re.fullmatch(r"\d+([-/.])\d+\1\d+([t ])\d+:\d\d:\d\d(\.\d+)?( [ap]m)?", sample[0])
    if not parts:
        return None
    fraction = {0: "", 4: "%.3f", 7: "%.6f"}.get(len(parts[3] or ""), "%.f")
    expected = _dates(sample).to_numpy()
    for order, tail in product(("Ymd", "mdY", "dmY"), dict.fromkeys((fraction, "%.f"))):
        time = f"%I:%M:%S{tail} %p" if parts[4] else f"%H:%M:%S{tail}"
        layout = parts[1].join(f"%{field}" for field in order) + parts[2].upper() + time
        if np.allclose(_parsed(sample.str.to_uppercase(), layout).to_numpy(), expected, rtol=0, atol=1e-5):
            values = _parsed(fields, layout)
            if values.null_count() == fields.null_count():
                return values
    return None


def _parsed(fields: pl.Series, layout: str) -> pl.Series:
    return fields.str.to_datetime(layout, time_unit="us", strict=False, cache=False).dt.epoch("us") / 1e6


def _dates(text: pl.Series) -> pl.Series:
    parts = text.str.extract_groups(_DATE).struct.unnest()
    direction = pl.when(pl.col("east") == "-").then(-1).otherwise(1)
    zone_s = direction * (3600 * _number("zh") + 60 * _number("zm").fill_null(0))
    within_s = _sum_of_parts(parts).fill_null(0) - parts.select(zone_s.fill_null(0)).to_series()
    # 01/02/24 has three readings. In a log, the right one is valid throughout and moves least from row to row.
    readings = [_midnights_s(parts, *order) + within_s for order in ("cab", "cba", "abc")]
    return min(readings, key=lambda values: (values.null_count(), np.abs(np.diff(values.drop_nulls())).sum()))


def _midnights_s(parts: pl.DataFrame, year: str, month: str, day: str) -> pl.Series:
    century = pl.when(pl.col(year).str.len_chars() == 2).then(pl.lit("20")).otherwise(pl.lit(""))
    fields = century + pl.col(year), pl.col(month).str.slice(0, 3).replace(_MONTHS), pl.col(day)
    text = pl.concat_str(fields, separator="-").str.extract(r"^(\d{4}-\d\d?-\d\d?)$")
    return parts.select(text.str.to_date("%Y-%m-%d", strict=False).dt.epoch("s").cast(pl.Float64)).to_series()


def _dated(values: pl.Series) -> tuple[pl.Series, str]:
    """Seconds since 1970 as they are, unless they are dates near 1900, which are a spreadsheet's durations."""
    if values.null_count() == len(values) or not (values < _SPREADSHEET_END_S).all():
        return values, "date"
    leap_day_s = _DAY_S * (values >= _SPREADSHEET_MARCH_S).cast(pl.Float64)
    return (values - _SPREADSHEET_ZERO_S + leap_day_s).round(6), "duration"
