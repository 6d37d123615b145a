"""From age groups and periods to single ages and years: smooth, and adding up to the groups again.

Both use one linear map. Of all series y with the mean c[g] in each group g, it gives the one with the least sum of
squared second differences. `benchmarks/ungrouping.py` measures the errors.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxmort.data.probabilities import along
from jaxmort.forecasting.ages import AgeGroups, read_groups
from jaxmort.forecasting.summaries import statistics_of

_SMOOTH_STEPS = 8
_FLAT_STEPS = 50
"""The most corrections of each kind. Smooth ones give the curve its shape, and flat ones meet each group's rate."""
_TOLERANCE = 1e-7
"""In a group's log rate: the rounding of single precision."""
_LOWEST_RATE = 1e-30


def single_ages(groups: AgeGroups) -> Int[np.ndarray, " single_age"]:
    """Every age of the closed groups, and the first of an open one."""
    return np.arange(groups.firsts[0], groups.firsts[-1] + 1 if groups.open else int(groups.end))


def split_ages(rates: Float[np.ndarray, "age *batch"], groups: AgeGroups) -> Float[np.ndarray, "single_age *batch"]:
    """The rates at the `single_ages`, whose life table has each group's rate, sum(d) / sum(L). An open group stays.

    log m = standard + y, where y is smooth. Each step adds to y the smooth series whose group means are what the
    groups' log rates still lack. Flat steps remove what is then left.
    """
    widths = groups.widths[np.isfinite(groups.widths)].astype(int)
    if np.all(widths == 1):
        return rates
    ages = single_ages(groups)[: widths.sum()]
    target = np.log(np.maximum(rates[: len(widths)], _LOWEST_RATE, dtype=float))
    # Infants die of other causes than children, so their own rate says little of the slope that follows.
    smooth = _interpolator(tuple(widths), first_apart=groups.firsts[:2] == (0, 1))
    flat = np.eye(len(widths)).repeat(widths, axis=0)
    younger_in_group = np.tri(len(ages), k=-1) * (flat @ flat.T)

    log_m = along(_standard(ages), target) + np.zeros_like(target[:1])
    for spread in [smooth] * _SMOOTH_STEPS + [flat] * _FLAT_STEPS:
        m = np.exp(log_m)
        # With a = 1/2, a year is survived with the chance (1 - m/2) / (1 + m/2), and L = l / (1 + m/2).
        half = np.minimum(m / 2, 0.999)
        survivors = np.exp(np.tensordot(younger_in_group, np.log((1 - half) / (1 + half)), 1))
        lived = survivors / (1 + half)
        grouped = np.tensordot(flat.T, m * lived, 1) / np.tensordot(flat.T, lived, 1)
        lacking = target - np.log(grouped)
        log_m = log_m + np.tensordot(spread, lacking, 1)
        if not np.any(np.abs(lacking) > _TOLERANCE):
            break
    return np.concatenate([np.exp(log_m), rates[len(widths) :]], dtype=rates.dtype)


def split_years(values: Float[np.ndarray, "*batch period"], period: int) -> Float[np.ndarray, "*batch year"]:
    """Positive values for each year, whose mean over each period is that period's value.

    Their logarithm is smooth. Beside a crisis a smooth curve would overshoot, so a period's departures from its mean
    are scaled down until they lie within the range of its neighbours.
    """
    count = values.shape[-1]
    if period == 1 or count == 1:
        return values.repeat(period, axis=-1)
    logs = np.log(np.maximum(values, _LOWEST_RATE, dtype=float))
    smooth = logs @ _interpolator((period,) * count).T
    departures = smooth.reshape(*logs.shape, period) - logs[..., None]

    padded = np.pad(logs, [(0, 0)] * (logs.ndim - 1) + [(1, 1)], "reflect", reflect_type="odd")
    neighbours = np.stack([padded[..., :-2], logs, padded[..., 2:]], axis=-1) - logs[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.fmin(neighbours.max(-1) / departures.max(-1), neighbours.min(-1) / departures.min(-1))
    factors = np.exp(departures * np.fmin(np.abs(shares), 1)[..., None])
    single = values[..., None] * factors / factors.mean(axis=-1, keepdims=True)
    return single.reshape(*values.shape[:-1], -1).astype(values.dtype)


def single_years(firsts: Int[np.ndarray, " period"], period: int, to: int | None = None) -> Int[np.ndarray, " year"]:
    """Every year of the periods that begin in `firsts`, up to the year `to`."""
    end = firsts[-1] + period
    return np.arange(firsts[0], end if to is None else min(end, to + 1))


def ungrouped(rates: xr.DataArray, period: int, to: int | None = None) -> xr.DataArray:
    """Labelled rates (any, age, year) at single ages and years."""
    groups = read_groups(rates)
    ages = single_ages(groups)
    years = single_years(rates["year"].values, period, to)
    values = np.empty((len(rates), len(ages), len(years)), rates.dtype)
    for draw, grouped in enumerate(rates.values):
        values[draw] = split_ages(split_years(grouped, period)[:, : len(years)], groups)
    widths = np.append(np.diff(ages), np.inf if groups.open else 1)
    labels = {name: each for name, each in rates.coords.items() if not {"age", "year"} & set(each.dims)}
    labels |= {"age": xr.DataArray(ages, dims="age"), "age_width": xr.DataArray(widths, dims="age")}
    if "has_data" in rates.coords:
        labels["has_data"] = xr.DataArray(groups.seen[groups.holding(ages)], dims="age")
    return xr.DataArray(values, labels | {"year": years}, rates.dims, rates.name, rates.attrs)


def ungrouped_rate_table(table: pd.DataFrame, groups: AgeGroups, period: int, to: int | None) -> pd.DataFrame:
    """The table of `forecast.csv` at single ages and years. Each of its statistics is split as rates are."""
    ages = single_ages(groups)
    years = single_years(table["year"].unique(), period, to)

    def split(column: Float[np.ndarray, " row"]) -> Float[np.ndarray, " single_row"]:
        by_age = column.reshape(-1, len(groups.firsts)).T
        return split_ages(split_years(by_age, period)[:, : len(years)], groups).T.ravel()

    return _with_statistics({"year": years.repeat(len(ages)), "age": np.tile(ages, len(years))}, table, split)


def ungrouped_expectancy_table(table: pd.DataFrame, period: int, last_fitted: int, to: int | None) -> pd.DataFrame:
    """The table of `life_expectancy.csv` for single years. The fitted and the future periods are split apart."""
    if period == 1 or table.empty:
        return table
    tables = []
    for (age, kind, _), rows in table.groupby(["age", "kind", table["year"] > last_fitted], sort=False):
        labels = {"year": single_years(rows["year"].to_numpy(), period), "age": age, "kind": kind}
        tables.append(_with_statistics(labels, rows, lambda column: split_years(column, period)))
    single = pd.concat(tables).sort_values(["year", "age", "kind"], ascending=[True, True, False])
    return single[single["year"] <= (np.inf if to is None else to)].reset_index(drop=True)


def _with_statistics(labels: dict, table: pd.DataFrame, split: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
    """Quantiles that are split one by one could cross, so they are sorted again."""
    mean, *quantiles = statistics_of(table)
    found = {name: split(table[name].to_numpy(float)) for name in (mean, *quantiles)}
    quantiles.sort(key=lambda name: float(name[1:]))
    found |= dict(zip(quantiles, np.sort([found[name] for name in quantiles], axis=0), strict=True))
    return pd.DataFrame(labels | found)


@cache
def _interpolator(widths: tuple[int, ...], *, first_apart: bool = False) -> Float[np.ndarray, "single group"]:
    """The map from c to y, from the Lagrange conditions P y + A' mu = 0 and A y = c, where y' P y is the roughness.

    A trace of first differences in P decides where the groups are too few to fix a slope.
    """
    count = sum(widths)
    skipped = 1 if first_apart else 0
    first = np.diff(np.eye(count), 1, axis=0)[skipped:]
    second = np.diff(np.eye(count), 2, axis=0)[skipped:]
    roughness = second.T @ second + 1e-8 * first.T @ first
    means = np.eye(len(widths)).repeat(widths, axis=1) / np.array(widths)[:, None]
    conditions = np.block([[roughness, means.T], [means, np.zeros((len(widths), len(widths)))]])
    return np.linalg.inv(conditions)[:count, count:]


def _standard(ages: Int[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """The log rates of a usual schedule: infancy, childhood, the rise in youth, and senescence.

    The curve is fitted to the mean of 13 HMD countries, each sex, in 1960-2019. Only its bends matter.
    """
    x = ages + 0.5
    childhood = np.where(ages == 0, 9.0e-3, 9.4e-4 * x**-0.9)
    youth = 3.3e-4 / (1 + np.exp(-(x - 15.8) / 1.06))
    return np.log(childhood + youth + np.exp(-10.75 + 0.101 * x))
