"""The page of a fit, or of an average of fits."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmort.data.population import Population
from jaxmort.fitting.result import Fit
from jaxmort.fitting.summaries import summary_of
from jaxmort.models.settings import list_settings, roots
from jaxmort.priors.part import show as show_setting
from jaxmort.priors.prior import CONSTRAINTS
from jaxmort.report import checks, forecast_charts, posterior_charts
from jaxmort.report.answer import answer
from jaxmort.report.assumptions import assumptions, fitted_span
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Facts, PageTable, Section, render, show
from jaxmort.report.subjects import end_of
from jaxmort.report.verdict import verdict

_HEADINGS = {"q2.5": "2.5%", "q50": "median", "q97.5": "97.5%", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}
_SHOWN_ABOVE = ("problems", "notes", "warnings", "fit_warnings", "choice", "life_table_closure", "format")


def fit_page(outlook: Outlook) -> str:
    """The text of `report.html`: the answer, what it assumes, more detail, and last how it was computed."""
    fit = outlook.fit
    data = outlook.future.data
    charts = forecast_charts.life_expectancy, forecast_charts.fan, forecast_charts.surface, forecast_charts.survival
    posterior = _each(fit, lambda member: [posterior_charts.parameters(member), _scalars(member)])
    traces = _each(fit, lambda member: [posterior_charts.traces(member)])
    notes = [note for note in data.notes if note not in outlook.warnings]
    diagnostics = [*passed(outlook), *checks.blocks(outlook), *traces, Facts("The run", flat_record(fit.run))]
    sections = [
        Section("Life expectancy", answer(outlook)),
        Section("Assumptions", [assumptions(outlook)]),
        Section("In detail", [chart(outlook) for chart in charts]),
        Section("Data", [Facts("What was fitted", data.describe()), *choice(fit.run), *notes]),
        Section("Model", [*_weights(fit), *_each(fit, model_facts), *posterior, forecast_charts.indexes(outlook)]),
        Section("Diagnostics", diagnostics),
    ]
    title = ", ".join(part for part in (data.name or "Mortality forecast", data.sex) if part)
    return render(title, subtitle(outlook, data), sections)


def subtitle(outlook: Outlook | GroupOutlook, data: Population) -> str:
    """How far a forecast of these data reaches."""
    return f"A forecast to {end_of(data) + outlook.record['horizon']}, from {fitted_span(data.describe())}"


def passed(outlook: Outlook | GroupOutlook) -> list[Block]:
    """The verdict on a fit that has converged. That on any other is at the top of the page."""
    return [verdict(outlook.fit, outlook.warnings)] if outlook.fit.converged else []


def _each(fit: Any, blocks: Callable[[Fit], list[Any]]) -> Iterator[Block]:
    """The blocks of every member. In an average, their titles say whose they are."""
    for number, (_, member) in enumerate(fit.members):
        whose = f": {member.model.name} (member {number})" if len(fit.members) > 1 else ""
        yield from (replace(block, title=block.title + whose) for block in blocks(member))


def _scalars(fit: Fit) -> PageTable:
    rows = [summary_of(str(name), v, fit.diagnostics[name]) for name, v in fit.posterior.items() if v.ndim == 2]
    return scalar_table(pd.concat(rows) if rows else pd.DataFrame())


def scalar_table(rows: pd.DataFrame) -> PageTable:
    """Rows of a fit's summary, as the page shows them."""
    if not rows.empty:
        rows["R-hat"] = rows.pop("rhat").map(lambda rhat: f"{rhat:.3f}", na_action="ignore")
        rows = rows.drop(columns="index").round({"ess_bulk": 0, "ess_tail": 0}).rename(columns=_HEADINGS)
    return PageTable("Scalar parameters", rows, "summary.csv holds these, and every entry of the effects.")


def _weights(fit: Any) -> list[Block]:
    rows = [(member.model.name, number, float(weight)) for number, (weight, member) in enumerate(fit.members)]
    return [PageTable("Weights", pd.DataFrame(rows, columns=["model", "member", "weight"]))] if len(rows) > 1 else []


def model_facts(fit: Fit) -> list[Block]:
    """The predictor and the priors."""
    model = fit.model
    structure = {"predictor": model.formula} | {name: type(part).__name__ for name, part in roots(model).items()}
    settings = {
        path: show_setting(value)
        for path, value in list_settings(model)
        if value is not None and not (path.endswith(CONSTRAINTS[-1]) and value == 0)
    }
    return [Facts("Structure", structure, code=True), Facts("Priors and settings", settings, code=True)]


def choice(run: Mapping[str, Any]) -> list[str]:
    """What was chosen for the user, if no model was named."""
    return [run["choice"]] if "choice" in run else []


def flat_record(run: Mapping[str, Any]) -> dict[str, str]:
    """The record of a run under the names of `run.json`, an entry to a line."""

    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return ", ".join(f"{name} {text(item)}" for name, item in value.items())
        return "; ".join(map(text, value)) if isinstance(value, list | tuple) else show(value)

    exact = {name: f"{value:.2f}" for name, value in run.items() if name == "log_evidence" and isinstance(value, float)}
    return {name: text(value) for name, value in run.items() if name not in _SHOWN_ABOVE} | exact
