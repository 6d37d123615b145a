"""The age groups of a life table, and how a table that stops short of the oldest ages is closed."""

import math
import re
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from jaxmort.data.effective import with_counts
from jaxmort.data.population import Population
from jaxmort.data.ranges import OPEN_AGE, into_open_group, listing, runs
from jaxmort.errors import DataWarning, InputError

KANNISTO_FROM = 80
"""The HMD fits the Kannisto curve from this age on. Data that stop within `KANNISTO_SPAN` of it use younger ages."""
KANNISTO_SPAN = 10
"""The fewest years of age that the curve is fitted to. More would steady its slope, but bias it by younger ages."""
YOUNGEST_END = 70
"""Rates that stop before this age say too little about old age to be extended."""
ADULT_AGE = 30
"""Younger ages are no guide to the curve within an open group."""
FILLED_FROM = 85
"""From this age on, a missing rate is taken from the Kannisto curve."""
SMOOTHED_FROM = 95
ENOUGH_DEATHS = 100
"""From `SMOOTHED_FROM` on, a fitted rate is mostly its prior if all years together saw under `ENOUGH_DEATHS` there."""
LAST_OBSERVED = "last_observed"
"""The coordinate in which a model's rates carry the last year of their data, if they end in an open group."""

_LABEL = re.compile(r"(\d+)\s*(?:(\+)|[-\u2013]\s*(\d+))?")


@dataclass(frozen=True)
class AgeGroups:
    """Adjoining age groups.

    A life table uses three sets of groups: those of the data; the `closed` ones, which end in an open group; and the
    `graduated` ones, which split that group into single ages up to 110+.

    Attributes:
        firsts: The first age of each group.
        end: The age at which the last group ends, infinite if it is open.
        unseen: The first ages of the groups in which a model had no data. Its rates there are never used.
        modelled: Whether the rates are a model's, whose open group is held closer to the Kannisto curve.
        one_cause: Whether they are those of one cause of death, to which the prior of that curve does not apply.
    """

    firsts: tuple[int, ...]
    end: float
    unseen: tuple[int, ...] = ()
    modelled: bool = False
    one_cause: bool = False

    @property
    def starts(self) -> Int[np.ndarray, " age"]:
        return np.array(self.firsts)

    @property
    def widths(self) -> Float[np.ndarray, " age"]:
        return np.diff([*self.firsts, self.end]).astype(float)

    @property
    def open(self) -> bool:
        return math.isinf(self.end)

    @property
    def seen(self) -> Bool[np.ndarray, " age"]:
        return ~np.isin(self.starts, self.unseen)

    @property
    def reach(self) -> float:
        """The age at which the data end."""
        last = int(np.flatnonzero(self.seen)[-1])
        return self.firsts[last] + self.widths[last]

    @property
    def closed_reach(self) -> float:
        """The age at which the data end, or their open group starts."""
        return self.firsts[-1] if math.isinf(self.reach) else self.reach

    @property
    def middles(self) -> Float[np.ndarray, " age"]:
        """The ages that the groups' rates stand for."""
        return self.starts + np.where(np.isinf(self.widths), into_open_group(self.starts[-1]), self.widths / 2)

    @property
    def curve_ages(self) -> Bool[np.ndarray, " age"]:
        """The groups that a Kannisto curve is fitted to; none if they are too young or too few."""
        usable = np.isfinite(self.widths) & self.seen
        if math.isinf(self.reach):
            usable &= self.starts >= ADULT_AGE
        elif usable.sum() < 2 or self.reach < YOUNGEST_END:
            return np.zeros_like(usable)
        oldest_two = self.starts[usable][-2:]
        first = min(KANNISTO_FROM, self.closed_reach - KANNISTO_SPAN, *oldest_two)
        return usable & (self.starts >= first)

    @property
    def closed(self) -> "AgeGroups":
        """The groups with single ages added up to an open one, if they need that and can have it."""
        if self.open or not self.curve_ages.any():
            return self
        end = int(self.end)
        added = range(end, max(end, OPEN_AGE) + 1)
        return AgeGroups((*self.firsts, *added), math.inf)

    @property
    def graduated(self) -> "AgeGroups":
        """The `closed` groups, with an open group that starts before `OPEN_AGE` split into single ages."""
        if not self.open or self.firsts[-1] >= OPEN_AGE:
            return self.closed
        return AgeGroups((*self.firsts, *range(self.firsts[-1] + 1, OPEN_AGE + 1)), math.inf)

    @property
    def closure(self) -> str:
        """How the table ends, and what stands in for ages without data."""
        first = self.starts[self.seen][0]
        unseen = self.starts[~self.seen]
        sentences = [self._ending]
        inner = unseen[(unseen > first) & (unseen < self.reach)]
        if len(inner):
            sentences.append(f"There are no data at age {runs(inner)}, so the log rates there are interpolated.")
        if first > self.firsts[0]:
            sentences.append(f"There are no data below age {first}, so there is no life expectancy at those ages.")
        return " ".join(sentences)

    @property
    def _ending(self) -> str:
        if math.isinf(self.reach):
            ending = f"The last age group, {self.firsts[-1]}+, is open."
            if self.modelled and not self.one_cause and self.firsts[-1] < OPEN_AGE and self.curve_ages.any():
                ending += (
                    " Within it the rates follow a Kannisto curve, which leans more on the younger ages and on "
                    "complete tables as the forecast goes on."
                )
            return ending
        last = f"{self.reach - 1:.0f}"
        what = "rates" if self.reach == self.end else "data"
        if not self.curve_ages.any():
            return (
                f"The {what} stop at age {last}, and a Kannisto extension needs two or more age groups that reach age "
                f"{YOUNGEST_END - 1}. Nothing is known of later ages, so there is no life expectancy."
            )
        return (
            f"The {what} stop at age {last}. They are extended to {self.closed.firsts[-1]}+ by a Kannisto curve fitted "
            f"to ages {self.starts[self.curve_ages][0]}-{last} of each year."
        )

    def warn_if_short(self) -> None:
        """Warn if most of old age is unknown, or some younger ages are."""
        if math.isfinite(self.reach) and not self.curve_ages.any():
            warnings.warn(f"{self.closure} Include older ages if you can.", DataWarning, stacklevel=3)
        elif min(self.unseen, default=math.inf) < FILLED_FROM:
            warnings.warn(f"{self.closure} Add the data of those ages if you can.", DataWarning, stacklevel=3)

    def part(self, start: int, stop: int) -> "AgeGroups":
        """Some adjoining groups, by their places."""
        return AgeGroups(self.firsts[start:stop], (*self.firsts, self.end)[stop])

    def holding(self, ages: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """The group that each age lies in."""
        return np.searchsorted(self.starts, ages, side="right") - 1


def groups_of(data: Population) -> AgeGroups:
    """The age groups of a model's rates for a population."""
    unseen = data.ages[~data.observed.any(axis=1) & data.observed.any()]
    end = float(data.ages[-1] + data.age_widths[-1])
    return AgeGroups(
        tuple(data.ages.tolist()), end, tuple(unseen.tolist()), modelled=True, one_cause=data.scope == "cause"
    )


def thin_ages(data: Population) -> Bool[np.ndarray, " age"]:
    """The oldest groups, where the Kannisto curve is a better guide than a fit to next to no deaths."""
    total_deaths = np.nansum(with_counts(data).deaths, axis=1)
    few = (total_deaths < ENOUGH_DEATHS) & (data.ages >= SMOOTHED_FROM)
    thin = np.logical_or.accumulate(few)
    can_fit_curve = np.sum(groups_of(data).curve_ages & ~thin) >= 2
    return thin & can_fit_curve


def closure_of(data: Population) -> str:
    """How the life tables of a forecast end."""
    closure = groups_of(data).closure
    thin = data.ages[thin_ages(data)]
    if len(thin):
        closure += f" From age {thin[0]} on, deaths are so few that a Kannisto curve is used."
    return closure


def read_groups(rates: xr.DataArray, last_open: bool | None = None) -> AgeGroups:
    """The age groups of labelled rates.

    The last width comes from `last_open`, an `age_width` coordinate or a label such as "85+". Failing those, a group
    from age 110 on is open, and any other is as wide as the one before.
    """
    if "age" not in rates.dims or "age" not in rates.coords or not rates.sizes["age"]:
        raise InputError(
            f"The rates need a dimension 'age', labelled with the first age of each group. They have {rates.dims}"
            f"{', without age labels' if 'age' in rates.dims else ''}."
        )
    starts, widths = np.array([_read_label(label) for label in rates["age"].values.tolist()]).T
    if "age_width" in rates.coords and rates["age_width"].dims == ("age",):
        widths = rates["age_width"].values.astype(float)
    gaps = np.diff(starts)
    if np.any(gaps <= 0):
        raise InputError(f"The ages must increase, but are {listing(rates['age'].values)}. Use rates.sortby('age').")
    broken = np.flatnonzero(np.isfinite(widths[:-1]) & (widths[:-1] != gaps))
    if len(broken):
        raise InputError(
            f"The ages jump from {starts[broken[0]]:.0f} to {starts[broken[0] + 1]:.0f}, but a life table needs every "
            "age from its first on. Select ages from the result instead."
        )
    last_width = _last_width(starts, widths[-1], last_open)
    unseen = starts[:0]
    if "has_data" in rates.coords and rates["has_data"].dims == ("age",):
        unseen = starts[~rates["has_data"].values.astype(bool)]
        if len(unseen) == len(starts):
            raise InputError(
                f"The fit had no data at age {runs(unseen)}, so it has no life table there. Add younger ages."
            )
    return AgeGroups(
        firsts=tuple(starts.astype(int).tolist()),
        end=float(starts[-1] + last_width),
        unseen=tuple(unseen.astype(int).tolist()),
        modelled=LAST_OBSERVED in rates.coords,
        one_cause=rates.attrs.get("scope") == "cause",
    )


def _last_width(starts: Float[np.ndarray, " age"], stated: float, last_open: bool | None) -> float:
    """The width of the last group, from the one that its labels state, which may be NaN."""
    if last_open is None:
        last_open = math.isinf(stated) or (math.isnan(stated) and starts[-1] >= OPEN_AGE)
    if last_open:
        return math.inf
    if math.isfinite(stated):
        return stated
    return starts[-1] - starts[-2] if len(starts) > 1 else 1.0


def _read_label(label: object) -> tuple[float, float]:
    """The first age, and the width if the label gives it."""
    match = _LABEL.fullmatch(f"{label:g}" if isinstance(label, float) else str(label).strip())
    if not match or int(match[1]) > 200:
        raise InputError(f"Cannot read {label!r} as an age. Label each group with its first age, or as 1-4 or 85+.")
    first, plus, last = match.groups()
    if plus:
        return int(first), math.inf
    if last:
        return int(first), int(last) - int(first) + 1
    return int(first), math.nan
