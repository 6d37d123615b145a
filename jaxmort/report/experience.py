"""The section of a page that sets a scheme's deaths against those of its nation."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxmort.data.totals import nations_of
from jaxmort.errors import collecting
from jaxmort.fitting.joint_result import JointFit
from jaxmort.report.drawing.charts import Chart, ChartAxis, Mark, Panel, Points, Rule
from jaxmort.report.page import Block, PageTable
from jaxmort.valuation.experience import actual_over_expected

FEWEST_EXPECTED = 5
"""A band with fewer expected deaths has an interval that would flatten the chart. It is in the table alone."""


def experiences(fit: JointFit) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each scheme in a group, its nation, and their `actual_over_expected`."""
    for scheme, nation in nations_of(fit.data).items():
        with warnings.catch_warnings(action="ignore"), collecting():  # The table shows which ages it holds.
            table = actual_over_expected(fit.data[scheme], fit.parts[nation])
        yield scheme, nation, table


def experience_blocks(fit: JointFit) -> list[Block]:
    """A sentence, a chart and a table for each scheme. A group without a nation has none."""
    return [block for found in experiences(fit) for block in _blocks(*found)]


def _blocks(scheme: str, standard: str, table: pd.DataFrame) -> list[Block]:
    whole = table.iloc[-1]
    bands = table.iloc[:-1]
    shown = bands[bands["expected"] >= min(FEWEST_EXPECTED, bands["expected"].max())]
    ages = np.array([np.mean([int(end) for end in band.rstrip("+").split("-")]) for band in shown["age"]])
    marks: list[Mark] = [Rule(y=1.0), Points(ages, shown["ratio"], shown["low"], shown["high"])]
    caption = (
        f"Deaths over those that the same exposures would have at the fitted rates of {standard!r}. The bars "
        f"are 95% intervals. Ages with fewer than {FEWEST_EXPECTED} expected deaths are not drawn."
    )
    rows = table.assign(**{name: table[name].map("{:.0%}".format) for name in ("ratio", "low", "high")})
    return [
        f"There were {whole['actual']:,.0f} deaths in {scheme!r}, where the rates of {standard!r} would give "
        f"{whole['expected']:,.0f}. That is {whole['ratio']:.0%} (95% interval {whole['low']:.0%} to "
        f"{whole['high']:.0%}).",
        Chart(
            "Actual over expected deaths",
            [Panel(scheme, marks, ChartAxis("Age"), ChartAxis(percent=True))],
            caption,
            columns=2,
        ),
        PageTable(f"By age: {scheme}", rows.rename(columns={"low": "2.5%", "high": "97.5%"})),
    ]
