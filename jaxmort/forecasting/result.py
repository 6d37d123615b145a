"""Simulated futures, and all that follows from them path by path."""

import math
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxmort.data.population import Population
from jaxmort.data.probabilities import INFANT_RULES
from jaxmort.data.ranges import whole_numbers
from jaxmort.engine.simulation import TILE_DRAWS
from jaxmort.errors import InputError
from jaxmort.fitting.labels import label
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting import central, export, hand_over, streams, ungrouping
from jaxmort.forecasting.adjustments import adjust, adjustments_for
from jaxmort.forecasting.ages import closure_of, groups_of
from jaxmort.forecasting.arguments import choice, labelled_rates, whole_number
from jaxmort.forecasting.assumptions import BY_AGE, ByAge, Stated, combined, oldest_scale, state
from jaxmort.forecasting.digests import Digest, digest, drawn, fitted_digest
from jaxmort.forecasting.expectancy import KINDS, LifeExpectancy, chosen_rows, labelled_expectancy
from jaxmort.forecasting.exposures import align_exposures
from jaxmort.forecasting.fitted import check_size, collect, fitted_of, histories
from jaxmort.forecasting.lifetimes import lifetimes, request_for
from jaxmort.forecasting.paths import Bundle, Paths, Rates
from jaxmort.forecasting.summaries import QUANTILES, summarise

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Simulated futures. Whatever it gives belongs to the same paths as its `rates`, draw for draw.

    Attributes:
        rates: Underlying death rates (draw, age, year): overdispersed, without counting noise.
        data: The population that was fitted.
        seed: The seed of the paths.
        uncertainty: What varies between paths: "both", "parameters" or "shocks".
        jump_off: Where they start: "fitted", "observed", "census", or years such as "2017-2019".
        source: The source whose noise the future has, if one was chosen.
        assumptions: What was assumed, by the keywords of `forecast`.
        to: The year in which it was asked to end, if one was named.

    Example:
        >>> fit = jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> future = jm.forecast(fit, horizon=10)
        >>> list(future.life_expectancy(65).summary(0.5))
        ['year', 'age', 'kind', 'mean', 'q50']
    """

    rates: xr.DataArray
    data: Population
    seed: int
    uncertainty: str
    jump_off: str
    _paths: tuple[Paths, ...] = field()
    source: str | None = None
    assumptions: Stated = field(default_factory=dict)
    to: int | None = None
    _fit: Mixture | None = None
    _raised: Sequence[str] = ()
    """The warnings of making it. `Outlook.warnings` joins them to those of the fit."""

    @property
    def years(self) -> np.ndarray:
        """The years that are forecast."""
        return self.rates["year"].values

    @property
    def _count(self) -> int:
        return sum(len(paths.positions) for paths in self._paths)

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def _once(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """What the files, the page and the workbook all need is worked out once."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _digest(self, levels: tuple[float, ...]) -> Digest:
        return self._once(("digest", levels), lambda: digest(self.rates, levels))

    def _fitted_digest(self, fit: Mixture | None, levels: tuple[float, ...]) -> Digest:
        """The digest of the fitted rates: from the fit that it came from, if that is at hand."""
        return digest(self.fitted[drawn(self._count)], levels) if fit is None else fitted_digest(fit, levels)

    @cached_property
    def fitted(self) -> xr.DataArray:
        """The rates (draw, age, year) in the years of the data, without overdispersion."""
        return fitted_of(self._paths)

    @cached_property
    def indexes(self) -> xr.Dataset:
        """The period and cohort indexes over the fitted and the future years or cohorts.

        In an average, the indexes of the members are numbered, as in `kappa_0`, and are NaN in the others' draws.
        """
        parts = []
        steps = len(self.years)
        years = np.append(self.data.years, self.years)
        blank = np.full((len(self.data.ages), len(years)), np.nan)
        longer = Population(blank, blank, self.data.ages, years)
        for paths in self._paths:
            bundles = [bundle.indexes for bundle in paths.bundles(steps)]
            names = list(bundles[0])
            values = {}
            for name in names:
                values[name] = np.concatenate([indexes[name] for indexes in bundles])[: len(paths.positions)]
            # Age effects are passed only because `label` expects every effect.
            values = {prior.name: paths.parameters[prior.name] for _, prior in paths.model.effects} | values
            part = label(paths.model, longer, values, ("draw",)).assign_coords(draw=paths.positions)[names]
            if len(self._paths) > 1:
                *_, member = paths.stream
                part = part.rename({name: f"{name}_{member}" for name in names})
            parts.append(part)
        return xr.merge(parts, join="outer", compat="no_conflicts")

    def summary(self, quantiles: float | Iterable[float] = QUANTILES) -> pd.DataFrame:
        """The table of `forecast.csv`: year, age, and the mean and quantiles of the death rate.

        Args:
            quantiles: Probabilities. Each gives a column, as 0.025 gives `q2.5`.
        """
        return summarise(self.rates, ("year", "age"), quantiles)

    def ungrouped(self) -> xr.DataArray:
        """The `rates` of age groups and periods at single ages and years: smooth, and adding up to them in each path.

        An open group stays one.
        """
        return ungrouping.ungrouped(self.rates, self.data.period, self.to)

    def scaled(self, factor: ByAge) -> "Forecast":
        """The same paths with every future rate multiplied, past the horizon too.

        Args:
            factor: A number, such as 0.8 for rates 20% lower; a mapping from ages to numbers, which is linear between
                them and flat beyond; or a list with a number for each fitted age.
        """
        return self._assuming(state(self.data, scale=factor))

    def _assuming(self, stated: Stated) -> "Forecast":
        """The same paths under these assumptions. Covariates and targets are only recorded here.

        A forecast that has assumptions already can only be scaled.
        """
        if not stated:
            return self
        record = combined(self.assumptions, stated, self.data)
        if not stated.keys() & BY_AGE.keys():
            return replace(self, assumptions=record)
        paths, rates = adjust(self._paths, self.rates, adjustments_for(self._paths, stated))
        if "scale" in stated:
            rates.attrs["stress_factor"] = oldest_scale(record, self.data)
        return replace(self, rates=rates, _paths=paths, assumptions=record)

    def deaths(
        self, exposures: ArrayLike | xr.DataArray | Population | str | os.PathLike[str], seed: int | None = None
    ) -> xr.DataArray:
        """Deaths (draw, age, year) on given central exposures: the rates with counting noise added.

        Args:
            exposures: A number, an array by age or by age and year, or a DataArray, Population or file, which is
                matched by its labels and may cover only part of the forecast. A missing exposure gives missing deaths.
            seed: The seed of the counting noise. By default that of the forecast.
        """
        rates, sizes = align_exposures(self.rates, exposures, self.data.period)
        seed = self.seed if seed is None else whole_number(seed, "The seed", 0)
        deaths = np.empty(rates.shape)
        for paths in self._paths:
            rng = np.random.default_rng([seed, *paths.stream[1:], streams.DEATHS])
            for rows in np.array_split(paths.positions, math.ceil(len(paths.positions) / TILE_DRAWS)):
                known = np.isfinite(rates.values[rows] * sizes[rows])
                known_rates = np.where(known, rates.values[rows], 0)
                known_exposures = np.where(known, sizes[rows], 0)
                counts = paths.model.likelihood.count_deaths(rng, known_rates, known_exposures)
                deaths[rows] = np.where(known, counts, np.nan)
        return rates.copy(data=deaths).rename("deaths")

    def improvement(self) -> xr.DataArray:
        """Annual improvement rates (draw, age, year): 1 - m(t) / m(t - 1), without overdispersion.

        The first year is compared with the jump-off. For wider periods the rate is compounded to one a year.
        """

        def of_bundle(bundle: Bundle) -> Rates:
            last = len(self.data.years) - 1
            rates = bundle.rates(last, last + 1 + bundle.steps, overdispersed=False)
            return 1 - (rates[..., 1:] / rates[..., :-1]) ** (1 / self.data.period)

        improvements = collect(self._paths, len(self.years), of_bundle)
        return self.rates.copy(data=improvements).rename("improvement")

    def life_expectancy(
        self,
        ages: int | Iterable[int] | None = None,
        *,
        kinds: str | Iterable[str] = KINDS,
        extend: bool = True,
        infant_rule: str = "andreev-kingkade",
    ) -> LifeExpectancy:
        """Period and cohort life expectancy of each draw, in the fitted and the future years.

        Args:
            ages: First ages of groups in the data. By default the first with data, and the group that holds 65.
                One cause of death has none by default.
            kinds: "period", "cohort", or a list of both.
            extend: Follow cohorts that outlive the horizon by extending the simulation, there without overdispersion.
                If False, they are left out.
            infant_rule: The rule for ax at age 0: "andreev-kingkade" or "coale-demeny".
        """
        asked = {choice(kind, "kind", KINDS) for kind in ([kinds] if isinstance(kinds, str) else kinds)}
        choice(infant_rule, "infant rule", INFANT_RULES)
        rows = chosen_rows(groups_of(self.data), ages)
        request = rows, infant_rule, "cohort" in asked, extend
        values = self._once(("lifetimes", request), lambda: self._lifetimes(*request))
        return self._labelled_expectancy(values, rows, asked, by_default=ages is None)

    def _lifetimes(self, rows: tuple[int, ...], infant_rule: str, cohort: bool, extend: bool) -> np.ndarray:
        """Life expectancy (draw, kind, row, year)."""
        steps = len(self.years)
        scale = oldest_scale(self.assumptions, self.data)
        n_kinds = 2 if cohort else 1
        values = np.empty((self._count, n_kinds, len(rows), len(self.data.years) + steps))
        for paths in self._paths:
            request = request_for(
                self.data, paths.offsets, steps, rows, infant_rule, cohort=cohort, extend=extend, scale=scale
            )
            values[paths.positions] = lifetimes(paths, self.rates.values, request)
        return values

    def _labelled_expectancy(
        self, values: np.ndarray, rows: tuple[int, ...], asked: set[str], *, by_default: bool = True
    ) -> LifeExpectancy:
        groups_of(self.data).warn_if_short()
        if self.data.scope == "cause" and by_default:
            blank = labelled_expectancy(values * np.nan, self.data, rows, asked)
            return replace(blank, closure="One cause of death has no life expectancy of its own.")
        return labelled_expectancy(values, self.data, rows, asked)

    def life_table(self, variant: str = "central", *, cohort: int | str | Iterable[int] | None = None) -> pd.DataFrame:
        """The table of `life_table.csv`: complete period tables at single ages to 110+, for each future year.

        `jaxmort.life_table` gives a table for each path instead.

        Args:
            variant: "central" has the median life expectancy of the paths. "high" and "low" have its 80% limits.
            cohort: Years of birth, as 1990 or "1960,1990-1992". Their tables are given instead, to the end of life.
        """
        choice(variant, "variant", central.VARIANTS)
        central.check_data(self.data)
        published = self._once("published", self._published)
        scale = oldest_scale(self.assumptions, self.data)
        if cohort is None:
            table = self._digest(QUANTILES).table
            surface = self._once("surface", lambda: central.surface_of(table, self.data, scale, self.to))
            tables = self._once(variant, lambda: central.period_tables(surface, published, self.data.sex, variant))
            return tables.copy()
        births = sorted(set(whole_numbers(cohort, "years of birth")))
        columns = central.columns_for(births, self.data)
        surface = self._once(
            ("surface", columns), lambda: central.surface_of(self._extended_summary(columns), self.data, scale)
        )
        tables = [central.cohort_table(surface, birth, published, self.data.sex, variant) for birth in births]
        return pd.concat(tables, ignore_index=True)

    def _published(self) -> pd.DataFrame:
        """The table of life expectancy in single years, which the life tables are made to match."""
        table = self._once("expectancies", lambda: self.life_expectancy().summary())
        return ungrouping.ungrouped_expectancy_table(table, self.data.period, self.data.years[-1], self.to)

    def _extended_summary(self, columns: int) -> pd.DataFrame:
        """The `summary` of so many columns from the first year of the data, past the horizon too."""
        check_size(self._count, self.data, columns)
        rates = np.empty((self._count, len(self.data.ages), columns), np.float32)
        for positions, values in histories(self._paths, self.rates.values, columns):
            rates[positions] = values[: len(positions), :, :columns]
        years = self.data.years[0] + self.data.period * np.arange(columns)
        return summarise(labelled_rates(rates, self.data, years), ("year", "age"), QUANTILES)

    def survival_ratios(self, step: int = 1) -> pd.DataFrame:
        """The table of `survival_ratios.csv`: the share of those aged `age` at the start of `year` who survive a step.

        There is a column for each variant of `life_table`. Those born during the step have the age `-step`.

        Args:
            step: The years of a step of the projection, and of its age groups: 1 or 5.
        """
        step = hand_over.check_step(step)
        found = {name: hand_over.survival_ratios(self.life_table(name), step) for name in central.VARIANTS}
        return pd.concat(found, axis=1).reset_index()

    def trajectories(self, count: int, *, single: bool = False) -> pd.DataFrame:
        """Whole paths of period life expectancy at the first age, with bayesPop's columns but for `LocID`.

        Args:
            count: How many. They are evenly spaced among the paths, and so the same ones in each member of a group.
            single: Whether to split periods into years.
        """
        central.check_data(self.data)
        count = hand_over.check_count(count, self._count)
        values = self._first_expectancies(np.arange(count) * self._count // count)
        groups = groups_of(self.data)
        first_row, *_ = chosen_rows(groups, None)
        age = groups.firsts[first_row]
        if np.isnan(values).any():
            raise InputError(f"There is no life expectancy, and so no trajectory. {closure_of(self.data)}")
        period = self.data.period
        if not single:
            return hand_over.trajectories(values, self.years, period, age)
        years = ungrouping.single_years(self.years, period, self.to)
        values = ungrouping.split_years(values, period)[:, : len(years)]
        return hand_over.trajectories(values, years, 1, age)

    def _first_expectancies(self, paths: np.ndarray) -> np.ndarray:
        """Period life expectancy (path, year) at the first age, in the future years."""
        return self.life_expectancy().draws.values[paths, 0, 0, -len(self.years) :]

    def q_table(self, quantile: float | None = None) -> pd.DataFrame:
        """Mean one-year death probabilities, as a valuation needs them, by single age (rows) and year (columns).

        The life expectancy of this table is below the median one. For a table that has that, see `life_table`.

        Args:
            quantile: The quantile over the draws, such as 0.995. By default their mean is given.
        """
        return export.q_table(self.rates, self.data.period, quantile, self.to)

    def save_paths(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every simulated rate to a file.

        Args:
            path: A name that ends in `.csv`, `.csv.gz` or `.nc`.
            overwrite: Replace an existing file, which is otherwise refused.
        """
        export.save_paths(self.rates, path, overwrite=overwrite)

    def __repr__(self) -> str:
        years = self.rates["year"].values
        return (
            f"Forecast({self.data!r} for {years[0]}-{years[-1]}, {self.rates.sizes['draw']} draws, "
            f"uncertainty={self.uncertainty!r}, jump_off={self.jump_off!r}"
            f"{''.join(f', {name}={value}' for name, value in self.assumptions.items())})"
        )
