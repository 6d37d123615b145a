import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from jaxmort.report.drawing import colours
from jaxmort.report.drawing.charts import Band, Bars, Chart, ChartAxis, HeatMap, Line, Panel, Points, Rule
from jaxmort.report.drawing.figures import figure
from jaxmort.report.drawing.scales import panel_scales
from jaxmort.report.drawing.svg import chart_html
from jaxmort.report.page import Link, PageTable, Section, render

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNIT = ChartAxis(limits=(0, 10))


def outlines(*marks, x=UNIT, y=UNIT):
    return re.findall(' d="([^"]*)"', chart_html(Chart("", [Panel("", marks, x, y)])))


@given(st.lists(st.floats(), max_size=6), st.booleans(), st.booleans())
def test_any_values_give_ordered_ticks_and_well_formed_marks(values, log, whole):
    x = np.arange(len(values))
    marks = [Line(x, values), Band(x, values, values[::-1]), Points(x, values, values, values), Bars(x, values)]
    panel = Panel("", marks, y=ChartAxis(log=log, whole=whole))
    scale = panel_scales(panel)[1]
    ticks = scale.ticks()
    assert scale.low < scale.high
    assert (0 if whole else 2) <= len(ticks) == len({text for _, text in ticks}) <= 6
    assert np.all(np.diff(scale.place([value for value, _ in ticks])) > 0)
    for path in ElementTree.fromstring(chart_html(Chart("", [panel]))).iter("path"):
        assert all(0 <= int(number) <= 2000 for number in re.findall(r"-?\d+|nan|inf", path.get("d")))


@pytest.mark.parametrize(
    ("values", "axis", "texts"),
    [
        ([1961, 2028], ChartAxis(whole=True), "1960 1980 2000 2020"),
        ([2000, 2001], ChartAxis(whole=True), "2000 2001"),
        ([8e-5, 0.5], ChartAxis(log=True), "0.0001 0.001 0.01 0.1"),
        ([0.31, 0.37], ChartAxis(log=True), "0.32 0.34 0.36"),
        ([0, 0.31], ChartAxis(percent=True), "0% 10% 20% 30%"),
        ([-2.2e4, 2.2e4], ChartAxis(), "\u221220,000 \u221210,000 0 10,000 20,000"),
    ],
)
def test_ticks_are_round(values, axis, texts):
    scale = panel_scales(Panel("", [Line([0, 1], values)], y=axis))[1]
    assert " ".join(text for _, text in scale.ticks()) == texts


def test_marks_stand_where_their_values_say():
    assert outlines(Line([0, 1, 2, 5], [0, 5, np.nan, 10])) == ["M0 2000 200 1000h0M1000 0h0"]
    assert outlines(Band([0, 10], [1, 2], [3, np.inf])) == ["M0 1800 2000 1600 2000 0 0 1400z"]
    assert outlines(Rule(y=10), y=ChartAxis(log=True, limits=(1, 100))) == ["M0 1000 2000 1000"]
    assert outlines(Points([5], [5], [4], [7])) == ["M1000 1000 1000 1000", "M1000 1200 1000 600"]
    bars = outlines(Bars([5], [0], [4], [7], width=0.5), y=ChartAxis(categories=["top", "bottom"]))
    assert bars == ["M0 250 1000 250 1000 750 0 750", "M800 500 1400 500"]


def test_a_heat_map_has_low_rows_at_the_bottom_and_keeps_their_widths():
    image = HeatMap([0, 1, 2], [0, 1, 5], [[0, np.nan], [1, 1]])
    encoded = re.search('base64,([^"]*)', chart_html(Chart("", [Panel("", [image])])))[1]
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"))
    found = [["#" + bytes(pixel).hex() for pixel in row] for row in pixels]
    assert found == [[colours.SEQUENTIAL[-1]] * 2] * 4 + [[colours.SEQUENTIAL[0], colours.MISSING]]


def test_both_renderers_take_text_literally():
    text = r'_<b>"&$\oops{$'
    axis = ChartAxis(text, categories=[text])
    panels = [
        Panel(text, [Bars([0], [1], label=text)], axis),
        Panel("", [HeatMap([0, 1], [0, 1], [[1]], ChartAxis(text))], y=axis),
    ]
    chart = Chart(text, panels, text)
    assert "".join(ElementTree.fromstring(chart_html(chart)).itertext()).count(text) == 9
    drawn = figure(chart)
    drawn.savefig(io.BytesIO())
    assert len(drawn.legends[0].get_texts()) == 1


def test_bars_in_a_figure_end_at_their_values():
    bars = Bars([20, 3000], [0, 1], [10, 2000], [30, 4000])
    axes = figure(Chart("", [Panel("", [bars], ChartAxis(log=True), ChartAxis(categories=["a", "b"]))])).axes[0]
    assert [bar.get_x() + bar.get_width() for bar in axes.patches] == pytest.approx([20, 3000])
    assert axes.yaxis_inverted()


def test_a_table_formats_numbers_and_links_only_to_files():
    rows = pd.DataFrame(
        {"fit": [Link("<a>", "javascript:x #1/report.html")], "year": 2019, "e": 81.23456, "ess": np.nan}
    )
    text = render("", "", [Section("Fits", [PageTable("", rows)]), Section("Empty", [])])
    cells = '<a href="./javascript%3Ax%20%231/report.html">&lt;a&gt;</a>', "2019", "81.23", "\u2013"
    assert tuple(re.findall("<td>(.*?)</td>", text)) == cells
    assert "Empty" not in text
