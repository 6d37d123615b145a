"""Li and Lee's model of several populations with a common trend."""

from typing import Any

import numpy as np

from jaxmort.data.population import Population
from jaxmort.models.model import Model
from jaxmort.models.pinned import PinnedProfile, TetheredWalk
from jaxmort.models.presets.lee_carter import (
    ALPHA_PRIOR,
    DRIFT_SD,
    NEGATIVE_BINOMIAL,
    SCALE_SD,
    LikelihoodChoice,
    count_likelihood,
)
from jaxmort.models.terms import Term
from jaxmort.priors import Arima, Exchangeable, HalfNormal, Independent, LogNormal, Normal, RandomWalk
from jaxmort.priors.series.penalised_autoregression import PenalisedAutoregression

DEPARTURE_SD = 0.3
"""With more freedom, the beta of a population that has no term of its own would follow the noise."""
OWN_SCALE = 0.01
"""The median of an own shock to a typical age's log rate. Near 0, K and the other kappas would form a funnel."""
PENALTY = 0.2
"""With less, the own terms of large populations take over the common trend; with more, they miss their own."""


def li_lee(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL, pinned: bool = False) -> Model:
    """Sexes or countries together: alpha + B K + beta kappa, with B K common to all (Li and Lee 2005).

    K is a random walk and each population's kappa a stationary AR(1), so forecasts do not drift apart. A penalty on
    the trend of kappa leaves the common trend to K. With pinned, the paper's two-step estimates do that instead.
    jaxmort batch, or jaxmort.fit on a list, fits a group.
    """
    n_ages, n_years = data.shape
    profile_scale = HalfNormal(2 / n_ages)
    scale = HalfNormal(SCALE_SD * n_ages)
    walk: dict[str, Any] = {"drift": Normal(0, DRIFT_SD * n_ages), "scale": scale, "sums_to": 0}
    if pinned:
        blank: dict[str, Any] = {"pins": np.zeros((n_ages, 0)), "pinned": np.zeros(0)}
        common = Term(
            age=PinnedProfile("B", scale=profile_scale, **blank),
            period=TetheredWalk("K", path=np.zeros(n_years), precision=np.ones(n_years), **walk),
        )
        own = Term(
            age=PinnedProfile("beta", scale=HalfNormal(DEPARTURE_SD / n_ages), **blank),
            period=Arima("kappa", order=(1, 0, 0), scale=scale, sums_to=0),
        )
    else:
        common = Term(age=Exchangeable("B", scale=profile_scale, sums_to=1), period=RandomWalk("K", **walk))
        shocks = LogNormal(float(np.log(OWN_SCALE * n_ages)), 0.5)
        own = Term(
            age=Exchangeable("beta", scale=DEPARTURE_SD / n_ages, sums_to=1),
            period=PenalisedAutoregression("kappa", scale=shocks, penalty=PENALTY, information=np.ones(()), sums_to=0),
        )
    terms = (Term(age=Independent("alpha", ALPHA_PRIOR)), common.replace(shared=True), own)
    model = Model(count_likelihood(likelihood), terms, empirical=pinned, identified_by_priors=True)
    return model.for_group([data])[0]


PRESETS = {"li-lee": li_lee}
