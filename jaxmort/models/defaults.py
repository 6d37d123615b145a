"""What is fitted when no model is named: the model, ages and years that backtest best (docs/backtests.md).

Every route to a fit asks `choose`, so that the same data get the same answer. A named model never comes here.
"""

import math
import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmort.data.checks import Findings, check_selection
from jaxmort.data.keys import on_one_grid
from jaxmort.data.population import Population, warned
from jaxmort.data.ranges import listing, runs
from jaxmort.data.tables.vocabulary import SEX_WORDS, words
from jaxmort.data.totals import linked_total
from jaxmort.errors import InputError, collecting
from jaxmort.models.crises import find_breaks, find_crises
from jaxmort.models.presets import for_members

FOR_ONE = "local-trend"
FOR_GROUPS = "pooled-trend"
BOTH = ["female", "male"]
YEARS = 30
FEWEST_PERIODS = 10
"""The last `YEARS` are fitted, but at least so many periods."""
OLDEST = 100
"""Older ages are few and noisy, and closing the life table gives the same life expectancy without them."""


class Choice(NamedTuple):
    """A model, the members as it is to be fitted to them, and a sentence that tells the user."""

    model: str
    group: dict[str, Population]
    sentence: str


def choose(group: Mapping[str, Population], settings: Mapping[str, Any] | None = None) -> Choice:
    """For one population, which is a group of one, or for several that are fitted together."""
    model = default_model(group.values())
    members = narrowed(group)
    if settings:
        _check_settings(model, members, settings)
    return Choice(model, members, _sentence(model, members, settings or {}))


def default_model(populations: Collection[Population]) -> str:
    """The model for these populations together."""
    return FOR_GROUPS if len(populations) > 1 else FOR_ONE


def fitted_together(series: Collection[tuple[str, str]]) -> list[list[tuple[str, str]]]:
    """Series, as (name, sex), in their fits. A population's females and males share one, so that they do not diverge.

    The two have one name, or names that differ only by their sex, as "Peru/female" and "Peru/male" do.
    """
    held = set(series)
    fits = []
    populations: dict[Hashable, list[tuple[str, str]]] = {}
    for name, sex in series:
        if sex not in BOTH:
            fits.append([(name, sex)])
        elif all((name, each) in held for each in BOTH):
            populations.setdefault(name, []).append((name, sex))
        else:
            sexless = tuple(word for word in words(name) if SEX_WORDS.get(word) != sex)
            populations.setdefault(sexless, []).append((name, sex))
    for members in populations.values():
        is_pair = sorted(sex for _, sex in members) == BOTH
        if is_pair:
            fits.append(members)
        else:
            fits += [[member] for member in members]
    return fits


def narrowed(group: Mapping[str, Population]) -> dict[str, Population]:
    """The members on one grid of the last `YEARS` and the ages below `OLDEST`. What the user selected stays."""
    with collecting() as raised:
        members = on_one_grid(group)
    selected = {axis for data in members.values() for axis in data.selected}
    grid = next(iter(members.values()))
    seen = np.any([data.observed for data in members.values()], axis=0)
    if not seen.any():
        raise InputError("The data have no cell with both deaths and exposure. Select other ages or years.")

    years = None
    if "years" not in selected:
        # Empty years at the end are dropped, but a forecast begins after those that the user excluded.
        is_excluded = np.isin(grid.years, [year for data in members.values() for year in data.excluded])
        last = int(np.flatnonzero(seen.any(axis=0) | is_excluded)[-1])
        periods = max(math.ceil(YEARS / grid.period), FEWEST_PERIODS)
        first = max(last + 1 - periods, 0)
        seen = seen[:, first:]
        years = (int(grid.years[first]), int(grid.years[last]) + grid.period - 1)

    ages = None
    if "ages" not in selected:
        # An open group at `OLDEST` stays, and so does a table that is only of the very old.
        keeps_all = grid.ages[-1] <= OLDEST or grid.ages[0] >= OLDEST - 10
        kept = grid.ages[seen.any(axis=1) & (keeps_all | (grid.ages < OLDEST))]
        if len(kept):
            width = grid.age_widths[grid.ages == kept[-1]].item()
            ages = (int(kept[0]), None if np.isinf(width) else int(kept[-1] + width - 1))

    chosen = {label: data.select(ages=ages, years=years) for label, data in members.items()}
    empty = [label for label, data in chosen.items() if not data.observed.any()]
    if empty:
        raise InputError(
            f"There are no data for {listing(empty)} in {chosen[empty[0]].describe()['Years']}. Give --years."
        )
    return {label: warned(_with_own_notes(data, group[label]), raised) for label, data in chosen.items()}


def _with_own_notes(part: Population, whole: Population) -> Population:
    """What reading said of the gaps and oddities of the whole is said of the part instead."""
    outdated = Findings(trust=True)
    check_selection(whole, outdated)
    current = Findings(trust=True)
    check_selection(part, current)
    notes = [note for note in part.notes if note not in outdated.notes]
    notes += [note for note in current.notes if note in part.notes or note not in outdated.notes]
    return replace(part, notes=tuple(dict.fromkeys(notes)), warnings=(*part.warnings, *current.doubts))


def _check_settings(model: str, group: dict[str, Population], settings: Mapping[str, Any]) -> None:
    """Refuse settings that were written for Lee-Carter, and say so. Any other fault is left to the fit."""
    if _takes(model, group, settings):
        return
    one = {"": next(iter(group.values()))}
    for key, value in settings.items():
        if _takes("lee-carter", one, {key: value}) and not _takes(model, group, {key: value}):
            raise InputError(
                f"{key} is a setting of lee-carter, but with no model named these data get {model}. Name it, with "
                f'--model lee-carter or model="lee-carter"; or see `jaxmort models {model}` for the settings of that.'
            )


def _takes(model: str, group: dict[str, Population], settings: Mapping[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # The fit gives them.
            for_members(model, group, settings)
    except InputError:
        return False
    return True


def _sentence(model: str, group: dict[str, Population], settings: Mapping[str, Any]) -> str:
    members = list(group.values())
    total = members[0] if len(members) == 1 else linked_total(group)
    facts = total.describe()
    who = ""
    if sorted(data.sex or "" for data in members) == BOTH:
        who = "both sexes together, at "
    elif len(members) > 1:
        who = f"{len(members):,} populations together, at "
    crises = find_crises(total)
    breaks = find_breaks(total, crises)
    leaps = []
    if crises.any():
        leaps.append(f"{runs(total.years[crises], total.period)} as passing crises")
    if breaks.any():
        leaps.append(f"a new level from {listing([str(year) for year in total.years[breaks]])}")
    passing = f", with {' and '.join(leaps)}" if leaps and "crises" not in settings else ""
    return f"Chose {model} for {who}ages {facts['Ages'].split(' in ')[0]} in {facts['Years']}{passing}."
