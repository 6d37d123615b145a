"""What a forecast assumes, in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.fitting.joint_result import parts_of
from jaxmort.forecasting.assumptions import KEYWORDS, Stated
from jaxmort.models.defaults import FOR_GROUPS, FOR_ONE
from jaxmort.models.long_run import long_runs
from jaxmort.priors.series.long_run import LongRun
from jaxmort.report.forecast_charts import at_age
from jaxmort.report.group_outlook import GroupOutlook
from jaxmort.report.outlook import Outlook
from jaxmort.report.page import Facts
from jaxmort.report.subjects import Subject, end_of, subjects

TESTED_YEARS = {
    FOR_ONE: 30,
    FOR_GROUPS: 20,
    **dict.fromkeys(("lee-carter", "log-linear", "apc", "apci", "renshaw-haberman", "plat", "cbd", "m6", "m7"), 10),
    **dict.fromkeys(("czado", "wong-nblc", "pedroza"), 10),
}
"""How far ahead docs/backtests.md scores each model."""
TOO_NARROW = (
    *("lee-carter", "log-linear", "apc", "renshaw-haberman", "plat", "cbd", "m6", "m7"),
    *("czado", "wong-", "pedroza", "li-zhou"),
)
"""How the names of those models begin. docs/backtests.md has their coverage."""
METHOD = (
    "It carries the past course of death rates forward, and knows nothing of future medicine, policy or habits. Its "
    "intervals come from simulating many futures."
)
_STARTS = {
    "fitted": "the death rates that the model fits to the last year, which smooth out chance",
    "observed": "the observed death rates of the last year with data",
    "census": "the level of the last census",
}


def assumptions(outlook: Outlook | GroupOutlook) -> Facts:
    """The user's own assumptions are not among them: those stand beside the headline."""
    fit = next(iter(parts_of(outlook.fit).values()))
    whom = subjects(outlook)
    record = outlook.record
    jump_off = record["forecast"]["jump_off"]
    facts = {
        "The data": _data([each.data for each in whom]),
        "The method": f"{method([member.model.name for weight, member in fit.members if weight > 0])} {METHOD}",
        "The pace": _pace(whom),
        "The long run": long_run(fit),
        "Past crises": past_crises(fit),
        "Future crises": future_crises(fit),
        "The start": f"The forecast starts from {_STARTS.get(jump_off, f'the observed death rates of {jump_off}')}.",
        "The oldest ages": record["life_table_closure"],
        "The totals": weighting(outlook) if isinstance(outlook, GroupOutlook) and list(outlook.keys) != ["sex"] else "",
        "How far it is tested": tested(model_names(fit), record["horizon"], end_of(fit.data)),
    }
    return Facts("What the figures rest on", {heading: text for heading, text in facts.items() if text})


def stated_in(record: Mapping[str, Any]) -> Stated:
    """The user's assumptions in a record like `run.json`."""
    return {name: value for name, value in record.get("forecast", {}).items() if name in KEYWORDS}


def model_names(fit: Any) -> list[str]:
    """Of a fit, or of the members of an average that have weight."""
    return list(dict.fromkeys(member.model.name for weight, member in fit.members if weight > 0))


def too_narrow(names: Sequence[str]) -> list[str]:
    """A caution, if the intervals of all these models were so in backtests."""
    caution = (
        f"The intervals of this model tend to be too narrow. In ten-year backtests the 95% intervals of "
        f"{', '.join(names)}, or of models of the same form, held what happened far less often than that. Those of "
        "local-trend did hold. Test your own data with jaxmort backtest."
    )
    return [caution] if all(name.startswith(TOO_NARROW) for name in names) else []


def method(names: Sequence[str]) -> str:
    return f"The model is {names[0]}." if len(names) == 1 else f"The model is an average of {', '.join(names)}."


def tested(names: Sequence[str], horizon: int, end_of_data: int | None = None) -> str:
    """How a forecast of so many years compares with the backtests of its models."""
    years = min(TESTED_YEARS.get(name, 0) for name in names)
    if not years:
        return "jaxmort has no record of how well this model forecasts. Test it on your data with jaxmort backtest."
    record = (
        f"The model's forecasts from past years have been compared with what then happened, up to {years} years "
        "ahead, for whole countries with good data."
    )
    if horizon <= years:
        return f"{record} This forecast stays within that span."
    beyond = "Figures further ahead" if end_of_data is None else f"The figures after {end_of_data + years}"
    return f"{record} {beyond} go beyond that test, and rest on the model's assumptions alone."


def past_crises(fit: Any) -> str:
    """The years whose extra deaths the model lets pass."""
    data = fit.data
    marked = np.zeros(len(data.years), bool)
    breaks = np.zeros(len(data.years), bool)
    for prior in _period_priors(fit):
        marked |= np.asarray(prior.passing_shocks()) > 0
        breaks |= np.asarray(prior.new_levels()) > 0
    levels = f" A sudden change in {runs(data.years[breaks], data.period)} is taken to last." if breaks.any() else ""
    if not marked.any():
        return f"No year is marked as a crisis, such as a war or an epidemic.{levels}"
    spans = runs((data.years[marked, None] + np.arange(data.period)).ravel())
    return f"Any extra deaths in {spans} are taken for a passing crisis, and do not change the trend.{levels}"


def future_crises(fit: Any) -> str:
    """What becomes of a crisis in the last year, and whether new ones begin. Of other models nothing is said."""
    future = _long_run_of(fit)
    if future is None:
        return ""
    half_life = np.log(0.5) / np.log(max(future.crisis_persistence, 1e-9))
    fading = f"The extra deaths of a crisis halve in about {half_life:.1f} years."
    if future.crises is None:
        return f"No new crisis begins in the forecast. {fading}"
    return f"The intervals allow for new wars and epidemics, as often as the world has had them. {fading}"


def long_run(fit: Any) -> str:
    """Where the pace goes, if it fades."""
    if _long_run_of(fit) is None:
        return ""
    return (
        "Over about twenty years the population's own pace of improvement gives way to the one that has been usual "
        "in the world at the same level of mortality. That pace is uncertain too."
    )


def _long_run_of(fit: Any) -> LongRun | None:
    found = (each for weight, member in fit.members if weight > 0 for each in long_runs(member.model).values())
    return next(found, None)


def _period_priors(fit: Any) -> list[Any]:
    members = [member for weight, member in fit.members if weight > 0]
    return [prior for member in members for axis, prior in member.model.effects if axis == "year"]


def _data(populations: list[Population]) -> str:
    data = populations[0]
    facts = data.describe()
    kind = "Deaths and population" if data.has_counts else "Death rates, without counts,"
    empty = data.years[~np.any([each.observed.any(axis=0) for each in populations], axis=0)]
    gaps = f" There are no data for {runs(empty, data.period)}." if len(empty) else ""
    return f"{kind} at {fitted_span(facts)}.{gaps}"


def fitted_span(facts: Mapping[str, str]) -> str:
    """The ages and years in the description of a population."""
    return f"ages {facts['Ages'].split(':')[0].split(' in ')[0]} in {facts['Years']}"


def _pace(whom: list[Subject]) -> str:
    """The change in median life expectancy, in the years of the data and after them."""
    sentences = []
    for subject in whom:
        for age, trajectory in list(subject.expectancies.items())[:1]:
            years = trajectory.years[0], trajectory.today, trajectory.last
            if years[0] == years[1]:
                continue
            past, future = 10 * np.diff(np.interp(years, trajectory.years, trajectory.median)) / np.diff(years)
            whose = f" for {subject.name}" if subject.name else ""
            sentences.append(
                f"Life expectancy {at_age(age)}{whose} {'rose' if past >= 0 else 'fell'} by {abs(past):.1f} years "
                f"a decade in the data, and {'rises' if future >= 0 else 'falls'} by {abs(future):.1f} in the forecast."
            )
    return " ".join(sentences)


def weighting(outlook: GroupOutlook) -> str:
    """How the members of a group make a total."""
    if outlook.causes:
        return "The death rates of the causes are added up."
    if any(data.has_counts for data in outlook.fit.data.values()):
        return "In a total, each part counts by its size at each age in the last year of the data."
    return "The data give no sizes, so in a total each part counts as if it had equally many births."
