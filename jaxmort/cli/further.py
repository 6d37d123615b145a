"""The further results that `jaxmort forecast` can write of a forecast: deaths, contracts, cohorts and paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmort.data.ranges import whole_numbers
from jaxmort.errors import InputError, unknown
from jaxmort.runtime.files import staged

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxmort.forecasting.joint import JointForecast
    from jaxmort.forecasting.result import Forecast

FORMAT = 1
RECORD = "forecast.json"
PATH_FORMATS = ("nc", "csv", "csv.gz")


@dataclass(frozen=True, kw_only=True)
class Further:
    """The options that ask for them. `contract` holds the terms of an endowment, and `payments` an annuity's others."""

    exposures: Path | None
    annuity: str | None
    endowment: str | None
    cohort: str | None
    q_table: bool
    improvement: bool
    save_paths: str | None
    contract: dict[str, Any]
    payments: dict[str, Any]
    levels: Sequence[float]

    def __post_init__(self) -> None:
        if self.save_paths not in (None, *PATH_FORMATS):
            raise unknown("format of paths", self.save_paths, PATH_FORMATS)
        if self.endowment and self.contract["term"] is None:
            raise InputError("An endowment is paid after some years. Give them with --term.")

    @property
    def files(self) -> list[str]:
        return [*self._makers(), *([f"paths.{self.save_paths}"] if self.save_paths else [])]

    def tables(self, future: "Forecast | JointForecast") -> "dict[str, pd.DataFrame]":
        """By the names of their files."""
        from jaxmort.fitting.joint_result import parts_of
        from jaxmort.report.workbook import stacked

        parts = parts_of(future)
        return {name: stacked({label: make(parts[label]) for label in parts}) for name, make in self._makers().items()}

    def write(
        self,
        future: "Forecast | JointForecast",
        tables: "dict[str, pd.DataFrame]",
        record: dict[str, Any],
        folder: Path,
        *,
        overwrite: bool,
    ) -> None:
        """Write the tables, any paths, and the record of the forecast."""
        from jaxmort.forecasting.export import save_paths
        from jaxmort.report.results import write_json, write_table

        terms = self.contract | self.payments if self.annuity or self.endowment else None
        with staged(folder, overwrite=overwrite, last=RECORD) as staging:
            for name, table in tables.items():
                write_table(table, staging / name)
            if self.save_paths:
                save_paths(future.rates, staging / f"paths.{self.save_paths}", overwrite=False)
            write_json({"format": FORMAT, **record, "valuation": terms}, staging / RECORD)

    def _makers(self) -> "dict[str, Callable[[Forecast], pd.DataFrame]]":
        """What can still be refused comes first."""
        makers: dict[str, tuple[object, Callable[[Forecast], pd.DataFrame]]] = {
            "deaths.csv": (self.exposures, lambda future: self._by_cell(future.deaths(str(self.exposures)))),
            "annuities.csv": (self.annuity, self._annuities),
            "endowments.csv": (self.endowment, self._endowments),
            "cohorts.csv": (self.cohort, self._cohorts),
            "q.csv": (self.q_table, lambda future: future.q_table().reset_index()),
            "improvement.csv": (self.improvement, lambda future: self._by_cell(future.improvement())),
        }
        return {name: make for name, (asked, make) in makers.items() if asked}

    def _by_cell(self, draws: "xr.DataArray") -> "pd.DataFrame":
        from jaxmort.forecasting.summaries import summarise

        return summarise(draws, ("year", "age"), self.levels).dropna(subset="mean")

    def _annuities(self, future: "Forecast") -> "pd.DataFrame":
        from jaxmort.valuation.annuity import annuity

        return self._by_age(self.annuity, lambda age: annuity(future, age, **self.contract, **self.payments))

    def _endowments(self, future: "Forecast") -> "pd.DataFrame":
        from jaxmort.valuation.annuity import endowment

        return self._by_age(self.endowment, lambda age: endowment(future, age, **self.contract))

    def _by_age(self, ages: str | None, value: "Callable[[int], xr.DataArray]") -> "pd.DataFrame":
        """The value of one contract at each age."""
        import xarray as xr

        found = [value(age) for age in sorted(set(whole_numbers(ages or "", "ages")))]
        labelled = [draws.expand_dims(year=[draws.attrs["year"]], age=[draws.attrs["age"]]) for draws in found]
        return self._by_cell(xr.concat(labelled, "age"))

    def _cohorts(self, future: "Forecast") -> "pd.DataFrame":
        """The fitted and the future rates in the cells that hold each cohort, which is a year less an age."""
        import pandas as pd

        cells = pd.concat([self._by_cell(future.fitted), self._by_cell(future.rates)])
        widths = cells["age"].map(dict(zip(future.data.ages, future.data.age_widths, strict=True)))
        tables = []
        for birth in sorted(set(whole_numbers(self.cohort or "", "years of birth"))):
            age = cells["year"] - birth
            own = cells[(cells["age"] <= age) & (age < cells["age"] + widths)]
            if own.empty:
                raise InputError(f"Those born in {birth} are at none of the ages in any year. Choose another --cohort.")
            tables.append(own.assign(cohort=birth)[["cohort", *cells.columns]])
        return pd.concat(tables)
