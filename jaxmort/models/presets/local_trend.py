"""`local-trend`: every age has its own level and pace of improvement, and both drift."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.models.crises import find_crises, given_crises, pandemic_years
from jaxmort.models.likelihoods.counts import NegativeBinomial
from jaxmort.models.likelihoods.effective import EffectiveDeaths
from jaxmort.models.model import Model
from jaxmort.models.terms import Known, Term
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.profiles.life_course import LifeCourse, middles, stretched
from jaxmort.priors.series.autoregression import Autoregression
from jaxmort.priors.series.local_trend import CRISIS_SCALES, LocalTrend
from jaxmort.priors.space import Axis

# In stretched years: the lengths of the broad, narrow and by-age kernels, and the shortest half period.
LENGTHS, RESOLUTION = (30.0, 8.0, 13.0), 10.0
# Two curves through (ages, values): the prior mean of the yearly change in the log rate, and the weight of a cohort.
USUAL_PACE = (0, 10, 25, 75, 110), (-0.04, -0.04, -0.02, -0.02, 0.0)
COHORT_WEIGHT = (0, 20, 50, 100), (0.4, 1.0, 1.0, 0.3)
PERSISTENCE = 0.92
"""The share of a slope's distance from its pace that is left after a year."""
DAMPING = 0.004
"""The log of the basis functions' height falls by this much with each year of age."""


class AgeWaves(Known):
    """Cosines in stretched age, the first of them flat. Independent weights on them make a Gaussian process.

    `columns` keeps only so many of the broadest.
    """

    name: str = eqx.field(default="waves", kw_only=True)
    columns: int | None = eqx.field(default=None, kw_only=True, metadata={"stored_if_set": True})

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, "age wave"]:
        places, (frequencies, _) = stretched(axis.labels), _frequencies(axis.labels)
        cosines = np.cos(np.outer(places - places[0] + RESOLUTION / 2, frequencies)) * np.sqrt(1 + (frequencies > 0))
        return cosines[:, : self.columns] * np.exp(DAMPING * (50 - middles(axis.labels)))[:, None]


class CohortWeight(Known):
    """How strongly a cohort's mark shows at each age: most in early and middle adulthood."""

    name: str = eqx.field(default="weight", kw_only=True)

    def values(self, axis: Axis, steps: int = 0) -> Float[np.ndarray, " age"]:
        return np.interp(middles(axis.labels), *COHORT_WEIGHT)


def local_trend(data: Population, *, cohort: bool = True, crises: str | int | tuple[int, ...] | None = "auto") -> Model:
    """Negative binomial deaths about a level and a slope that drift, smoothly in age. Built for forecasting.

    The cohort term is left out where the age groups are not as wide as the periods. `crises` are years whose
    excess deaths pass without moving the trend: a list, none, or auto for 2020-2022 and any that the data show.
    Rates without counts get the deaths that their roughness shows.
    """
    frequencies, span = _frequencies(data.ages)
    lengths = np.array(LENGTHS)[:, None]
    usual = np.interp(middles(data.ages), *USUAL_PACE)
    trend = LocalTrend(
        "trend",
        usual_pace=np.linalg.lstsq(AgeWaves().values(Axis("age", data.ages)), usual, rcond=1e-2)[0],
        # The spectrum of a squared-exponential kernel.
        shares=math.sqrt(math.pi / 2) * lengths / span * np.exp(-((frequencies * lengths) ** 2) / 2),
        persistence=PERSISTENCE,
        level_common=_near(0.011),
        level_broad=_near(0.015),
        level_narrow=_near(0.015),
        slope_common=_near(0.0028),
        slope_by_age=_near(0.004),
        shock_common=_near(0.01),
        shock_by_age=_near(0.01),
        pace_common=_near(0.005),
        pace_by_age=_near(0.004),
    )
    marked = find_crises(data) if isinstance(crises, str) and crises == "auto" else given_crises(data, crises)
    if marked.any():
        trend = trend.replace(crises=marked * 1.0, **CRISIS_SCALES)
    terms = [Term(age=LifeCourse("alpha", roughness=_near(0.01, 1.0))), Term(age=AgeWaves(), period=trend)]
    if cohort and len(data.ages) > 1 and np.all(np.diff(data.ages) == data.period):
        gamma = Autoregression("gamma", rho=0.97**data.period, scale=_near(0.018))
        terms.append(Term(age=CohortWeight(), cohort=gamma))
    empirical = bool(np.any(marked & ~pandemic_years(data))) and isinstance(crises, str) and crises == "auto"
    family = NegativeBinomial if data.has_counts else EffectiveDeaths
    likelihood = family(dispersion=_near(0.012, 0.8))
    return Model(likelihood, tuple(terms), empirical=empirical, identified_by_priors=True)


def _near(median: float, spread: float = 0.6) -> LogNormal:
    return LogNormal(round(math.log(median), 2), spread)


def _frequencies(ages: np.ndarray) -> tuple[Float[np.ndarray, " wave"], float]:
    """The cosines' angular frequencies, and the span that they cover: the ages, and a margin at each end."""
    span = float(np.ptp(stretched(ages))) + RESOLUTION
    return np.pi * np.arange(min(math.ceil(span / RESOLUTION), len(ages))) / span, span


PRESETS = {"local-trend": local_trend}
