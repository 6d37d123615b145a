"""What tells the members of a group apart, and the grid that they have in common."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxmort.data.population import SEXES, Population
from jaxmort.data.ranges import listing
from jaxmort.errors import DataWarning, InputError

Keys = dict[str, list[str]]
"""For each key, such as "region", the level of each member."""
MEMBER = "*"
"""The key whose levels are the members themselves."""
SEPARATOR = "/"


def keys_of(group: Mapping[str, Population]) -> Keys:
    """The columns that the members were read by; or else the parts of their labels, or their names and sexes."""
    members = list(group.values())
    parts = [label.split(SEPARATOR) for label in group]
    sexes = [data.sex or "" for data in members]
    candidates: list[Keys] = []
    if members[0].by and all(data.by.keys() == members[0].by.keys() for data in members):
        read = {key: [data.by[key] for data in members] for key in members[0].by}
        candidates += [read, {"sex": sexes} | read]
    if len(parts[0]) > 1 and len(set(map(len, parts))) == 1:
        columns = list(map(list, zip(*parts, strict=True)))
        candidates.append({"sex" if set(c) <= set(SEXES) else f"key{n}": c for n, c in enumerate(columns, 1)})
    names = [data.name for data in members]
    if len(set(sexes)) > 1 and all(sexes) and 1 < len(set(names)) < len(members):
        candidates.append({"population": names, "sex": sexes})
    candidates.append({"sex" if list(group) == sexes else "population": list(group)})
    return next(keys for keys in candidates if len(set(zip(*keys.values(), strict=True))) == len(members))


def levels_of(labels: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and the place of each label among them."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return list(places), np.array([places[label] for label in labels])


def identifier(key: str) -> str:
    """A key as part of a name in the results."""
    return re.sub(r"\W+|^(?=\d)", "_", key, flags=re.ASCII).lower()


def on_one_grid(group: Mapping[str, Population]) -> dict[str, Population]:
    """The members on all the ages and years that any has, with the cells that they lack as missing."""
    members = list(group.values())
    ages = np.unique(np.concatenate([data.ages for data in members]))
    widths = np.append(np.diff(ages), max(data.age_widths[-1] for data in members if data.ages[-1] == ages[-1]))
    step = max(data.period for data in members)
    years = np.arange(min(data.years[0] for data in members), max(data.years[-1] for data in members) + 1, step)
    found = {}
    shortened = []
    for label, data in group.items():
        rows = np.searchsorted(ages, data.ages)
        fits = widths[rows] == data.age_widths
        if not fits[:-1].all() or not fits.any() or not np.isin(data.years, years).all():
            kind = "Years" if fits[:-1].all() and fits.any() else "Ages"
            other = next(name for name, each in group.items() if each.describe()[kind] != data.describe()[kind])
            raise InputError(
                f"The members may cover different {kind.lower()}, but must group them alike: {label} has "
                f"{data.describe()[kind]}, and {other} has {group[other].describe()[kind]}. Make them agree, with "
                f"{'--age-groups' if kind == 'Ages' else 'periods of one length'}."
            )
        shortened += [] if fits[-1] else [label]
        is_whole = data.shape == (len(ages), len(years)) and fits[-1]
        found[label] = data if is_whole else _widened(data, fits, ages, years, float(widths[-1]))
    if shortened:
        warnings.warn(
            f"The last age group of {listing(shortened)} is left out, because other members divide it. To keep it, "
            "give all the same last group with --age-groups.",
            DataWarning,
            stacklevel=4,
        )
    return found


def _widened(data: Population, kept: np.ndarray, ages: np.ndarray, years: np.ndarray, width: float) -> Population:
    cells = np.ix_(np.searchsorted(ages, data.ages[kept]), np.searchsorted(years, data.years))
    grids = {}
    for name, values in data._grids().items():
        grids[name] = np.full((len(ages), len(years)), "" if name == "sources" else np.nan, values.dtype)
        grids[name][cells] = values[kept]
    return replace(data, ages=ages, years=years, last_age_width=width, covariates={}, **grids)  # type: ignore[arg-type]
