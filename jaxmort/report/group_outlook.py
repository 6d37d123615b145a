"""The numbers behind the files and the page of a group, gathered in one pass over its members."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.checking.misfit import fit_warnings, group_misfits
from jaxmort.data.keys import SEPARATOR, keys_of
from jaxmort.data.many import gathered
from jaxmort.data.totals import Total, key_of_causes
from jaxmort.errors import DataWarning, collecting
from jaxmort.fitting.joint_result import JointFit
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.arguments import labelled_rates
from jaxmort.forecasting.assumptions import oldest_scale
from jaxmort.forecasting.expectancy import LifeExpectancy, labelled_expectancy
from jaxmort.forecasting.joint import JointForecast
from jaxmort.forecasting.lifetimes import period_lifetimes
from jaxmort.forecasting.paths import Rates
from jaxmort.forecasting.summaries import summarise
from jaxmort.report.outlook import Outlook
from jaxmort.runtime.threads import in_threads

Levels = tuple[str, ...]
TOTAL = "total"
WITHOUT = "without "
_PAIR = ["first", "second", "age"]
WITH_COHORTS = 10
WITH_GAPS = 200
"""The most members that get cohort life expectancies, and a row for the gap between each two."""
PAIRS_AT_ONCE = 1000
"""The gaps whose draws are held together."""


@dataclass(eq=False)
class GroupOutlook:
    """Tables by the levels of the keys. In a total, a key that is summed over has the level `TOTAL`.

    `ends` holds draws of period life expectancy (draw, age, year) in the last years of the data and of the forecast.
    A cause of death has no life expectancy of its own, so in its place stands that of all the others.
    """

    fit: JointFit
    future: JointForecast
    levels: Sequence[float]
    rates: dict[Levels, pd.DataFrame] = field(default_factory=dict)
    expectancies: dict[Levels, pd.DataFrame] = field(default_factory=dict)
    ends: dict[Levels, xr.DataArray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        group = self.fit.data
        self.keys = keys_of(group)
        self.causes = key_of_causes(group)
        self.members = dict(zip(group, zip(*self.keys.values(), strict=True), strict=True))
        self.totals = {levels: Total.of(group, labels) for levels, labels in self._totals()}
        first = next(iter(self.future.parts.values()))
        self.misfits = group_misfits(self.fit, first.jump_off)
        self._raised: dict[str, list[str]] = {label: [] for label in group}
        # The warnings are held back until it is known which members each concerns.
        with warnings.catch_warnings(action="ignore", category=DataWarning), collecting() as of_totals:
            closure = self._tabulate(first.years, oldest_scale(first.assumptions, first.data))
        raised = [*gathered(self._raised), *of_totals]
        for text in raised:
            warnings.warn(text, DataWarning, stacklevel=2)
        of_data = gathered({label: data.warnings for label, data in group.items()})
        self.warnings = list(dict.fromkeys([*fit_warnings(self.fit), *self.misfits, *of_data, *raised]))
        self.record: dict[str, Any] = Outlook(first).options
        self.record |= {"life_table_closure": closure, "keys": list(self.keys), "warnings": self.warnings}

    def _tabulate(self, years: np.ndarray, scale: float) -> str:
        """Keep the tables of the members and of their totals. Returns how the life tables were closed."""
        group = self.fit.data
        sums: dict[Levels, Any] = dict.fromkeys(self.totals, 0.0)
        for label, history in zip(group, in_threads(partial(self._of_member, scale), group), strict=True):
            for levels, total in self.totals.items():
                if label in total.weights:
                    weights = np.pad(total.weights[label], ((0, 0), (0, len(years))), mode="edge")
                    sums[levels] += weights.astype(np.float32) * history
        for levels, history in sums.items():
            data = self.totals[levels].data
            future = labelled_rates(history[..., -len(years) :], data, years)
            self.rates[levels] = summarise(future, ("year", "age"), self.levels)
            expectancy = labelled_expectancy(period_lifetimes(history, data, scale=scale), data)
            self._keep(levels, expectancy)
        if self.causes or len(group) > WITH_COHORTS:
            groups_of(data).warn_if_short()
        return expectancy.closure

    @property
    def close_ups(self) -> list[tuple[str, Outlook]]:
        """The members of a very small group; or else the one with most deaths."""
        group = self.fit.data
        labels = list(group) if len(group) <= 4 else [max(group, key=lambda label: np.nansum(group[label].deaths))]
        return [(label, Outlook(self.future.parts[label], self.fit.parts[label])) for label in labels]

    def table(self, tables: dict[Levels, pd.DataFrame], *, of_totals: bool) -> pd.DataFrame:
        """The tables of the members or of the totals, after a column for each key."""
        chosen = {levels: tables[levels] for levels in (self.totals if of_totals else self.members.values())}
        return pd.concat(chosen, names=[*self.keys, None]).reset_index(list(self.keys)).reset_index(drop=True)

    def pairs(self) -> Iterator[tuple[Levels, Levels]]:
        """Every two members of a group that is not too large; for causes, each removal and the total."""
        if self.causes:
            place = list(self.keys).index(self.causes)
            removed = (levels for levels in self.totals if levels[place].startswith(WITHOUT))
            yield from ((levels, (*levels[:place], TOTAL, *levels[place + 1 :])) for levels in removed)
        elif len(self.members) <= WITH_GAPS:
            yield from itertools.combinations(self.members.values(), 2)

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The first's period life expectancy less the second's, at the lowest age at which both have one."""
        by_age = {}
        for levels, ends in self.ends.items():
            by_age[levels] = dict(zip(ends["age"].values.tolist(), ends.values.transpose(1, 2, 0), strict=True))
        pairs = []
        for one, other in self.pairs():
            ages = by_age[one].keys() & by_age[other].keys()
            if ages:
                pairs.append((one, other, min(ages)))
        years = next(iter(self.ends.values()))["year"].values
        tables = []
        for start in range(0, len(pairs), PAIRS_AT_ONCE):
            some = pairs[start : start + PAIRS_AT_ONCE]
            values = np.stack([by_age[one][age] - by_age[other][age] for one, other, age in some])
            draws = xr.DataArray(values, {"year": years}, ("pair", "year", "draw"))
            table = summarise(draws, ("pair", "year"), self.levels)
            named = [(SEPARATOR.join(one), SEPARATOR.join(other), age) for one, other, age in some]
            tables.append(pd.DataFrame(named, columns=_PAIR).join(table.set_index("pair")))
        return pd.concat(tables, ignore_index=True).dropna(subset="mean") if tables else pd.DataFrame(columns=_PAIR)

    def _of_member(self, scale: float, label: str) -> Rates:
        """Keep a member's tables, and return its fitted and future rates."""
        part = self.future.parts[label]
        levels = self.members[label]
        with np.errstate(all="ignore"), collecting() as raised:
            self.rates[levels] = part._digest(tuple(self.levels)).table
            history = np.concatenate([part.fitted.values, part.rates.values], axis=2, dtype=np.float32)
            if not self.causes:
                if len(self.members) <= WITH_COHORTS:
                    expectancy = part.life_expectancy()
                else:
                    expectancy = labelled_expectancy(period_lifetimes(history, part.data, scale=scale), part.data)
                self._keep(levels, expectancy)
        self._raised[label] += [*part._raised, *raised]
        return history

    def _totals(self) -> Iterator[tuple[Levels, list[str]]]:
        """Each sex as a whole and, for causes, without each cause; and everyone."""
        sexes = list(dict.fromkeys(self.keys.get("sex", ())))
        if len(self.keys) == 1 or len(sexes) == len(self.members):
            sexes = []
        named = {label: dict(zip(self.keys, own, strict=True)) for label, own in self.members.items()}
        for sex in sexes if len(sexes) == 1 else [*sexes, TOTAL]:
            levels = {key: sex if key == "sex" else TOTAL for key in self.keys}
            chosen = [label for label, own in named.items() if sex in (TOTAL, own.get("sex"))]
            yield tuple(levels.values()), chosen
            if not self.causes:
                continue
            causes = {label: named[label][self.causes] for label in chosen}
            for cause in dict.fromkeys(causes.values()):
                others = [label for label in chosen if causes[label] != cause]
                if others:
                    yield tuple((levels | {self.causes: WITHOUT + cause}).values()), others

    def _keep(self, levels: Levels, expectancy: LifeExpectancy) -> None:
        self.expectancies[levels] = expectancy.summary(self.levels)
        last = len(next(iter(self.fit.data.values())).years) - 1
        if len(self.members) <= WITH_GAPS or levels in self.totals:
            self.ends[levels] = expectancy.draws.isel(kind=0, year=[last, -1])
