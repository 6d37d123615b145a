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
    shape = values.shape[1:]
    n_statistics = 1 + len(levels)
    statistics = np.empty((n_statistics, math.prod(shape)))
    for cells, sorted_draws in sorted_columns(values.reshape(len(values), math.prod(shape))):
        mean = sorted_draws.mean(axis=1, dtype=float)
        statistics[:, cells] = [mean, *quantiles_of_sorted(sorted_draws, levels)]
    axes = [1 + dims.index(name) for name in order]
    in_order = statistics.reshape(n_statistics, *shape).transpose(0, *axes)
    return tabulated({name: draws[name].values for name in order}, levels, in_order.reshape(n_statistics, -1))


def tabulated(
    labels: Mapping[str, np.ndarray], levels: Iterable[float], statistics: Float[np.ndarray, "statistic row"]
) -> pd.DataFrame:
    """The table of some means and quantiles."""
    grids = np.meshgrid(*labels.values(), indexing="ij")
    keys = {name: grid.ravel() for name, grid in zip(labels, grids, strict=True)}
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
