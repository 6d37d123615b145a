"""The charts, the page and the files of a comparison of models."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from jaxmort.comparison.average import Average
from jaxmort.comparison.compare import Comparison
from jaxmort.comparison.future import HeldOut
from jaxmort.data.ranges import label
from jaxmort.data.totals import Total
from jaxmort.errors import unknown
from jaxmort.fitting.joint_result import parts_of
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.fitted import fitted_rates
from jaxmort.report.drawing.charts import Bars, Chart, ChartAxis, Line, Mark, Panel, Points
from jaxmort.report.page import Block, Facts, Lead, Notice, PageTable, Section, render
from jaxmort.report.results import write_json, write_table
from jaxmort.runtime.files import PathLike, staged

FILES = ("comparison.csv", "comparison.json", "report.html")
AVERAGE = "average.nc"
FORMAT = 1
_DRAWS = 1000
_BINS = 120
_MOST_SCALARS = 6
_LEVELS = (np.arange(50) + 0.5) / 50
_BY_EVIDENCE = {
    "log_evidence": "log evidence",
    "log_evidence_se": "standard error",
    "log_bayes_factor": "log Bayes factor",
    "probability": "probability",
}
_BY_CRITERIA = {
    "elpd_loo": "LOO",
    "elpd_difference": "below the best",
    "elpd_difference_se": "standard error",
    "stacking_weight": "stacking weight",
    "elpd_waic": "WAIC",
    "dic": "DIC",
    "bic": "BIC",
}
_BY_FUTURE = {"elpd_future": "log density", "future_weight": "weight"}


def write_comparison(found: Comparison, folder: PathLike, mixture: Average | None = None, *, overwrite: bool) -> None:
    """Write `FILES`, and the average if there is one: all of them, or none."""
    first = next(iter(found.fits.values()))
    record: dict[str, Any] = {
        "format": FORMAT,
        "data_hash": first.run.get("data_hash") or first.data.fingerprint(),
        "best": found.best,
    }
    record |= {"evidence": next((each.method for each in found.evidence.values()), None), "cautions": found.cautions}
    if found.future is not None:
        tables = {"log_densities": found.future.log_densities, "errors": found.future.errors}
        record["held_out"] = {"origin": found.future.origin, "years": found.future.errors.index.tolist()}
        record["held_out"] |= {name: table.to_dict("list") for name, table in tables.items()}
    with staged(folder, overwrite=overwrite, last="comparison.json") as staging:
        write_table(found.table.reset_index(), staging / "comparison.csv")
        write_json(record | {"models": found.table.to_dict("index")}, staging / "comparison.json")
        (staging / "report.html").write_text(comparison_page(found), encoding="utf-8")
        if mixture is not None:
            mixture.save(staging / AVERAGE)


def comparison_page(found: Comparison) -> str:
    """The text of the page."""
    parts = parts_of(found.fits[found.best])
    brief = found.brief()
    group = {label: part.data for label, part in parts.items()}
    data = group.get("") or replace(Total.of(group, list(group)).data, name=f"{len(group):,} populations")

    def table(title: str, columns: dict[str, str], caption: str) -> list[Block]:
        rows = brief[[name for name in columns if name in brief]].rename(columns=columns)
        return [PageTable(title, rows.replace("-", "\u2212", regex=True).reset_index(), caption)] if rows.size else []

    answer: list[Block] = [Lead(_lead(found))]
    answer += table("Evidence", _BY_EVIDENCE, "Bayes factors are against the largest evidence.")
    answer += table("Criteria", _BY_CRITERIA, "Larger is better for LOO and WAIC, and smaller for DIC and BIC.")
    if found.future is not None:
        caption = f"From fits up to {found.future.origin}, summed over the years. The weights are those of stacking."
        answer += table("Held-out years", _BY_FUTURE, caption)
    answer += [Notice("caution", "Keep in mind", found.cautions)] if found.cautions else []
    sections = [
        Section(
            "Ranking",
            [*answer, ranking(found), *([by_year(found.future, list(found.table.index))] if found.future else [])],
        ),
        Section("The first two", [overlay({n: found.fits[n] for n in found.table.index[:2]})] if "" in parts else []),
        Section("Models", [Facts("Predictors", {n: _structure(fit) for n, fit in found.fits.items()}, code=True)]),
        Section("Data", [Facts("What was fitted", data.describe()), *data.notes]),
    ]
    title = ", ".join(part for part in (data.name or "Mortality models", data.sex) if part)
    return render(title, f"A comparison of {len(found.fits)} models", sections)


def _structure(fit: Fit) -> str:
    return f"{type(fit.model.likelihood).__name__}: {fit.model.formula}"


def _lead(found: Comparison) -> str:
    table = found.table
    first, second = table["elpd_loo"].sort_values(ascending=False).index[:2]
    clear = -table.loc[second, "elpd_difference"] > max(2 * table.loc[second, "elpd_difference_se"], 4)
    by_loo = f"{first} best predicts each cell from the others{'' if clear else f', but {second} is close'}."
    if found.future is not None:
        by_loo += f" {table['elpd_future'].idxmax()} best predicts the years after {found.future.origin}."
    chance = table.loc[found.best, "probability"]
    if np.isnan(chance):
        return by_loo
    share = "over 99%" if chance > 0.99 else f"{chance:.0%}"
    return f"Of these models, {found.best} is the most probable ({share}). {by_loo}"


def ranking(found: Comparison) -> Chart:
    """How far each model lies below the best, and its weight in each kind of average."""
    table = found.table
    panels = []
    places = np.arange(len(table))
    models = ChartAxis(categories=list(table.index))
    for title, column, error in (
        ("Log Bayes factor", "log_bayes_factor", "log_evidence_se"),
        ("LOO, against the best", "elpd_difference", "elpd_difference_se"),
    ):
        values = table[column].to_numpy()
        margin = 2 * table[error].fillna(0).to_numpy()
        if np.isfinite(values).any():
            panels.append(Panel(title, [Points(values, places, values - margin, values + margin)], ChartAxis(), models))
    weights = {"probability": "Posterior probability", "stacking_weight": "Stacking weight"}
    for column, title in (weights | {"future_weight": "Weight by held-out years"}).items():
        if column in table and table[column].notna().any():
            panels.append(Panel(title, [Bars(table[column].to_numpy(), places)], ChartAxis(limits=(0, 1)), models))
    return Chart("The models", panels, "Error bars reach two standard errors.", columns=2)


def by_year(future: HeldOut, names: list[str]) -> Chart:
    """How far each model's log density of each held-out year lies below the best."""
    gaps = future.log_densities.sub(future.log_densities.max(axis=1), axis=0)
    years = gaps.index.to_numpy()
    marks = [Points(years, gaps[name].to_numpy(), label=name, colour=colour) for colour, name in enumerate(names)]
    panel = Panel("", marks, ChartAxis("Year", whole=True), ChartAxis("Log density, less the best"))
    caption = f"All ages of a year together, given the years up to {future.origin}."
    return Chart("Each held-out year", [panel], caption, columns=2)


def overlay(fits: Mapping[str, Fit], parameters: str | Iterable[str] | None = None) -> Chart:
    """The densities of some quantities under each fit, and their quantiles against those under the first.

    By default these are the scalar parameters that all fits share, and three fitted log rates.
    """
    names = list(fits)
    panels = []
    for title, samples in _quantities(list(fits.values()), parameters).items():
        quantiles = [np.quantile(sample, _LEVELS) for sample in samples]
        ends = [np.min(quantiles), np.max(quantiles)]
        if not ends[0] < ends[1]:
            continue
        pairs: list[Mark] = [Points(quantiles[0], each, colour=n) for n, each in enumerate(quantiles) if n]
        pairs.append(Line(ends, ends, colour=None, dashed=True, label="Equal"))
        curves = [Line(*_density(each), label=names[n], colour=n) for n, each in enumerate(samples)]
        panels.append(Panel(title, curves, ChartAxis(), ChartAxis("density")))
        panels.append(
            Panel(f"{title}: quantiles", pairs, ChartAxis(names[0]), ChartAxis(names[1] if len(names) == 2 else ""))
        )
    caption = (
        "Quantiles on the dashed line mean equal posteriors. A parameter is comparable only if it plays the same part "
        "in each model; rates always are."
    )
    return Chart("Posteriors", panels, caption, columns=2)


def _quantities(fits: list[Fit], parameters: str | Iterable[str] | None) -> dict[str, list[np.ndarray]]:
    entries = [_entries(fit) for fit in fits]
    shared = [name for name in entries[0] if all(name in each for each in entries)]
    if parameters is not None:
        chosen = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in chosen:
            if name not in shared:
                examples = pd.Series(shared, dtype=str).groupby(lambda row: shared[row].partition("[")[0]).first()
                raise unknown("shared parameter", name, examples)
        return {name: [each[name] for each in entries] for name in chosen}
    found = {name: [each[name] for each in entries] for name in [n for n in shared if "[" not in n][:_MOST_SCALARS]}
    data = fits[0].data
    if all(np.array_equal(f.data.ages, data.ages) and f.data.years[-1] == data.years[-1] for f in fits):
        last = [np.log(fitted_rates(fit, _DRAWS).values[..., -1]) for fit in fits]
        for row in sorted({0, len(data.ages) // 2, len(data.ages) - 1}):
            title = f"Log rate, age {label(data.ages[row], data.age_widths[row])} in {data.years[-1]}"
            found[title] = [rates[:, row] for rates in last]
    return found


def _entries(fit: Fit) -> dict[str, np.ndarray]:
    """The draws of each scalar, and of each entry of a vector, named as in `kappa[2002]`."""
    found = {}
    for name, draws in fit.draws().items():
        if draws.ndim == 1:
            found[name] = draws
        elif draws.ndim == 2:
            labels = fit.posterior[fit.posterior[name].dims[2]].values
            found |= {f"{name}[{entry}]": column for entry, column in zip(labels, draws.T, strict=True)}
    return found


def _density(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smoothed histogram, with Silverman's bandwidth."""
    low, first, third, high = np.quantile(sample, [0.002, 0.25, 0.75, 0.998])
    bandwidth = 0.67 * (third - first) * len(sample) ** -0.2
    counts, edges = np.histogram(sample, _BINS, (low - 2 * bandwidth, high + 2 * bandwidth))
    width = edges[1] - edges[0]
    smooth = ndimage.gaussian_filter1d(counts / (len(sample) * width), max(bandwidth / width, 0.5), mode="constant")
    return edges[:-1] + width / 2, smooth
