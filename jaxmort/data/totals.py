"""A group as a whole: causes of death add up, and populations are weighted by their exposures."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmort.data.effective import on_exposures, smoothed_rates, stationary_population, with_counts
from jaxmort.data.keys import keys_of, levels_of
from jaxmort.data.population import Population

NATION = 0.8
"""The share of a group's deaths that makes a member the nation of the others."""
MOST_SCHEMES = 10
"""A nation has no more schemes than this beside it. More are taken for its regions."""
_CAUSE = re.compile("caus|ursache|icd", re.I)
_PLACE = re.compile("region|area|district|count[ry]|state|munic", re.I)


class Total(NamedTuple):
    """The summed data of some members, and the weight of each member's rates in theirs."""

    data: Population
    weights: dict[str, Float[np.ndarray, "age year"]]

    @classmethod
    def of(cls, group: Mapping[str, Population], kept: Sequence[str]) -> "Total":
        """Of some members of a group on one grid. If none has counts, each has as many births as any other."""
        holders = dict(zip(group, exposure_holders(group), strict=True))
        if all(group[label].has_counts for label in kept):
            return cls._of_counts(group, kept, holders)
        if any(data.has_counts for data in group.values()):
            counted = {label: with_counts(data) for label, data in group.items()}
        else:
            counted = _stationary(group, holders)
        total = cls._of_counts(counted, kept, holders)
        rates = total.data.rates
        unknown = np.full(rates.shape, np.nan)
        return cls(replace(total.data, deaths=unknown, exposures=unknown, given_rates=rates), total.weights)

    @classmethod
    def _of_counts(cls, group: Mapping[str, Population], kept: Sequence[str], holders: Mapping[str, int]) -> "Total":
        members = [group[label] for label in kept]
        sizes: dict[int, np.ndarray] = {}
        own = {label: np.where(group[label].observed, np.nan_to_num(group[label].exposures), 0.0) for label in kept}
        for label, exposures in own.items():
            sizes[holders[label]] = np.maximum(sizes.get(holders[label], 0.0), exposures)
        exposures = np.sum(list(sizes.values()), axis=0)
        deaths = np.sum([np.where(data.observed, data.deaths, 0.0) for data in members], axis=0)
        first = members[0]
        sexes = {data.sex for data in members}
        data = Population(
            np.where(exposures > 0, deaths, np.nan),
            np.where(exposures > 0, exposures, np.nan),
            first.ages,
            first.years,
            sex=first.sex if len(sexes) == 1 else "total",
            last_age_width=float(first.age_widths[-1]),
        )
        # Members without any exposure count equally.
        filled = {holder: _nearest(size) + 1e-300 for holder, size in sizes.items()}
        whole = np.sum(list(filled.values()), axis=0)
        return cls(data, {label: filled[holders[label]] / whole for label in kept})


def linked_total(group: Mapping[str, Population]) -> Population:
    """The total of all members, without the steps that it takes in the years when some of them enter or leave.

    It is chain-linked: across such a year, its level changes as that of the members who have data on both sides.
    """
    total = Total.of(group, list(group)).data
    has_data = np.array([data.observed.any(axis=0) for data in group.values()])
    factors = np.ones(len(total.years))
    for before, after in itertools.pairwise(np.flatnonzero(has_data.any(axis=0))):
        stays = has_data[:, before] & has_data[:, after]
        if np.array_equal(has_data[:, before], has_data[:, after]) or not stays.any():
            continue
        stayers = Total.of(group, list(itertools.compress(group, stays))).data
        rates = np.array([each.rates[:, [before, after]] for each in (total, stayers)])
        known = np.isfinite(rates).all(axis=(0, 2))
        of_all, of_stayers = with_counts(total).exposures[known, after] @ rates[:, known]
        if np.all(of_all * of_stayers > 0):
            factors[after:] *= (of_stayers[1] / of_stayers[0]) / (of_all[1] / of_all[0])
    if total.has_counts:
        return replace(total, exposures=total.exposures / factors)
    return replace(total, given_rates=total.rates * factors)


def _stationary(group: Mapping[str, Population], holders: Mapping[str, int]) -> dict[str, Population]:
    """The members' rates on the stationary population of their life table, which causes of death have in common."""
    rates: dict[int, np.ndarray] = {}
    for label, data in group.items():
        rates[holders[label]] = rates.get(holders[label], 0.0) + smoothed_rates(data)
    return {
        label: on_exposures(data, stationary_population(rates[holders[label]], data.age_widths))
        for label, data in group.items()
    }


def key_of_causes(group: Mapping[str, Population]) -> str | None:
    """The key whose levels share one exposure, if there is one. Without counts, only its name can tell."""
    members = list(group.values())
    keys = keys_of(group)
    if not any(data.has_counts for data in members):
        return next((key for key, levels in keys.items() if _CAUSE.search(key) and len(set(levels)) > 1), None)
    for key in keys:
        codes = _apart_from(key, keys)
        alike = [members[place] for place in np.flatnonzero(codes == np.bincount(codes).argmax())]
        alike = [data for data in alike if data.shape == alike[0].shape]
        exposures = np.array([np.where(data.observed, data.exposures, np.nan) for data in alike])
        overlap = np.isfinite(exposures).sum(axis=0) > 1
        low = np.fmin.reduce(exposures)[overlap]
        high = np.fmax.reduce(exposures)[overlap]
        if not len(low) or not np.allclose(low, high, rtol=1e-6) or len({data.sex for data in alike}) > 1:
            continue
        # Simulated areas may be of one size too, but then their key says so, or they are all of one round size.
        if _CAUSE.search(key) or not (_PLACE.search(key) or np.all(low == low[0]) or np.all(low % 100 == 0)):
            return key
    return None


def nations_of(group: Mapping[str, Population]) -> dict[str, str]:
    """For each scheme, the label of its nation: the member of a small group, or of one sex, with most of its deaths."""
    if key_of_causes(group) or not any(data.has_counts for data in group.values()):
        return {}
    sexes = levels_of(keys_of(group).get("sex", [""] * len(group)))[1]
    found: dict[str, str] = {}
    for sex in set(sexes):
        labels = [label for label, own in zip(group, sexes, strict=True) if own == sex]
        deaths = {label: np.nansum(with_counts(group[label]).deaths) for label in labels}
        nation = max(deaths, key=deaths.__getitem__)
        if len(deaths) <= MOST_SCHEMES + 1 and deaths[nation] > NATION * sum(deaths.values()):
            found |= {label: nation for label in deaths if label != nation}
    return found


def exposure_holders(group: Mapping[str, Population]) -> np.ndarray:
    """A number for each member, which is the same for the causes of death of one population."""
    key = key_of_causes(group)
    return np.arange(len(group)) if key is None else _apart_from(key, keys_of(group))


def _apart_from(key: str, keys: dict[str, list[str]]) -> np.ndarray:
    others = zip(*(labels for other, labels in keys.items() if other != key), [""] * len(keys[key]), strict=True)
    return levels_of(list(map(str, others)))[1]


def _nearest(exposures: Float[np.ndarray, "age year"]) -> Float[np.ndarray, "age year"]:
    """A year without any exposure takes that of the nearest year that has some."""
    seen = np.flatnonzero(exposures.any(axis=0))
    years = np.arange(exposures.shape[1])
    return exposures[:, seen[np.abs(years[:, None] - seen).argmin(axis=1)]] if len(seen) else exposures
