"""The posterior of a model with priors in NumPyro, in the white coordinates of its `Target`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.engine.bridge_sampling.bridge import Matched
from jaxmort.engine.bridge_sampling.proposals import Proposal, by_best_moments
from jaxmort.engine.bridge_sampling.stages import SampleSizes
from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.result import Fit
from jaxmort.geometry.structures import structure_of
from jaxmort.geometry.target import Position
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import Program, seldom


class WhitenedDensity(eqx.Module):
    """The log density of a point and the data, for a `GenerativeTarget` that no pilot has adapted."""

    target: Any
    log_volume: Float[Array | np.ndarray, ""]

    def __call__(self, white: Float[Array, " size"]) -> Float[Array, ""]:
        value, _ = self.target.evaluate(Position(white, white[:0]))
        return value + self.log_volume


def match_sites(fit: Fit, density: Density, sizes: SampleSizes) -> Matched:
    """As the stage `match_moments`. The coordinates are those of the mode, which the host finds."""
    target: Any = structure_of(fit.model)(density, fit.data)
    thinned = {str(name): draws.values[:, :: sizes.thin] for name, draws in fit.posterior.items()}
    points = _points_of(target, {name: np.concatenate(chains) for name, chains in thinned.items()})
    by_chain = points.reshape(fit.posterior.sizes["chain"], -1, density.size)
    fitting, entering = np.split(by_chain, [sizes.fitting], axis=1)
    proposal = _proposal_for(np.concatenate(fitting), target.n_joint)
    return Matched(WhitenedDensity(target, np.asarray(target.log_volume())), proposal, entering)  # type: ignore[arg-type]


def _points_of(target: Any, draws: dict[str, np.ndarray]) -> Float[np.ndarray, "point size"]:
    """The points that stand for draws of the named parameters."""
    others = target.centring.others
    unmix = None if others is None else np.linalg.pinv(linalg.block_diag(*others.centring.bases)[:, others.kept])
    straight = over_draws(_straightened, draws, target, unmix) - target.centre
    return linalg.solve_triangular(target.root, straight.T, lower=True, check_finite=False).T


@Program
@seldom
def _proposal_for(points: Float[Array, "point size"], hyperparameters: int) -> Proposal:
    size = points.shape[1]
    return by_best_moments(points, Proposal(jnp.zeros(size), jnp.eye(size)), hyperparameters)


@Program
@seldom
def _straightened(target: Any, unmix: Any, draws: dict[str, Array]) -> Float[Array, "point size"]:
    return jax.lax.map(lambda draw: target.straightened(draw, unmix), draws)
