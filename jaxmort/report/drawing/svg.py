"""Charts as inline SVG.

Marks lie in a unit square that stretches with the page, and text is placed by percentages around it. So one drawing
serves every width of screen, and its letters and strokes keep their size.

Why not Matplotlib, which draws the same `Chart`s for `jaxmort.plots`: the 43 panels of a default page take it 2.3
processor seconds and 1.5 MB, against 0.02 s and 0.3 MB here. That is half as much again as a batch spends on the whole
fit. A library that draws in the browser would still leave two renderers, since `jaxmort.plots` returns figures.
"""

import base64
from collections.abc import Iterator
from html import escape
from io import BytesIO

import numpy as np
from jaxtyping import UInt8
from numpy.typing import ArrayLike
from PIL import Image

from jaxmort.report.drawing import colours
from jaxmort.report.drawing.charts import Band, Bars, Chart, HeatMap, Line, Mark, Panel, Points, Rule
from jaxmort.report.drawing.scales import MOST_TICKS, Scale, colour_scale, panel_scales

_SIDE = 2000
"""Of the square that holds the marks. Their coordinates are whole numbers, so it trades precision for page size."""
_MOST_PIXELS = 1200
"""Along either side of a heat map's image."""
_PIXELS_A_LETTER = 7
_PIXELS_A_CATEGORY = 30
_LETTERS_ACROSS = 36
"""If the labels along x have more letters in all, they stand upright."""


def chart_html(chart: Chart) -> str:
    """A chart as a <figure>, styled by the page's stylesheet."""
    keys = "".join(f"<li>{_key(mark)}{escape(label)}</li>" for label, mark in chart.legend.items())
    classes = "panels small" if chart.small else "panels"
    return (
        f'<figure class="chart"><figcaption><h3>{escape(chart.title)}</h3><p>{escape(chart.caption)}</p></figcaption>'
        f'<ul class="legend">{keys}</ul>'
        f'<div class="{classes}" style="--columns:{int(chart.columns)}">'
        f"{''.join(_panel(panel, chart) for panel in chart.panels)}</div></figure>"
    )


def _panel(panel: Panel, chart: Chart) -> str:
    x, y = panel_scales(panel)
    most_ticks = 4 if chart.small else MOST_TICKS
    grid = []
    texts = []
    x_ticks = [] if x.axis.categories else x.ticks(most_ticks)
    for value, text in x_ticks:
        at = f"{x.place(value):.2%}"
        grid.append(f'<line x1="{at}" x2="{at}" y2="100%"/>')
        texts.append(f'<text x="{at}" y="100%" dy="16" text-anchor="middle">{text}</text>')
    y_ticks = [] if y.axis.categories else y.ticks(most_ticks)
    for value, text in y_ticks:
        at = f"{1 - y.place(value):.2%}"
        grid.append(f'<line x2="100%" y1="{at}" y2="{at}"/>')
        texts.append(f'<text x="-6" y="{at}" dy="4" text-anchor="end">{text}</text>')
    gutter = 8 + _PIXELS_A_LETTER * max([2 if chart.small else 4, *(len(text) for _, text in y_ticks)])
    style = f"--gutter:{gutter}px"
    if y.axis.categories:
        row = _PIXELS_A_CATEGORY if len(y.axis.categories) <= 25 else _PIXELS_A_CATEGORY // 2
        style = f"--gutter:fit-content(40%);--height:{max(row * len(y.axis.categories), 90)}px"
    crowded = len(x.axis.categories) * max(map(len, x.axis.categories), default=0) > _LETTERS_ACROSS
    heat_maps = [mark for mark in panel.marks if isinstance(mark, HeatMap)]
    title = escape(panel.title)
    name = f' data-name="{title}"' if chart.small else ""
    return (
        f'<div class="panel" style="{style}"{name}><h4>{title} <span>{escape(y.axis.label)}</span></h4>'
        f'{_categories(y, "rows")}<svg class="plot" role="img" aria-label="{escape(chart.title)}: {title}">'
        f'<g stroke="{colours.GRID}">{"".join(grid)}</g>{"".join(texts)}'
        f'<svg class="marks" viewBox="0 0 {_SIDE} {_SIDE}" preserveAspectRatio="none">'
        f"{''.join(_mark(mark, x, y, panel.horizontal) for mark in panel.marks)}</svg></svg>"
        f"{_categories(x, 'across upright' if crowded else 'across')}<p>{escape(x.axis.label)}</p>"
        f"{''.join(colour_bar(colour_scale(mark), colours.stops(mark.diverging)) for mark in heat_maps)}</div>"
    )


def _categories(scale: Scale, classes: str) -> str:
    return f'<ol class="{classes}">{"".join(f"<li>{escape(name)}</li>" for name in scale.axis.categories)}</ol>'


def _mark(mark: Mark, x: Scale, y: Scale, horizontal: bool) -> str:
    def points(xs: ArrayLike, ys: ArrayLike) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(x.place(xs), 1 - y.place(ys))) * _SIDE

    if isinstance(mark, HeatMap):
        return _heat_map(mark, x, y)
    if isinstance(mark, Rule):
        ends = points([x.low, x.high] if mark.x is None else mark.x, [y.low, y.high] if mark.y is None else mark.y)
        return _path(_strokes(ends[None]), _paint(mark))
    if isinstance(mark, Line):
        line = points(mark.x, mark.y)
        path = _path("".join(f"M{_list(line[run])}h0" for run in _runs(line)), _paint(mark))
        name = escape(mark.name)
        return f'<g data-name="{name}"><title>{name}</title>{path}</g>' if name else path
    if isinstance(mark, Band):
        low = points(mark.x, mark.low)
        high = points(mark.x, mark.high)
        outlines = (f"M{_list(low[run])} {_list(high[run][::-1])}z" for run in _runs(low + high))
        return _path("".join(outlines), _paint(mark))

    base, value, along = (mark.y, mark.x, x) if horizontal else (mark.x, mark.y, y)

    def at(length: ArrayLike, aside: float = 0) -> np.ndarray:
        place = np.asarray(base, float) + aside
        return points(length, place) if horizontal else points(place, length)

    if isinstance(mark, Bars):
        foot = along.clip(0)
        half = mark.width / 2
        shapes = np.stack([at(foot, -half), at(value, -half), at(value, half), at(foot, half)], axis=1)
    else:
        shapes = np.stack([at(value)] * 2, axis=1)
    errors = ""
    if mark.low is not None and mark.high is not None:
        ink = colours.colour(None if isinstance(mark, Bars) else mark.colour)
        errors = _path(_strokes(np.stack([at(mark.low), at(mark.high)], axis=1)), f'stroke="{ink}" stroke-width="1.4"')
    return _path(_strokes(shapes), _paint(mark)) + errors


def _paint(mark: Mark) -> str:
    if isinstance(mark, Rule | HeatMap):
        return f'stroke="{colours.GUIDE}" stroke-width="1.2" stroke-dasharray="3 4"'
    colour = colours.colour(mark.colour)
    if isinstance(mark, Band | Bars):
        return f'fill="{colour}" fill-opacity="{mark.opacity if isinstance(mark, Band) else 0.8:g}"'
    if isinstance(mark, Points):
        return f'stroke="{colour}" stroke-width="{3.5 if mark.low is None and np.size(mark.x) > 12 else 7}"'
    width = 'stroke-width="0.8" stroke-opacity="0.7"' if mark.thin else 'stroke-width="1.8"'
    dashes = ' stroke-dasharray="6 5"' if mark.dashed else ""
    return f'stroke="{colour}" {width}{dashes}'


def _key(mark: Mark) -> str:
    """A mark's sample in the legend: a box, a dot or a line."""
    if isinstance(mark, Band | Bars):
        outline = "M0 1h22v10H0z"
    elif isinstance(mark, Points):
        outline = "M11 6h0"
    else:
        outline = "M1 6h20"
    return f'<svg class="marks" width="22" height="12" aria-hidden="true">{_path(outline, _paint(mark))}</svg>'


def _path(outline: str, paint: str) -> str:
    return f'<path d="{outline}" {paint}/>' if outline else ""


def _list(points: np.ndarray) -> str:
    return " ".join(map(str, points.round().astype(int).ravel().tolist()))


def _strokes(shapes: np.ndarray) -> str:
    """Each complete (point, 2) shape as a stroke of its own."""
    return "".join(f"M{_list(shape)}" for shape in shapes[np.isfinite(shapes).all(axis=(1, 2))])


def _runs(points: np.ndarray) -> Iterator[slice]:
    """The stretches without a gap."""
    changes = np.flatnonzero(np.diff(np.isfinite(points).all(axis=1), prepend=False, append=False))
    return (slice(start, stop) for start, stop in changes.reshape(-1, 2))


def _heat_map(mark: HeatMap, x: Scale, y: Scale) -> str:
    share = colour_scale(mark).place(mark.values)
    shades = np.where(np.isnan(share), colours.SHADES, share * (colours.SHADES - 1)).round().astype(np.uint8)
    across = x.place(mark.x)
    down = 1 - y.place(mark.y)
    image = _png(shades[np.ix_(_cells(down), _cells(across))], colours.shades(mark.diverging))
    left, top, width, height = (f"{_SIDE * v:.0f}" for v in (across.min(), down.min(), np.ptp(across), np.ptp(down)))
    return (
        f'<image x="{left}" y="{top}" width="{width}" height="{height}" preserveAspectRatio="none" '
        f'href="data:image/png;base64,{base64.b64encode(image).decode()}"/>'
    )


def _cells(edges: np.ndarray) -> np.ndarray:
    """The cell under each pixel, with pixels as wide as the narrowest cell."""
    ordered = np.sort(edges)
    span = ordered[-1] - ordered[0]
    count = round(span / max(np.diff(ordered).min(), span / _MOST_PIXELS)) if span else 1
    cells = np.searchsorted(ordered[1:-1], ordered[0] + (np.arange(count) + 0.5) / count * span)
    return cells if edges[0] < edges[-1] else len(edges) - 2 - cells


def _png(pixels: UInt8[np.ndarray, "row column"], palette: UInt8[np.ndarray, "shade 3"]) -> bytes:
    """An indexed PNG."""
    image = Image.fromarray(pixels)
    image.putpalette(palette.tobytes())
    content = BytesIO()
    image.save(content, "PNG")
    return content.getvalue()


def colour_bar(scale: Scale, stops: tuple[str, ...]) -> str:
    """The key to some colours."""
    ticks = "".join(f'<span style="left:{scale.place(value):.2%}">{text}</span>' for value, text in scale.ticks())
    ramp = f"background:linear-gradient(to right,{','.join(stops)})"
    return f'<div class="colours"><div style="{ramp}">{ticks}</div>{escape(scale.axis.label)}</div>'
