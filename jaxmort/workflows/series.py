"""Which series of a file are read, and which of them are fitted together."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from jaxmort.batch.tasks import Series, gather
from jaxmort.data.groups import first_that_suits, label
from jaxmort.data.keys import SEPARATOR
from jaxmort.data.lives import OLDEST, read_lives
from jaxmort.data.many import notes_of, read_many
from jaxmort.data.population import Population, warned
from jaxmort.data.ranges import listing
from jaxmort.data.reading import read
from jaxmort.errors import DataWarning, InputError, collecting
from jaxmort.models.defaults import default_model, fitted_together, narrowed
from jaxmort.models.presets import example
from jaxmort.valuation.members import SCHEME
from jaxmort.workflows.requests import Fitting, Scheme, Selection
from jaxmort.workflows.telling import Voice


def read_series(selection: Selection) -> list[Series]:
    """Each sex of each population, or why it cannot be read."""
    return gather(selection.source, list(dict.fromkeys(selection.sexes)), dict(selection.keywords))


def readable(series: Sequence[Series]) -> list[Population]:
    return [each.data for each in series if isinstance(each.data, Population)]


def read_all(selection: Selection, voice: Voice) -> dict[str, Population]:
    """Each series by its label, for work that needs every one of them."""
    populations = {}
    for series in read_series(selection):
        name = label(series.population, series.sex)
        if isinstance(series.data, str):
            raise InputError(f"{name}: {series.data}")
        populations[name] = series.data
    for note in notes_of(populations):
        voice.note(note)
    return populations


def read_one_fit(selection: Selection, model: str | None) -> Population | dict[str, Population]:
    """A group, or one series; or with no model and no sex named, all the sexes of one population."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # Each is among the notes.
        if selection.by:
            return read_many(selection.source, **selection.keywords)
        if model or "sex" in selection.keywords:
            return read(selection.source, **selection.keywords)
    series = read_series(selection)
    populations = list(dict.fromkeys(each.population for each in series))
    if len(populations) > 1:
        raise InputError(
            f"{selection.source} holds several populations: {listing(populations)}. Choose one with --population, or "
            "fit each with jaxmort batch."
        )
    return as_one_fit(series)


def as_one_fit(series: Sequence[Series]) -> Population | dict[str, Population]:
    """The data of one series, or several as a group."""
    unread = [each for each in series if isinstance(each.data, str)]
    if unread:
        population, sex, reason = unread[0]
        raise InputError(reason if len(unread) == len(series) else f"In {label(population, sex)}: {reason}")
    populations = readable(series)
    if len(series) == 1:
        return populations[0]
    members = [
        data if data.by else replace(data, by={"sex": each.sex}) for each, data in zip(series, populations, strict=True)
    ]
    return {SEPARATOR.join(data.by.values()): data for data in members}


def is_one_fit(series: Sequence[Series], fitting: Fitting, *, is_group: bool) -> bool:
    """One series is; so are a group and a population's two sexes, unless their model fits one at a time."""
    if len(series) == 1:
        return True
    populations = readable(series)
    are_sexes = len(populations) == 2 and len(fitted_together([each[:2] for each in series])) == 1
    if not (is_group or are_sexes):
        return False
    # A setting can make a named model joint, by a prior across populations.
    settings = fitting.settings if fitting.model else None
    build = partial(example, fitting.model or default_model(populations), settings=settings)
    return bool(first_that_suits(build, populations).shared)


def with_lives(
    series: Sequence[Series], scheme: Scheme, selected: Mapping[str, Any], model: str | None
) -> list[Series]:
    """The scheme's series and its nation's, which is narrowed if no model is named, and gives both their ages."""
    assert scheme.lives is not None
    if len(series) > 1:
        raise InputError(
            f"A scheme is fitted with one series, but the data hold {len(series)}. Choose it with --sex female, "
            "male or total, and with --population."
        )
    whole = series[0].data
    if isinstance(whole, str):
        raise InputError(whole)
    nation = whole if model else narrowed({"": whole})[""]
    ages = nation.ages[0], int(min(nation.ages[-1] + nation.age_widths[-1] - 1, OLDEST))
    years = nation.years[0], nation.years[-1] if "years" in selected else None
    with collecting() as raised:
        lives = read_lives(
            scheme.lives, start=scheme.lives_start, end=scheme.lives_end, sex=nation.sex, ages=ages, years=years
        )
    lives = replace(warned(lives, raised).group_ages(nation.ages.tolist()), last_age_width=nation.age_widths[-1])
    both = {SCHEME: lives.excluding(selected.get("exclude", ())), "nation": nation}
    return [series[0]._replace(data=replace(data, by={"population": name})) for name, data in both.items()]
