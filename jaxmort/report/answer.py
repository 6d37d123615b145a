"""What a page starts with: life expectancy, and whether the fit can be trusted."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxmort.data.ranges import label, runs
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit, problems
from jaxmort.forecasting.ages import KANNISTO_FROM, groups_of
from jaxmort.forecasting.assumptions import Stated, describe
from jaxmort.forecasting.expectancy import LONGEST_LIFE
from jaxmort.report.forecast_charts import at_age
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Block, Cards, Lead, Notice, show, warnings_notice
from jaxmort.samplers.diagnostics import MAX_RHAT, MIN_ESS

TOO_NARROW = (
    *("lee-carter", "log-linear", "apc", "renshaw-haberman", "plat", "cbd", "m6", "m7"),
    *("czado", "wong-", "pedroza", "li-zhou"),
)
"""How the names of those models begin. docs/backtests.md has their coverage."""
_LEFT_OUT = {
    "parameters": "The intervals leave out future shocks, so they are too narrow for a forecast.",
    "shocks": "The intervals leave out the uncertainty of the parameters, so they are too narrow for a forecast.",
}


def answer(outlook: Outlook) -> list[Block]:
    """The headline, the verdict, whatever else the reader must know first, and the main figures."""
    lead, cards = _expectancy(outlook) or _rate(outlook)
    future = outlook.future
    blocks = [*warned_of(outlook), Lead(lead), *assumed(future.assumptions), *_narrow(outlook.fit)]
    blocks.append(verdict(outlook.fit, outlook.warnings))
    groups = groups_of(future.data)
    cautions = [note for note in future.data.notes if note not in outlook.warnings]
    cautions += [_LEFT_OUT[future.uncertainty]] if future.uncertainty in _LEFT_OUT else []
    if len(blind := future.data.ages[~(future.data.rates > 0).any(axis=1) & groups.seen]):
        cautions.append(
            f"No death was seen at age {runs(blind)}, so the priors shape the rates there, and with them life "
            "expectancy. Leave those ages out with --ages, or merge them with others by --age-groups."
        )
    table = outlook.expectancies
    if groups.reach < KANNISTO_FROM or groups.unseen or (table["age"] + table["q97.5"] >= LONGEST_LIFE).any():
        cautions.append(outlook.expectancy.closure)
    blocks += [Notice("caution", "Keep in mind", cautions)] if cautions else []
    return [*blocks, Cards(cards)] if cards else blocks


def warned_of(outlook: Outlook | GroupOutlook) -> list[Block]:
    """A notice of the warnings, if there are any."""
    grave = bool(outlook.misfits) or not outlook.fit.converged
    return [*warnings_notice(outlook.warnings, grave=grave, rest="run.json has the rest.")]


def assumed(stated: Stated) -> list[Block]:
    """A notice of the assumptions, if there are any."""
    return [Notice("caution", "This forecast rests on assumptions", describe(stated))] if stated else []


def _narrow(fit: Any) -> list[Block]:
    names = list(dict.fromkeys(member.model.name for weight, member in fit.members if weight > 0))
    if not all(name.startswith(TOO_NARROW) for name in names):
        return []
    detail = (
        f"In ten-year backtests the 95% intervals of {', '.join(names)}, or of models of the same form, held what "
        "happened far less often than that. Those of local-trend did hold. Test your own data with jaxmort backtest."
    )
    return [Notice("caution", "The intervals of this model tend to be too narrow", [detail])]


def _expectancy(outlook: Outlook) -> tuple[str, list[tuple[str, str, str]]] | None:
    data, table = outlook.future.data, outlook.expectancies.set_index(["age", "kind", "year"])
    now, then, first = data.years[-1], int(outlook.future.years[-1]), data.ages[groups_of(data).seen][0]
    if (first, "period", now) not in table.index or (first, "period", then) not in table.index:
        return None
    start, end = table.loc[first, "period", now], table.loc[first, "period", then]
    lead = (
        f"Life expectancy {at_age(first)} is forecast to be {_years(end['q50'])} years in {label(then, data.period)} "
        f"(95% interval {_between(end)}), against a fitted {_years(start['q50'])} in {label(now, data.period)}."
    )
    cards = []
    for age in table.index.unique("age"):
        for kind, year in (("period", now), ("period", then), ("cohort", now)):
            if (age, kind, year) in table.index:
                row, when = table.loc[age, kind, year], label(year, data.period)
                cohort = f"Cohort born in {when}" if age == 0 else f"Cohort, {age} in {when}"
                name = f"{at_age(age).capitalize()}, {when}" if kind == "period" else cohort
                cards.append((name, _years(row["q50"]), f"95%: {_between(row)}"))
    return lead, cards


def _rate(outlook: Outlook) -> tuple[str, list[tuple[str, str, str]]]:
    """Without a life expectancy, the death rate of the oldest group stands in."""
    data, table = outlook.future.data, outlook.surface
    rows = table[table["age"] == data.ages[-1]].set_index("year")
    start, end = rows.loc[data.years[-1]] * 1000, rows.iloc[-1] * 1000
    lead = (
        f"The death rate at age {label(data.ages[-1], data.age_widths[-1])} is forecast to be {show(end['q50'])} per "
        f"1,000 in {label(rows.index[-1], data.period)} (95% interval {show(end['q2.5'])} to {show(end['q97.5'])}), "
        f"against a fitted {show(start['q50'])} in {label(data.years[-1], data.period)}. There is no life expectancy."
    )
    return lead, []


def _years(value: float) -> str:
    return f"{value:.1f}" if abs(value) < 1000 else show(value)


def _between(row: pd.Series) -> str:
    return f"{_years(row['q2.5'])} to {_years(row['q97.5'])}"


def verdict(fit: Any, warnings: Sequence[str] = ()) -> Notice:
    """Whether the draws of a fit, or of every member of an average, can be trusted. With warnings it is never green."""
    members: list[Any] = [fit] if isinstance(fit, JointFit) else [each for weight, each in fit.members if weight > 0]
    runs = [fit.run, *(member.run for member in members)]
    details = []
    for member in members:
        name = f"{member.model.name}: " if member is not fit and len(fit.members) > 1 else ""
        details += [name + sentence for sentence in _findings(member)]
    if all(member is not fit for member in members):
        details += [*_sentences(fit.run.get("problems")), *_sentences(fit.run.get("notes"))]
    if not fit.converged:
        if not all(member.verdict.converged for member in members):
            details.append("Leave the number of draws unset or raise it, or try firmer priors or a simpler model.")
            return Notice("bad", "Not converged: do not rely on these numbers", details)
        return Notice("bad", "The fit has a problem: do not rely on these numbers", details)
    if any(run.get("approximate") for run in runs):
        return Notice("caution", "An approximate posterior: check it by sampling before you rely on it", details)
    if any(run.get("divergences") for run in runs):
        return Notice("caution", "Converged, but with divergences", details)
    if warnings:
        return Notice("caution", "The fit has converged, but there are warnings", details)
    worked = "The computation worked. Whether the model suits the data is for the residuals to show."
    return Notice("good", "The fit has converged", [worked, *details] if details[1:] else [f"{worked} {details[0]}"])


def _findings(fit: Fit) -> list[str]:
    run, (bulk, tail, rhat) = fit.run, fit.verdict
    found = [
        f"The largest {'nested ' * ('superchains' in run)}R-hat is {rhat:.3f} (it must be below {MAX_RHAT}), and the "
        f"smallest effective sample size is {min(bulk, tail):,.0f} (it must reach {MIN_ESS})."
    ]
    if run.get("approximate"):
        found.append("The draws come from an approximation, whose error these two figures do not measure.")
    if (count := run.get("divergences")) and fit.converged:
        found.append(f"Divergent transitions: {count:,}. The sampler may have missed part of the posterior.")
    return [*found, *problems(run), *_sentences(run.get("notes"))]


def _sentences(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else [str(sentence) for sentence in given or ()]
