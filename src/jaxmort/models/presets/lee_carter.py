"""The default model."""

from jaxmort.data.population import Population
from jaxmort.models.counts import NegativeBinomial
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors import Exchangeable, HalfNormal, Independent, Normal, RandomWalk


def lee_carter(data: Population) -> Model:
    """Negative binomial Lee-Carter with a random walk for the period index.

    beta is about 1/A for A ages, so kappa's priors grow with A to mean the same for a typical age's log rate.
    """
    n_ages = len(data.ages)
    return Model(
        likelihood=NegativeBinomial(dispersion=HalfNormal(0.2)),
        terms=(
            Term(age=Independent("alpha", Normal(-5, 3))),
            Term(
                age=Exchangeable("beta", scale=HalfNormal(2 / n_ages), sums_to=1),
                period=RandomWalk("kappa", drift=Normal(0, 0.03 * n_ages), scale=HalfNormal(0.05 * n_ages), sums_to=0),
            ),
        ),
    )


PRESETS = {"lee-carter": lee_carter}
