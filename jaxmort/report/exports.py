"""The further tables that a forecast can give: life tables, the inputs of a projection, contracts and paths."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmort.data.keys import SEPARATOR, keys_of
from jaxmort.data.population import Population
from jaxmort.data.ranges import whole_numbers
from jaxmort.data.totals import key_of_causes
from jaxmort.errors import InputError, unknown
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting import central, hand_over
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.joint import JointForecast, keyed
from jaxmort.forecasting.result import Forecast
from jaxmort.forecasting.summaries import summarise
from jaxmort.forecasting.ungrouping import ungrouped_expectancy_table, ungrouped_rate_table
from jaxmort.report.drawing.countries import un_code
from jaxmort.valuation.annuity import annuity, endowment

Tables = dict[str, pd.DataFrame]
PATH_FORMATS = ("nc", "csv", "csv.gz")
TRAJECTORIES = "trajectories.csv"
WORKBOOK = "results.xlsx"

_VARIANTS = {
    "central": ("", "the median"),
    "high": ("_high", "the upper 80% limit"),
    "low": ("_low", "the lower 80% limit"),
}
MEANINGS: dict[str, str] = {
    "life_expectancy.csv": "Remaining years of life: the mean and the quantiles of all paths. q50 is the median.",
    "q.csv": "Mean death probabilities, for valuation. Their life expectancy is not the median, and is mostly lower.",
    "survival_ratios.csv": "The share of those aged `age` at the start of `year` who survive a step. Births: below 0.",
    **{
        f"{start}life_table{end}.csv": f"{variant.capitalize()} {kind} tables. Their life expectancy is {quantile}."
        for start, kind in (("", "period"), ("cohort_", "cohort"))
        for variant, (end, quantile) in _VARIANTS.items()
    },
}
"""What a reader could mistake a table for is said wherever it is written."""


@dataclass(frozen=True, kw_only=True)
class Exports:
    """What is asked for, by the names of the command's options.

    `contract` holds the terms of an endowment, and `payments` an annuity's others.
    """

    life_table: bool = False
    variants: bool = False
    cohort: int | str | Sequence[int] | None = None
    survival_ratios: int | None = None
    trajectories: int | None = None
    single: bool = False
    q_table: bool = False
    improvement: bool = False
    exposures: str | None = None
    save_paths: str | None = None
    excel: bool = False
    annuity: int | str | Sequence[int] | None = None
    endowment: int | str | Sequence[int] | None = None
    contract: dict[str, Any] = field(default_factory=dict)
    payments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.save_paths not in (None, *PATH_FORMATS):
            raise unknown("format of paths", self.save_paths, PATH_FORMATS)
        if self.endowment is not None and self.contract.get("term") is None:
            raise InputError("An endowment is paid after some years. Give them with --term.")
        if self.survival_ratios is not None:
            hand_over.check_step(self.survival_ratios)
        for name, what in (("cohort", "years of birth"), ("annuity", "ages"), ("endowment", "ages")):
            if getattr(self, name) is not None:
                vars(self)[name] = sorted(set(whole_numbers(getattr(self, name), what)))

    @classmethod
    def of(cls, given: "Mapping[str, Any] | Exports | None") -> "Exports":
        """From a user's mapping, such as `{"life_table": True}`."""
        if isinstance(given, Exports):
            return given
        names = [each.name for each in fields(cls)]
        for name in given or ():
            if name not in names:
                raise unknown("export", name, names)
        return cls(**(given or {}))

    @property
    def has_life_tables(self) -> bool:
        return self.life_table or self.variants or self.survival_ratios is not None

    @property
    def in_single_years(self) -> bool:
        """Life expectancy is given for the years of any life tables, so that the two can be compared."""
        return self.single or self.has_life_tables

    @property
    def table_files(self) -> list[str]:
        return list(self._makers(()))

    @property
    def files(self) -> list[str]:
        files = self.table_files
        if self.save_paths:
            files.append(f"paths.{self.save_paths}")
        if self.excel:
            files.append(WORKBOOK)
        return files

    def files_for(self, group: Mapping[str, Population]) -> list[str]:
        """With those that depend on the data."""
        sexes = {data.sex for data in group.values()} if self.trajectories else set()
        return [*self.files, *[trajectories_of(sex) for sex in sexes if sex and len(sexes) > 1]]

    def check(self, group: Mapping[str, Population], paths: int) -> None:
        """Refuse, before a fit is made, what these data cannot give."""
        if self.trajectories is not None:
            hand_over.check_count(self.trajectories, paths)
        if self.has_life_tables or self.trajectories:
            if len(group) > 1 and key_of_causes(group):
                raise InputError(central.NOT_FOR_CAUSES)
            for data in group.values():
                central.check_data(data)

    def splits_rates(self, data: Population) -> bool:
        return self.single and (data.period > 1 or bool(np.any(data.age_widths[np.isfinite(data.age_widths)] > 1)))

    def splits_expectancies(self, data: Population) -> bool:
        return self.in_single_years and data.period > 1

    def rates(self, table: pd.DataFrame, data: Population, to: int | None) -> pd.DataFrame:
        """A table of rates as it is to be written."""
        return ungrouped_rate_table(table, groups_of(data), data.period, to) if self.single else table

    def expectancies(self, table: pd.DataFrame, data: Population, to: int | None) -> pd.DataFrame:
        """A table of life expectancy as it is to be written."""
        return ungrouped_expectancy_table(table, data.period, data.years[-1], to) if self.in_single_years else table

    def tables(self, future: Forecast | JointForecast, levels: Sequence[float]) -> Tables:
        """By the names of their files. A large group simulates each member once for all of them."""
        makers = self._makers(levels)
        group = future.data if isinstance(future, JointForecast) else {"": future.data}
        if not makers:
            return {}
        found: dict[str, Tables] = {name: {} for name in makers}
        for label, part in parts_of(future).items():
            self.check(group if label == next(iter(group)) else {}, part._count)
            for name, make in makers.items():
                found[name][label] = make(part)
        by_sex: dict[str, list[pd.DataFrame]] = {}
        if self.trajectories:
            for label, place in _places(group).items():
                paths = found[TRAJECTORIES][label]
                paths.insert(0, "LocID", location_id(place))
                by_sex.setdefault(trajectories_of(group[label].sex or ""), []).append(paths)
        tables = {name: keyed(own, group) for name, own in found.items()}
        return tables | {name: pd.concat(by_sex[name]) for name in self.files_for(group) if name in by_sex}

    def _makers(self, levels: Sequence[float]) -> dict[str, Callable[[Forecast], pd.DataFrame]]:
        """What can still be refused comes first."""
        by_cell = partial(_by_cell, levels=levels)
        terms = self.contract | self.payments
        makers: dict[str, tuple[Any, Callable[[Forecast], pd.DataFrame]]] = {
            "deaths.csv": (self.exposures, lambda future: by_cell(future.deaths(str(self.exposures)))),
            "annuities.csv": (self.annuity, lambda future: by_cell(_valued(annuity, future, self.annuity, terms))),
            "endowments.csv": (
                self.endowment,
                lambda future: by_cell(_valued(endowment, future, self.endowment, self.contract)),
            ),
            "cohorts.csv": (self.cohort, lambda future: _cohort_rates(future, self.cohort, levels)),
            "q.csv": (self.q_table, lambda future: future.q_table().reset_index()),
            "improvement.csv": (self.improvement, lambda future: by_cell(future.improvement())),
        }
        for variant, (end, _) in _VARIANTS.items():
            asked = self.has_life_tables if variant == "central" else self.variants
            make = partial(Forecast.life_table, variant=variant)
            makers[f"life_table{end}.csv"] = asked, make
            makers[f"cohort_life_table{end}.csv"] = asked and self.cohort, partial(make, cohort=self.cohort)
        makers["survival_ratios.csv"] = (
            self.survival_ratios,
            partial(Forecast.survival_ratios, step=self.survival_ratios or 1),
        )
        makers[TRAJECTORIES] = (
            self.trajectories,
            partial(Forecast.trajectories, count=self.trajectories or 1, single=self.in_single_years),
        )
        return {name: make for name, (asked, make) in makers.items() if asked}


def trajectories_of(sex: str) -> str:
    """The file of one sex's trajectories, since bayesPop reads each from its own."""
    return f"trajectories_{sex}.csv"


def location_id(name: str) -> int:
    """bayesPop's `LocID`: the name if it is a number, a country's UN code, or else nine digits made from the name."""
    if name.isascii() and name.isdigit() and len(name) < 10:
        return int(name)
    return un_code(name) or 10**8 + zlib.crc32(name.encode()) % (9 * 10**8)


def _places(group: Mapping[str, Population]) -> dict[str, str]:
    """Each member's name, without its sex."""
    keys = [levels for key, levels in keys_of(group).items() if key != "sex"] if len(group) > 1 else []
    return {
        label: SEPARATOR.join(levels[place] for levels in keys) or data.name
        for place, (label, data) in enumerate(group.items())
    }


def _by_cell(draws: xr.DataArray, levels: Sequence[float]) -> pd.DataFrame:
    return summarise(draws, ("year", "age"), levels).dropna(subset="mean")


def _valued(contract: Callable[..., xr.DataArray], future: Forecast, ages: Any, terms: dict[str, Any]) -> xr.DataArray:
    """The value of one contract at each age."""
    found = [contract(future, age, **terms) for age in ages]
    return xr.concat([each.expand_dims(year=[each.attrs["year"]], age=[each.attrs["age"]]) for each in found], "age")


def _cohort_rates(future: Forecast, births: Any, levels: Sequence[float]) -> pd.DataFrame:
    """The fitted and the future rates in the cells that hold each cohort, which is a year less an age."""
    cells = pd.concat([_by_cell(future.fitted, levels), future._digest(tuple(levels)).table.dropna(subset="mean")])
    widths = cells["age"].map(dict(zip(future.data.ages, future.data.age_widths, strict=True)))
    tables = []
    for birth in births:
        age = cells["year"] - birth
        own = cells[(cells["age"] <= age) & (age < cells["age"] + widths)]
        if own.empty:
            raise InputError(f"Those born in {birth} are at none of the ages in any year. Choose another --cohort.")
        tables.append(own.assign(cohort=birth)[["cohort", *cells.columns]])
    return pd.concat(tables)
