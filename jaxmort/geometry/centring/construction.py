"""Building a `PartialCentring`, from finite differences of the curvatures in the hyperparameters.

It estimates the terms of the formula in `partial_centring`. A probe evaluates the prior's curvature with one
hyperparameter moved. For a scale, one probe gives a slope. For one that changes the prior's shape, such as rho,
several give a curve.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.geometry.centring.basis_functions import NODES, fit_expansion
from jaxmort.geometry.centring.kronecker import KroneckerBlock, kronecker_block
from jaxmort.geometry.centring.noise_scaling import DIFFERENCE, fit_noise_scaling
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import Flat, likelihood_expansion, prior_blocks
from jaxmort.geometry.linear_algebra import diagonalise, eigh
from jaxmort.models.density import Density, Free
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.prior import Prior
from jaxmort.priors.series.multivariate_walk import MultivariateWalk

Square = Float[Array, "n n"]
Probe = tuple[int, float]
"""A free hyperparameter, and its move."""
HERE = (-1, 0.0)
NUDGED = (-2, 0.0)
"""In place of a move of a hyperparameter: none, and a small one of the effects."""
NUDGE = 1e-3
NEGLIGIBLE = 1e-12
"""The least precision, relative to the largest or to 1, so that every direction has a basis vector and a logarithm."""
REACH = {True: 3.5, False: 0.7}
"""How far a posterior may stretch on the free scale of a bounded hyperparameter, such as rho, and of a length."""
PRECISION_RATIOS = np.exp(np.linspace(-5, 5, 41))
"""The grid on which the prior's scale is fitted at each end of that reach."""


class _Local(NamedTuple):
    """What is known of one effect's values: the likelihood's gradient and information, and the prior's by probe."""

    values: Float[Array, " value"]
    score: Float[Array, " value"]
    informations: Float[Array, "noise value value"]
    probes: list[Probe]
    prior_scores: Float[Array, "probe value"]
    curvatures: Float[Array, "probe value value"]

    def at(self, probe: Probe) -> tuple[Square, Float[Array, " value"]]:
        return self.curvatures[self.probes.index(probe)], self.prior_scores[self.probes.index(probe)]


class _Coefficients(NamedTuple):
    """One effect in its basis. By probe: the prior's precision and score, and how those differ from `HERE`."""

    basis: Float[Array, "value coefficient"]
    informations: Float[Array, "noise coefficient"]
    likelihood_score: Float[Array, " coefficient"]
    precision: Float[Array, " coefficient"]
    prior_score: Float[Array, " coefficient"]
    log_precision_ratios: Float[Array, "probe coefficient"]
    score_changes: Float[Array, "probe coefficient"]


def build_centring(
    density: Density, flat: Flat, free: Free, known: tuple[Flat, Square] | None = None
) -> PartialCentring:
    """The centring around a point near the mode. `known` stands in for the likelihood's gradient and information."""
    noise = density.likelihood_places if known is None and len(density.likelihood_places) == 1 else []
    if known is None:
        moves = [np.zeros(len(free))] + [
            move * np.eye(len(free))[i] for i in noise for move in (DIFFERENCE, -DIFFERENCE)
        ]
        expansions, informations = jax.vmap(lambda move: likelihood_expansion(density, flat, free + move))(
            np.array(moves)
        )
        score = expansions.gradient[0]
    else:
        score = known[0]
        informations = known[1][None]
    followed = _followed(density)
    probes = _probes(density, followed)
    prior_scores, curvatures = _prior_at(density, flat, free, probes)

    effects: list[_Coefficients] = []
    blocks = []
    start = 0
    for prior, curvature in zip(density.priors, curvatures, strict=True):
        rows = slice(start, start + curvature.shape[1])
        start = rows.stop
        local = _Local(flat[rows], score[rows], informations[:, rows, rows], probes, prior_scores[:, rows], curvature)
        if isinstance(prior, MultivariateWalk):
            first = sum(effect.basis.shape[1] for effect in effects)
            gradient = local.score + local.prior_scores[0]
            basis, block = kronecker_block(
                density, prior, first, local.values, local.informations[0], curvature[0], gradient
            )
            blocks.append(block)
            effects.append(_left_alone(basis, len(informations), len(probes)))
        else:
            effects.append(_coefficients(density, prior, local))

    found = _Coefficients(None, *(jnp.concatenate(parts, axis=-1) for parts in list(zip(*effects, strict=True))[1:]))  # type: ignore[arg-type]
    slopes = [jnp.zeros_like(found.precision)] * len(free)
    bends = []
    for index, changes_shape in followed.items():
        if changes_shape:
            nodes = np.array([probes.index((index, move)) for move in NODES])
            bends.append(fit_expansion(index, found.log_precision_ratios[nodes], found.score_changes[nodes]))
        else:
            slopes[index] = found.log_precision_ratios[probes.index((index, DIFFERENCE))] / DIFFERENCE
    return PartialCentring(
        centre=flat,
        free=free,
        bases=tuple(effect.basis for effect in effects),
        information=found.informations[0],
        precision=found.precision,
        slopes=jnp.array(slopes).reshape(len(free), len(found.precision)),
        likelihood_score=found.likelihood_score,
        prior_score=found.prior_score,
        blocks=tuple(blocks),
        expansions=tuple(bends),
        noise_scaling=fit_noise_scaling(noise[0], *found.informations) if noise else None,
    )


def plain_centring(density: Density, zeros: PartialCentring, flat: Flat, free: Free) -> PartialCentring:
    """The one whose coefficients are the effects' free coordinates. `zeros` has the structure of a built one."""

    def plain(block: KroneckerBlock) -> KroneckerBlock:
        prior: Any = next(each for each in density.priors if each.name == block.prior.name)
        return dataclasses.replace(block, prior=prior, fixed=block.fixed + jnp.eye(len(block.pull))[:, :, None])

    return dataclasses.replace(
        zeros,
        centre=flat,
        free=free,
        bases=tuple(jnp.asarray(density.spaces[prior.name].basis) for prior in density.priors),
        information=zeros.information + 1,
        blocks=tuple(map(plain, zeros.blocks)),
    )


def _is_normal(prior: Prior) -> bool:
    """Whether its curvature is known to be positive, and the same for all values."""
    is_known = isinstance(prior, GaussianPrior | MultivariateWalk) or prior.component_scales() is not None
    return is_known and not prior.overrides()


def _followed(density: Density) -> dict[int, bool]:
    """The free hyperparameters that the centring follows, and whether each changes its prior's shape."""
    followed: dict[int, bool] = {}
    for slot in density.slots:
        if not (slot.owner is density.model.likelihood or slot.alone or isinstance(slot.owner, MultivariateWalk)):
            shaping = _shaping(density, slot.owner)
            followed |= {index: index in shaping for index in range(slot.place.start, slot.place.stop)}
    return followed


def _shaping(density: Density, owner: object) -> list[int]:
    """The places of a prior's joint hyperparameters that change the shape of its precision."""
    if not isinstance(owner, GaussianPrior):
        return []
    plain = ("scale", *owner.coefficient_fields)
    slots = [slot for slot in density.slots if slot.owner is owner and not slot.alone and slot.name not in plain]
    return [index for slot in slots for index in range(slot.place.start, slot.place.stop)]


def _reach(density: Density, index: int) -> float:
    slot = next(slot for slot in density.slots if slot.place.start <= index < slot.place.stop)
    return REACH[bool(np.isfinite(slot.prior.support).all())]


def _probes(density: Density, followed: dict[int, bool]) -> list[Probe]:
    probes = [HERE] if all(map(_is_normal, density.priors)) else [HERE, NUDGED]
    for index, changes_shape in followed.items():
        moves = {*NODES, _reach(density, index), -_reach(density, index)} if changes_shape else {DIFFERENCE}
        probes += [(index, move) for move in sorted(moves)]
    return probes


def _prior_at(density: Density, flat: Flat, free: Free, probes: list[Probe]) -> tuple[Array, list[Array]]:
    nudge = NUDGE * np.sin(np.arange(len(flat)) ** 2)
    nudges = np.array([nudge * (probe == NUDGED) for probe in probes])
    moves = np.array([move * (np.arange(len(free)) == index) for index, move in probes])
    return jax.lax.map(lambda point: prior_blocks(density, *point), (flat + nudges, free + moves))


def _coefficients(density: Density, prior: Prior, local: _Local) -> _Coefficients:
    space = jnp.asarray(density.spaces[prior.name].basis)
    if not space.size:
        return _left_alone(space, len(local.informations), len(local.probes))
    own = {index for slot in density.slots if slot.owner is prior for index in range(slot.place.start, slot.place.stop)}
    curvatures = local.curvatures
    is_uneven: Bool[Array, ""] | bool = False
    if not _is_normal(prior):
        bend = jnp.linalg.norm(local.at(NUDGED)[0] - curvatures[0])
        is_uneven = bend > 1e-7 * jnp.linalg.norm(curvatures[0])
        curvatures = _positive(curvatures)
    basis = space @ _diagonalising(density, prior, local._replace(curvatures=curvatures), space)

    def diagonals(matrices: Array) -> Array:
        return jnp.maximum(jnp.sum(basis * (matrices @ basis), axis=1), NEGLIGIBLE)

    precisions = diagonals(curvatures)
    ratios = precisions / precisions[0]
    if not _is_normal(prior):
        # The curvature of a prior that is not normal jumps about from value to value, so only its mean is a guide.
        limits = np.array([2 * abs(move) for _, move in local.probes])
        means = jnp.clip(jnp.log(precisions.sum(axis=1) / precisions[0].sum()), -limits, limits)
        ratios = jnp.where(is_uneven, jnp.exp(means)[:, None], ratios)
    prior_scores = local.prior_scores @ basis
    is_own = np.array([[index in own] for index, _ in local.probes])
    log_precision_ratios = jnp.where(is_own, jnp.nan_to_num(jnp.log(ratios), posinf=0), 0)
    score_changes = jnp.where(is_own, prior_scores / ratios - prior_scores[0], 0)
    informations = diagonals(local.informations)
    return _Coefficients(
        basis, informations, local.score @ basis, precisions[0], prior_scores[0], log_precision_ratios, score_changes
    )


def _left_alone(basis: Float[Array, "value coefficient"], noises: int, probes: int) -> _Coefficients:
    zeros = jnp.zeros(basis.shape[1])
    changes = jnp.zeros((probes, len(zeros)))
    return _Coefficients(basis, jnp.ones((noises, len(zeros))), zeros, zeros, zeros, changes, changes)


def _diagonalising(density: Density, prior: Prior, local: _Local, space: Float[Array, "value coefficient"]) -> Square:
    """A basis of an effect's free coordinates in which its information and its prior precision are both diagonal."""
    information = space.T @ local.informations[0] @ space
    pair = jnp.stack([information, space.T @ local.curvatures[0] @ space])
    shaping = _shaping(density, prior)
    if shaping:
        # Diagonal at both ends of the posterior's ridge, the precision stays nearly so all along it.
        ends = [local.at((shaping[0], side * _reach(density, shaping[0]))) for side in (-1, 1)]
        curvatures, prior_scores = map(jnp.stack, zip(*ends, strict=True))
        on_ridge = jax.vmap(_on_ridge, (None, None, 0, 0))
        at_ends = information + on_ridge(
            information, local.score @ space, space.T @ curvatures @ space, prior_scores @ space
        )
        pair = jnp.where(jnp.isfinite(at_ends).all(), at_ends, pair)
    return _shares(*pair)[1]


def _positive(curvatures: Float[Array, "probe n n"]) -> Float[Array, "probe n n"]:
    """Turned round wherever they curve the wrong way, as a prior that is not normal can."""
    values, vectors = eigh(jnp.nan_to_num(curvatures))
    return (vectors * jnp.abs(values)[:, None]) @ vectors.mT


def _on_ridge(
    information: Square, score: Float[Array, " n"], precision: Square, prior_score: Float[Array, " n"]
) -> Square:
    """The prior's precision at the scale that then suits the data best, by the normal marginal likelihood."""
    shares, basis = _shares(information, precision)
    shares = shares.clip(1e-9, 1 - 1e-9)
    gaps = score @ basis / (1 - shares) - prior_score @ basis / shares
    variances = 1 / (1 - shares) + 1 / (PRECISION_RATIOS[:, None] * shares)
    best = jnp.argmin(jnp.sum(jnp.log(variances) + gaps**2 / variances, axis=1))
    return precision * jnp.asarray(PRECISION_RATIOS)[best]


def _shares(first: Square, second: Square) -> tuple[Float[Array, " n"], Square]:
    """The second matrix's share in each direction, and a basis in which both are diagonal and sum to the identity."""
    total = first + second
    return diagonalise(second, total + NEGLIGIBLE * jnp.diag(total).max() * jnp.eye(len(total)))
