"""The latent Gaussian structure: effects that are normal given their scales, and enter the predictor linearly."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.data.population import Population
from jaxmort.geometry.centring.latent import latent_centring
from jaxmort.geometry.dense import DenseTarget
from jaxmort.geometry.latent_mode import find_marginal_mode
from jaxmort.geometry.linear_algebra import cholesky, invert
from jaxmort.geometry.linear_model import Design, variance_components
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.start import prior_medians
from jaxmort.geometry.target import Start
from jaxmort.models.density import Density
from jaxmort.models.model import Model
from jaxmort.priors.components import Components
from jaxmort.priors.prior import Prior


def objection(model: Model) -> str | None:
    """Why a model lacks this structure, or has no use for it."""
    counts = [sum(isinstance(factor, Prior) for factor in term.factors.values()) for term in model.terms]
    if max(counts) > 1 or len(model.effects) < len(counts):
        return "it needs one effect in each term"
    if model.shared and not (model.pooled and all(term.by or term.shared_effects for term in model.terms)):
        return "it needs one population, or a group in which each term is shared or has a key"
    if model.generative:
        return "it needs priors whose covariance it knows"
    if model.likelihood.cell_variance(dict.fromkeys(model.likelihood.hyperparameters(), np.ones(()))) is None:  # type: ignore[arg-type]
        return "it needs negative binomial, log-normal or Poisson deaths"
    scales = {prior.name: None if prior.overrides() else prior.component_scales() for _, prior in model.effects}
    for name in (name for name, own in scales.items() if own is None):
        return f"it needs {name} to be normal, with no unknown hyperparameter but its scales"
    if not (model.identified_by_priors or model.pooled) and all(len(own or ()) < 2 for own in scales.values()):
        return "the effects do not overlap, so split-hmc serves better"
    return None


class LatentStart(Start):
    """The priors as variance components, each cell's crude predictor, and the medians of the hyperpriors."""

    components: dict[str, Components]
    predictor: Float[Array | np.ndarray, "member age year"]
    free: Float[Array | np.ndarray, " hyper"]

    @classmethod
    def of(cls, density: Density, data: Population | list[Population]) -> Self:
        members = data if isinstance(data, list) else [data]
        predictor = np.stack([density.model.likelihood.crude(member)[0] for member in members])
        return cls(variance_components(density), predictor, prior_medians(density))

    def locate(self, density: Density) -> tuple[DenseTarget, Bool[Array, ""]]:
        """The Laplace approximation at the top of the scales' marginal.

        The centring whitens the coefficients, so the dense factor covers the scales alone.
        """
        design = Design(density, self.components)
        found, _ = find_marginal_mode(design, jnp.asarray(self.predictor), jnp.asarray(self.free))
        root = cholesky(invert(found.curvature)[0])
        centre = jnp.append(found.free, jnp.zeros(design.size))
        none = jnp.zeros(0)
        target = DenseTarget(density, latent_centring(design, found), centre, no_skew(density.n_free), none, none, root)
        return target, jnp.isfinite(found.values).all() & jnp.isfinite(root).all()


latent_gaussian_target = LatentStart.target
