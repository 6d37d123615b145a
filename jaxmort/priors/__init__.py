"""Priors on age profiles and on period and cohort indexes, and the distributions of their hyperparameters."""

from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors import from_numpyro  # noqa: F401 (it lets NumPyro's distributions serve)
from jaxmort.priors.hyperpriors.correlation import Lkj
from jaxmort.priors.hyperpriors.distributions import Beta, Gamma, HalfNormal, Laplace, LogGamma, Lomax, Normal
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior, Power, Truncated
from jaxmort.priors.hyperpriors.improper import Flat, Jeffreys
from jaxmort.priors.hyperpriors.log_normal import LogNormal
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.exchangeable import Exchangeable
from jaxmort.priors.profiles.independent import Independent
from jaxmort.priors.profiles.penalised_spline import PSpline
from jaxmort.priors.series.arima import Arima
from jaxmort.priors.series.autoregression import Autoregression
from jaxmort.priors.series.column_autoregression import ColumnAutoregression
from jaxmort.priors.series.fading_jumps import FadingJumps
from jaxmort.priors.series.gaussian_process import GaussianProcess
from jaxmort.priors.series.multivariate_walk import MultivariateWalk
from jaxmort.priors.series.random_walk import RandomWalk
from jaxmort.priors.series.second_order_walk import SecondOrderWalk
from jaxmort.priors.series.student_walk import StudentWalk
from jaxmort.priors.series.vector_autoregression import VectorAutoregression
from jaxmort.priors.series.walk import Walk
from jaxmort.priors.sites.generative import Generative

__all__ = [
    "Arima",
    "Autoregression",
    "Beta",
    "ColumnAutoregression",
    "Exchangeable",
    "FadingJumps",
    "Flat",
    "Gamma",
    "GaussianPrior",
    "GaussianProcess",
    "Generative",
    "HalfNormal",
    "Hyperprior",
    "Independent",
    "Jeffreys",
    "Laplace",
    "Lkj",
    "LogGamma",
    "LogNormal",
    "Lomax",
    "MultivariateWalk",
    "Normal",
    "PSpline",
    "Power",
    "Prior",
    "RandomWalk",
    "SecondOrderWalk",
    "StudentWalk",
    "Truncated",
    "VectorAutoregression",
    "Walk",
]
