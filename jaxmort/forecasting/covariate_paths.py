"""Future values of covariates, given which a forecast is made."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmort.data.covariates import read_covariates
from jaxmort.data.limits import MAX_HORIZON
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing, runs
from jaxmort.data.tables.options import Options
from jaxmort.errors import InputError, unknown
from jaxmort.forecasting.paths import Paths
from jaxmort.priors.series.vector_autoregression import VectorAutoregression

FutureCovariates: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
"""A table with a column of years, or for each covariate a list of values or a mapping from years to values."""
Given = dict[str, dict[str, float]]
"""Values by covariate and year, as JSON holds them."""
_EXAMPLE = "{'unemployment_rate': {2030: 9.5, 2031: 8.0}}"


def check_covariates(given: FutureCovariates, data: Population) -> Given:
    """The values after the data. A table may also hold earlier years and other columns, which are not read."""
    if not data.covariates:
        raise InputError("The fit has no covariates whose future could be given. Fit with --covariates FILE.")
    years = data.years[-1] + data.period * np.arange(1, MAX_HORIZON // data.period + 1)
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        blank = np.full((1, len(years)), np.nan)
        table = read_covariates(given, None, Population(blank, blank, data.ages[:1], years), Options())
        given = {name: values for name, values in table.items() if name in data.covariates} or table
    if not isinstance(given, Mapping):
        raise InputError(f"Cannot read future covariates from a {type(given).__name__}. Give a table, or {_EXAMPLE}.")
    found = {}
    for name, values in given.items():
        if name not in data.covariates:
            raise unknown("covariate", name, data.covariates)
        path = _by_year(name, values, years)
        if path:
            found[name] = path
    if not found:
        raise InputError(f"The future covariates hold no value after {data.years[-1]}. Give some, as in {_EXAMPLE}.")
    return found


def _by_year(name: str, values: Any, years: np.ndarray) -> dict[str, float]:
    try:
        pairs = values.items() if isinstance(values, Mapping | pd.Series) else zip(years, values, strict=False)
        path = {float(year): np.nan if value is None else float(value) for year, value in pairs}
    except (TypeError, ValueError):
        path = None
    if path is None or isinstance(values, str) or np.isinf(list(path.values())).any():
        raise InputError(f"The future of {name} must be a list of finite numbers, or numbers by year: {_EXAMPLE}.")
    other_years = [f"{year:g}" for year in path if year not in years]
    if other_years:
        raise InputError(
            f"{name} cannot be given for {listing(other_years)}. Choose among the years of the forecast: {years[0]}, "
            f"{years[1]} and so on, to {years[-1]}."
        )
    return {f"{year:g}": path[year] for year in sorted(path) if not np.isnan(path[year])}


def conditioned(paths: Paths, given: Given) -> Paths:
    """The paths whose vector autoregressions pass through the given values."""
    data = paths.data
    changed = {}
    unused = set(given)
    for axis, prior in paths.model.effects:
        if axis != "year" or not isinstance(prior, VectorAutoregression) or prior.observed is None:
            continue
        names = prior.columns[prior.latent :]
        future = np.full((MAX_HORIZON, len(names)), np.nan)
        for column, name in enumerate(names):
            for year, value in given.get(name, {}).items():
                # The model holds a covariate less some constant, such as its mean.
                constant = data.covariates[name][-1] - prior.observed[-1, column]
                step = (int(year) - data.years[-1]) // data.period - 1
                future[step, column] = value - constant
        rows = np.flatnonzero(np.isfinite(future).any(axis=1))
        if len(rows):
            changed[prior.name] = prior.replace(future=future[: rows[-1] + 1])
            unused = unused - set(names)
    if unused:
        raise InputError(
            f"{paths.model.name} does not use {listing(sorted(unused))}, so its future says nothing of mortality. "
            "Leave it out, or fit reichmuth-sarferaz with it."
        )
    return replace(paths, model=paths.model.with_priors(changed))


def describe_covariates(given: Given) -> list[str]:
    """The given values in sentences."""
    sentences = []
    for name, path in given.items():
        years = np.array([int(year) for year in path])
        *_, last_value = path.values()
        sentences.append(f"{name} is given for {runs(years)}, and ends at {last_value:.4g}.")
    return sentences
