"""Mortality that no country has, and what a user can state to explain it.

The years lived over the ages of the data are compared with those under two limiting schedules of rates. Each rate is
first moved to the end of its confidence interval that favours the data, so no small population is stopped for its luck.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxmort.data.effective import stationary_population, with_counts
from jaxmort.data.keys import on_one_grid
from jaxmort.data.population import Population
from jaxmort.data.ranges import listing, runs
from jaxmort.data.totals import Total, exposure_holders, key_of_causes
from jaxmort.errors import InputError

Rates = Float[np.ndarray, "age column"]

RECORD_YEAR = 2025
RECORD_AGES = (0, 1, 10, 20, 40, 60, 70, 80, 90, 100, 110)
FEMALE_RECORD = (0.0014, 0.00015, 0.00005, 0.00012, 0.0005, 0.0021, 0.0065, 0.022, 0.09, 0.3, 0.5)
MALE_RECORD = (0.0016, 0.00018, 0.00006, 0.00022, 0.0008, 0.0042, 0.0125, 0.04, 0.135, 0.36, 0.5)
"""Roughly the lowest rates of any country at those ages. Their logs are linear in between."""
LOWEST = 0.7
"""The lowest schedule, as a share of the record: a life expectancy of about 91 for females and 87 for males."""
IMPROVEMENT = 0.015
"""Its yearly fall after `RECORD_YEAR`."""
HIGHEST_MULTIPLE = 3.0
HIGHEST_ADDED = 0.2
"""The highest schedule is that multiple of the record, plus this rate: a life expectancy of under 5 at any age."""
EARLY_OPEN_GROUP = 80
"""An open group that starts before this age has too low a rate for a life table, if most of its people are young."""
OLD = 60
"""The years lived are also judged from this age, because many early deaths can hide impossibly few late ones."""
CONFIDENCE = 0.95
END_OF_LIFE = 130
MOST_COMPLETE = 1.5
"""A completeness above 1 stands for exposures that are too low."""


def completed(data: Population, completeness: float) -> Population:
    """Data that hold this share of the deaths. The exposures shrink, so that the counts keep their own noise."""
    if isinstance(completeness, bool) or not isinstance(completeness, Real) or not 0 < completeness <= MOST_COMPLETE:
        raise InputError(
            f"--completeness cannot be {completeness!r}. Give the share of deaths that were registered, such as 0.6."
        )
    rates = None if data.has_counts else data.rates / completeness
    note = f"The data were taken to hold {100 * completeness:.4g}% of the deaths, at every age and in every year."
    return replace(data, exposures=data.exposures * completeness, given_rates=rates, notes=(*data.notes, note))


def check_plausible(group: Mapping[str, Population]) -> None:
    """Refuse mortality that is impossible, unless the data's `scope` explains it."""
    if all(data.scope for data in group.values()):
        return
    reasons = implausible_members(group)
    if reasons:
        label, reason = next(iter(reasons.items()))
        where = f"In {label}: " if len(group) > 1 else ""
        others = f" The same goes for {listing(list(reasons)[1:], 4)}." if len(reasons) > 1 else ""
        raise InputError(where + reason + others)


def implausible_members(group: Mapping[str, Population]) -> dict[str, str]:
    """The reason for each member that has one. Causes of death are judged by their sum."""
    if len(group) > 1 and key_of_causes(group):
        group = _sums_of_causes(on_one_grid(group))
    reasons = {label: implausibility(data) for label, data in group.items() if not data.scope}
    return {label: reason for label, reason in reasons.items() if reason}


def with_causes_marked(group: dict[str, Population]) -> dict[str, Population]:
    """If the members are causes of death whose sum is possible, each has that `scope`, and so can be fitted alone."""
    if len(group) < 2 or not key_of_causes(group):
        return group
    try:
        check_plausible(group)
    except InputError:
        return group
    return {label: replace(data, scope=data.scope or "cause") for label, data in group.items()}


def _sums_of_causes(group: Mapping[str, Population]) -> dict[str, Population]:
    labels = np.array(list(group))
    holders = exposure_holders(group)
    causes = [labels[holders == holder].tolist() for holder in np.unique(holders)]
    return {f"the sum of {listing(own, 3)}": Total.of(group, own).data for own in causes}


def implausibility(data: Population) -> str | None:
    """Why these cannot be all the deaths of a general population, or None if they can."""
    counts = with_counts(data)
    deaths = _with_sum(np.where(data.observed, counts.deaths, 0.0))
    exposures = _with_sum(np.where(data.observed, counts.exposures, 0.0))
    known = exposures > 0
    exposures = np.where(known, exposures, 1.0)
    at_most = special.gammaincinv(deaths + 1, CONFIDENCE) / exposures
    at_least = np.nan_to_num(special.gammaincinv(deaths, 1 - CONFIDENCE)) / exposures

    record = _record(data.sex)
    later = np.maximum(np.append(data.years, data.years[-1]) - RECORD_YEAR, 0)
    lowest = _in_groups(LOWEST * record, data) * np.exp(-IMPROVEMENT * later)
    highest = _in_groups(HIGHEST_MULTIPLE * record + HIGHEST_ADDED, data)
    spans = known * np.minimum(data.age_widths, np.maximum(END_OF_LIFE - data.ages, 1))[:, None]

    for first in sorted({0, int(np.argmax(data.ages >= OLD))}):
        observed = _years_lived(deaths / exposures, spans, first)
        most = _years_lived(lowest, spans, first)
        too_long = _years_lived(at_most, spans, first) > most
        if too_long.any():
            column = int(np.argmax(np.where(too_long, observed - most, 0)))
            found = f"{_in_words(data, observed, first, column)}, and no country passes {most[column]:.1f}"
            return _too_few_deaths(data, too_long, found)
        if _years_lived(at_least, spans, first)[-1] < _years_lived(highest, spans, first)[-1]:
            return _too_many_deaths(_in_words(data, observed, first, len(data.years)))
    return None


def _with_sum(counts: Float[np.ndarray, "age year"]) -> Rates:
    """A last column holds all years together, which can show what no single year of a small population does."""
    return np.column_stack([counts, counts.sum(axis=1)])


def _record(sex: str | None) -> Float[np.ndarray, " single_age"]:
    rates = MALE_RECORD if sex == "male" else FEMALE_RECORD
    return np.exp(np.interp(np.arange(END_OF_LIFE), RECORD_AGES, np.log(rates)))


def _in_groups(rates: Float[np.ndarray, " single_age"], data: Population) -> Float[np.ndarray, "age 1"]:
    """Rates averaged over the data's age groups, in their stationary population."""
    ages = np.arange(END_OF_LIFE)
    people = stationary_population(rates[:, None], np.ones(END_OF_LIFE))[:, 0]
    starts = np.clip(data.ages, 0, END_OF_LIFE - 1)[:, None]
    weights = people * ((starts <= ages) & (ages < starts + data.age_widths[:, None]))
    return (weights @ rates / weights.sum(axis=1))[:, None]


def _years_lived(rates: Rates, spans: Rates, first: int) -> Float[np.ndarray, " column"]:
    """From the row `first` on, under a constant force in each group. A missing cell has a span of 0."""
    hazards = (rates * spans)[first:]
    alive = np.exp(hazards - np.cumsum(hazards, axis=0))
    return np.sum(alive * spans[first:] * special.exprel(-hazards), axis=0)


def _in_words(data: Population, lived: Float[np.ndarray, " column"], first: int, column: int) -> str:
    end = data.ages[-1] + data.age_widths[-1]
    ages = f"from age {data.ages[first]}" + ("" if np.isinf(end) else f" to {end:.0f}")
    when = f"in {data.years[column]}" if column < len(data.years) else "over all years"
    return f"the data give {lived[column]:.1f} years of life {ages} {when}"


def _too_few_deaths(data: Population, too_long: Bool[np.ndarray, " column"], found: str) -> str:
    """`too_long` is for each year, and last for all together."""
    years = too_long[:-1]
    opens_early = np.isinf(data.age_widths[-1]) and data.ages[0] < data.ages[-1] < EARLY_OPEN_GROUP
    is_passing = not (too_long[-1] or opens_early) and years.sum() < data.observed.any(axis=0).sum() / 2
    listed = runs(data.years[years], data.period) if is_passing else ""
    sentences = [
        f"Mortality{f' in {listed}' if is_passing else ''} is far below any country's: {found}.",
        "Likely causes are incomplete registration of deaths, or exposures in another unit than person-years.",
    ]
    if is_passing:
        sentences.append(f"Leave out incomplete years with --exclude {listed.replace(' ', '')}.")
    if opens_early:
        sentences.append(
            f"The open group {data.ages[-1]}+ may also be too young for its rate to hold at all its ages: give finer "
            f"groups, or leave it out with --ages {data.ages[0]}-{data.ages[-1] - 1}."
        )
    sentences += [
        "If a known share of deaths is registered, give it, as in --completeness 0.6.",
        "For one cause of death give --scope cause, and for a select group, such as insured lives, --scope select.",
    ]
    return " ".join(sentences)


def _too_many_deaths(found: str) -> str:
    return (
        f"Mortality is far above any country's: {found}. Likely causes are exposures in another unit than "
        "person-years (for thousands, give --thousands exposure), or rates that are not per person (give --rates-per). "
        "For a select group, such as patients, give --scope select."
    )
