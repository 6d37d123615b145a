"""What the sections of all papers are made with."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jaxmort as jm
from jaxmort.report.drawing.charts import Band, Line, Mark
from jaxmort.report.page import Table

LEVELS = (0.025, 0.5, 0.975)
PATHS = 4000


def load(folder: Path) -> Any:
    """The fit or the average that a job wrote."""
    return jm.load(folder / "average.nc" if (folder / "average.nc").exists() else folder / "fit.nc")


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], remark: str) -> Table:
    return Table(title, pd.DataFrame(list(rows), columns=list(columns), dtype=object), remark)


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
