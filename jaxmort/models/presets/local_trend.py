"""`local-trend`: every age has its own level and pace of improvement, and both drift.

    log m[x, t] = alpha[x] + sum over k of waves[x, k] trend[t, k] + weight[x] gamma[t - x]

alpha is a smooth `LifeCourse`, each column of the trend is a `LocalTrend`, and gamma is an AR(1) over cohorts. The
waves are cosines in stretched age. Independent weights on them, with variances from the spectral density of a kernel,
approximate a Gaussian process with that kernel (Solin and Särkkä 2020).
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.models.crises import find_breaks, find_crises, given_crises, pandemic_years
from jaxmort.models.likelihoods.counts import NegativeBinomial
from jaxmort.models.likelihoods.effective import EffectiveDeaths
from jaxmort.models.long_run import Basis, of_population
from jaxmort.models.model import Model
from jaxmort.models.terms import Known, Term
from jaxmort.models.world import World, shipped
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.profiles.life_course import LifeCourse, middles, stretched
from jaxmort.priors.series.autoregression import Autoregression
from jaxmort.priors.series.local_trend import CRISIS_SCALES, LocalTrend
from jaxmort.priors.space import Axis

LENGTHS = (30.0, 8.0, 13.0)
"""The length scales of the broad, the narrow and the by-age kernel, in stretched years."""
RESOLUTION = 10.0
"""The half period of the finest cosine, in stretched years. A finer one follows narrower bands of age, and adds columns
to every gradient."""
USUAL_PACE = (0, 10, 25, 75, 110), (-0.04, -0.04, -0.02, -0.02, 0.0)
"""The prior mean of the yearly change in the log rate: ages, and its values there."""
COHORT_WEIGHT = (0, 20, 50, 100), (0.4, 1.0, 1.0, 0.3)
"""The weight of the cohort effect: ages, and its values there."""
COHORT_PERSISTENCE = 0.97
"""The coefficient of the AR(1) over cohorts, for those that were born a year apart."""
PERSISTENCE = 0.92
PERSISTENCE_OF_MEANS = 0.9
"""The share of a slope's distance from its pace that is left after a year: for single years, and for longer periods."""
SCALES = {
    "level_common": (0.011, 0.005),
    "level_broad": (0.015, 0.007),
    "level_narrow": (0.015, 0.01),
    "slope_common": (0.0028, 0.007),
    "slope_by_age": (0.004, 0.008),
    "shock_common": (0.01, 0.01),
    "shock_by_age": (0.01, 0.01),
    "pace_common": (0.005, 0.003),
    "pace_by_age": (0.004, 0.003),
}
"""The prior medians for single years, and for means over several. Averaging makes a random walk smooth, so that its
steps persist as a slope's do."""
DAMPING = 0.004
"""The log of the basis functions' height falls by this much with each year of age."""


class AgeWaves(Known):
    """Cosines in stretched age, the first of them flat. Independent weights on them make a Gaussian process.

    `columns` keeps only so many of the broadest.
    """

    name: str = eqx.field(default="waves", kw_only=True)
    columns: int | None = eqx.field(default=None, kw_only=True, metadata={"stored_if_set": True})

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, "age wave"]:
        places = stretched(axis.labels)
        frequencies, _ = _frequencies(axis.labels)
        from_margin = places - places[0] + RESOLUTION / 2
        amplitudes = np.where(frequencies > 0, np.sqrt(2), 1.0)  # Each has a mean square of 1.
        cosines = np.cos(np.outer(from_margin, frequencies)) * amplitudes
        return cosines[:, : self.columns] * _envelope(axis.labels)[:, None]


class CohortWeight(Known):
    """How strongly a cohort's mark shows at each age: most in early and middle adulthood."""

    name: str = eqx.field(default="weight", kw_only=True)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, " age"]:
        return np.interp(middles(axis.labels), *COHORT_WEIGHT)


def local_trend(
    data: Population,
    *,
    cohort: bool = True,
    crises: str | int | tuple[int, ...] | None = "auto",
    future_crises: bool = True,
    long_run: bool | str = "auto",
) -> Model:
    """Negative binomial deaths about a level and a slope that drift, smoothly in age. Built for forecasting.

    The cohort term is left out where the age groups are not as wide as the periods. `crises` are years whose
    excess deaths pass without moving the trend: a list, none, or auto for 2020-2022 and any that the data show.
    Forecasts hold new ones, unless that is none or `future_crises` is false. With `long_run`, a forecast's pace and
    volatility fade towards the world's: true, false, a file of constants, or auto for all but a single cause of death.
    Rates without counts get the deaths that their roughness shows.
    """
    basis = basis_on(data.ages, is_open=data.last_age_width == math.inf)
    usual = np.interp(middles(data.ages), *USUAL_PACE)
    scales: dict[str, Any] = {}
    for name, (of_years, of_means) in SCALES.items():
        scales[name] = _log_normal(of_years if data.period == 1 else of_means)
    trend = LocalTrend(
        "trend",
        usual_pace=basis.projection @ usual,
        shares=basis.shares,
        persistence=PERSISTENCE if data.period == 1 else PERSISTENCE_OF_MEANS,
        **scales,
    )

    is_auto = isinstance(crises, str) and crises == "auto"
    marked = find_crises(data) if is_auto else given_crises(data, crises)
    breaks = find_breaks(data, marked) if is_auto else np.zeros_like(marked)
    if marked.any() or breaks.any():
        trend = trend.replace(crises=marked * 1.0, breaks=breaks * 1.0, **CRISIS_SCALES)
    world = world_of(long_run, data.scope == "cause")
    if world is not None:
        may_last = is_auto and not pandemic_years(data)[-1]
        has_crises = future_crises and crises is not None
        trend = trend.replace(long_run=of_population(world, basis, data.sex, crises=has_crises, may_last=may_last))

    terms = [Term(age=LifeCourse("alpha", roughness=_log_normal(0.01, 1.0))), Term(age=AgeWaves(), period=trend)]
    if cohort and len(data.ages) > 1 and np.all(np.diff(data.ages) == data.period):
        gamma = Autoregression("gamma", rho=COHORT_PERSISTENCE**data.period, scale=_log_normal(0.018))
        terms.append(Term(age=CohortWeight(), cohort=gamma))
    empirical = is_auto and bool(np.any(marked & ~pandemic_years(data)) or breaks.any())
    family = NegativeBinomial if data.has_counts else EffectiveDeaths
    likelihood = family(dispersion=_log_normal(0.012, 0.8))
    return Model(likelihood, tuple(terms), empirical=empirical, identified_by_priors=True)


def basis_on(ages: Float[np.ndarray, " age"], columns: int | None = None, *, is_open: bool = False) -> Basis:
    """The broadest `columns` of the `AgeWaves`, or all."""
    frequencies, span = _frequencies(ages)
    frequencies = frequencies[:columns]
    lengths = np.array(LENGTHS)[:, None]
    # Half the spectral density of a squared-exponential kernel, so the shares add up to about 0.6 for ages 0-89.
    # The priors of the scales and the fading of the long run were tuned with this factor.
    shares = math.sqrt(math.pi / 2) * lengths / span * np.exp(-((frequencies * lengths) ** 2) / 2)
    return Basis(ages, AgeWaves(columns=columns).values(Axis("age", ages)), _envelope(ages), shares, is_open)


def world_of(long_run: bool | str, of_causes: bool) -> World | None:
    """The constants that the option names. Those of all causes together say little of one."""
    if long_run is True or (long_run == "auto" and not of_causes):
        return shipped()
    return None if long_run in (False, None, "auto") else World.read(str(long_run))


def _envelope(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    return np.exp(DAMPING * (50 - middles(ages)))


def _log_normal(median: float, spread: float = 0.6) -> LogNormal:
    return LogNormal(round(math.log(median), 2), spread)


def _frequencies(ages: np.ndarray) -> tuple[Float[np.ndarray, " wave"], float]:
    """The cosines' angular frequencies, and the span that they cover: the ages, and a margin at each end."""
    span = float(np.ptp(stretched(ages))) + RESOLUTION
    count = min(math.ceil(span / RESOLUTION), len(ages))
    return np.pi * np.arange(count) / span, span


PRESETS = {"local-trend": local_trend}
