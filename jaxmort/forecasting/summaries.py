"""Means and quantiles over draws, as tables."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxmort.errors import InputError
from jaxmort.samplers.diagnostics import quantiles_of_sorted, sorted_columns

QUANTILES = (0.025, 0.1, 0.5, 0.9, 0.975)


def summarise(draws: xr.DataArray, order: tuple[str, ...], quantiles: float | Iterable[float]) -> pd.DataFrame:
    """A row for each combination of the dimensions in `order`, with the mean and columns such as `q2.5`."""
    levels = as_levels(quantiles)
    dims = [dim for dim in draws.dims if dim != "draw"]
    values = draws.transpose("draw", *dims).values
    found = np.empty((1 + len(levels), math.prod(values.shape[1:])))
    for columns, rows in sorted_columns(values.reshape(len(values), found.shape[1])):
        found[:, columns] = rows.mean(axis=1, dtype=float), *quantiles_of_sorted(rows, levels)
    found = found.reshape(len(found), *values.shape[1:]).transpose(0, *(1 + dims.index(name) for name in order))
    return tabulated({name: draws[name].values for name in order}, levels, found.reshape(len(found), -1))


def tabulated(
    labels: Mapping[str, np.ndarray], levels: Iterable[float], statistics: Float[np.ndarray, "statistic row"]
) -> pd.DataFrame:
    """The table of some means and quantiles."""
    keys = dict(zip(labels, map(np.ravel, np.meshgrid(*labels.values(), indexing="ij")), strict=True))
    names = ["mean", *map(column_of, levels)]
    return pd.DataFrame(keys | dict(zip(names, statistics, strict=True)))


def column_of(level: float) -> str:
    """The heading of a quantile, as `q2.5` for 0.025."""
    return f"q{100 * level:.10g}"


def statistics_of(table: pd.DataFrame) -> list[str]:
    """The headings of the mean and the quantiles."""
    return list(table.columns[table.columns.get_loc("mean") :])


def as_levels(quantiles: float | Iterable[float | str]) -> list[float]:
    """Probabilities, checked."""
    try:
        levels = [float(level) for level in (quantiles if isinstance(quantiles, Iterable) else [quantiles])]
    except (TypeError, ValueError):
        levels = [np.nan]
    if not all(0 <= level <= 1 for level in levels):
        raise InputError(f"Quantiles lie between 0 and 1, but got {quantiles!r}. Write 0.975 for 97.5%.")
    return levels
