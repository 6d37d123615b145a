"""The choices that settle how an ambiguous file is read."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxmort.data.ranges import Range, as_range
from jaxmort.data.tables.vocabulary import KEYS, MEASURES, text_of
from jaxmort.errors import InputError, unknown

Pairs = Mapping[str, Any] | Iterable[str] | str

_VALUES = ("deaths", "exposure", "rate", "qx", "lx")
_THOUSANDS = ("deaths", "exposure", "both")
_EXPOSURE_TYPES = ("central", "initial", "january", "december")


@dataclass(frozen=True)
class Options:
    """Those keywords of `read` that the stages of reading share, once validated."""

    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    exposures_sheet: str | None = None
    holds: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    rates_per: float | None = None
    exposure_type: str | None = None
    sum_over: tuple[str, ...] = ()
    thousands: str | None = None
    years: Range = field(default=(None, None), compare=False)
    """The selection, which dates a table of one year that does not say which."""

    @classmethod
    def of(cls, *, columns: Pairs | None = None, where: Pairs | None = None, **rest: Any) -> "Options":
        """Options from what a user typed."""
        named = _pairs(columns, "--column", "deaths=Count")
        if rest.get("holds") is not None:
            rest["holds"] = _role(rest["holds"], "content", _VALUES)
        if rest.get("thousands") is not None:
            rest["thousands"] = _role(rest["thousands"], "counts in thousands", _THOUSANDS)
        rest["years"] = as_range((None, None) if rest.get("years") is None else rest["years"], "years")
        summed = rest.get("sum_over") or ()
        rest["sum_over"] = tuple(map(str, [summed] if isinstance(summed, str | int) else summed))
        roles = {_role(role, "role for a column", (*KEYS, *_VALUES)): name for role, name in named.items()}
        return cls(roles, _pairs(where, "--where", "cause=All"), **rest)

    def without(self, role: str) -> "Options":
        """The options for one table of a pair, when the column for `role` belongs to the other."""
        return replace(self, columns={own: name for own, name in self.columns.items() if own != role})

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark cannot be {self.decimal!r}. Give --decimal . or --decimal ,")
        if self.exposure_type not in (None, *_EXPOSURE_TYPES):
            raise unknown("exposure type", self.exposure_type, _EXPOSURE_TYPES)
        if self.rates_per is not None and not 0 < self.rates_per < float("inf"):
            raise InputError(f"Rates cannot be per {self.rates_per} people. Give --rates-per a number such as 1000.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}. Give one such as utf-8 or cp1252.") from None


def _role(given: str, kind: str, choices: tuple[str, ...]) -> str:
    name = given.strip().lower()
    if name not in choices:
        name = MEASURES.get(name, name)
    if name not in choices:
        raise unknown(kind, given, choices)
    return name


def _pairs(given: Pairs | None, option: str, example: str) -> dict[str, str]:
    if isinstance(given, Mapping):
        return {str(name): text_of(value) for name, value in given.items()}
    pairs: dict[str, str] = {}
    items = [given] if isinstance(given, str) else given or ()
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"Cannot read {option} {item!r}. Give a name and a value, as in {option} {example}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name!r} two values. Keep one.")
    return pairs
