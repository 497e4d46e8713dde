"""One walk over a model's terms and their parameters, for all code that treats them alike.

The classes in `cell` annotate each parameter with its `Name`, and each field that holds further terms with a `Term`.
The OCV is not among them: every reader treats it apart.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, get_type_hints

from bmsgen.model.spline import Spline

Numbers = tuple[int, ...]
"""Where a term is, counted from 1: (2, 1) is the first asinh input of the second branch."""


@dataclass(frozen=True)
class Name:
    """What a parameter is called in tables and in print. Each {} takes one of its term's numbers."""

    column: str
    symbol: str
    unit: str = ""
    """Empty for a plain number, which is not a spline."""

    def numbered(self, numbers: Numbers) -> "Name":
        return Name(self.column.format(*numbers), self.symbol.format(*numbers), self.unit)


@dataclass(frozen=True)
class Term:
    """A field that holds a tuple of up to `most` of a kind; or, with no plural, one or None."""

    kind: type
    noun: str
    plural: str = ""
    most: int = 1

    def members(self, value: Any) -> tuple[Any, ...]:
        return tuple(value) if self.plural else (value,) if value else ()

    def value(self, members: list[Any]) -> Any:
        return tuple(members) if self.plural else next(iter(members), None)


def walk(model: Any, numbers: Numbers = ()) -> Iterator[tuple[Name, Spline | float]]:
    for field, name in _declared(model.__class__, Name).items():
        yield name.numbered(numbers), getattr(model, field)
    for field, term in _declared(model.__class__, Term).items():
        for number, member in enumerate(term.members(getattr(model, field)), 1):
            yield from walk(member, (*numbers, number))


def splines(model: Any) -> dict[str, Spline]:
    """By column."""
    return {name.column: value for name, value in walk(model) if isinstance(value, Spline)}


def constants(model: Any) -> dict[str, float]:
    """The parameters that can vary with neither SOC nor temperature, by column."""
    return {name.column: value for name, value in walk(model) if not isinstance(value, Spline)}


def assemble(kind: type, values: Mapping[str, Spline | float], numbers: Numbers = ()) -> dict[str, Any]:
    """The reverse of `walk`: the arguments of `kind`, from parameters by column. Empty if its own are absent."""
    columns = {field: name.numbered(numbers).column for field, name in _declared(kind, Name).items()}
    if not all(column in values for column in columns.values()):
        return {}
    arguments: dict[str, Any] = {field: values[column] for field, column in columns.items()}
    for field, term in _declared(kind, Term).items():
        members = (assemble(term.kind, values, (*numbers, number)) for number in range(1, term.most + 1))
        arguments[field] = term.value([term.kind(**member) for member in members if member])
    return arguments


def possible(kind: type, numbers: Numbers = (), owners: tuple[Name, ...] = ()) -> dict[Name, tuple[Name, ...]]:
    """Every parameter that a model can have, with those that it needs: its own term's, then the enclosing terms'."""
    own = tuple(name.numbered(numbers) for name in _declared(kind, Name).values())
    found = dict.fromkeys(own, own + owners)
    for term in _declared(kind, Term).values():
        for number in range(1, term.most + 1):
            found |= possible(term.kind, (*numbers, number), own + owners)
    return found


def count_terms(model: Any) -> Counter[Term]:
    counts = Counter[Term]()
    for field, term in _declared(model.__class__, Term).items():
        for member in term.members(getattr(model, field)):
            counts += Counter([term]) + count_terms(member)
    return counts


def without_each(model: Any, *, keeping: tuple[type, ...]) -> Iterator[tuple[str, Any]]:
    """For each kind of term that the model has, other than those to keep: its name, and the model without it."""
    for field, term in _declared(model.__class__, Term).items():
        if getattr(model, field) and term.kind not in keeping:
            yield term.plural or term.noun, replace(model, **{field: term.value([])})


@cache
def _declared(kind: type, marker: type) -> dict[str, Any]:
    """The annotations of one sort, by field."""
    hints = get_type_hints(kind, include_extras=True).items()
    return {field: note for field, hint in hints for note in getattr(hint, "__metadata__", ()) if type(note) is marker}
