"""Simulated futures, and all that follows from them path by path."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxmort.data.population import Population
from jaxmort.engine.simulation import BLOCK, CHUNK
from jaxmort.fitting.labels import label
from jaxmort.fitting.result import Mixture
from jaxmort.forecasting import export, streams
from jaxmort.forecasting.ages import closure_of, groups_of, thin_ages
from jaxmort.forecasting.arguments import choice, whole
from jaxmort.forecasting.assumptions import ByAge, Stated, assume, oldest_scale, state
from jaxmort.forecasting.closure import Projection, projected
from jaxmort.forecasting.digests import Digest, digest, drawn, fitted_digest
from jaxmort.forecasting.expectancy import KINDS, LifeExpectancy, bounded, chosen_rows
from jaxmort.forecasting.exposures import align_exposures
from jaxmort.forecasting.fitted import collect, fitted_of
from jaxmort.forecasting.lifetimes import lifetimes
from jaxmort.forecasting.paths import Chunk, Paths, Rates
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.forecasting.survival import INFANT_RULES, MALE_SHARE, life_expectancies
from jaxmort.runtime.compilation import Program

_life_expectancies = Program(life_expectancies)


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

    def _digest(self, levels: tuple[float, ...]) -> Digest:
        return digest(self.rates, levels)

    def _fitted_digest(self, fit: Any, levels: tuple[float, ...]) -> Digest:
        """Of the fit that it came from, if that is at hand."""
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
        parts, steps = [], len(self.years)
        years = np.append(self.data.years, self.years)
        blank = np.full((len(self.data.ages), len(years)), np.nan)
        longer = Population(blank, blank, self.data.ages, years)
        for paths in self._paths:
            chunks = [chunk.indexes for chunk in paths.chunks(steps)]
            names = list(chunks[0])
            values = {name: np.concatenate([c[name] for c in chunks])[: len(paths.positions)] for name in names}
            # Age effects are passed only because `label` expects every effect.
            values = {prior.name: paths.parameters[prior.name] for _, prior in paths.model.effects} | values
            part = label(paths.model, longer, values, ("draw",)).assign_coords(draw=paths.positions)[names]
            if len(self._paths) > 1:
                part = part.rename({name: f"{name}_{paths.stream[-1]}" for name in names})
            parts.append(part)
        return xr.merge(parts, join="outer", compat="no_conflicts")

    def summary(self, quantiles: float | Iterable[float] = QUANTILES) -> pd.DataFrame:
        """The table of `forecast.csv`: year, age, and the mean and quantiles of the death rate.

        Args:
            quantiles: Probabilities. Each gives a column, as 0.025 gives `q2.5`.
        """
        return summarise(self.rates, ("year", "age"), quantiles)

    def scaled(self, factor: ByAge) -> "Forecast":
        """The same paths with every future rate multiplied, past the horizon too.

        Args:
            factor: A number, such as 0.8 for rates 20% lower; a mapping from ages to numbers, which is linear between
                them and flat beyond; or a list with a number for each fitted age.
        """
        return assume(self, state(self.data, scale=factor))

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
        seed = self.seed if seed is None else whole(seed, "The seed", 0)
        deaths = np.empty(rates.shape)
        for paths in self._paths:
            rng = np.random.default_rng([seed, *paths.stream[1:], streams.DEATHS])
            for rows in np.array_split(paths.positions, math.ceil(len(paths.positions) / CHUNK)):
                known = np.isfinite(rates.values[rows] * sizes[rows])
                arguments = np.where(known, rates.values[rows], 0), np.where(known, sizes[rows], 0)
                deaths[rows] = np.where(known, paths.model.likelihood.count_deaths(rng, *arguments), np.nan)
        return rates.copy(data=deaths).rename("deaths")

    def improvement(self) -> xr.DataArray:
        """Annual improvement rates (draw, age, year): 1 - m(t) / m(t - 1), without overdispersion.

        The first year is compared with the jump-off. For wider periods the rate is compounded to one a year.
        """

        def of(chunk: Chunk) -> Rates:
            last = len(self.data.years) - 1
            rates = chunk.rates(last, last + 1 + chunk.steps, overdispersed=False)
            return 1 - (rates[..., 1:] / rates[..., :-1]) ** (1 / self.data.period)

        return self.rates.copy(data=collect(self._paths, self.rates.sizes["year"], of)).rename("improvement")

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
        values = np.empty((self._count, 1 + ("cohort" in asked), len(rows), len(self.data.years) + len(self.years)))
        rates = self.rates.values
        scale = oldest_scale(self.assumptions, self.data)
        for paths in self._paths:
            found = lifetimes(
                paths, rates, len(self.years), rows, infant_rule, cohort="cohort" in asked, extend=extend, scale=scale
            )
            values[paths.positions] = np.concatenate(list(found))[: len(paths.positions)]
        return self._labelled_expectancy(values, rows, asked, by_default=ages is None)

    def _labelled_expectancy(
        self, values: np.ndarray, rows: tuple[int, ...], asked: set[str], *, by_default: bool = True
    ) -> LifeExpectancy:
        groups = groups_of(self.data)
        groups.warn_if_short()
        years = np.append(self.data.years, self.years)
        labels = np.arange(len(values)), list(KINDS[: values.shape[1]]), groups.starts[list(rows)], years
        result = xr.DataArray(values, list(zip(("draw", "kind", "age", "year"), labels, strict=True)), name="ex")
        result = result.sel(kind=[kind for kind in KINDS if kind in asked])
        if self.data.scope == "cause" and by_default:
            return LifeExpectancy(result * np.nan, "One cause of death has no life expectancy of its own.")
        return bounded(result, closure_of(self.data))

    def q_table(self, quantile: float | None = None) -> pd.DataFrame:
        """One-year death probabilities by single age (rows) and year (columns).

        Args:
            quantile: The quantile over the draws, such as 0.995. By default their mean is given.
        """
        return export.q_table(self.rates, self.data.period, quantile)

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


def period_expectancy(rates: Rates, data: Population) -> LifeExpectancy:
    """As `Forecast.life_expectancy`, for draws of rates at these data's ages, from their first year on."""
    groups, share, count = groups_of(data), np.float32(MALE_SHARE[data.sex or "total"]), rates.shape[2]
    rows, thin, found = chosen_rows(groups, None), thin_ages(data), []
    projection = projected(data.period * (np.arange(count) + 1 - len(data.years)))
    for start in range(0, len(rates), CHUNK):
        chunk = rates.take(np.arange(start, start + CHUNK), axis=0, mode="clip").astype(np.float32, copy=False)
        chunk[:, thin] = np.nan
        found.append(_life_expectancies(chunk, groups, share, next(iter(INFANT_RULES)), rows, None, count, projection))
    labels = (
        np.arange(len(rates)),
        ["period"],
        groups.starts[list(rows)],
        data.years[0] + data.period * np.arange(count),
    )
    coordinates = list(zip(("draw", "kind", "age", "year"), labels, strict=True))
    return bounded(xr.DataArray(np.concatenate(found)[: len(rates)], coordinates, name="ex"), closure_of(data))


def projection_from(future: Forecast, columns: np.ndarray) -> Projection:
    """How some columns of the `histories` lie to the data."""
    data = future.data
    return projected(data.period * (columns + 1 - len(data.years)), oldest_scale(future.assumptions, data))


def histories(future: Forecast, columns: int, *, fitted: bool = True) -> Iterator[tuple[np.ndarray, Rates]]:
    """`CHUNK` draws at a time: their numbers, and their rates in at least `columns` columns from the first of the data.

    Rows beyond the numbers are filler, and each array is overwritten by the next. The `thin_ages` are NaN, for the
    Kannisto curve to fill. Unless `fitted`, the years of the data are filler too.
    """
    known, simulated = len(future.data.years), future.rates.sizes["year"]
    end = max(columns, known + simulated)
    rates: Rates = np.ones((CHUNK, len(future.data.ages), end))
    for paths in future._paths:
        for chunk, shorter in zip(paths.chunks(end - known), paths.chunks(simulated), strict=True):
            if fitted:
                chunk.rates(0, known, overdispersed=False, out=rates[..., :known])
            if not chunk.continues(shorter):
                chunk.rates(known, end, overdispersed=True, out=rates[..., known:])
            else:
                # Tiles must begin where they would in a longer forecast, to meet the same random numbers.
                resume = known + simulated // BLOCK * BLOCK
                if end > known + simulated:
                    chunk.rates(resume, end, overdispersed=True, out=rates[..., resume:])
                rates[: len(chunk.positions), :, known : known + simulated] = future.rates.values[chunk.positions]
            rates[:, thin_ages(future.data)] = np.nan
            yield chunk.positions, rates
