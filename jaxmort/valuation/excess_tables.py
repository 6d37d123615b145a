"""Excess deaths as tables: of each cell, and of totals that are added up path by path."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.data.keys import keys_of
from jaxmort.data.ranges import label
from jaxmort.valuation.excess import Baseline

TOTAL = "total"
BANDS = (15, 45, 65, 75, 85)
"""The ages at which the bands of the totals part. An age group is in the band of its first age."""
LEVELS = {"q2.5": 0.025, "q10": 0.1, "q90": 0.9, "q97.5": 0.975}


def by_cell(baseline: Baseline) -> pd.DataFrame:
    """The table of `excess.csv`: a row for each member, year and age that was observed."""
    keys, members = _members(baseline)
    return _stacked(keys, {members[name]: _summary(excess) for name, excess in baseline.excess.items()})


def totals(baseline: Baseline) -> pd.DataFrame:
    """The table of `total_excess.csv`: each member, each sex and everyone, by year and band of ages and in all."""
    keys, members = _members(baseline)
    margins = {members[name]: _margins(excess) for name, excess in baseline.excess.items()}

    # The members of each sex, and all of them.
    parts_of_total: dict[tuple[str, ...], list[xr.DataArray]] = {}
    for levels, of_member in margins.items():
        of_sex = tuple(level if key == "sex" else TOTAL for key, level in zip(keys, levels, strict=True))
        parts_of_total.setdefault(of_sex, []).append(of_member)
    everyone = (TOTAL,) * len(keys)
    if len(parts_of_total) > 1:
        parts_of_total.setdefault(everyone, list(margins.values()))

    sums = {levels: _added(parts) for levels, parts in parts_of_total.items() if len(parts) > 1}
    return _stacked(keys, {levels: _summary(excess) for levels, excess in (margins | sums).items()})


def _members(baseline: Baseline) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The keys, and each member's levels of them. The sex is always one, if the data state it."""
    group = baseline.observed
    keys = keys_of(group) if len(group) > 1 else {}
    if "sex" not in keys and all(data.sex for data in group.values()):
        keys["sex"] = [str(data.sex) for data in group.values()]
    members = {}
    for place, name in enumerate(group):
        members[name] = tuple(levels[place] for levels in keys.values())
    return list(keys), members


def _margins(excess: xr.DataArray) -> xr.DataArray:
    """The sums in each band of ages and in all, for each year and for all. A sum of no cell is NaN."""
    ages = excess["age"].values
    ends = ages + excess["age_width"].values
    bands = np.searchsorted(BANDS, ages, side="right")
    rows = {}
    for band in np.unique(bands):
        inside = bands == band
        first = ages[inside][0]
        rows[label(first, ends[inside][-1] - first)] = inside
    # The sums are `in_band @ cells @ in_years`, whose last row and last column are for all.
    in_band = np.array([*rows.values(), np.ones(len(ages))])
    years = excess["year"].values
    in_years = np.column_stack([np.eye(len(years)), np.ones(len(years))])
    seen = in_band @ np.isfinite(excess["observed"].values) @ in_years > 0

    def added(values: np.ndarray) -> np.ndarray:
        return np.where(seen, in_band @ np.nan_to_num(values) @ in_years, np.nan)

    labels = {"age": [*rows, TOTAL], "year": [*map(str, years), TOTAL]}
    observed = {"observed": (("age", "year"), added(excess["observed"].values))}
    return xr.DataArray(added(excess.values), labels | observed, ("draw", "age", "year"))


def _added(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    joined = xr.concat(parts, "member", coords=["observed"], join="exact")
    observed = joined["observed"].sum("member", min_count=1)
    return joined.sum("member", min_count=1).assign_coords(observed=observed)


def _summary(excess: xr.DataArray) -> pd.DataFrame:
    """Means, so that every column adds up, and limits. The percentage is of the expected deaths."""
    ages, years = np.meshgrid(excess["age"].values, excess["year"].values)
    observed = excess["observed"].values.T.ravel()
    draws = excess.transpose("draw", "year", "age").values.reshape(excess.sizes["draw"], -1)
    limits = dict(zip(LEVELS, np.quantile(draws, list(LEVELS.values()), axis=0), strict=True))
    mean = draws.mean(axis=0)
    columns = {
        "year": years.ravel(),
        "age": ages.ravel(),
        "observed": observed,
        "expected": observed - mean,
        "expected_q2.5": observed - limits["q97.5"],
        "expected_q97.5": observed - limits["q2.5"],
        "excess": mean,
    }
    columns |= {f"excess_{name}": values for name, values in limits.items()}
    table = pd.DataFrame(columns).dropna(subset="observed")
    for suffix in ("", "_q2.5", "_q97.5"):
        expected = table["observed"] - table[f"excess{suffix}"]
        table[f"percent{suffix}"] = 100 * table[f"excess{suffix}"] / expected.where(expected > 0)
    return table


def _stacked(keys: list[str], tables: dict[tuple[str, ...], pd.DataFrame]) -> pd.DataFrame:
    named = [table.assign(**dict(zip(keys, levels, strict=True))) for levels, table in tables.items()]
    return pd.concat(named, ignore_index=True)[[*keys, *next(iter(tables.values())).columns]]
