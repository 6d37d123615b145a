"""Forecasts in the forms that a valuation system reads."""

import csv
import gzip
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.data.keys import Keys
from jaxmort.data.ranges import OPEN_AGE
from jaxmort.errors import InputError
from jaxmort.fitting.labels import POPULATION
from jaxmort.forecasting.ages import read_groups
from jaxmort.forecasting.life_table import close_rates
from jaxmort.forecasting.summaries import as_levels
from jaxmort.forecasting.ungrouping import single_ages, single_years, split_ages, split_years
from jaxmort.runtime.files import as_text, replacing

FORMAT_VERSION = 1
_DRAWS_A_WRITE = 50
"""The draws that are turned into text at once, which bounds the memory."""


def q_table(rates: xr.DataArray, period: int, quantile: float | None, to: int | None = None) -> pd.DataFrame:
    """q = 1 - exp(-m) by single age and calendar year. Groups and periods are split smoothly."""
    level = None if quantile is None else as_levels([quantile])[0]
    groups = read_groups(rates)
    groups.warn_if_short()
    closed = groups.graduated
    q = -np.expm1(-close_rates(rates, groups, graduated=True).values)
    table = q.mean(axis=1) if level is None else np.quantile(q, level, axis=1)

    ages = single_ages(closed)
    years = single_years(rates["year"].values, period, to)
    single = np.full((len(ages), len(years)), np.nan)
    known = np.flatnonzero(np.isfinite(table).all(axis=1))
    if len(known):
        within = closed.part(known[0], known[-1] + 1)
        below_one = np.minimum(table[known[0] : known[-1] + 1], 1 - 1e-16, dtype=float)
        by_year = split_years(-np.log1p(-below_one), period)[:, : len(years)]
        forces = split_ages(by_year, within)
        single[single_ages(within) - ages[0]] = -np.expm1(-forces)
    frame = pd.DataFrame(single, pd.Index(ages, name="age"), pd.Index(years, name="year"))
    frame.attrs["closure"] = groups.closure
    oldest = max(ages[-1], OPEN_AGE) if closed.open else ages[-1]
    return frame.reindex(pd.RangeIndex(ages[0], oldest + 1, name="age"), method="ffill")


def save_paths(rates: xr.DataArray, path: str | os.PathLike[str], *, overwrite: bool, keys: Keys | None = None) -> None:
    """Write the rates as netCDF, or as CSV with a row for each draw and year and a column for each age.

    A group's rows begin with its `keys`.
    """
    target = Path(path)
    if not target.name.lower().endswith((".csv", ".csv.gz", ".nc")):
        raise InputError(f"Cannot tell the format of {target}. End its name with .csv, .csv.gz or .nc.")
    with replacing(target, overwrite=overwrite) as draft:
        if target.suffix.lower() == ".nc":
            rates.to_dataset().assign_attrs(format_version=FORMAT_VERSION).to_netcdf(draft, engine="h5netcdf")
        else:
            _write_csv(rates, draft, keys or {})


def _write_csv(rates: xr.DataArray, path: Path, keys: Keys) -> None:
    def quoted(text: str) -> str:
        return '"{}",'.format(str(as_text(text)).replace('"', '""'))

    n_ages = rates.sizes["age"]
    n_years = rates.sizes["year"]
    opener: Any = partial(gzip.open, compresslevel=1) if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow([*map(as_text, keys), "draw", "year", *rates["age"].values])
        for place, of_member in enumerate(rates.transpose(POPULATION, ...) if keys else [rates]):
            key_cells = "".join(quoted(levels[place]) for levels in keys.values())
            for start in range(0, len(of_member), _DRAWS_A_WRITE):
                part = of_member[start : start + _DRAWS_A_WRITE]
                labels = part["draw"].values.repeat(n_years), np.tile(part["year"].values, len(part))
                rows = np.column_stack([*labels, part.values.swapaxes(1, 2).reshape(-1, n_ages)])
                line = "%d,%d" + ",%.8g" * n_ages + "\n"
                file.writelines(key_cells + line % tuple(row) for row in rows.tolist())
