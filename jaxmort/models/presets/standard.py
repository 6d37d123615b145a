"""The standard family, as the StMoMo package defines it (Villegas, Kaishev and Millossovich 2018).

The priors mean the same in every model, on the scale of a typical age's log rate.
"""

import numpy as np

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.known import AgeShapes, Time
from jaxmort.models.model import Model
from jaxmort.models.presets.lee_carter import (
    ALPHA_PRIOR,
    DRIFT_SD,
    NEGATIVE_BINOMIAL,
    SCALE_SD,
    LikelihoodChoice,
    count_likelihood,
    lee_carter,
)
from jaxmort.models.terms import Term
from jaxmort.priors import Arima, Exchangeable, HalfNormal, Independent, MultivariateWalk, Normal, RandomWalk
from jaxmort.priors.space import Axis

ALPHA = Term(age=Independent("alpha", ALPHA_PRIOR))
YOUNG = 40
"""Plat's third index is for data that start below this age."""


def _cohort(degree: int) -> Term:
    """An ARIMA(1, 1, 0) cohort index, orthogonal to the polynomials up to `degree`."""
    return Term(cohort=Arima("gamma", order=(1, 1, 0), scale=HalfNormal(SCALE_SD), sums_to=0, detrended=degree))


def _indexes(data: Population, *shapes: str, centred: bool = False) -> Term:
    """Period indexes on given shapes. Each one's priors are divided by the root mean square of its shape."""
    known = AgeShapes(shapes, name=f"({', '.join(shapes)})")
    if len(data.ages) < len(shapes):
        raise InputError(f"This model is not identified on fewer than {len(shapes)} ages. Select more.")
    size = np.sqrt(np.mean(known.values(Axis("age", data.ages)) ** 2, axis=0))
    start = Normal(ALPHA_PRIOR.mean * (np.array(shapes) == "1").astype(float), ALPHA_PRIOR.sd / size)
    kappa = MultivariateWalk(
        "kappa",
        columns=len(shapes),
        drift=Normal(0, DRIFT_SD / size),
        scale=HalfNormal(SCALE_SD / size),
        sums_to=0 if centred else None,
        start=None if centred else start,
    )
    return Term(age=known, period=kappa)


def apc(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """Age-period-cohort: alpha + kappa + gamma."""
    kappa = RandomWalk("kappa", drift=Normal(0, DRIFT_SD), scale=HalfNormal(SCALE_SD), sums_to=0)
    return Model(count_likelihood(likelihood), (ALPHA, Term(period=kappa), _cohort(1)))


def renshaw_haberman(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """Lee-Carter with a cohort index: alpha + beta kappa + gamma (Renshaw and Haberman 2006).

    gamma has no linear trend (Hunt and Villegas 2015). gamma.detrended=0 lifts that, and leaves it barely identified.
    """
    return Model(count_likelihood(likelihood), (*lee_carter(data).terms, _cohort(1)))


def cbd(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """Cairns-Blake-Dowd, for older ages: kappa1 + x kappa2, where x is the age less the mean age."""
    return Model(count_likelihood(likelihood), (_indexes(data, "1", "x"),))


def m6(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """cbd with a cohort index (Cairns et al. 2009)."""
    return Model(count_likelihood(likelihood), (_indexes(data, "1", "x"), _cohort(1)))


def m7(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """m6 with a third index for the curvature over age (Cairns et al. 2009)."""
    return Model(count_likelihood(likelihood), (_indexes(data, "1", "x", "x^2 - mean x^2"), _cohort(2)))


def plat(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL, factors: int | None = None) -> Model:
    """alpha + kappa1 - x kappa2 + max(-x, 0) kappa3 + gamma (Plat 2009).

    factors is 2 or 3. By default the third index is there if the ages start below 40.
    """
    if factors is not None and (type(factors) is not int or factors not in (2, 3)):
        raise InputError(f"factors cannot be {factors!r}. Give 2 or 3.")
    if factors is None:
        factors = 3 if data.ages[0] < YOUNG else 2
    shapes = ("1", "-x", "max(-x, 0)")[:factors]
    return Model(count_likelihood(likelihood), (ALPHA, _indexes(data, *shapes, centred=True), _cohort(2)))


def log_linear(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """A steady improvement at each age, and a period index without trend: alpha + beta t + kappa."""
    beta = Exchangeable("beta", mean=Normal(0, DRIFT_SD), scale=HalfNormal(DRIFT_SD))
    kappa = RandomWalk("kappa", scale=HalfNormal(SCALE_SD), sums_to=0, detrended=1)
    return Model(count_likelihood(likelihood), (ALPHA, Term(age=beta, period=Time()), Term(period=kappa)))


def apci(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL) -> Model:
    """Age-period-cohort improvement: log-linear with a cohort index."""
    return Model(count_likelihood(likelihood), (*log_linear(data).terms, _cohort(2)))


PRESETS = {
    build.__name__.replace("_", "-"): build for build in (apc, renshaw_haberman, cbd, m6, m7, plat, log_linear, apci)
}
