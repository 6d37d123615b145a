"""A map of countries, coloured by a value, as inline SVG."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape

import numpy as np

from jaxmort.report.drawing import colours
from jaxmort.report.drawing.charts import ChartAxis
from jaxmort.report.drawing.countries import Country, countries
from jaxmort.report.drawing.scales import Scale, saying_if_clipped
from jaxmort.report.drawing.svg import colour_bar

Layer = Mapping[str, tuple[float, str]]
"""By the label of each country: its value, and what to say of it."""

CREDIT = "Outlines: Natural Earth, public domain. They imply no view on any border."
_NO_VALUE = "#e1e5e9"
_MARGIN = 20
_NARROWEST = 200
_CLIPPED = 0.01
"""The share of values at each end that the colours leave out. One war would make all other countries look alike."""


@dataclass(frozen=True, eq=False)
class Map:
    """The reader chooses among the `layers`, which share one colour scale. A click leads to a country's address."""

    title: str
    places: Mapping[str, Country]
    layers: Mapping[str, Layer]
    scale: ChartAxis
    addresses: Mapping[str, str]
    caption: str = ""


def map_html(chart: Map) -> str:
    """A map as a <figure>, cut to the part of the world that holds its places. It starts with the first layer."""
    scale = _colour_scale(chart)
    drawn = {country.names[0] for country in chart.places.values()}
    others = "".join(country.outline for country in countries() if country.names[0] not in drawn)
    dots_last = sorted(chart.places, key=lambda label: chart.places[label].dot is not None)
    options = "".join(f"<option>{escape(title)}</option>" for title in chart.layers)
    return (
        f'<figure class="chart map"><figcaption><h3>{escape(chart.title)}</h3>'
        f"<p>{escape(chart.caption)} {CREDIT}</p></figcaption>"
        f'<select aria-label="What the map shows" autocomplete="off" disabled>{options}</select>'
        f'<svg viewBox="{_view(chart)}" role="img" aria-label="{escape(chart.title)}">'
        f'<path class="land" color="{_NO_VALUE}" d="{others}"/>'
        f"{''.join(_country(chart, label, scale) for label in dots_last)}</svg>"
        f"{colour_bar(scale, colours.MAP)}</figure>"
    )


def _colour_scale(chart: Map) -> Scale:
    values = [value for layer in chart.layers.values() for value, _ in layer.values()]
    low = np.floor(np.quantile(values, _CLIPPED, method="lower"))
    high = np.ceil(np.quantile(values, 1 - _CLIPPED, method="higher"))
    return saying_if_clipped(Scale(chart.scale, float(low), float(max(high, low + 1))), values)


def _view(chart: Map) -> str:
    """At least twice as wide as high, so that it fills the page."""
    boxes = np.array([country.box for country in chart.places.values()])
    first = boxes[:, :2].min(axis=0)
    last = boxes[:, 2:].max(axis=0)
    width, height = np.maximum(last - first + 2 * _MARGIN, (_NARROWEST, _NARROWEST / 2))
    width = max(width, 2 * height)
    left, top = (first + last - (width, height)) / 2
    return f"{left:.0f} {top:.0f} {width:.0f} {height:.0f}"


def _country(chart: Map, label: str, scale: Scale) -> str:
    country = chart.places[label]
    layers = [_painted(label, layer, scale) for layer in chart.layers.values()]
    colour, text = layers[0]
    shapes = f'<path class="land" d="{country.outline}"/>' if country.outline else ""
    if country.dot:
        x, y = country.dot
        shapes += f'<path class="rim" d="M{x} {y}h0"/><path class="dot" d="M{x} {y}h0"/>'
    link = f' href="{escape(chart.addresses[label])}"' if label in chart.addresses else ""
    return (
        f'<a{link} tabindex="-1" color="{colour}" data-name="{escape(label)}" '
        f'data-country="{escape(country.names[0])}" data-layers="{escape(json.dumps(layers))}">'
        f"<title>{escape(text)}</title>{shapes}</a>"
    )


def _painted(label: str, layer: Layer, scale: Scale) -> tuple[str, str]:
    if label not in layer:
        return _NO_VALUE, f"{label}: no value"
    value, text = layer[label]
    return colours.on_map(float(scale.place(value))), f"{label}: {text}"
