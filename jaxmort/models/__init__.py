"""Models: a likelihood, and terms whose factors have priors."""

from jaxmort.models.dynamic_factors import marginal_log_density
from jaxmort.models.known import AgeBasis, AgeShapes, Time
from jaxmort.models.likelihoods.binomial import Binomial
from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.effective import EffectiveDeaths
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.models.model import Model
from jaxmort.models.state_space import StatesIntegrated
from jaxmort.models.tensor_spline import tensor_spline
from jaxmort.models.terms import Term

__all__ = [
    "AgeBasis",
    "AgeShapes",
    "Binomial",
    "EffectiveDeaths",
    "Likelihood",
    "LogRates",
    "Model",
    "NegativeBinomial",
    "Poisson",
    "PoissonLogNormal",
    "StatesIntegrated",
    "Term",
    "Time",
    "marginal_log_density",
    "tensor_spline",
]
