"""Models: a likelihood, and terms whose factors have priors."""

from jaxmort.models.binomial import Binomial
from jaxmort.models.counts import NegativeBinomial, Poisson
from jaxmort.models.dynamic_factors import marginal_log_density
from jaxmort.models.known import AgeShapes, Time
from jaxmort.models.likelihood import Likelihood
from jaxmort.models.log_rates import LogRates
from jaxmort.models.lognormal import PoissonLogNormal
from jaxmort.models.model import Model
from jaxmort.models.state_space import StatesIntegrated
from jaxmort.models.terms import Term

__all__ = [
    "AgeShapes",
    "Binomial",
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
]
