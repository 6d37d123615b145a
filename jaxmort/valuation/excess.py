"""Excess deaths: those that were observed, less those of a baseline that is forecast from the years before."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxmort.data.groups import Group, as_group
from jaxmort.data.keys import on_one_grid
from jaxmort.data.many import gathered
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing, runs
from jaxmort.errors import DataWarning, InputError, collecting
from jaxmort.fitting.fit import fit
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.labels import POPULATION
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import labelled_rates, whole_number
from jaxmort.forecasting.fitted import DRAWS, check_draws
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.result import Forecast
from jaxmort.models.long_run import without_long_run
from jaxmort.runtime.progress import Progress

FEWEST_PERIODS = 3
"""A trend cannot be told from fewer."""


def excess_deaths(future: Forecast | JointForecast | int, observed: Population | Group) -> xr.DataArray:
    """Observed deaths less those that a forecast simulates on the same exposures, path by path.

    The simulated deaths hold the uncertainty of the trend, the shocks of ordinary years and the noise of counting. So
    the quantiles of a sum over ages, years or populations give the interval of that total.

    Args:
        future: The baseline: a forecast from the years before, best without future crises. Or the first year of the
            excess, and then the years of `observed` before it are fitted as `jaxmort excess` fits them.
        observed: Deaths and exposures. For a joint forecast, a list or a mapping with those of each population.

    Returns:
        The excess (draw, age, year), or for several populations (draw, population, age, year), at the ages and in the
        years that both cover. A cell that was not observed is NaN. The coordinate `observed` holds the deaths.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2022))
        >>> future = jm.forecast(jm.fit(data.select(years=(2000, 2019)), "lee-carter"), horizon=3)
        >>> excess = jm.excess_deaths(future, data)
        >>> excess.shape
        (2000, 30, 3)
        >>> low, high = excess.sum(("age", "year")).quantile([0.025, 0.975])
    """
    group = as_group(observed)
    if isinstance(future, Forecast | JointForecast):
        found = _of_each(future, group)
    elif isinstance(future, int | np.integer):
        found = fit_baseline(group, future).excess
    else:
        raise InputError(
            f"The baseline cannot be a {type(future).__name__}. Give a forecast, or the first year of the excess."
        )
    if "" in found:
        return found[""]
    labels = xr.DataArray(list(found), dims=POPULATION)
    joined = xr.concat(list(found.values()), labels, coords=["observed"], join="outer", compat="no_conflicts")
    return joined.transpose("draw", POPULATION, ...)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A fit to the years before, the data of the years after, and their `excess_deaths` by the members' labels."""

    fit: Fit | JointFit
    observed: dict[str, Population]
    excess: dict[str, xr.DataArray]
    warnings: list[str]


def fit_baseline(
    group: Mapping[str, Population],
    start: int,
    end: int | None = None,
    *,
    last: int | None = None,
    model: str | Callable[..., Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    paths: int = DRAWS,
    progress: bool | Progress = True,
) -> Baseline:
    """Fit the years before `start`, or the `last` of them, and forecast those up to `end` without any crisis."""
    paths = check_draws(paths)
    past, observed = split(group, start, end, last)
    fitted = fit(past.get("", past), model, seed=seed, settings=settings, progress=progress)
    past = {name: part.data for name, part in parts_of(fitted).items()}
    last_fitted = next(iter(past.values())).years[-1]
    last_observed = next(iter(observed.values())).years[-1]
    horizon = int(last_observed - last_fitted)
    with collecting() as raised:
        excess = _of_each(forecast(_as_fitted(fitted), horizon, seed, draws=paths), observed)
    doubts = gathered({name: data.warnings for name, data in past.items()})
    last_year = int(last_observed) + next(iter(past.values())).period - 1
    if end is not None and last_year < end:
        raised.append(f"The data end in {last_year}, so the excess is for fewer years than were asked for, to {end}.")
    return Baseline(fitted, observed, excess, list(dict.fromkeys([*doubts, *raised])))


def split(
    group: Mapping[str, Population], start: int, end: int | None, last: int | None
) -> tuple[dict[str, Population], dict[str, Population]]:
    """The members in the years of the baseline, and in those of the excess."""
    start = whole_number(start, "The first year of the excess")
    if end is not None and whole_number(end, "The last year of the excess") < start:
        raise InputError(f"The excess cannot end in {end}, before it starts in {start}. Change --from or --to.")
    for data in group.values():
        _check_counts(data)
    members = on_one_grid(group)
    grid = next(iter(members.values()))
    has_data = np.any([data.observed.any(axis=0) for data in members.values()], axis=0)
    seen = grid.years[has_data]
    held = f"The data of {grid.name} hold" if grid.name and len(members) < 3 else "The data hold"
    held += f" the years {grid.describe()['Years']}"
    wanted = seen[(seen >= start) & (seen <= (np.inf if end is None else end))]
    if not len(wanted) or np.sum(seen < start) < FEWEST_PERIODS:
        raise InputError(
            f"{held}, but the excess from {start} needs some from then on, and at least {FEWEST_PERIODS} before. "
            "Change --from."
        )
    if start not in grid.years:
        raise InputError(f"{held}, and {start} lies within a period. Give --from the first year of one.")
    past = {name: data.select(years=(None, start - 1), last=last) for name, data in members.items()}
    if last is None:  # Unless the user chose the years, the default model does.
        past = {name: replace(data, selected=members[name].selected) for name, data in past.items()}
    after = (start, int(wanted[-1]) + grid.period - 1)
    return past, {name: data.select(years=after) for name, data in members.items()}


def _as_fitted(fitted: Fit | JointFit) -> Fit | JointFit:
    """The fit without the world's long run, so that it is forecast with its own pace and volatility, and no crisis.

    The long run makes the oldest ages calmer, and so would make the total of a few years too sure.
    """
    if isinstance(fitted, JointFit):
        return replace(fitted, models={name: without_long_run(model) for name, model in fitted.models.items()})
    return replace(fitted, model=without_long_run(fitted.model))


def _of_each(future: Forecast | JointForecast, group: Mapping[str, Population]) -> dict[str, xr.DataArray]:
    parts = parts_of(future)
    if len(parts) == len(group) == 1:
        group = dict(zip(parts, group.values(), strict=True))
    if set(parts) != set(group):
        raise InputError(
            f"The forecast is of {listing(filter(None, parts)) or 'one population'}, but the observed deaths are of "
            f"{listing(filter(None, group)) or 'one population'}. Give the same, or take one from the forecast's "
            "`parts`."
        )
    return {name: _of_one(parts[name], group[name]) for name in parts}


def _of_one(future: Forecast, observed: Population) -> xr.DataArray:
    _check_counts(observed)
    if None not in (observed.sex, future.data.sex) and observed.sex != future.data.sex:
        raise InputError(
            f"The forecast is of the sex {future.data.sex}, but the observed deaths are of {observed.sex}. Read the "
            "same sex for both."
        )
    expected = future.deaths(observed)
    counted = labelled_rates(np.where(observed.observed, observed.deaths, np.nan), observed, observed.years)
    deaths = counted.sel(age=expected["age"], year=expected["year"]).values
    missing = np.isnan(deaths) & (expected.values[0] != 0)
    if missing.any():
        years = runs(expected["year"].values[missing.any(axis=0)], observed.period)
        warnings.warn(
            f"Some ages have no data in {years}, so the totals of excess deaths leave them out.",
            DataWarning,
            stacklevel=4,
        )
    excess = expected.copy(data=deaths - expected.values).rename("excess")
    return excess.assign_coords(observed=(("age", "year"), deaths))


def _check_counts(data: Population) -> None:
    if not data.has_counts:
        raise InputError("Excess deaths need counts of deaths, but these data are rates alone. Give --exposures.")
