"""Priors on age profiles and on period and cohort indexes, and the distributions of their hyperparameters."""

from jaxmort.priors.arima import Arima
from jaxmort.priors.autoregression import Autoregression
from jaxmort.priors.column_autoregression import ColumnAutoregression
from jaxmort.priors.distributions import Beta, Gamma, HalfNormal, Laplace, LogGamma, Lomax, Normal
from jaxmort.priors.exchangeable import Exchangeable
from jaxmort.priors.hyperpriors import Power, Truncated
from jaxmort.priors.independent import Independent
from jaxmort.priors.prior import Prior
from jaxmort.priors.random_walk import RandomWalk
from jaxmort.priors.vector_autoregression import VectorAutoregression

__all__ = [
    "Arima",
    "Autoregression",
    "Beta",
    "ColumnAutoregression",
    "Exchangeable",
    "Gamma",
    "HalfNormal",
    "Independent",
    "Laplace",
    "LogGamma",
    "Lomax",
    "Normal",
    "Power",
    "Prior",
    "RandomWalk",
    "Truncated",
    "VectorAutoregression",
]
