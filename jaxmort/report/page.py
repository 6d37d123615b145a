"""An offline HTML page as plain data. All text is escaped on the way in, so no caller handles markup."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from typing import Any, Literal
from urllib.parse import quote

import jinja2
import pandas as pd
from markupsafe import Markup

from jaxmort import __version__
from jaxmort.report.drawing.charts import Chart
from jaxmort.report.drawing.svg import chart_html

MOST_WARNINGS = 20


@dataclass(frozen=True)
class Lead:
    """The sentence that a page exists to say."""

    text: str


@dataclass(frozen=True)
class Notice:
    """A verdict with its reasons."""

    tone: Literal["good", "caution", "bad"]
    title: str
    details: Sequence[str] = ()


def warnings_notice(warnings: Sequence[str], *, grave: bool, rest: str) -> list[Notice]:
    """What a page starts with, if there are warnings. Of very many, `rest` says where the others are."""
    shown = [*warnings[:MOST_WARNINGS], *[rest] * (len(warnings) > MOST_WARNINGS)]
    return [Notice("bad" if grave else "caution", "Read these warnings first", shown)] if warnings else []


@dataclass(frozen=True)
class Cards:
    """Headline figures: what each is, its value, and a line below it."""

    cards: Sequence[tuple[str, str, str]]


@dataclass(frozen=True)
class Facts:
    """Headings with their values. `code` sets the values in a fixed-width font."""

    title: str
    facts: Mapping[str, Any]
    code: bool = False


@dataclass(frozen=True)
class Link:
    """A cell of a table that leads to a file, by its path from the page."""

    text: str
    path: str

    @property
    def address(self) -> str:
        return f"./{quote(self.path)}"


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of `rows`, without its index. Numbers show four digits; give text for any other format."""

    title: str
    rows: pd.DataFrame
    caption: str = ""


Block = str | Lead | Notice | Cards | Facts | Table | Chart
"""A string is a paragraph."""


@dataclass(frozen=True)
class Section:
    """A heading, which the page's contents link to, and what stands under it."""

    title: str
    blocks: Sequence[Block]


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """The page. It loads nothing and runs nothing. Sections without blocks are left out."""
    shown = [section for section in sections if section.blocks]
    return _template().render(title=title, subtitle=subtitle, sections=shown, version=__version__)


def show(value: Any) -> str:
    """A value as a page gives it."""
    if value is None or value is pd.NA or (isinstance(value, Real) and math.isnan(value)):
        return "\u2013"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    return (f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}").replace("-", "\u2212")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxmort.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"show": show, "kind": lambda v: type(v).__name__, "drawn": lambda v: Markup(chart_html(v))}
    return environment.get_template("page.html")
