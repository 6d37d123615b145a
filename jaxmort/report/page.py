"""An offline HTML page as plain data. All text is escaped on the way in, so no caller handles markup."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from numbers import Integral, Real
from typing import Any, Literal
from urllib.parse import quote

import jinja2
import pandas as pd
from markupsafe import Markup

from jaxmort import __version__
from jaxmort.report.drawing.charts import Chart
from jaxmort.report.drawing.maps import Map, map_html
from jaxmort.report.drawing.svg import chart_html

MOST_WARNINGS = 3
"""Further ones are folded away."""


@dataclass(frozen=True)
class Lead:
    """The sentence that a page exists to say."""

    text: str


@dataclass(frozen=True)
class Notice:
    """A verdict with its reasons. The `folded` ones show on a click."""

    tone: Literal["good", "caution", "bad"]
    title: str
    details: Sequence[str] = ()
    folded: Sequence[str] = ()


def warnings_notice(warnings: Sequence[str], *, grave: bool, shown: int = MOST_WARNINGS) -> list[Notice]:
    """A notice of the warnings, if there are any."""
    title = "Read these warnings first" if grave else "Warnings"
    return [Notice("bad" if grave else "caution", title, warnings[:shown], warnings[shown:])] if warnings else []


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


@dataclass(frozen=True)
class ShownInterval:
    """A value with its interval, and their format."""

    value: float
    low: float
    high: float
    form: str = ".1f"

    @property
    def text(self) -> str:
        return self._number(self.value)

    @property
    def interval(self) -> str:
        return f"{self._number(self.low)} to {self._number(self.high)}"

    def __str__(self) -> str:
        return f"{self.text} ({self.interval})"

    def _number(self, value: float) -> str:
        return format(value, f"z{self.form}").replace("-", "\u2212") if abs(value) < 1e12 else show(value)


@dataclass(frozen=True, eq=False)
class PageTable:
    """The columns of `rows`, without its index. Numbers show four digits; give text for any other format.

    A cell may also be a `ShownInterval`, a `Link` or a list of links. A `searchable` table sorts by any column, and has
    a box that filters it by its first, and with it the page's named lines and small panels.
    """

    title: str
    rows: pd.DataFrame
    caption: str = ""
    searchable: bool = False


Block = str | Lead | Notice | Facts | PageTable | Chart | Map
"""A string is a paragraph."""


@dataclass(frozen=True)
class Section:
    """A heading, which the page's contents link to, and what stands under it."""

    title: str
    blocks: Sequence[Block]


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """The page. It loads nothing, and has a script only for a map or a searchable table. Empty parts are left out."""
    filled = [Section(each.title, list(filter(_has_content, each.blocks))) for each in sections]
    shown = [section for section in filled if section.blocks]
    script = _script() if any(_is_interactive(block) for each in shown for block in each.blocks) else ""
    # The browser is told to run the script with this hash, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = {"title": title, "subtitle": subtitle, "sections": shown, "script": Markup(script), "digest": digest}
    return _template().render(page, version=__version__)


def _has_content(block: Block) -> bool:
    if isinstance(block, Chart):
        return bool(block.panels)
    return not (isinstance(block, PageTable) and block.rows.empty)


def _is_interactive(block: Block) -> bool:
    return isinstance(block, Map) or (isinstance(block, PageTable) and block.searchable)


def _script() -> str:
    return resources.files(__package__).joinpath("templates", "page.js").read_text(encoding="utf-8")


def as_lines(rows: pd.DataFrame) -> str:
    """A table's rows for a terminal."""
    cells = rows.map(lambda cell: "" if cell is None else str(cell))
    widths = {name: 2 + max(len(name), cells[name].str.len().max()) for name in cells.columns[1:]}
    return cells.to_string(index=False, col_space=widths).replace("\u2212", "-")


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
    environment.filters |= {
        "show": show,
        "kind": lambda value: type(value).__name__,
        "drawn": lambda block: Markup(map_html(block) if isinstance(block, Map) else chart_html(block)),
    }
    return environment.get_template("page.html")
