"""The partial centring of a latent Gaussian model (Kleppe 2019).

A coefficient is centred where its data are strong and non-centred where they are weak. Here the effects overlap and
may have several scales each, so the directions come from one pivoted Cholesky factor of them all. It takes the best
determined coefficient first. Each later direction then moves its own coefficient, and the earlier ones by what hides
that move from the data. The last directions are the prior's own, and follow its scales.

In a pooled group each block's own coefficients come first, given the common ones, so the cost is linear in the blocks.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.latent_mode import Laplace, variances_at
from jaxmort.geometry.linear_algebra import cholesky, eigh, identity_like, solve, solve_upper
from jaxmort.geometry.linear_model import Design
from jaxmort.models.density import Density, Free

TINY = 1e-12
LEAST = 1e-3
"""The data's share in the precision of a direction is at least this much of the other priors'."""
REORDERINGS = 2
FALL = 8.0
"""In standard deviations at the mode. A scale that the data hardly show can fall that far, since its tail is long."""


class Blocks(eqx.Module):
    """Each block's `directions`, and how the common ones move its coefficients: by `left @ right`, or `left` alone.

    Where a coefficient's prior tightens, it gives way as a conditional mean does, and stops hiding the moves of others.
    `overlaps` holds that prior's part in the inner product of its direction with later ones of other scales.
    `siblings` holds the same for those of its own scale, which share out the hiding as their block's members do.
    """

    directions: Float[Array | np.ndarray, "block value own"]
    left: Float[Array | np.ndarray, "block*own rank"]
    right: Float[Array | np.ndarray, "rank common"] | None = None
    overlaps: Float[Array | np.ndarray, "block own own"] | None = None
    siblings: Float[Array | np.ndarray, "block own own"] | None = None


class LatentCentring(eqx.Module):
    """The map from standardised coefficients to effects, built around a point at which each has precision 1.

    A direction's `precision` has two parts: its own coefficient's prior, and the rest, which is the data's and that of
    the priors of the coefficients that hide it. `variances @ shares` is the growth of each part's inverse since that
    point, and `pulls` say how far each of the variances then moves the coefficient. Of the `density` it keeps only the
    model, which gives the variances.
    """

    centre: Float[Array | np.ndarray, " value"]
    directions: Float[Array | np.ndarray, "value common"]
    precision: Float[Array | np.ndarray, "2 free"]
    variances: Float[Array | np.ndarray, " variance"]
    shares: Float[Array | np.ndarray, "variance 2*free"]
    pulls: Float[Array | np.ndarray, "variance 2*free"]
    log_volume: Float[Array | np.ndarray, ""]
    density: Density
    blocks: Blocks | None = None

    def log_volumes(self) -> list[float]:
        """The log determinant of the directions, in the effects' free coordinates."""
        return [float(self.log_volume)]

    def __call__(self, standard: Float[Array, " free"], free: Free) -> tuple[Flat, Float[Array, " free"]]:
        variances = variances_at(self.density, free)
        tightening = 1 / (variances @ self.shares).reshape(2, -1)
        pulls = tightening * ((variances - self.variances) @ self.pulls).reshape(2, -1)
        sd = jax.lax.rsqrt(self.precision[0] * tightening[0] + self.precision[1] * tightening[1])
        moves = sd * (standard + sd * (pulls[0] + pulls[1]))
        blocks = self.blocks
        if blocks is None:
            return self.centre + self.directions @ moves, sd
        own, common = jnp.split(moves, [len(blocks.left)])
        shape = (len(blocks.directions), -1, 1)
        freedom = sd[: len(own)] ** 2
        tighter = tightening[0, : len(own)] - 1
        hiding = freedom * (blocks.left @ (common if blocks.right is None else blocks.right @ common))
        own += hiding
        if blocks.siblings is not None:
            own -= freedom * (blocks.siblings @ (tighter * hiding).reshape(shape)).ravel()
        if blocks.overlaps is not None:
            own -= freedom * tighter * (blocks.overlaps @ own.reshape(shape)).ravel()
        values = blocks.directions @ own.reshape(shape) if shape[0] > 1 else blocks.directions[0] @ own
        return self.centre + jnp.concatenate([values.ravel(), self.directions @ common]), sd


def latent_centring(design: Design, found: Laplace) -> LatentCentring:
    """The centring under which the Laplace approximation of the coefficients is a standard normal."""
    matrix = found.factor.matrix
    count = len(found.variances)
    own_sd, common_sd = matrix.halves(jnp.sqrt(_safe_variances(design, found))[:, None])
    directions = _pivoted(found.factor.schur[None], common_sd[None, :, 0])[0]
    own = _pivoted(matrix.own, own_sd[..., 0]) if design.width else matrix.own
    moved = -(own.mT @ matrix.cross) @ directions
    hiding = own @ moved

    # Each variance's part in the prior precision of each direction.
    own_parts = jnp.zeros((len(own), count, design.width))
    common_parts = jnp.zeros((count, design.common))
    for name, span in design.spans.items():
        if name in design.layout.own:
            own_parts += _prior_parts(design, found, name, own[:, span])
            common_parts += _prior_parts(design, found, name, hiding[:, span].reshape(1, -1, design.common))[0]
        else:
            common_parts += _prior_parts(design, found, name, directions[None, span])[0]
    parts = jnp.hstack([own_parts.swapaxes(0, 1).reshape(count, -1), common_parts])
    # The variances that make up each direction's own coefficient, and the others.
    acting = {name: each.diagonal + each.weights.sum(axis=1, keepdims=True) for name, each in design.effects.items()}
    is_own = jax.vmap(lambda *rows: design.repeated(dict(zip(acting, rows, strict=True))))(*acting.values()) > 0
    parts = jnp.stack([parts * is_own, parts * ~is_own], axis=1)
    # The first variance is the constant 1. It takes the data's part, which makes up a precision of 1.
    is_constant = (jnp.arange(count) == 0)[:, None, None]
    of_priors = jnp.tensordot(found.variances, parts, 1)
    of_data = jnp.maximum(1 - of_priors.sum(axis=0), LEAST * of_priors[1])
    parts += is_constant * (TINY + jnp.stack([jnp.zeros_like(of_data), of_data]))
    precision = jnp.tensordot(found.variances, parts, 1)

    own_response, common_response = matrix.halves(found.response)
    common_pulls = directions.T @ (found.factor.schur @ common_response)
    own_pulls = own.mT @ (matrix.own @ own_response) - moved @ common_pulls
    pulls = jnp.vstack([own_pulls.reshape(-1, count), common_pulls]).T
    return LatentCentring(
        centre=found.values,
        directions=_flushed(_in_values(design, directions[None], own=False)[0]),
        precision=precision,
        variances=found.variances,
        shares=_flushed(parts / precision).reshape(count, -1),
        pulls=_flushed(jnp.hstack([pulls * is_own, pulls * ~is_own])),
        log_volume=-found.factor.log_determinant / 2,
        density=Density(design.density.model, None, {}, (), None),
        blocks=_blocks(design, found, own, moved.reshape(-1, design.common)) if design.width else None,
    )


def _blocks(
    design: Design, found: Laplace, directions: Float[Array, "block own own"], moved: Float[Array, "block*own common"]
) -> Blocks:
    in_values = _flushed(_in_values(design, directions, own=True))
    if len(directions) == 1:
        return Blocks(in_values, _flushed(moved))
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
    rank = _rank(design)
    if rank * sum(moved.shape) >= moved.size:
        return Blocks(in_values, _flushed(moved), None, overlaps, siblings)
    kept = eigh(moved.T @ moved)[1][:, -rank:]
    return Blocks(in_values, _flushed(moved @ kept), _flushed(kept.T), overlaps, siblings)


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


def _safe_variances(design: Design, found: Laplace) -> Float[Array, " coefficient"]:
    """What is left of each coefficient's prior variance, at the least, when any one scale has fallen by `FALL`.

    A coefficient that hides the moves of others stiffens them all when its prior tightens, and chains stick there. So
    one that hangs on a single uncertain scale, as a small country's cohorts do, must come late in the order.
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
    design: Design, found: Laplace, name: str, directions: Float[Array, "block coefficient n"]
) -> Float[Array, "block variance n"]:
    """What the copies of one effect add to the precision of each direction d, for each unit of each variance.

    That is d' Q G[v] Q d, since Q = Q (sum over v of variance[v] G[v]) Q.
    """
    effect = design.effects[name]
    by_copy = directions.reshape(len(directions), -1, *effect.shape, directions.shape[2])
    scores = jnp.einsum("crs,biscn->bicrn", found.priors[name], by_copy)
    parts = jnp.einsum("vrc,bcrn->bvn", effect.diagonal, jnp.sum(scores**2, axis=1))
    return parts + jnp.einsum("vpc,bcpn->bvn", effect.weights, jnp.sum((effect.loadings.T @ scores) ** 2, axis=1))


def _in_values(
    design: Design, directions: Float[Array, "block coefficient n"], *, own: bool
) -> Float[Array, "block value n"]:
    """Moves of each block's own coefficients, or of the common ones, as moves of their effects' values."""
    moves = []
    for name, span in design.spans.items():
        if (name in design.layout.own) == own:
            effect = design.effects[name]
            by_copy = directions[:, span].reshape(len(directions), design.layout.copies(name), effect.shape[0], -1)
            moves.append((effect.basis @ by_copy).reshape(len(directions), -1, directions.shape[2]))
    return jnp.concatenate(moves, axis=1)


def _flushed(values: Array) -> Array:
    """Without entries so small that their products in float32 would be subnormal, and slow."""
    return jnp.where(jnp.abs(values) < TINY, 0, values)
