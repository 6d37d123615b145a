"""The models of Wong (2017). The thesis writes normal priors by variance; here they have standard deviations."""

from math import sqrt

from jaxmort.data.population import Population
from jaxmort.models.known import Time
from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors import (
    Arima,
    Autoregression,
    Beta,
    Exchangeable,
    Gamma,
    Independent,
    Laplace,
    Lomax,
    Normal,
    Power,
    Truncated,
)

STATIONARY = Beta(3, 2, -1, 1)
VAGUE_SCALE = Power(Gamma(0.001, 0.001), -2)
VAGUE_DISPERSION = NegativeBinomial(phi=Gamma(0.0001, 0.0001))
BOUNDED_DISPERSION = NegativeBinomial(phi=Truncated(Gamma(0.0001, 0.0001), low=1, high=50000))


def _vague(likelihood: Likelihood) -> Model:
    intercept = Normal(0, sqrt(1000))
    slope = Normal(0, sqrt(10))
    kappa = Autoregression("kappa", rho=Normal(0, 10), intercept=intercept, slope=slope, scale=VAGUE_SCALE, starts_at=0)
    return Model(
        likelihood=likelihood,
        terms=(
            Term(age=Independent("alpha", Normal(0, 10))),
            Term(age=Exchangeable("beta", scale=VAGUE_SCALE, sums_to=1), period=kappa),
        ),
    )


def _sensible(rho: Beta | float) -> Model:
    scale = Power(Truncated(Gamma(0.1, 0.001), low=0.1), -2)
    kappa = Autoregression(
        "kappa", rho=rho, intercept=Normal(0, sqrt(2000)), slope=Normal(0, sqrt(2)), scale=scale, sums_to=0
    )
    return Model(
        likelihood=BOUNDED_DISPERSION,
        terms=(
            Term(age=Independent("alpha", Normal(-5, 2))),
            Term(age=Exchangeable("beta", scale=sqrt(0.005), sums_to=1), period=kappa),
        ),
    )


def _log_linear(rho: Beta | float, *more: Term) -> Model:
    # The innovation variance is twice an Exp(lambda) variate, and lambda is Gamma(0.1, 1) cut below at 0.0001.
    scale = Power(Lomax(0.1, 2.0, least_rate=0.00005), 2)
    return Model(
        likelihood=BOUNDED_DISPERSION,
        terms=(
            Term(age=Independent("alpha", Laplace(-5, 2))),
            Term(age=Independent("beta", Laplace(0, 0.03)), period=Time()),
            Term(period=Autoregression("kappa", rho=rho, scale=scale, sums_to=0, detrended=1)),
            *more,
        ),
    )


def _cohort() -> Term:
    # The thesis prints Gamma(1000, 0.001), which would remove the term and contradicts its own results.
    scale = Power(Gamma(1, 0.001), -2)
    return Term(cohort=Arima("gamma", rho=Truncated(Normal(0, 1), -1, 1), scale=scale, sums_to=0, detrended=2))


def plc(data: Population) -> Model:
    """Poisson Lee-Carter with vague priors and an AR(1) index that starts at 0 (Wong 2017, chapter 3)."""
    return _vague(Poisson())


def plnlc(data: Population) -> Model:
    """Poisson log-normal Lee-Carter with vague priors and an AR(1) index that starts at 0 (Wong 2017, section 3.4)."""
    return _vague(PoissonLogNormal(Power(Gamma(0.0001, 0.0001), -2)))


def nblc(data: Population) -> Model:
    """Negative binomial Lee-Carter with vague priors and an AR(1) index that starts at 0 (Wong 2017, section 3.6)."""
    return _vague(VAGUE_DISPERSION)


def nbll(data: Population) -> Model:
    """Negative binomial log-linear model that naively takes the vague priors of wong-nblc (Wong 2017, section 5.4)."""
    # The thesis does not cut rho. But given both constraints an explosive rho fits as its inverse does, and overflows.
    rho = Truncated(Normal(0, 10), -1, 1)
    return Model(
        likelihood=VAGUE_DISPERSION,
        terms=(
            Term(age=Independent("alpha", Normal(0, 10))),
            Term(age=Exchangeable("beta", scale=VAGUE_SCALE), period=Time()),
            Term(period=Autoregression("kappa", rho=rho, scale=VAGUE_SCALE, sums_to=0, detrended=1)),
        ),
    )


def nblc_ar1(data: Population) -> Model:
    """Negative binomial Lee-Carter with sensible priors and a stationary AR(1) (Wong 2017, section 5.5.2)."""
    return _sensible(STATIONARY)


def nblc_rw(data: Population) -> Model:
    """Negative binomial Lee-Carter with sensible priors and a random walk (Wong 2017, section 5.5.2)."""
    return _sensible(1.0)


def nbll_ar1(data: Population) -> Model:
    """Negative binomial log-linear model with Laplace priors and a stationary AR(1) (Wong 2017, section 5.5.5)."""
    return _log_linear(STATIONARY)


def nbll_rw(data: Population) -> Model:
    """Negative binomial log-linear model with Laplace priors and a random walk (Wong 2017, section 5.5.5)."""
    return _log_linear(1.0)


def nbll_c_ar1(data: Population) -> Model:
    """wong-nbll-ar1 with an ARIMA(1, 1, 0) cohort term (Wong 2017, section 6.1)."""
    return _log_linear(STATIONARY, _cohort())


def nbll_c_rw(data: Population) -> Model:
    """wong-nbll-rw with an ARIMA(1, 1, 0) cohort term (Wong 2017, section 6.1)."""
    return _log_linear(1.0, _cohort())


PRESETS = {
    f"wong-{build.__name__.replace('_', '-')}": build
    for build in (plc, plnlc, nblc, nbll, nblc_ar1, nblc_rw, nbll_ar1, nbll_rw, nbll_c_ar1, nbll_c_rw)
}
