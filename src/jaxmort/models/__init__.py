"""Models: a likelihood, and terms whose factors have priors."""

from jaxmort.models.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihood import Likelihood
from jaxmort.models.model import Model
from jaxmort.models.terms import Term

__all__ = ["Likelihood", "Model", "NegativeBinomial", "Poisson", "Term"]
