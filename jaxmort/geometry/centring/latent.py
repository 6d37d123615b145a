"""The partial centring of a latent Gaussian model (Kleppe 2019).

A coefficient is centred where its data are strong and non-centred where they are weak. Here the effects overlap and
may have several scales each. So they move along `directions` D, with D' K D = I for the precision K of the Laplace
approximation at the mode of the scales:

    effects = centre + D m,      m[j] = mean[j] + sd[j] z[j],      z close to N(0, I) at any value of the scales

D comes from a pivoted Cholesky factor, which takes the best determined coefficient first. Each later direction moves
its own coefficient, and the earlier ones by what compensates that move in the predictor. So the last directions are
the prior's own, and their `sd` follows its scales.

In a pooled group each block's own coefficients come first, given the common ones, so the cost is linear in the blocks.
"""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.latent_mode import LaplaceApproximation, variances_at
from jaxmort.geometry.linear_algebra import cholesky, eigh, identity_like, solve, solve_upper
from jaxmort.geometry.linear_model import Design
from jaxmort.models.density import Density, Free

Moves = Float[Array, " direction"]

TINY = 1e-12
LEAST_DATA_SHARE = 1e-3
"""The data's part in the precision of a direction is at least this much of the other priors', against rounding."""
REORDERINGS = 2
"""Each costs a Cholesky factor, and brings the order nearer to that of true pivoting."""
FALL = 8.0
"""In standard deviations at the mode. A scale that the data hardly show can fall that far, since its tail is long."""


class MoveDistribution(eqx.Module):
    """The normal distribution of each direction's move, as the variances v leave their values v0 at the mode.

    The precision has two parts: k = 0 is the prior of the direction's own coefficient, and k = 1 the rest, which is
    the data and the priors of the coefficients that compensate it.

        tightening[k] = 1 / (v @ shares[k])                  which is 1 at v0
        1 / sd^2      = sum over k of precision[k] tightening[k]
        mean          = sd^2 sum over k of tightening[k] (v - v0) @ pulls[k]

    Only the variances that are `acting` have rows.
    """

    acting: tuple[int, ...]
    at_mode: Float[Array | np.ndarray, " acting"]
    precision: Float[Array | np.ndarray, "2 direction"]
    shares: Float[Array | np.ndarray, "acting 2*direction"]
    pulls: Float[Array | np.ndarray, "acting 2*direction"]

    def __call__(self, variances: Float[Array, " variance"]) -> tuple[Moves, Moves, Moves]:
        """The mean, the sd, and the tightening of the direction's own prior."""
        if len(self.acting) < len(variances):
            variances = jnp.stack([variances[place] for place in self.acting])
        tightening = 1 / (variances @ self.shares).reshape(2, -1)
        pulls = tightening * ((variances - self.at_mode) @ self.pulls).reshape(2, -1)
        sd = jax.lax.rsqrt(self.precision[0] * tightening[0] + self.precision[1] * tightening[1])
        return sd**2 * (pulls[0] + pulls[1]), sd, tightening[0]


class Blocks(eqx.Module):
    """The blocks' own moves m, given the common moves c. With t the tightening of a direction's own prior:

        h  = sd^2 H c                       the conditional mean, where H = -D_own' K D_common = `left @ right`
        m  = mean + sd z + h - sd^2 S ((t - 1) h)
        m -= sd^2 (t - 1) O m

    Directions are orthogonal only at the mode. The last two terms correct for that to first order in t - 1. The
    `overlaps` O are a prior's part in the inner product of its direction with later ones of other scales. The
    `siblings` S are the same for directions of its own scale, which belong to the other members of the block.

    Many blocks share one `basis`, from their coefficients to their values. One block has it in its `directions`.
    """

    conditionals: MoveDistribution
    directions: Float[Array | np.ndarray, "block coefficient own"]
    left: Float[Array | np.ndarray, "block*own rank"]
    right: Float[Array | np.ndarray, "rank common"] | None = None
    basis: Float[Array | np.ndarray, "coefficient value"] | None = None
    overlaps: Float[Array | np.ndarray, "block own own"] | None = None
    siblings: Float[Array | np.ndarray, "block own own"] | None = None

    def __call__(self, z: Moves, common: Moves, variances: Float[Array, " variance"]) -> tuple[Flat, Moves]:
        """The change in the blocks' values, and the sd of each move."""
        mean, sd, tightening = self.conditionals(variances)
        h = sd**2 * (self.left @ (common if self.right is None else self.right @ common))
        moves = mean + sd * z + h
        if self.siblings is not None:
            moves -= sd**2 * _in_blocks(self.siblings, (tightening - 1) * h).ravel()
        if self.overlaps is not None:
            moves -= sd**2 * (tightening - 1) * _in_blocks(self.overlaps, moves).ravel()
        if self.basis is None:
            return self.directions[0] @ moves, sd
        return (_in_blocks(self.directions, moves) @ self.basis).ravel(), sd


def _in_blocks(matrices: Float[Array | np.ndarray, "block n own"], moves: Moves) -> Float[Array, "block n"]:
    return (matrices @ moves.reshape(len(matrices), -1, 1))[..., 0]


class LatentCentring(eqx.Module):
    """The map from standardised coefficients to effects. Its `density` holds only the model, for the variances."""

    centre: Float[Array | np.ndarray, " value"]
    directions: Float[Array | np.ndarray, "value common"]
    conditionals: MoveDistribution
    log_volume: Float[Array | np.ndarray, ""]
    density: Density
    blocks: Blocks | None = None

    def log_volumes(self) -> list[float]:
        """The log determinant of the directions, in the effects' free coordinates."""
        return [float(self.log_volume)]

    def __call__(self, standard: Moves, free: Free) -> tuple[Flat, Moves]:
        """The effects, and factors whose product is the Jacobian."""
        variances = variances_at(self.density, free)
        mean, sd, _ = self.conditionals(variances)
        of_blocks, of_common = jnp.split(standard, [len(standard) - len(sd)])
        moves = mean + sd * of_common
        if self.blocks is None:
            return self.centre + self.directions @ moves, sd
        in_blocks, block_sd = self.blocks(of_blocks, moves, variances)
        return self.centre + jnp.concatenate([in_blocks, self.directions @ moves]), jnp.concatenate([block_sd, sd])


def latent_centring(design: Design, found: LaplaceApproximation) -> LatentCentring:
    """The centring under which the Laplace approximation of the coefficients is a standard normal."""
    matrix = found.factor.matrix
    count = len(found.variances)
    own_sd, common_sd = matrix.halves(jnp.sqrt(_safe_variances(design, found))[:, None])
    directions = _pivoted(found.factor.schur[None], common_sd[None, :, 0])[0]
    own = _pivoted(matrix.own, own_sd[..., 0]) if design.width else matrix.own
    coupling = -(own.mT @ matrix.cross) @ directions
    compensation = own @ coupling

    # Each variance's part in the prior precision of each direction.
    own_parts = jnp.zeros((len(own), count, design.width))
    common_parts = jnp.zeros((count, design.common))
    for name, span in design.spans.items():
        if name in design.layout.own:
            own_parts += _prior_parts(design, found, name, own[:, span])
            common_parts += _prior_parts(design, found, name, compensation[:, span].reshape(1, -1, design.common))[0]
        else:
            common_parts += _prior_parts(design, found, name, directions[None, span])[0]

    # The derivative of each move's mean in each variance.
    own_response, common_response = matrix.halves(found.response)
    common_pulls = directions.T @ (found.factor.schur @ common_response)
    own_pulls = own.mT @ (matrix.own @ own_response) - coupling @ common_pulls

    own_owners, common_owners = jnp.split(_owners(design), [len(own) * design.width], axis=1)
    blocks = None
    if design.width:
        own_parts = own_parts.swapaxes(0, 1).reshape(count, -1)
        own_pulls = own_pulls.reshape(-1, count).T
        conditionals = _conditionals(_acting_on_blocks(design), found.variances, own_parts, own_pulls, own_owners)
        blocks = _blocks(design, found, conditionals, own, coupling.reshape(-1, design.common))
    return LatentCentring(
        centre=found.values,
        directions=_flushed(_in_values(design, directions, own=False)),
        conditionals=_conditionals(range(count), found.variances, common_parts, common_pulls.T, common_owners),
        log_volume=-found.factor.log_determinant / 2,
        density=Density(design.density.model, None, {}, (), None),
        blocks=blocks,
    )


def _owners(design: Design) -> Bool[Array, "variance direction"]:
    """The variances that make up the prior of each direction's own coefficient."""
    acting = {name: each.diagonal + each.weights.sum(axis=1, keepdims=True) for name, each in design.effects.items()}
    return jax.vmap(lambda *rows: design.repeated(dict(zip(acting, rows, strict=True))))(*acting.values()) > 0


def _acting_on_blocks(design: Design) -> list[int]:
    """Given the common effects, the blocks feel only the constant, their own priors' scales and the likelihood."""
    owners = [prior.name for prior in design.density.priors for _ in prior.component_scales() or ()]
    scales = [place for place, name in enumerate(owners, 1) if name in design.layout.own]
    return [0, *scales, len(owners) + 1]


def _conditionals(
    acting: Iterable[int],
    variances: Float[Array, " variance"],
    parts: Float[Array, "variance direction"],
    pulls: Float[Array, "variance direction"],
    owners: Bool[Array, "variance direction"],
) -> MoveDistribution:
    rows = np.array(list(acting))
    variances = variances[rows]
    halves = jnp.stack([owners[rows], ~owners[rows]], axis=1)
    parts = parts[rows, None] * halves
    # The first variance is the constant 1. It takes the data's part, which makes up a precision of 1.
    of_priors = jnp.tensordot(variances, parts, 1)
    of_data = jnp.maximum(1 - of_priors.sum(axis=0), LEAST_DATA_SHARE * of_priors[1])
    parts += (rows == 0)[:, None, None] * (TINY + jnp.stack([jnp.zeros_like(of_data), of_data]))
    precision = jnp.tensordot(variances, parts, 1)
    shares = _flushed(parts / precision).reshape(len(rows), -1)
    pulls = _flushed(pulls[rows, None] * halves).reshape(len(rows), -1)
    return MoveDistribution(tuple(rows.tolist()), variances, precision, shares, pulls)


def _blocks(
    design: Design,
    found: LaplaceApproximation,
    conditionals: MoveDistribution,
    directions: Float[Array, "block own own"],
    coupling: Float[Array, "block*own common"],
) -> Blocks:
    if len(directions) == 1:
        return Blocks(conditionals, _flushed(_in_values(design, directions[0], own=True))[None], _flushed(coupling))
    precisions = []
    owners = []
    for name in (name for name in design.effects if name in design.layout.own):
        effect = design.effects[name]
        copies = design.layout.copies(name)
        parts = found.variances[:, None] * effect.diagonal.reshape(len(found.variances), -1)
        owners.append(jnp.tile(parts.argmax(axis=0), copies))
        precisions.append(jnp.tile(0 * parts[0] if effect.loadings.size else 1 / parts.sum(axis=0), copies))
    owner = jnp.concatenate(owners)
    alike = owner[:, None] == owner
    products = (jnp.concatenate(precisions) * jnp.diagonal(directions, 0, 1, 2))[..., None] * directions
    overlaps = _flushed(products * ~alike)
    siblings = _flushed(products * (alike - jnp.eye(len(alike)))).mT if design.layout.slots > 1 else None
    basis = _flushed(_in_values(design, jnp.eye(design.width), own=True).T)
    left = coupling
    right = None
    rank = _rank(design)
    if rank * sum(coupling.shape) < coupling.size:
        leading = eigh(coupling.T @ coupling)[1][:, -rank:]
        left = coupling @ leading
        right = _flushed(leading.T)
    return Blocks(conditionals, _flushed(directions), _flushed(left), right, basis, overlaps, siblings)


def _rank(design: Design) -> int:
    """How many combinations of the common directions move the blocks noticeably.

    Each block sees the shared effects through its own few coefficients, and all blocks see them nearly alike. A common
    effect with several copies adds what a block can see of each.
    """
    rank = 3 * design.width // 2
    for name, effect in design.effects.items():
        if name not in design.layout.own and design.layout.copies(name) > 1:
            rank += design.layout.copies(name) * min(math.prod(effect.shape), design.width)
    return rank


def _safe_variances(design: Design, found: LaplaceApproximation) -> Float[Array, " coefficient"]:
    """What is left of each coefficient's prior variance, at the least, when any one scale has fallen by `FALL`.

    A coefficient that compensates the moves of others stiffens them all when its prior tightens, and chains stick
    there. So one that hangs on a single uncertain scale, as a small country's cohorts do, must come late in the order.
    """
    slopes = jax.jacfwd(variances_at, argnums=1)(design.density, found.free)
    slopes /= jnp.where(found.variances > 0, found.variances, 1)[:, None]
    log_sd = jnp.sqrt(jnp.sum(slopes * solve(found.curvature, slopes.T).T, axis=1))
    one_fallen = found.variances * jnp.exp(-FALL * jnp.diag(log_sd))
    priorities: dict[str, Any] = {name: effect.priority for name, effect in design.effects.items()}
    return design.repeated({name: jnp.tensordot(one_fallen, each, 1).min(axis=0) for name, each in priorities.items()})


def _pivoted(precision: Float[Array, "block n n"], sd: Float[Array, "block n"]) -> Float[Array, "block n n"]:
    """A direction for each coefficient, which together whiten a precision. Those best determined move no others.

    The order is first by the diagonal, in units of the prior `sd`, and then by the pivots of the Cholesky factor in the
    order so far. A pivoted factor, whose pivots fall, is a fixed point of that.
    """
    scaled = sd[:, :, None] * precision * sd[:, None]

    def reorder(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, lower = state
        order = jnp.take_along_axis(order, jnp.argsort(-jnp.diagonal(lower, 0, 1, 2)), axis=1)
        return order, cholesky(_permuted(scaled, order))

    unordered = jnp.broadcast_to(jnp.arange(sd.shape[1]), sd.shape)
    order, lower = jax.lax.fori_loop(0, 1 + REORDERINGS, reorder, (unordered, scaled))
    return sd[:, :, None] * _permuted(solve_upper(lower, identity_like(lower)), jnp.argsort(order))


def _permuted(matrices: Float[Array, "block n n"], order: Array) -> Float[Array, "block n n"]:
    return jax.vmap(lambda matrix, order: matrix[order].T[order].T)(matrices, order)


def _prior_parts(
    design: Design, found: LaplaceApproximation, name: str, directions: Float[Array, "block coefficient n"]
) -> Float[Array, "block variance n"]:
    """What the copies of one effect add to the precision of each direction d, for each unit of each variance.

    That is d' Q G[v] Q d, since Q = Q (sum over v of variance[v] G[v]) Q.
    """
    effect = design.effects[name]
    by_copy = directions.reshape(len(directions), -1, *effect.shape, directions.shape[2])
    scores = jnp.einsum("crs,biscn->bicrn", found.priors[name], by_copy)
    parts = jnp.einsum("vrc,bcrn->bvn", effect.diagonal, jnp.sum(scores**2, axis=1))
    return parts + jnp.einsum("vpc,bcpn->bvn", effect.weights, jnp.sum((effect.loadings.T @ scores) ** 2, axis=1))


def _in_values(design: Design, directions: Float[Array, "coefficient n"], *, own: bool) -> Float[Array, "value n"]:
    """Moves of one block's own coefficients, or of the common ones, as moves of their effects' values."""
    moves = []
    for name, span in design.spans.items():
        if (name in design.layout.own) == own:
            effect = design.effects[name]
            by_copy = directions[span].reshape(design.layout.copies(name), effect.shape[0], -1)
            moves.append((effect.basis @ by_copy).reshape(-1, directions.shape[1]))
    return jnp.concatenate(moves)


def _flushed(values: Array) -> Array:
    """Without entries so small that their products in float32 would be subnormal, and slow."""
    return jnp.where(jnp.abs(values) < TINY, 0, values)
