"""The structure of a model with priors that are written in NumPyro.

The sites come first, and give the generative effects. For their centring, the data act as pseudo-observations of
those effects, with all others integrated out. The others then follow their own centring, and move with the generative
effects by their regression on them, as far as their own scales let them. That shear has no Jacobian.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.centring.site_structure import is_linear_as_written
from jaxmort.geometry.centring.sites import FEW, Places, SiteCentring
from jaxmort.geometry.dense import DenseTarget
from jaxmort.geometry.expansion import Flat, joint_space
from jaxmort.geometry.mode import Mode, search_from, starting_point
from jaxmort.geometry.newton import Matrix
from jaxmort.geometry.pseudo_observations import linearise
from jaxmort.geometry.site_mode import SiteSearch
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.target import Alone, Point, positive_inverse
from jaxmort.models.density import Effects, Free
from jaxmort.models.generative_density import LOG_PRIOR, GenerativeDensity

ROUNDS = 6
SETTLED = 1.0
"""The searches for the sites and for the rest take turns, until the effects move by less than one standard error."""


class Others(NamedTuple):
    """The centring of all effects, of whose coefficients only the `kept` are sampled, and the regression.

    The regression acts through the likelihood's score for each coefficient, so a prior that tightens holds it back. A
    fixed one would push a walk about however small its scale, which makes a funnel. For a move d of the generative
    `effects`, the scores change by `score_slopes` d, and the values by `slopes` d, which is what no score can carry.
    """

    centring: PartialCentring
    kept: Places
    effects: Float[np.ndarray, " generative"]
    score_slopes: Float[np.ndarray, "free generative"]
    slopes: Float[np.ndarray, "value generative"]


class GenerativeCentring(eqx.Module):
    """`order` sorts the straight coordinates into hyperparameters, the other effects' coefficients, and the sites.

    A point's flat vector, of the length of `centre`, holds all that `_shapes` lists.
    """

    sites: SiteCentring
    others: Others | None
    order: Int[np.ndarray, " white"]
    centre: Float[np.ndarray, " value"]
    log_volume: Float[np.ndarray, ""]

    def log_volumes(self) -> list[float]:
        return [float(self.log_volume)]


class GenerativeTarget(DenseTarget):
    """No hyperparameter is updated alone."""

    def conditional(self, point: Point, alone: Alone) -> Float[Array, ""]:
        return jnp.zeros((), alone.dtype)

    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        shapes = _shapes(self.density)
        pieces = jnp.split(point.flat, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
        named = {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        return self.density.name_parameters(key, named, point.joint[: self.density.n_free])

    def straightened(self, named: Effects, unmix: Float[Array, "kept value"]) -> Float[Array, " white"]:
        """The inverse of `_at`, for a draw. `unmix` is the pseudo-inverse of the kept coefficients' basis.

        Given the hyperparameters the other effects' map is affine. It is diagonal, or for a walk with several columns
        triangular, and then each round settles one more column.
        """
        density = self.density
        others = self.centring.others
        free = density.free_of(named).astype(float)
        coefficients = jnp.zeros(len(others.kept) if others else 0)
        for _ in range(max([1, *(block.prior.columns for block in others.centring.blocks)]) if others else 0):
            effects, sd = _other_effects(density, others, coefficients, free, named)
            coefficients += unmix @ jnp.concatenate([jnp.ravel(named[name] - effects[name]) for name in effects]) / sd
        sites = self.centring.sites.inverse(density, density.coordinates_of(named))
        return jnp.concatenate([free, coefficients, sites])[jnp.argsort(self.centring.order)]

    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        density = self.density
        others = self.centring.others
        ends = np.cumsum([density.n_free, len(others.kept) if others else 0])
        free, coefficients, sites = jnp.split(jnp.concatenate([joint, standard])[self.centring.order], ends)
        coordinates, factors = self.centring.sites(density, sites)
        named, parts = density.generate(coordinates)
        named = {name: values.astype(joint.dtype) for name, values in named.items()}
        if others:
            effects, sd = _other_effects(density, others, coefficients, free, named)
            named = effects | named
            factors = jnp.append(factors, sd)
        total = density.log_likelihood(named, free) + density.log_prior(named | {LOG_PRIOR: sum(parts.values())}, free)
        return total, jnp.concatenate([named[name].ravel() for name in _shapes(density)]), factors


def _shapes(density: GenerativeDensity) -> dict[str, tuple[int, ...]]:
    """Of the effects, the sites, and what the likelihood takes from those."""
    sites = {prior.label(site.name): site.shape for prior, space in density.generative for site in space.sites}
    derived = {
        name: () for name, prior in density.model.likelihood.hyperparameters().items() if getattr(prior, "derived", 0)
    }
    return {prior.name: density.spaces[prior.name].shape for _, prior in density.model.effects} | sites | derived


def _other_effects(
    density: GenerativeDensity, others: Others, coefficients: Array, free: Free, named: Effects
) -> tuple[Effects, Float[Array, " kept"]]:
    standard = jnp.zeros(len(others.centring.information), free.dtype).at[others.kept].set(coefficients)
    moved = density.generated(named) - others.effects
    flat, sd = replace(
        others.centring, likelihood_score=others.centring.likelihood_score + others.score_slopes @ moved
    )(standard, free)
    return density.split(flat + others.slopes @ moved), sd[others.kept]


def generative_target(density: GenerativeDensity, data: Population, *, written: bool | None = None) -> GenerativeTarget:
    """The target whose standard normal is the Laplace approximation of the sites, and of the rest given them.

    The sites are as `written`, or non-centred. By default their structure decides.
    """
    density = density.in_form(written=is_linear_as_written(density) if written is None else written)
    others = None
    centre = np.zeros(0)
    covariance = np.zeros((0, 0))
    log_volume = 0.0
    if any(space.size for space in density.spaces.values()):
        search, mode, others = _take_turns(density, data)
        kept = np.append(np.arange(density.n_free), density.n_free + others.kept)
        centre = mode.point[kept]
        covariance = positive_inverse(mode.curvature[np.ix_(kept, kept)])
        volumes = zip(density.model.effects, mode.centring.log_volumes(), strict=True)
        log_volume = sum(volume for (_, prior), volume in volumes if not prior.generative)
    else:
        search = SiteSearch(density, None)
        search.run(None)
    sites = np.eye(len(search.point))
    joint = np.zeros(len(search.point), bool)
    joint[search.moving], sites[np.ix_(search.moving, search.moving)] = search.spread(FEW)
    joint = np.append(np.arange(len(centre)) < density.n_free, joint)
    order = np.argsort(~joint, kind="stable")
    root = linalg.cholesky(linalg.block_diag(covariance, sites)[np.ix_(order, order)], lower=True)
    blank = np.zeros(sum(map(math.prod, _shapes(density).values())))
    none = np.zeros(0)
    centring = GenerativeCentring(search.centring, others, np.argsort(order), blank, np.array(log_volume))
    return GenerativeTarget(
        density, centring, np.append(centre, search.point)[order], no_skew(joint.sum()), none, none, root
    )


def _take_turns(density: GenerativeDensity, data: Population) -> tuple[SiteSearch, Mode, Others]:
    """The sites given the pseudo-observations, then the other effects given the generative ones, until they settle."""
    relaxed = density.relaxed()
    sizes = [(prior.generative, density.spaces[prior.name]) for _, prior in density.model.effects]
    is_own = np.concatenate([np.full(space.offset.size, own) for own, space in sizes])
    kept = np.flatnonzero(np.concatenate([np.full(space.size, not own) for own, space in sizes]))
    flat, free = starting_point(relaxed, data)
    bases = [joint_space(relaxed)[1][:, kept]]
    search = None
    mode = None
    for turn in range(ROUNDS + 1):
        observations, regression = linearise(
            [relaxed], flat[None], free[None], is_own, bases, np.zeros(len(kept), bool)
        )
        search = search or SiteSearch(density, observations)
        search.run(observations)
        moved = search.effects - flat[is_own]
        if mode and (turn == ROUNDS or np.sum((observations.design[0] @ moved[0]) ** 2) < SETTLED):
            break
        flat = flat + regression(moved)[0]
        pinned = jax.device_get(relaxed.split(flat))
        relaxed = density.relaxed(pinned, precision=1e6 * (1 + np.max(observations.design**2)))
        mode = search_from(relaxed, flat, free)
        flat = mode.flat
        free = mode.point[: len(free)]
    assert search is not None
    assert mode is not None
    score_slopes = through_scores(mode.centring, regression.slopes[0], kept)
    return search, mode, Others(mode.centring, kept, flat[is_own], *score_slopes)


def through_scores(centring: PartialCentring, slopes: Matrix, kept: Places | None = None) -> tuple[Matrix, Matrix]:
    """As much of the slopes as can act through the scores of the coefficients, or the `kept` ones; and the rest."""
    basis = linalg.block_diag(*centring.bases)
    has_score = np.ones(basis.shape[1], bool) if kept is None else np.isin(np.arange(basis.shape[1]), kept)
    for block in centring.blocks:
        has_score[block.span] = False
    moves = np.zeros((len(has_score), slopes.shape[1]))
    moves[has_score] = np.linalg.lstsq(basis[:, has_score], slopes)[0]
    return np.asarray(centring.information + centring.precision)[:, None] * moves, slopes - basis @ moves
