"""The models of Wong (2017). The thesis writes normal priors by variance; here they have standard deviations."""

from math import sqrt

from jaxmort.data.population import Population
from jaxmort.models.counts import NegativeBinomial
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors import Autoregression, Exchangeable, Gamma, Independent, Normal, Power, Truncated


def nblc(data: Population) -> Model:
    """Negative binomial Lee-Carter with vague priors and an AR(1) index that starts at 0 (Wong 2017, section 3.6)."""
    vague = Power(Gamma(0.001, 0.001), -2)
    kappa = Autoregression(
        "kappa", rho=Normal(0, 10), intercept=Normal(0, sqrt(1000)), slope=Normal(0, sqrt(10)), scale=vague, starts_at=0
    )
    return Model(
        likelihood=NegativeBinomial(phi=Gamma(0.0001, 0.0001)),
        terms=(
            Term(age=Independent("alpha", Normal(0, 10))),
            Term(age=Exchangeable("beta", scale=vague, sums_to=1), period=kappa),
        ),
    )


def nblc_rw(data: Population) -> Model:
    """Negative binomial Lee-Carter with sensible priors and a random walk (Wong 2017, section 5.5.2)."""
    scale = Power(Truncated(Gamma(0.1, 0.001), low=0.1), -2)
    kappa = Autoregression(
        "kappa", rho=1.0, intercept=Normal(0, sqrt(2000)), slope=Normal(0, sqrt(2)), scale=scale, sums_to=0
    )
    return Model(
        likelihood=NegativeBinomial(phi=Truncated(Gamma(0.0001, 0.0001), low=1, high=50000)),
        terms=(
            Term(age=Independent("alpha", Normal(-5, 2))),
            Term(age=Exchangeable("beta", scale=sqrt(0.005), sums_to=1), period=kappa),
        ),
    )


PRESETS = {"wong-nblc": nblc, "wong-nblc-rw": nblc_rw}
