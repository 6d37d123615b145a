"""One life table for a whole distribution of paths, whose life expectancy is a published quantile of theirs.

Life expectancy is not linear in the rates, and ages do not move in step. So the table of the median rates misses the
median life expectancy, and that of the 10% rates lies far beyond its 90% limit. A variant's rates are

    log m(x) = log median(x) + z(x) spread(x),    z(x) = (1 - w(x)) old + w(x) young,

where the spread is the standard deviation that the 80% limits of log m(x) imply. The weight w falls from 1 in youth
to 0 at the second age for which life expectancy is published, as a rule 65. For each year or cohort, Newton's method
finds the two numbers that give both published values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.forecasting.ages import AgeGroups, groups_of, thin_ages
from jaxmort.forecasting.arguments import modelled_rates
from jaxmort.forecasting.closure import projected
from jaxmort.forecasting.life_table import close_rates, table_columns
from jaxmort.forecasting.summaries import column_of
from jaxmort.forecasting.ungrouping import single_ages, single_years, split_ages, split_years

Trials = Float[np.ndarray, "trial year"]
ByYear = Float[np.ndarray, " year"]

VARIANTS = {"central": 0.5, "high": 0.9, "low": 0.1}
"""The quantile of life expectancy that each table has."""
COLUMNS = ("mx", "qx", "lx", "dx", "Lx", "Tx", "ex")
MOST_DEVIATIONS = 3.0
"""The limit of z at young ages. Where they hardly count, no value could move life expectancy."""
BLENDED_YEARS = 30
"""The years of age over which w falls."""
LEEWAY = 0.05
"""The years by which the second age may miss, so that the young ages need not follow its Monte Carlo error."""
HIGHEST_RATE = 1.2
"""No variant is pushed past this. A rate of 2 would leave nobody alive."""
RISING_FROM = 90
"""From this age on, the rates of a period table do not fall with age."""

NOT_FOR_CAUSES = "A cause of death has no life table or life expectancy of its own. Fit all causes together."

_LEAST_SPREAD = 0.01
"""So that z can move a rate on which all paths agree."""
_TOLERANCE = 1e-3
"""In years of life expectancy. The manual promises this."""
_NEWTON_STEPS = 30
_LONGEST_STEP = 3.0
_FLATTEST = 1e-6
"""Newton's method takes at most so many steps, of at most this in z, and takes no slope for flatter than this."""
_DIFFERENCE_STEP = 0.01
"""The change in z by which slopes are measured."""
_SMOOTHED_YEARS = 4
"""The standard deviation of the kernel that smooths the young ages' z over the years, within the `LEEWAY`."""


class RateSpread(NamedTuple):
    """The median rates and the spread of their logarithms, at single ages, for single years or for cohorts."""

    ages: AgeGroups
    years: Int[np.ndarray, " year"]
    median: Float[np.ndarray, "age year"]
    spread: Float[np.ndarray, "age year"]
    rising_from: float = RISING_FROM


def check_data(data: Population) -> None:
    if data.scope == "cause":
        raise InputError(NOT_FOR_CAUSES)


def columns_for(births: list[int], data: Population) -> int:
    """The periods, from the first of the data, until the last of these cohorts has reached the last age."""
    if not births:
        raise InputError("There is no cohort. Give a year of birth.")
    within(births[-1] - data.years[-1], MAX_HORIZON, "The wait for the last cohort's birth", "Choose an earlier one.")
    last = births[-1] + single_ages(groups_of(data).graduated)[-1]
    return max(int(last - data.years[0]) // data.period + 1, 1)


def surface_of(table: pd.DataFrame, data: Population, scale: float, to: int | None = None) -> RateSpread:
    """From a table of rates like `forecast.csv`, closed as the paths are. `scale` is that of a stress."""
    groups = groups_of(data)
    firsts = table["year"].unique()
    limits = table[["q10", "q50", "q90"]].to_numpy(float).reshape(len(firsts), -1, 3).T.copy()
    limits[:, thin_ages(data)] = np.nan
    projection = projected(firsts - data.years[-1], scale)
    closed = close_rates(modelled_rates(limits, data, firsts), groups, graduated=True, projection=projection).values

    start = int(groups.seen.argmax())
    stop = len(closed) if groups.graduated.open else int(np.flatnonzero(groups.seen)[-1]) + 1
    known = groups.graduated.part(start, stop)
    years = single_years(firsts, data.period, to)
    by_year = split_years(closed[start:stop], data.period)[..., : len(years)]
    low, median, high = split_ages(by_year, known).swapaxes(0, 1)
    spread = np.maximum(np.log(high / low) / (2 * ndtri(0.9)), _LEAST_SPREAD)
    return RateSpread(AgeGroups(tuple(single_ages(known).tolist()), known.end), years, median, spread)


def period_tables(surface: RateSpread, expectancies: pd.DataFrame, sex: str | None, variant: str) -> pd.DataFrame:
    """A table for each year. `expectancies` is the table of `life_expectancy.csv`, for single years."""
    rows = expectancies[expectancies["kind"] == "period"].set_index(["age", "year"])

    def published(heading: str) -> pd.DataFrame:
        return rows[heading].unstack().reindex(columns=surface.years)

    columns = _variant(surface, published, sex, variant)
    ages = surface.ages.starts
    labels = {"year": surface.years.repeat(len(ages)), "age": np.tile(ages, len(surface.years))}
    return pd.DataFrame(labels | {name: columns[name].T.ravel() for name in COLUMNS})


def cohort_table(
    surface: RateSpread, birth: int, expectancies: pd.DataFrame, sex: str | None, variant: str
) -> pd.DataFrame:
    """That of the people who are x years old in the year `birth` + x, from the first age that the surface holds."""
    rows = np.flatnonzero(birth + surface.ages.starts >= surface.years[0])
    if not len(rows):
        raise InputError(f"Those born in {birth} are at none of the ages in any year. Choose another --cohort.")
    ages = surface.ages.starts[rows]
    cells = rows, birth + ages - surface.years[0]
    groups = surface.ages.part(rows[0], rows[-1] + 1)
    diagonal = RateSpread(
        groups, np.array([birth]), surface.median[cells][:, None], surface.spread[cells][:, None], rising_from=np.inf
    )

    of_cohort = (expectancies["kind"] == "cohort") & (expectancies["year"] - expectancies["age"] == birth)
    published = expectancies[of_cohort].set_index("age")
    columns = _variant(diagonal, lambda heading: published[[heading]], sex, variant)
    labels = {"cohort": birth, "year": birth + ages, "age": ages}
    return pd.DataFrame(labels | {name: columns[name][:, 0] for name in COLUMNS})


def _variant(
    surface: RateSpread, published: Callable[[str], pd.DataFrame], sex: str | None, variant: str
) -> dict[str, np.ndarray]:
    """The columns of a variant's tables. The high and the low one stay on their side of the central one."""
    lowest = np.full(len(surface.years), -MOST_DEVIATIONS)
    highest = np.full(len(surface.years), MOST_DEVIATIONS)
    old, young = _matched(surface, published("q50"), sex, 0.5, lowest, highest)
    if variant != "central":
        # High life expectancy means low rates.
        if variant == "high":
            highest = young
        else:
            lowest = young
        quantile = VARIANTS[variant]
        old, young = _matched(surface, published(column_of(quantile)), sex, quantile, lowest, highest)
    rates = _rates(surface, _weights(surface, published("q50")), old[None], young[None])
    return table_columns(rates[:, 0], surface.ages, sex)


def _weights(surface: RateSpread, published: pd.DataFrame) -> Float[np.ndarray, " age"]:
    """w, which is 0 throughout unless life expectancy is published at two ages."""
    oldest = published.index[-1] if len(published) > 1 else -np.inf
    share = np.clip((oldest - surface.ages.starts) / BLENDED_YEARS, 0, 1)
    return share**2 * (3 - 2 * share)


def _rates(
    surface: RateSpread, w: Float[np.ndarray, " age"], old: Trials, young: Trials
) -> Float[np.ndarray, "age trial year"]:
    """The rates of this module's formula, for some trial values of z at the old and at the young ages."""
    z = (1 - w[:, None, None]) * old + w[:, None, None] * young
    rates = surface.median[:, None] * np.exp(z * surface.spread[:, None])
    rates = np.minimum(rates, np.maximum(surface.median[:, None], HIGHEST_RATE))
    rising = surface.ages.starts >= surface.rising_from
    rates[rising] = np.maximum.accumulate(rates[rising])
    return rates


def _matched(
    surface: RateSpread, published: pd.DataFrame, sex: str | None, quantile: float, lowest: ByYear, highest: ByYear
) -> tuple[ByYear, ByYear]:
    """z at the old ages, and at the young ones between `lowest` and `highest`.

    With nothing `published`, both are the normal quantile. The young ages' z is noisy, because they hardly move life
    expectancy. So it is smoothed over the years, as far as the second age may miss, and the old ages' z is found again.
    """
    start = np.full(len(surface.years), -ndtri(quantile))
    if published.empty:
        return start, start
    old, young, slack = _newton(surface, published, sex, start, lowest, highest)
    smoothed = gaussian_filter1d(young, _SMOOTHED_YEARS, mode="nearest")
    smoothed = smoothed.clip(young - slack, young + slack).clip(lowest, highest)
    old, young, _ = _newton(surface, published, sex, old, smoothed, smoothed)
    return old, young


def _newton(
    surface: RateSpread, published: pd.DataFrame, sex: str | None, old: ByYear, lowest: ByYear, highest: ByYear
) -> tuple[ByYear, ByYear, ByYear]:
    """From a start at `old`: both values of z, and how far the young one may then move within the `LEEWAY`.

    Let e1 and e2 be life expectancy at the first and the second published age. Only the old ages count in e2, so

        gap in e1 = de1/dold * step in old + de1/dyoung * step in young
        gap in e2 = de2/dold * step in old

    If the young ages are held at a limit, the old ones close the gap in e1, and e2 misses.
    """
    rows = surface.ages.holding(published.index.to_numpy()[[0, -1]])
    targets = published.to_numpy(float)[[0, -1]]
    w = _weights(surface, published)
    # Three trials at once: as it is, with the old ages moved, and with the young ones moved.
    old_moves = _DIFFERENCE_STEP * np.array([[0], [1], [0]])
    young_moves = _DIFFERENCE_STEP * np.array([[0], [0], [1]])

    young = np.clip(old, lowest, highest)
    for _ in range(_NEWTON_STEPS):
        trials = _rates(surface, w, old + old_moves, young + young_moves)
        reached, after_old, after_young = table_columns(trials, surface.ages, sex)["ex"][rows].swapaxes(0, 1)
        e1_gap, e2_gap = np.nan_to_num(targets - reached)
        e1_by_old, e2_by_old = np.fmin((after_old - reached) / _DIFFERENCE_STEP, -_FLATTEST)
        e1_by_young = np.fmin((after_young[0] - reached[0]) / _DIFFERENCE_STEP, -_FLATTEST)

        wanted_step = (e1_gap - e1_by_old * e2_gap / e2_by_old) / e1_by_young
        young_step = np.clip(young + wanted_step, lowest, highest) - young
        old_step = (e1_gap - e1_by_young * young_step) / e1_by_old
        young = young + young_step
        old = old + np.clip(old_step, -_LONGEST_STEP, _LONGEST_STEP)
        if np.all(np.abs([e1_gap, e1_by_young * young_step]) < _TOLERANCE):
            break

    # e2 may miss by the leeway, but by no more than a tenth of what one unit of z is worth.
    e2_slack = np.maximum(np.minimum(LEEWAY, -0.1 * e2_by_old) - np.abs(e2_gap), 0)
    return old, young, e2_slack / -e2_by_old * e1_by_old / e1_by_young
