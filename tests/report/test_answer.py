"""What a report and the terminal open with, and the assumptions in words."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.data.many import notes_of
from jaxmort.report import assumptions
from jaxmort.report.answer import headline_text
from jaxmort.report.drawing.charts import Chart, ChartAxis, HeatMap, Panel
from jaxmort.report.drawing.figures import figure
from jaxmort.report.drawing.svg import chart_html
from jaxmort.report.outlook import Outlook
from jaxmort.report.trajectory import Trajectory


def test_the_first_table_and_the_terminal_have_the_figures_of_the_file(folder, fit, future):
    periods = pd.read_csv(folder / "life_expectancy.csv").query("kind == 'period'").set_index(["year", "age"])
    body = (folder / "report.html").read_text().split("<tbody>")[1].split("</tbody>")[0]
    rows = [re.findall(r"\d[\d.]*", re.sub("<.*?>", " ", row)) for row in body.strip().splitlines()]
    assert [int(row[0]) for row in rows] == list(range(2011, 2020))
    for year, *shown in rows:
        wanted = periods.loc[int(year)].loc[[60, 65], ["q50", "q2.5", "q97.5"]]
        assert shown == [f"{value:.1f}" for value in wanted.to_numpy().ravel()]
    last_line = headline_text(Outlook(future, fit)).strip().splitlines()[-1]
    assert re.findall(r"\d[\d.]*", last_line) == rows[-1]


def trajectory(first, period, fitted, ahead):
    years = first + period * np.arange(fitted + ahead)
    return Trajectory(years, np.tile(years, (5, 1)), first + period * fitted - 1)


def test_round_years():
    assert trajectory(1994, 1, 30, 77).round_years(8) == [2023, *range(2030, 2101, 10)]
    assert trajectory(1994, 1, 30, 77).round_years(2) == [2023, 2050, 2100]
    in_periods = trajectory(1973, 5, 10, 6)
    assert [in_periods.label(year) for year in in_periods.round_years(2)] == [
        *("2018-2022", "2028-2032", "2038-2042", "2048-2052")
    ]


@settings(derandomize=True, deadline=None)
@given(st.integers(1750, 2020), st.sampled_from([1, 2, 5, 10]), st.integers(1, 40), st.integers(1, 30))
def test_the_rows_are_periods_from_today_to_the_end(first, period, fitted, ahead):
    each = trajectory(first, period, fitted, ahead)
    years = each.round_years(8)
    assert (years[0], years[-1]) == (each.years[fitted - 1], each.years[-1])
    assert len(years) <= 10
    assert [each.at(year + period - 1).value for year in years] == years
    assert each.at(years[-1] + period) is None


def test_the_assumptions_name_the_crises_that_the_model_has(fit):
    def said(**options):
        return assumptions.past_crises(replace(fit, model=jm.preset("local-trend", fit.data, options)))

    assert "in 2003-2004, 2009 are taken for a passing crisis" in said(crises="2003-2004,2009")
    assert said(crises="none").startswith("No year")


def test_the_assumptions_give_the_pace_and_the_start(fit, written):
    folder = written(fit, jump_off="2009-2011", scale=0.9)
    text = html.unescape((folder / "report.html").read_text())
    medians = (
        pd.read_csv(folder / "life_expectancy.csv").query("kind == 'period' and age == 60").set_index("year")["q50"]
    )
    assert f"rose by {(medians[2011] - medians[2000]) / 1.1:.1f} years a decade" in text
    assert f"rises by {(medians[2019] - medians[2011]) / 0.8:.1f} in the forecast" in text
    assert "starts from the observed death rates of 2009-2011" in text
    assert text.index("multiplied by 0.9") < text.index("<table")


def test_a_forecast_says_where_the_backtests_end():
    assert "stays within" in assumptions.tested(["lee-carter"], 10, 2019)
    assert "after 2029 go beyond" in assumptions.tested(["lee-carter", "local-trend"], 11, 2019)
    assert "no record" in assumptions.tested(["local-trend", "mine"], 5, 2019)


def test_notes_that_differ_in_their_figures_are_given_once(fit):
    notes = {f"area {n}": (f"No deaths at age {n}-{n + 4}, 90.", "Common.") for n in range(30)} | {"odd": ("Own.",)}
    found = notes_of({label: replace(fit.data, notes=own) for label, own in notes.items()})
    assert len(found) == 3
    assert found[0].startswith("area 0, area 1, area 2, area 3 and 26 more: No deaths at age 0-4, 90. That is for")
    assert found[2] == "odd: Own."


@pytest.mark.parametrize("diverging", [False, True])
def test_a_clipped_colour_scale_says_so(diverging):
    values = np.append(np.linspace(-1, 1, 99), 37.5)[None]
    heat_map = HeatMap(np.arange(101), [0, 1], values, ChartAxis("Residual"), diverging)
    chart = Chart("", [Panel("", [heat_map])])
    for text in (chart_html(chart), figure(chart).axes[1].get_ylabel()):
        assert ("clipped: values run from \u22121 to 37.5" in text) == diverging
