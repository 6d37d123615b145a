"""Charts as Matplotlib figures."""

import io
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from jaxmort.report.drawing import colours
from jaxmort.report.drawing.charts import Band, Bars, Chart, HeatMap, Line, Mark, Panel, Points, Rule
from jaxmort.report.drawing.scales import Scale, colour_scale, panel_scales


class _Shown(Figure):
    """A figure that a notebook displays although pyplot, and so any global state, is not involved."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def figure(chart: Chart) -> Figure:
    """Draw a chart."""
    columns = max(min(chart.columns, len(chart.panels)), 1)
    rows = max(math.ceil(len(chart.panels) / columns), 1)
    height = max([3.0 if columns > 2 else 3.8, *(1 + 0.25 * len(panel.y.categories) for panel in chart.panels)])
    width = min(4.0 + 3.4 * columns, 11.5)
    result = _Shown(figsize=(width, 0.8 + height * rows), layout="constrained")
    result.suptitle(_literal(textwrap.fill(chart.title, int(9 * width))), fontweight="bold", color=colours.INK)
    artists: dict[int, Any] = {}
    for number, panel in enumerate(chart.panels, 1):
        artists |= _panel(result.add_subplot(rows, columns, number), panel)
    keys = chart.legend
    if keys:
        handles = [artists[id(mark)] for mark in keys.values()]
        labels = [_literal(label) for label in keys]
        result.legend(handles, labels, loc="outside lower center", ncols=min(len(keys), 3 + columns), frameon=False)
    return result


def _panel(axes: Axes, panel: Panel) -> dict[int, Any]:
    x, y = panel_scales(panel)
    axes.set(xscale="log" if x.axis.log else "linear", yscale="log" if y.axis.log else "linear")
    axes.set(xlim=(x.low, x.high), ylim=(y.low, y.high), axisbelow=True)
    axes.set(xlabel=_literal(x.axis.label), ylabel=_literal(y.axis.label))
    axes.set_title(_literal(panel.title), loc="left", fontsize="medium", fontweight="bold", color=colours.INK)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["bottom", "left"]].set_color(colours.GUIDE)
    axes.grid(color=colours.GRID)
    _ticks(axes.xaxis, x)
    _ticks(axes.yaxis, y)
    if sum(map(len, x.axis.categories)) > 36:
        axes.tick_params("x", labelrotation=90)
    return {id(mark): _mark(axes, mark, x, y, panel.horizontal) for mark in panel.marks}


def _ticks(axis: Any, scale: Scale) -> None:
    """Linear axes keep a locator, so that their ticks follow a change of limits."""
    axis.set_minor_locator(ticker.NullLocator())
    if scale.axis.log or scale.axis.categories:
        ticks = scale.ticks()
        axis.set_ticks([value for value, _ in ticks], [_literal(textwrap.fill(text, 18)) for _, text in ticks])
    else:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=scale.axis.whole))
        axis.set_major_formatter(lambda value, _: scale.text(value))


def _mark(axes: Axes, mark: Mark, x: Scale, y: Scale, horizontal: bool) -> Any:
    if isinstance(mark, HeatMap):
        return _heat_map(axes, mark)
    if isinstance(mark, Rule):
        rule, value = (axes.axhline, mark.y) if mark.x is None else (axes.axvline, mark.x)
        return rule(value or 0, color=colours.GUIDE, linewidth=1, linestyle=(0, (3, 3)))
    colour = colours.colour(mark.colour)
    if isinstance(mark, Band):
        ends = y.clip(mark.low), y.clip(mark.high)
        return axes.fill_between(x.clip(mark.x), *ends, color=colour, alpha=mark.opacity, linewidth=0)
    if isinstance(mark, Line):
        style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.7} if mark.thin else {"linewidth": 1.6}
        style |= {"linestyle": "--" if mark.dashed else "-", "marker": "o" if np.size(mark.x) == 1 else ""}
        return axes.plot(x.clip(mark.x), y.clip(mark.y), color=colour, **style)[0]
    return _points(axes, mark, x, y, horizontal)


def _points(axes: Axes, mark: Points, x: Scale, y: Scale, horizontal: bool) -> Any:
    xs = x.clip(mark.x)
    ys = y.clip(mark.y)
    colour = colours.colour(mark.colour)
    base, value, along = (ys, xs, x) if horizontal else (xs, ys, y)
    if mark.low is not None and mark.high is not None:
        ink = colours.INK if isinstance(mark, Bars) else colour
        errors = axes.hlines if horizontal else axes.vlines
        errors(base, along.clip(mark.low), along.clip(mark.high), color=ink, linewidth=1.2, zorder=3)
    if isinstance(mark, Bars):
        foot = float(along.clip(0))
        return (axes.barh if horizontal else axes.bar)(base, value - foot, mark.width, foot, color=colour, alpha=0.8)
    size = 2.5 if mark.low is None and xs.size > 12 else 5
    return axes.plot(xs, ys, "o", color=colour, markersize=size)[0]


def _heat_map(axes: Axes, mark: HeatMap) -> Any:
    scale = colour_scale(mark)
    shades = colours.shades(mark.diverging) / 255
    palette = ListedColormap(shades[:-1]).with_extremes(bad=colours.MISSING)
    norm = (LogNorm if scale.axis.log else Normalize)(scale.low, scale.high)
    mesh = axes.pcolormesh(mark.x, mark.y, scale.clip(mark.values), cmap=palette, norm=norm, rasterized=True)
    _ticks(axes.figure.colorbar(mesh, ax=axes, label=_literal(scale.axis.label)).ax.yaxis, scale)
    return mesh


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return text.replace("$", r"\$")
