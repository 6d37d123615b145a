"""`pooled-trend`: `local-trend` for a group as a whole, and each member's departure from it.

    log rate[member, age, year] = local-trend[age, year] + sum over keys of departure[the member's level, age, year]

    steady departure   = profile[age] + walk[year] + slope[age] x time
    drifting departure = profile[age] + sum over k of basis[age, k] drift[year, k], and for few levels a cohort effect

All levels of a key share the scales of their departures. docs/pooled-trend.md has the priors.
"""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmort.data.keys import MEMBER, Keys, identifier, keys_of
from jaxmort.data.population import Population
from jaxmort.data.totals import key_of_causes, linked_total, nations_of
from jaxmort.errors import InputError
from jaxmort.models.long_run import SIGNS, of_departure, of_sexes
from jaxmort.models.model import Model
from jaxmort.models.neighbours import match_neighbours
from jaxmort.models.presets.local_trend import PERSISTENCE, SCALES, AgeWaves, basis_on, local_trend, world_of
from jaxmort.models.terms import Known, Term
from jaxmort.models.world import World
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.profiles.departure import Departure
from jaxmort.priors.series.long_run import LongRun
from jaxmort.priors.series.random_walk import RandomWalk
from jaxmort.priors.space import Axis

FEW = 3
SEVERAL = 50
"""A key with up to `SEVERAL` levels gets trends that drift by age; one with `FEW` gets cohorts too, as contrasts."""
LOG_SD = 0.8
"""Of the log-normal prior of every scale: a factor of 2.2 either way."""
NO_PACE = 1e-5
"""A departure's slope returns to a pace of 0, so that ratios between members stay bounded."""
OF_CAUSES = 5.0
"""Causes of death differ this many times more than populations do."""
BELOW_MAIN_EFFECTS = 3
"""Where each key has a departure, what is left to each member is this many times smaller."""


class FadingTime(Known):
    """Years from the middle of the fitted ones. Each later year counts `persistence` times the one before."""

    persistence: float = PERSISTENCE
    name: str = eqx.field(default="fading", kw_only=True)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, " point"]:
        fading = self.persistence ** (axis.step * np.arange(steps))
        return np.append(axis.centred, axis.centred[-1] + axis.step * np.cumsum(fading))


def pooled_trend(
    data: Population,
    group: Mapping[str, Population] | None = None,
    *,
    cohort: bool = True,
    crises: str | int | tuple[int, ...] | None = "auto",
    future_crises: bool = True,
    long_run: bool | str = "auto",
    drifting: bool | str = "auto",
    neighbours: Any = None,
) -> Model:
    """Sexes, areas or causes together: local-trend for the group, and departures from it with shared scales.

    The first four options are as in local-trend, and are the group's. With `drifting`, a departure's trend drifts at
    each age; auto gives that to keys of up to 50 levels, but not to a scheme beside its nation. `neighbours` is a file
    or a list of pairs of areas that share a border. Fit a group with --by, or give jaxmort.fit a mapping or a list.
    """
    if drifting not in (True, False, "auto"):
        raise InputError(f"drifting cannot be {drifting!r}. Give true, false or auto.")
    members = group or {"": data}
    causes = key_of_causes(members)
    world = world_of(long_run, causes is not None or any(each.scope == "cause" for each in members.values()))
    if world is None:
        long_run = False
    total = linked_total(members)
    whole = local_trend(total, cohort=cohort, crises=crises, future_crises=future_crises, long_run=long_run)
    keys = {key: labels for key, labels in keys_of(members).items() if len(set(labels)) > 1}
    terms = [term.replace(shared=True) for term in whole.terms]
    terms += _departures(whole, members, keys, total, world, drifting)
    if neighbours is not None and keys:
        key, pairs = match_neighbours(neighbours, keys)
        spatial = Departure("spatial", level=_near(0.05))
        terms.append(Term(age=spatial, by=key if key in _coarse(keys) else MEMBER, neighbours=pairs))
    return whole.replace(terms=tuple(terms))


def _coarse(keys: Keys) -> Keys:
    """The keys that have a level with several members."""
    return {key: labels for key, labels in keys.items() if len(set(labels)) < len(labels)}


def _departures(
    whole: Model,
    members: Mapping[str, Population],
    keys: Keys,
    total: Population,
    world: World | None,
    drifting: bool | str,
) -> list[Term]:
    """Those of each coarse key, and last each member's own."""
    coarse = _coarse(keys)
    causes = key_of_causes(members)
    has_nation = bool(nations_of(members))
    drift_bases: list[np.ndarray] = []
    terms = []
    for key, labels in (coarse | {MEMBER: list(members)}).items():
        levels = len(set(labels))
        prefix = "" if key == MEMBER else f"{identifier(key)}_"
        is_interaction = key == MEMBER and len(coarse) == len(keys) > 0
        of_causes = causes is not None and key in (causes, MEMBER)
        size = (OF_CAUSES if of_causes else 1) / (BELOW_MAIN_EFFECTS if is_interaction else 1)
        # A nation's data could not tell its own drift from the group's, and a scheme's are too few to show one.
        can_drift = levels <= SEVERAL and (key == "sex" or not has_nation)
        drifts = can_drift if drifting == "auto" else drifting
        if drifts and not is_interaction:
            future = _long_run(world, total, prefix, size, levels, _sexes(members, labels))
            departures = _drifting(whole, prefix, size, levels, future)
            drift_bases.append(AgeWaves(columns=_columns(levels)).values(Axis("age", total.ages)))
        else:
            # A slope almost in the span of a drift would cancel it to make a sharper shape, and inflate both scales.
            within = min(drift_bases, key=np.size, default=None) if key == MEMBER else None
            departures = _steady(prefix, size, within)
        if of_causes:
            profile: Any = departures[0].age
            roughness = profile.roughness or _near(0.02 * size)
            departures[0] = Term(age=profile.replace(tapered=False, roughness=roughness))
        terms += [term.replace(by=key, contrast=levels <= FEW) for term in departures]
    return terms


def _columns(levels: int) -> int:
    """How many of the group's basis functions, the broadest first, the trends of a key's levels drift on."""
    return 8 if levels <= FEW else 5


def _steady(prefix: str, size: float, within: np.ndarray | None) -> list[Term]:
    """For many small populations. Every scale has directions of its own, so thousands of them mix as well as ten."""
    profile = Departure(f"{prefix}departure", level=_near(0.08 * size), curve=_near(0.1 * size))
    walk = RandomWalk(f"{prefix}walk", scale=_near(0.01 * size), sums_to=0)
    slope = Departure(
        f"{prefix}slope", level=_near(0.002 * size), curve=_near(0.003 * size), functions=3, within=within
    )
    return [Term(age=profile), Term(period=walk), Term(age=slope, period=FadingTime())]


def _sexes(members: Mapping[str, Population], labels: list[str]) -> list[str] | None:
    """The sex of each level of a key, in their order, if its levels are the two sexes."""
    pairs = dict.fromkeys(zip(labels, (each.sex or "" for each in members.values()), strict=True))
    sexes = [sex for _, sex in pairs]
    return sexes if sorted(sexes) == sorted(SIGNS) and len(set(labels)) == len(SIGNS) else None


def _long_run(
    world: World | None, total: Population, prefix: str, size: float, levels: int, sexes: list[str] | None
) -> LongRun | None:
    if world is None:
        return None
    basis = basis_on(total.ages, _columns(levels), is_open=total.last_age_width == math.inf)
    profile = f"{prefix}departure"
    return of_departure(world, basis, profile, size) if sexes is None else of_sexes(world, basis, profile, sexes)


def _drifting(whole: Model, prefix: str, size: float, levels: int, long_run: LongRun | None) -> list[Term]:
    scales: dict[str, Any] = {"level": _near(0.2 * size), "curve": _near(0.15 * size), "roughness": _near(0.02 * size)}
    trend: Any = whole.terms[1].period
    columns = min(_columns(levels), len(trend.usual_pace))
    # A war that kills one sex is a step of the departure's level. Under the narrow priors that periods of several years
    # have for such steps, the slope would compete to explain it, and the posterior would have two modes.
    halved: dict[str, Any] = {}
    for name, (yearly, _) in SCALES.items():
        log_median = max(getattr(trend, name).loc, round(math.log(yearly), 2))
        halved[name] = LogNormal(round(log_median + math.log(size / 2), 2), LOG_SD)
    # A few years could not teach the size of a departure's crises, and a fixed one frees those years just as well.
    halved |= {
        "pace_common": NO_PACE,
        "pace_by_age": NO_PACE,
        "crisis_common": 0.04 * size,
        "crisis_by_age": 0.03 * size,
        "long_run": long_run,
    }
    own = trend.replace(name=f"{prefix}drift", usual_pace=np.zeros(columns), shares=trend.shares[:, :columns], **halved)
    terms = [Term(age=Departure(f"{prefix}departure", **scales)), Term(age=AgeWaves(columns=columns), period=own)]
    for term in whole.terms[2:] if levels <= FEW else ():
        gamma: Any = term.cohort
        terms.append(term.replace(cohort=gamma.replace(name=f"{prefix}cohort_departure", scale=_near(0.008 * size))))
    return terms


def _near(median: float) -> LogNormal:
    return LogNormal(round(math.log(median), 2), LOG_SD)


PRESETS = {"pooled-trend": pooled_trend}
