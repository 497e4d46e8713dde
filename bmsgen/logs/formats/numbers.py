"""Numbers out of a column of text, with either decimal mark and any unit typed beside them."""

from collections.abc import Sequence

import polars as pl

from bmsgen.errors import InputError
from bmsgen.logs.formats.headings import Quantity, Unit
from bmsgen.logs.notes import quoted

_NUMBER = r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?"
_SPELLINGS_OF_UNITS = 20


def _grouped(separator: str, mark: str) -> str:
    return rf"^[+-]?[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+(?:[{mark}]\d*)?$"


_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.020 may be 1020, with a thousands separator.


class BadField(InputError):
    """A field that cannot be read. The caller turns `index` into the file's line number."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def uses_decimal_comma(columns: Sequence[pl.Series]) -> bool | None:
    """Judged by the fields that can be read only one way. None if there are no such fields."""
    texts = [fields for fields in columns if fields.dtype == pl.String]
    if not any(fields.str.contains(",", literal=True).any() for fields in texts):
        return False
    marks = [mark for fields in texts if (mark := _mark_of(fields.str.strip_chars()))]
    return "," in marks if marks else None


def numbers(
    fields: pl.Series, quantity: Quantity, unit: Unit | None, comma: bool | None
) -> tuple[pl.Series, Unit | None]:
    """Floats, null where there is no number, and their unit: the heading's, unless the fields state their own."""
    if fields.dtype != pl.String:
        is_number = fields.dtype.is_numeric() or fields.dtype == pl.Boolean
        return fields.cast(pl.Float64) if is_number else no_numbers(fields), unit
    if comma is False and (values := fields.cast(pl.Float64, strict=False)).null_count() == fields.null_count():
        return values, unit
    text = fields.str.strip_chars()
    suffixes = None
    if not (text.str.contains(f"^(?-u:{_NUMBER})$") | (text == "")).all():
        text = text.str.normalize("NFKC").str.replace_all("[\N{MINUS SIGN}\N{EN DASH}]", "-").str.strip_chars("'=\"")
        text = text.str.replace_all(r"(\d)[ '\u2019](\d{3})\b", "${1}${2}")
        text = text.str.replace(rf"^\(({_NUMBER})\)$|^({_NUMBER})-$", "-${1}${2}")  # As accountants write negatives.
        parts = text.str.extract_groups(rf"^({_NUMBER})\s*([^\d\s].{{0,11}})?$").struct.unnest()
        text, suffixes = parts.get_columns()
    values = _with_decimal_points(text, comma).cast(pl.Float64, strict=False)
    if suffixes is None or suffixes.null_count() == len(suffixes):
        return values, unit
    return _in_own_units(values, suffixes, quantity, unit)


def no_numbers(fields: pl.Series) -> pl.Series:
    return pl.Series(dtype=pl.Float64).extend_constant(None, len(fields))


def _mark_of(text: pl.Series) -> str | None:
    """The decimal mark of most of the fields that show it."""
    clear = text.filter(text.str.contains("[.,]") & ~text.str.contains(_AMBIGUOUS) & text.str.contains(f"^{_NUMBER}$"))
    if clear.is_empty():
        return None
    commas = clear.str.contains(_grouped(".", ",")) | (
        clear.str.contains(",", literal=True) & ~clear.str.contains(_grouped(",", "."))
    )
    return "," if 2 * commas.sum() > len(clear) else "."


def _with_decimal_points(text: pl.Series, comma: bool | None) -> pl.Series:
    has_comma = text.str.contains(",", literal=True).any()
    if not has_comma and not comma:
        return text
    own = _mark_of(text)
    mark = own or ("." if comma is False else ",")
    other = "." if mark == "," else ","
    if own is None and has_comma and text.str.contains(r"^[+-]?[1-9]\d\d$").any():
        mark, other = other, ","  # Beside values such as 999, the comma of 1,000 marks thousands.
    if text.str.contains(other, literal=True).any():
        grouped = text.str.contains(_grouped(other, mark))
        unclear = grouped & text.str.contains(_AMBIGUOUS)
        if unclear.any() and not (grouped & ~unclear).any():
            index = unclear.arg_true()[0]
            where = "among decimal commas, where the point" if other == "." else "where the comma"
            raise BadField(
                index,
                f"has {quoted(text[index])} {where} may mark thousands. "
                "Export it without thousands separators, and with one decimal mark.",
            )
        text = text.str.replace_all(other, "", literal=True).zip_with(grouped.fill_null(False), text)
    return text.str.replace(",", ".", literal=True)


def _in_own_units(
    values: pl.Series, suffixes: pl.Series, quantity: Quantity, unit: Unit | None
) -> tuple[pl.Series, Unit | None]:
    """Convert values with a unit typed beside them to one unit. A value with an unknown suffix becomes null."""
    common = suffixes.drop_nulls().value_counts(sort=True).to_series().head(_SPELLINGS_OF_UNITS)
    known = {suffix: found for suffix in common if (found := quantity.unit(suffix))}
    target = unit or next(iter(known.values()), None)
    converted = values.zip_with(suffixes.is_null(), no_numbers(values))
    for suffix, own in known.items():
        assert target is not None
        same = values if own == target else (values * own.scale + own.offset - target.offset) / target.scale
        converted = same.zip_with(suffixes.eq_missing(suffix), converted)
    return converted, target
