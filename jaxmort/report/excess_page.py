"""The results of `jaxmort excess`: two tables, the record of the run, a page, and a text for the terminal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmort.checking.misfit import fit_warnings, group_misfits, misfits
from jaxmort.data.many import gathered
from jaxmort.data.ranges import label, span
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.report.assumptions import fitted_span, model_names, past_crises, too_narrow
from jaxmort.report.drawing.charts import Bars, Chart, ChartAxis, Mark, Panel, Rule
from jaxmort.report.page import (
    Block,
    Facts,
    Lead,
    Notice,
    PageTable,
    Section,
    ShownInterval,
    as_lines,
    render,
    warnings_notice,
)
from jaxmort.report.results import FORMAT
from jaxmort.report.subjects import colour_of, name_of
from jaxmort.report.tables import write_json, write_table
from jaxmort.report.verdict import verdict
from jaxmort.runtime.files import PathLike, staged
from jaxmort.valuation import excess_tables
from jaxmort.valuation.excess import Baseline
from jaxmort.valuation.excess_tables import TOTAL

FILES = ("excess.csv", "total_excess.csv", "excess.json", "report.html")
MOST_IN_DETAIL = 6
"""Of more series, the page gives years and ages only for the last of each baseline, which is its total."""
_MEANING = (
    "The intervals hold the uncertainty of the trend, the ups and downs of ordinary years, and chance. Years, ages and "
    "sexes are added up within each simulated future. The baseline holds no new crisis. It is applied to the "
    "population that was actually alive, but does not know that those who died early would have been frailer."
)


class ExcessSeries(NamedTuple):
    """A member or a total, with its rows of `total_excess.csv`."""

    name: str
    sex: str
    rows: pd.DataFrame
    baseline: Baseline

    def by(self, column: str) -> pd.DataFrame:
        """By "year" over all ages, or by "age" over all years, and last the total."""
        other = "age" if column == "year" else "year"
        return self.rows[self.rows[other] == TOTAL]

    @property
    def years(self) -> str:
        years = self.by("year")["year"].iloc[:-1].astype(int)
        period = next(iter(parts_of(self.baseline.fit).values())).data.period
        return label(years.min(), years.max() - years.min() + period)

    def sentence(self, *, named: bool) -> str:
        whole = self.rows.iloc[-1]
        draws = next(iter(self.baseline.excess.values()))
        ages = span(draws["age"].values, draws["age_width"].values)
        excess = _estimate(whole, "excess", ",.0f")
        percent = _estimate(whole, "percent", ".1f")
        return (
            f"{f'{self.name}: in' if named else 'In'} {self.years} there were {whole['observed']:,.0f} deaths at ages "
            f"{ages}, where {whole['expected']:,.0f} were expected. The excess is {excess.text} (95% interval "
            f"{excess.interval}), or {percent.text}%."
        )


@dataclass(frozen=True, eq=False)
class Excess:
    """Baselines that were fitted apart, each after the name of its population. No total spans two of them.

    `left_out` has the reason for each population that has none.
    """

    baselines: Sequence[tuple[str, Baseline]]
    left_out: Mapping[str, str]

    @property
    def converged(self) -> bool:
        return all(baseline.fit.converged for _, baseline in self.baselines)

    @cached_property
    def misfits(self) -> list[str]:
        return self._gathered(_misfits)

    @cached_property
    def warnings(self) -> list[str]:
        absent = [f"{name} is left out. {reason}" for name, reason in self.left_out.items()]
        others = self._gathered(lambda baseline: [*fit_warnings(baseline.fit), *baseline.warnings])
        return [*absent, *self.misfits, *others]

    def write(self, folder: PathLike, *, overwrite: bool) -> None:
        """Every file, or none."""
        cells = [excess_tables.by_cell(baseline) for _, baseline in self.baselines]
        fits = [{"population": name} | baseline.fit.run for name, baseline in self.baselines]
        record = {"format": FORMAT, "converged": self.converged, "warnings": self.warnings, "fits": fits}
        with staged(folder, overwrite=overwrite, last="excess.json") as staging:
            write_table(self._joined(cells), staging / "excess.csv")
            write_table(self._joined(self._totals), staging / "total_excess.csv")
            write_json(record, staging / "excess.json")
            (staging / "report.html").write_text(self._page(), encoding="utf-8")

    def text(self) -> str:
        """The headline, and the years of one baseline or the totals of several, for a terminal."""
        caveat = "" if self.converged else "A fit has not converged, so do not rely on these figures.\n"
        table = _by("year", self._wholes[0]) if len(self._wholes) == 1 else _overview(self._wholes)
        return f"\n{caveat}{self._headline()}\n\n{as_lines(table)}\n".replace("\u2212", "-")

    @cached_property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.baselines))

    @cached_property
    def _totals(self) -> list[pd.DataFrame]:
        return [excess_tables.totals(baseline) for _, baseline in self.baselines]

    @cached_property
    def _series(self) -> list[list[ExcessSeries]]:
        """Those of each baseline."""
        pairs = zip(self.baselines, self._totals, strict=True)
        return [_series_of(name if len(self._names) > 1 else "", baseline, table) for (name, baseline), table in pairs]

    @property
    def _wholes(self) -> list[ExcessSeries]:
        return [own[-1] for own in self._series]

    def _headline(self) -> str:
        if len(self._wholes) <= 2:
            return " ".join(each.sentence(named=len(self._wholes) > 1) for each in self._wholes)
        ranked = sorted(self._wholes, key=lambda each: each.rows["percent"].iloc[-1])
        low, high = (
            f"{_estimate(each.rows.iloc[-1], 'percent', '.1f').text}% ({each.name}, {each.years})"
            for each in (ranked[0], ranked[-1])
        )
        return f"Excess deaths range from {low} to {high} of those expected."

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if len(self._names) == 1:
            return pd.concat(tables)
        named = pd.concat(tables, keys=[name for name, _ in self.baselines], names=["population", None])
        return named.reset_index("population")

    def _gathered(self, texts_of: Callable[[Baseline], list[str]]) -> list[str]:
        texts = {own[-1].name: texts_of(own[-1].baseline) for own in self._series}
        return gathered(texts)

    def _page(self) -> str:
        everything = [each for own in self._series for each in own]
        is_many = len(everything) > MOST_IN_DETAIL
        in_detail = self._wholes if is_many else everything
        fits = [next(iter(parts_of(baseline.fit).values())) for _, baseline in self.baselines]
        grave = bool(self.misfits) or not self.converged
        warned = warnings_notice(self.warnings, grave=grave)
        lead = Lead(self._headline())
        opening: list[Block] = [*warned, lead] if grave else [lead, *warned]
        opening += [Notice("caution", "Keep in mind", [text]) for text in too_narrow(model_names(fits[0]))]
        caption = "With 95% intervals. Where one holds 0, the deaths are within the range of ordinary years."
        overview = PageTable("All years and ages", _overview(everything), caption, searchable=is_many)
        baselines = {
            whole.name or "The baseline": f"{fit.model.name}, fitted to {fitted_span(fit.data.describe())}. "
            + past_crises(fit)
            + _other_ages(whole.baseline)
            for whole, fit in zip(self._wholes, fits, strict=True)
        }
        sections = [
            Section("Excess deaths", [*opening, overview]),
            Section("By year", _details("year", in_detail)),
            Section("By age", _details("age", in_detail)),
            Section("Assumptions", [_MEANING, Facts("What the expected deaths rest on", baselines)]),
            Section("Diagnostics", self._verdicts()),
        ]
        title = f"Excess deaths: {self._names[0]}" if len(self._names) == 1 and self._names[0] else "Excess deaths"
        return render(title, "Observed deaths, less those that the years before lead one to expect", sections)

    def _verdicts(self) -> list[Block]:
        if len(self.baselines) == 1:
            return [verdict(self.baselines[0][1].fit, self.warnings)]
        failed = [each.name for each in self._wholes if not each.baseline.fit.converged]
        return [
            Notice("bad", "Not converged: do not rely on these", failed)
            if failed
            else Notice("good", f"All {len(self.baselines)} fits converged.", ["excess.json has their diagnostics."])
        ]


def _misfits(baseline: Baseline) -> list[str]:
    return group_misfits(baseline.fit, "fitted") if isinstance(baseline.fit, JointFit) else misfits(baseline.fit)


def _other_ages(baseline: Baseline) -> str:
    deaths = sum(np.nansum(data.deaths) for data in baseline.observed.values())
    others = deaths - sum(np.nansum(excess["observed"]) for excess in baseline.excess.values())
    return f" The {others:,.0f} deaths at other ages are left out; --ages chooses them." if others >= 1 else ""


def _series_of(population: str, baseline: Baseline, totals: pd.DataFrame) -> list[ExcessSeries]:
    keys = list(totals.columns[: totals.columns.get_loc("year")])
    found = []
    groups = totals.groupby(keys, sort=False) if keys else [((), totals)]
    for levels, rows in groups:
        named = dict(zip(keys, levels, strict=True))
        sex = named.pop("sex", "")
        place = ", ".join(filter(None, [population, *("All" if each == TOTAL else each for each in named.values())]))
        name = ", ".join(filter(None, [place, name_of(sex)])) if place else name_of(sex).capitalize()
        found.append(ExcessSeries(name or "All", sex, rows, baseline))
    return found


def _details(column: str, series: list[ExcessSeries]) -> list[Block]:
    tables = [each.by(column).iloc[:-1] for each in series]
    ends = np.concatenate([rows[["percent_q2.5", "percent_q97.5"]].to_numpy().ravel() for rows in tables])
    is_common = len({id(each.baseline) for each in series}) == 1
    y = ChartAxis(percent=True, limits=_with_zero(ends / 100) if is_common else None)
    panels = []
    for each, rows in zip(series, tables, strict=True):
        shares = [rows[name] / 100 for name in ("percent", "percent_q2.5", "percent_q97.5")]
        marks: list[Mark] = [Bars(np.arange(len(rows)), *shares, colour=colour_of(each.sex)), Rule(y=0)]
        panels.append(Panel(each.name, marks, ChartAxis(categories=list(rows[column])), y))
    chart = Chart(f"Excess deaths by {column}, as a share of those expected", panels, "With 95% intervals.")
    return [chart, *(PageTable(each.name, _by(column, each)) for each in series)]


def _with_zero(values: np.ndarray) -> tuple[float, float]:
    return 1.05 * min(np.nanmin(values, initial=0), -0.01), 1.05 * max(np.nanmax(values, initial=0), 0.01)


def _by(column: str, series: ExcessSeries) -> pd.DataFrame:
    rows = series.by(column)
    return _shown({column.capitalize(): list(rows[column].replace(TOTAL, "All"))}, rows)


def _overview(series: list[ExcessSeries]) -> pd.DataFrame:
    labels = {"Population": [each.name for each in series], "Years": [each.years for each in series]}
    return _shown(labels, pd.concat([each.rows.iloc[-1:] for each in series]))


def _shown(labels: dict[str, list[str]], rows: pd.DataFrame) -> pd.DataFrame:
    records = [row for _, row in rows.iterrows()]
    figures = {
        "Observed": [f"{row['observed']:,.0f}" for row in records],
        "Expected": [_estimate(row, "expected", ",.0f") for row in records],
        "Excess": [_estimate(row, "excess", ",.0f") for row in records],
        "Excess, %": [_estimate(row, "percent", ".1f") for row in records],
    }
    return pd.DataFrame(labels | figures)


def _estimate(row: pd.Series, name: str, form: str) -> ShownInterval:
    return ShownInterval(row[name], row[f"{name}_q2.5"], row[f"{name}_q97.5"], form)
