"""What the sections of all papers are made with."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import jaxmort as jm
from jaxmort.report.drawing.charts import Band, ChartAxis, Line, Mark, Panel, Points
from jaxmort.report.page import PageTable

LEVELS = (0.025, 0.5, 0.975)
PATHS = 4000
LOG_RATE = ChartAxis("log rate")


def load(folder: Path) -> Any:
    """The fit or the average that a job wrote."""
    return jm.load(folder / "average.nc" if (folder / "average.nc").exists() else folder / "fit.nc")


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], remark: str) -> PageTable:
    return PageTable(title, pd.DataFrame(list(rows), columns=list(columns), dtype=object), remark)


def interval(draws: ArrayLike, form: str, levels: Sequence[float] = LEVELS) -> str:
    """The median, and the interval in brackets."""
    return printed(np.quantile(draws, levels), form)


def printed(quantiles: Any, form: str) -> str:
    low, middle, high = quantiles
    return f"{middle:{form}} ({low:{form}}, {high:{form}})"


def fan(x: ArrayLike, draws: ArrayLike, label: str, colour: int = 0, levels: Sequence[float] = LEVELS) -> list[Mark]:
    """The interval and the median of draws that run along the first axis."""
    low, middle, high = np.quantile(draws, levels, axis=0)
    return [Band(x, low, high, colour=colour), Line(x, middle, label=label, colour=colour)]


def fans(
    title: str,
    draws: Mapping[str, xr.DataArray],
    *marks: Mark,
    y: ChartAxis | None = None,
    levels: Sequence[float] = LEVELS,
) -> Panel:
    """A fan for each labelled array, along its last dimension, and then `marks`."""
    found: list[Mark] = []
    for colour, (label, each) in enumerate(draws.items()):
        along = each[each.dims[-1]]
        found += fan(along.values, each.values.reshape(-1, along.size), label, colour, levels)
    return Panel(title, [*found, *marks], ChartAxis(str(along.name).capitalize(), whole=True), y or ChartAxis())


def over_years(futures: Mapping[str, jm.Forecast], age: int, levels: Sequence[float] = LEVELS) -> Panel:
    """The observed, the fitted and the future log rates at one age."""
    data = next(iter(futures.values())).data
    rates = data.rates[list(data.ages).index(age)]
    seen = Points(data.years, np.log(np.where(rates > 0, rates, np.nan)), label="observed", colour=None)
    paths = {
        label: np.log(xr.concat([each.fitted.sel(age=age), each.rates.sel(age=age)], "year"))
        for label, each in futures.items()
    }
    return fans(f"Age {age}", paths, seen, y=LOG_RATE, levels=levels)


def over_ages(futures: Mapping[str, jm.Forecast], year: int, levels: Sequence[float] = LEVELS) -> Panel:
    """The log rates of one future year."""
    paths = {label: np.log(each.rates.sel(year=year)) for label, each in futures.items()}
    return fans(str(year), paths, y=LOG_RATE, levels=levels)
