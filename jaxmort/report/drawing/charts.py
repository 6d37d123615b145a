"""A chart as plain data. `svg` draws it for a page, and `figures` with Matplotlib.

NaN leaves a gap in any mark. A `colour` is a place in `colours.PALETTE`, or None for the ink of observations.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class ChartAxis:
    """With `categories`, the values are their positions: 0, 1, ... A vertical axis lists them from the top."""

    label: str = ""
    _: KW_ONLY
    log: bool = False
    percent: bool = False
    whole: bool = False
    categories: Sequence[str] = ()
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class ChartSeries:
    """Values along `x`. Those with a `label` enter the chart's legend, once for each label."""

    x: ArrayLike
    _: KW_ONLY
    label: str = ""
    colour: int | None = 0


@dataclass(frozen=True, eq=False)
class Line(ChartSeries):
    """On a page, a line with a `name` gives it under the pointer, and stands out when it is searched for."""

    y: ArrayLike
    _: KW_ONLY
    dashed: bool = False
    thin: bool = False
    name: str = ""


@dataclass(frozen=True, eq=False)
class Band(ChartSeries):
    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    opacity: float = 0.2


@dataclass(frozen=True, eq=False)
class Points(ChartSeries):
    """`low` and `high` add error bars. They run along y, unless y is categorical."""

    y: ArrayLike
    low: ArrayLike | None = None
    high: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Bars(Points):
    """Bars from zero, or from the end of a log axis, in the direction of the error bars."""

    _: KW_ONLY
    width: float = 0.7


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A dashed line across the panel, at a value of `x` or of `y`."""

    x: float | None = None
    y: float | None = None
    label: str = ""


@dataclass(frozen=True, eq=False)
class HeatMap:
    """`values[row, column]` fills the cell between edges along `y` and `x`. A diverging map is centred on zero."""

    x: ArrayLike
    y: ArrayLike
    values: ArrayLike
    scale: ChartAxis = ChartAxis()
    diverging: bool = False


Mark = Line | Band | Points | Rule | HeatMap


@dataclass(frozen=True, eq=False)
class Panel:
    """Marks on one pair of axes, drawn in order."""

    title: str
    marks: Sequence[Mark]
    x: ChartAxis = ChartAxis()
    y: ChartAxis = ChartAxis()

    @property
    def horizontal(self) -> bool:
        """Whether bars and error bars run along x."""
        return bool(self.y.categories)


@dataclass(frozen=True, eq=False)
class Chart:
    """Panels that share a legend, at most `columns` to a row. A page's search looks among `small` ones by title."""

    title: str
    panels: Sequence[Panel]
    caption: str = ""
    columns: int = 3
    small: bool = False

    @property
    def legend(self) -> dict[str, Mark]:
        """The first mark with each label."""
        entries: dict[str, Mark] = {}
        for mark in (mark for panel in self.panels for mark in panel.marks):
            if not isinstance(mark, HeatMap) and mark.label:
                entries.setdefault(mark.label, mark)
        return entries
