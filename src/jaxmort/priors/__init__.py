"""Priors on age profiles and on period and cohort indexes, and the distributions of their hyperparameters."""

from jaxmort.priors.autoregression import Autoregression
from jaxmort.priors.distributions import Beta, Gamma, HalfNormal, Normal
from jaxmort.priors.exchangeable import Exchangeable
from jaxmort.priors.hyperpriors import Power, Truncated
from jaxmort.priors.independent import Independent
from jaxmort.priors.prior import Prior
from jaxmort.priors.random_walk import RandomWalk

__all__ = [
    "Autoregression",
    "Beta",
    "Exchangeable",
    "Gamma",
    "HalfNormal",
    "Independent",
    "Normal",
    "Power",
    "Prior",
    "RandomWalk",
    "Truncated",
]
