"""The forecast of a group: its members', and their totals and gaps, path by path."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from jaxmort.data.keys import keys_of
from jaxmort.data.limits import MAX_SIMULATED_VALUES, within
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing
from jaxmort.data.totals import Total, key_of_causes
from jaxmort.errors import InputError, unknown
from jaxmort.fitting.joint_result import by_population
from jaxmort.fitting.labels import POPULATION
from jaxmort.forecasting.arguments import modelled_rates
from jaxmort.forecasting.assumptions import ByAge
from jaxmort.forecasting.central import NOT_FOR_CAUSES
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import QUANTILES

HELD = 30_000_000
"""A group of more than two members, with more simulated rates than this, keeps none of them."""


def keyed(tables: Mapping[str, pd.DataFrame], group: Mapping[str, Population]) -> pd.DataFrame:
    """The members' tables as one, after the key columns of `forecast.csv`. One population has none."""
    if "" in tables:
        return tables[""]
    keys = keys_of(group)
    by_levels = dict(zip(zip(*keys.values(), strict=True), tables.values(), strict=True))
    return pd.concat(by_levels, names=[*keys, None]).reset_index(list(keys)).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class OnDemand(Mapping[str, Forecast]):
    """Forecasts that are simulated again, to the same paths, each time that one is asked for."""

    data: dict[str, Population]
    simulate: Callable[[str], Forecast]

    def __getitem__(self, label: str) -> Forecast:
        return self.simulate(label)

    def __contains__(self, label: object) -> bool:
        return label in self.data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data)


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """A forecast for each population. Draw i of all has one posterior draw and one path of whatever they share.

    Attributes:
        parts: An ordinary `Forecast` for each population, by its label. A large group makes each on demand.

    Example:
        >>> sexes = [jm.synthetic(ages=(60, 89), years=(2000, 2019), sex=sex) for sex in ("female", "male")]
        >>> future = jm.forecast(jm.fit(sexes, "pooled-trend"), horizon=10)
        >>> future.rates.dims
        ('draw', 'population', 'age', 'year')
        >>> future.total().dims, future.gap("female", "male").dims
        (('draw', 'age', 'year'), ('draw', 'year'))
    """

    parts: Mapping[str, Forecast]

    @cached_property
    def data(self) -> dict[str, Population]:
        """The populations that were fitted, by label."""
        return getattr(self.parts, "data", None) or {label: part.data for label, part in self.parts.items()}

    @cached_property
    def rates(self) -> xr.DataArray:
        """The underlying death rates (draw, population, age, year)."""
        remedy = "Ask for fewer draws or years, or take one member at a time from `parts`."
        size = len(self.parts) * next(iter(self.parts.values())).rates.size
        within(size, MAX_SIMULATED_VALUES, "The number of rates (draws x populations x ages x years)", remedy)
        return by_population(self, lambda part: part.rates)

    def summary(self, quantiles: float | Iterable[float] = QUANTILES) -> pd.DataFrame:
        """As `Forecast.summary`, with a first column `population`.

        Args:
            quantiles: Probabilities. Each gives a column, as 0.025 gives `q2.5`.
        """
        levels = list(quantiles) if isinstance(quantiles, Iterable) else quantiles
        tables = {label: part.summary(levels) for label, part in self.parts.items()}
        return pd.concat(tables, names=[POPULATION]).reset_index(POPULATION).reset_index(drop=True)

    def life_table(self, variant: str = "central", *, cohort: int | str | Iterable[int] | None = None) -> pd.DataFrame:
        """As `Forecast.life_table`, after a column for each key.

        Args:
            variant: "central", "high" or "low".
            cohort: Years of birth, for cohort tables.
        """
        if key_of_causes(self.data):
            raise InputError(NOT_FOR_CAUSES)
        return keyed({label: part.life_table(variant, cohort=cohort) for label, part in self.parts.items()}, self.data)

    def scaled(self, factor: ByAge) -> "JointForecast":
        """As `Forecast.scaled`, in every population.

        Args:
            factor: A number, or numbers by age.
        """
        parts = OnDemand(self.data, lambda label: self.parts[label].scaled(factor))
        return JointForecast(parts if isinstance(self.parts, OnDemand) else dict(parts))

    def total(self, *, without: str | Iterable[str] = (), **levels: str) -> xr.DataArray:
        """The rates (draw, age, year) of the group as a whole, for `jaxmort.life_table` or `jaxmort.annuity`.

        Causes of death, which share one exposure, are added. Other members are weighted at each age by their last
        exposures.

        Args:
            without: Labels or levels to leave out, such as a cause of death.
            **levels: Only the members with these levels of their keys, as in `sex="female"`.
        """
        keys = keys_of(self.data)
        left_out = {without} if isinstance(without, str) else set(without)
        named = {label: {label, *own} for label, *own in zip(self.data, *keys.values(), strict=True)}
        for key, level in levels.items():
            if level not in keys.get(key, ()):
                raise unknown(key, level, dict.fromkeys(keys[key])) if key in keys else unknown("key", key, keys)
        for name in left_out - set().union(*named.values()):
            raise unknown("member or level", name, dict.fromkeys(level for own in keys.values() for level in own))
        chosen = [label for n, label in enumerate(self.data) if all(keys[k][n] == v for k, v in levels.items())]
        kept = [label for label in chosen if not named[label] & left_out]
        if not kept:
            raise InputError("No member is left in the total. Leave out fewer.")
        total = Total.of(self.data, kept)
        values: Any = 0.0
        for label, weights in total.weights.items():
            rates = self.parts[label].rates
            values += weights[:, -1:] * rates.values
        stress = {name: value for name, value in rates.attrs.items() if name == "stress_factor"}
        return modelled_rates(values, total.data, rates["year"].values).assign_attrs(stress)

    def gap(self, first: str, second: str, age: int | None = None) -> xr.DataArray:
        """One member's period life expectancy less another's (draw, year), in the fitted and the future years.

        Args:
            first: The label of one member.
            second: That of the other.
            age: The first age of a group. By default the lowest at which both have data.
        """
        for label in {first, second} - set(self.data):
            raise unknown("member", label, self.data)
        if age is None:
            age = max(int(data.ages[data.observed.any(axis=1)][0]) for data in (self.data[first], self.data[second]))
        one, other = (self.parts[label].life_expectancy(age, kinds="period").draws for label in (first, second))
        return (one - other).isel(kind=0, age=0, drop=True).rename("gap")

    def __repr__(self) -> str:
        rates = next(iter(self.parts.values())).rates
        years = rates["year"].values
        return f"JointForecast({listing(self.parts)} for {years[0]}-{years[-1]}, {rates.sizes['draw']} draws)"
