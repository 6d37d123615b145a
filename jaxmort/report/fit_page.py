"""The page of a fit, or of an average of fits."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxmort.fitting.result import Fit, summary_of
from jaxmort.models.settings import list_settings, roots
from jaxmort.priors.part import show as show_setting
from jaxmort.priors.prior import CONSTRAINTS
from jaxmort.report import checks, forecast_charts, posterior_charts
from jaxmort.report.answer import answer
from jaxmort.report.drawing.charts import Chart
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Facts, Section, Table, render, show

_HEADINGS = {"q2.5": "2.5%", "q50": "median", "q97.5": "97.5%", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}
_SHOWN_ABOVE = ("problems", "notes", "warnings", "fit_warnings", "choice", "life_table_closure", "format")


def fit_page(outlook: Outlook) -> str:
    """The text of `report.html`."""
    fit, data = outlook.fit, outlook.future.data
    facts = data.describe()
    surfaces = forecast_charts.fan(outlook), forecast_charts.surface(outlook), forecast_charts.survival(outlook)
    posterior = _each(fit, lambda member: [posterior_charts.parameters(member), _scalars(member)])
    sections = [
        Section("Life expectancy", [*answer(outlook), forecast_charts.life_expectancy(outlook)]),
        Section("Forecast", surfaces),
        Section("Parameters", [*posterior, forecast_charts.indexes(outlook)]),
        checks.section(outlook),
        Section(
            "Sampling", [*_each(fit, lambda m: [posterior_charts.traces(m)]), Facts("The run", flat_record(fit.run))]
        ),
        Section("Model", [*_weights(fit), *_each(fit, model_facts)]),
        Section("Data", [Facts("What was fitted", facts), *choice(fit.run), *data.notes]),
    ]
    names = [member.model.name for _, member in fit.members]
    model = f"Model {names[0]}" if len(names) == 1 else f"An average of {', '.join(names)}"
    subtitle = f"{model}, fitted to ages {facts['Ages'].split(':')[0]} in {facts['Years']}"
    title = ", ".join(part for part in (data.name or "Mortality forecast", data.sex) if part)
    return render(title, subtitle, [replace(s, blocks=list(filter(_has_content, s.blocks))) for s in sections])


def _has_content(block: Block) -> bool:
    return bool(block.panels) if isinstance(block, Chart) else not (isinstance(block, Table) and block.rows.empty)


def _each(fit: Any, blocks: Callable[[Fit], list[Any]]) -> Iterator[Block]:
    """The blocks of every member. In an average, their titles say whose they are."""
    for number, (_, member) in enumerate(fit.members):
        whose = f": {member.model.name} (member {number})" if len(fit.members) > 1 else ""
        yield from (replace(block, title=block.title + whose) for block in blocks(member))


def _scalars(fit: Fit) -> Table:
    rows = [summary_of(str(name), v, fit.diagnostics[name]) for name, v in fit.posterior.items() if v.ndim == 2]
    return scalar_table(pd.concat(rows) if rows else pd.DataFrame())


def scalar_table(rows: pd.DataFrame) -> Table:
    """Rows of a fit's summary, as the page shows them."""
    if not rows.empty:
        rows["R-hat"] = rows.pop("rhat").map(lambda rhat: f"{rhat:.3f}", na_action="ignore")
        rows = rows.drop(columns="index").round({"ess_bulk": 0, "ess_tail": 0}).rename(columns=_HEADINGS)
    return Table("Scalar parameters", rows, "summary.csv holds these, and every entry of the effects.")


def _weights(fit: Any) -> list[Block]:
    rows = [(member.model.name, number, float(weight)) for number, (weight, member) in enumerate(fit.members)]
    return [Table("Weights", pd.DataFrame(rows, columns=["model", "member", "weight"]))] if len(rows) > 1 else []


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
