"""The structure of a model with priors that are written in NumPyro.

The sites come first, and give the generative effects. For their centring, the data are read as a normal density of
those effects with all others integrated out. The others then follow their own centring, and move with the generative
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
from jaxmort.geometry.centring.sites import FEW, Places, SiteCentring
from jaxmort.geometry.dense import DenseTarget
from jaxmort.geometry.expansion import Flat, expand_likelihood, expand_prior, joint_space
from jaxmort.geometry.mode import Mode, search_from, starting_point
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.geometry.site_mode import SiteSearch
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.target import Alone, Point, positive_inverse
from jaxmort.models.density import Density, Effects, Free
from jaxmort.models.generative_density import LOG_PRIOR, GenerativeDensity
from jaxmort.priors.sites.running import spans

TIED = 10.0
"""A site whose variance falls by this factor given the others lies on a ridge, which a skew would bend."""
ROUNDS, SETTLED = 6, 1.0
"""The searches for the sites and for the rest take turns, until the effects move by less than one standard error."""


class Others(NamedTuple):
    """The centring of all effects, of whose coefficients only the `kept` are sampled, and the regression.

    That acts through the data's pull on each coefficient, so a prior that tightens holds it back. A fixed regression
    would push a walk about however small its scale, which makes a funnel. `slopes` has what no pull can carry.
    """

    centring: PartialCentring
    kept: Places
    effects: Float[np.ndarray, " generative"]
    pulls: Float[np.ndarray, "free generative"]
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

    def _at(self, standard: Array, joint: Array, alone: Alone) -> tuple[Float[Array, ""], Flat, Float[Array, " free"]]:
        density, others = self.density, self.centring.others
        ends = np.cumsum([density.n_free, len(others.kept) if others else 0])
        free, coefficients, sites = jnp.split(jnp.concatenate([joint, standard])[self.centring.order], ends)
        coordinates, factors = self.centring.sites(density, sites)
        named, parts = density.generate(coordinates)
        named = {name: values.astype(joint.dtype) for name, values in named.items()}
        if others:
            effects, sd = _other_effects(density, others, coefficients, free, named)
            named, factors = effects | named, jnp.append(factors, sd)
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
    flat, sd = replace(others.centring, data_pull=others.centring.data_pull + others.pulls @ moved)(standard, free)
    return density.split(flat + others.slopes @ moved), sd[others.kept]


def generative_target(density: GenerativeDensity, data: Population) -> GenerativeTarget:
    """The target whose standard normal is the Laplace approximation of the sites, and of the rest given them."""
    others, centre, covariance, log_volume = None, np.zeros(0), np.zeros((0, 0)), 0.0
    if any(space.size for space in density.spaces.values()):
        search, mode, others = _take_turns(density, data)
        kept = np.append(np.arange(density.n_free), density.n_free + others.kept)
        centre, covariance = mode.point[kept], positive_inverse(mode.curvature[np.ix_(kept, kept)])
        volumes = zip(density.model.effects, mode.centring.log_volumes(), strict=True)
        log_volume = sum(volume for (_, prior), volume in volumes if not prior.generative)
    else:
        (search := SiteSearch(density, 0)).run(np.zeros((0, 0)), np.zeros(0))
    assert search.root is not None
    sites = np.eye(len(search.point))
    sites[np.ix_(search.moving, search.moving)] = search.root @ search.root.T
    # Pilots adapt the spread and the skew of the hyperparameters, and of the sites that may be far from normal.
    joint = np.concatenate([np.full(s.size, not s.standard or s.size <= FEW) for s, _ in spans(density.sites)])
    joint &= np.diag(sites) * np.diag(np.linalg.inv(sites)) < TIED
    joint[search.centring.block] = False
    joint = np.append(np.arange(len(centre)) < density.n_free, joint)
    order = np.argsort(~joint, kind="stable")
    root = linalg.cholesky(linalg.block_diag(covariance, sites)[np.ix_(order, order)], lower=True)
    blank, none = np.zeros(sum(map(math.prod, _shapes(density).values()))), np.zeros(0)
    lean = (
        search.centring if len(search.centring.block) else SiteCentring(order[:0], search.centring.scaled, none, none)
    )
    centring = GenerativeCentring(lean, others, np.argsort(order), blank, np.array(log_volume))
    return GenerativeTarget(
        density, centring, np.append(centre, search.point)[order], no_skew(joint.sum()), none, none, root
    )


def _take_turns(density: GenerativeDensity, data: Population) -> tuple[SiteSearch, Mode, Others]:
    relaxed = density.relaxed()
    sizes = [(prior.generative, density.spaces[prior.name]) for _, prior in density.model.effects]
    is_own = np.concatenate([np.full(space.offset.size, own) for own, space in sizes])
    kept = np.flatnonzero(np.concatenate([np.full(space.size, not own) for own, space in sizes]))
    flat, free = starting_point(relaxed, data)
    search, mode = SiteSearch(density, int(is_own.sum())), None
    for turn in range(ROUNDS + 1):
        root, readings, slopes = _read(relaxed, flat, free, is_own, kept)
        search.run(root, readings)
        moved = search.effects - flat[is_own]
        if mode and (turn == ROUNDS or np.sum((root @ moved) ** 2) < SETTLED):
            break
        flat = flat + slopes @ moved
        pinned = jax.device_get(relaxed.split(flat))
        relaxed = density.relaxed(pinned, precision=1e6 * (1 + np.max(root**2)))
        mode = search_from(relaxed, flat, free)
        flat = mode.flat
        free = mode.point[: len(free)]
    assert mode is not None
    return search, mode, _regression(mode.centring, kept, flat[is_own], slopes)


def _regression(centring: PartialCentring, kept: Places, effects: Vector, slopes: Matrix) -> Others:
    """With as much of the slopes as can be turned into pulls."""
    basis = linalg.block_diag(*centring.bases)
    pulled = np.isin(np.arange(basis.shape[1]), kept)
    for block in centring.blocks:
        pulled[block.span] = False
    moves = np.zeros((len(pulled), len(effects)))
    moves[pulled] = np.linalg.lstsq(basis[:, pulled], slopes)[0]
    pulls = np.asarray(centring.information + centring.precision)[:, None] * moves
    return Others(centring, kept, effects, pulls, slopes - basis @ moves)


def _read(
    relaxed: Density, flat: Vector, free: Vector, is_own: np.ndarray, kept: Places
) -> tuple[Matrix, Vector, Matrix]:
    """What the data say of the generative effects, as a root and readings, and how all values move with those."""
    (likelihood, information), prior = expand_likelihood(relaxed, flat, free), expand_prior(relaxed, flat, free)
    basis = joint_space(relaxed)[1][:, kept]
    precision = basis.T @ (information + prior.curvature) @ basis
    slopes = -basis @ positive_inverse(precision) @ basis.T @ information[:, is_own]
    score = likelihood.gradient[is_own] + (likelihood.gradient + prior.gradient) @ slopes
    values, vectors = np.linalg.eigh(information[np.ix_(is_own, is_own)] + information[is_own] @ slopes)
    sizes = np.sqrt(np.maximum(values, 0)) * (values > 1e-12 * values.max())
    root = sizes[:, None] * vectors.T
    slopes[is_own] = np.eye(len(root))
    return root, root @ flat[is_own] + score @ vectors / np.where(sizes > 0, sizes, np.inf), slopes
