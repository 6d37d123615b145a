"""The latent Gaussian structure: effects that are normal given their scales, and enter the predictor linearly.

As in `centring`, a coefficient is centred where its data are strong and non-centred where they are weak (Kleppe 2019).
Here the effects overlap and may have several scales each, so the directions come from one pivoted Cholesky factor of
them all. It takes the best determined coefficient first. Each later direction then moves its own coefficient, and the
earlier ones by what hides that move from the data. The last directions are the prior's own, and follow its scales.

In a pooled group each block's own coefficients come first, given the common ones, so the cost is linear in the blocks.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxmort.data.population import Population
from jaxmort.geometry.dense import DenseTarget
from jaxmort.geometry.expansion import Flat
from jaxmort.geometry.latent_mode import Laplace, find_marginal_mode, variances_at
from jaxmort.geometry.linear_model import Design
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.geometry.skew import no_skew
from jaxmort.geometry.tiles import Tiles, tiled
from jaxmort.models.density import Density, Free
from jaxmort.models.model import Model
from jaxmort.priors.prior import Prior
from jaxmort.runtime.compilation import on_host

TINY, LEAST = 1e-12, 1e-3
SLIGHT, RANKS = 0.05, 16
"""A common direction that moves all the blocks by less than this, in standard deviations, is taken not to move them."""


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


class SparseDirections(eqx.Module):
    """Directions in the coefficients of one population, and each effect's basis. It serves all its `columns`."""

    tiles: Tiles
    bases: tuple[Float[Array | np.ndarray, "point row"], ...]
    columns: tuple[int, ...]

    def __matmul__(self, moves: Float[Array, " free"]) -> Flat:
        shapes = [(basis.shape[1], count) for basis, count in zip(self.bases, self.columns, strict=True)]
        parts = jnp.split(self.tiles @ moves, np.cumsum([rows * count for rows, count in shapes[:-1]]))
        values = (basis @ part.reshape(shape) for basis, part, shape in zip(self.bases, parts, shapes, strict=True))
        return jnp.concatenate([each.ravel() for each in values])


class LatentCentring(eqx.Module):
    """The map from standardised coefficients to effects, built around a point at which each has precision 1.

    A direction's `precision` has two parts: its own coefficient's prior, and the rest, which is the data's and that of
    the priors of the coefficients that hide it. `variances @ shares` is the growth of each part's inverse since that
    point, and `pulls` say how far each of the variances then moves the coefficient.
    """

    density: Density
    centre: Float[Array | np.ndarray, " value"]
    free: Float[Array | np.ndarray, " hyper"]
    directions: Float[Array | np.ndarray, "value common"] | SparseDirections
    precision: Float[Array | np.ndarray, "2 free"]
    variances: Float[Array | np.ndarray, " variance"]
    shares: Float[Array | np.ndarray, "variance 2*free"]
    pulls: Float[Array | np.ndarray, "variance 2*free"]
    log_volume: Float[Array | np.ndarray, ""]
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
        if (blocks := self.blocks) is None:
            return self.centre + self.directions @ moves, sd
        own, common = jnp.split(moves, [len(blocks.left)])
        freedom, shape = sd[: len(own)] ** 2, (len(blocks.directions), -1, 1)
        hiding = freedom * (blocks.left @ (common if blocks.right is None else blocks.right @ common))
        tighter = tightening[0, : len(own)] - 1
        own += hiding
        if blocks.siblings is not None:
            own -= freedom * (blocks.siblings @ (tighter * hiding).reshape(shape)).ravel()
        if blocks.overlaps is not None:
            own -= freedom * tighter * (blocks.overlaps @ own.reshape(shape)).ravel()
        values = blocks.directions @ own.reshape(shape) if shape[0] > 1 else blocks.directions[0] @ own
        return self.centre + jnp.concatenate([values.ravel(), self.directions @ common]), sd


def latent_gaussian_target(density: Density, data: Population | list[Population]) -> DenseTarget:
    """The target whose standard normal is the Laplace approximation at the top of the scales' marginal.

    The centring whitens the coefficients, so the dense factor covers the scales alone.
    """
    with on_host():
        found = find_marginal_mode(density, data)
    design, matrix, (_, curvature, response) = found.design, found.factor.matrix, found.derivatives()
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    variances = {name: np.tensordot(found.variances, each, 1) for name, each in design.priorities.items()}
    own_sd, sd = matrix.halves(np.sqrt(design.repeated(variances))[None])
    directions = _pivoted(found.factor.schur, sd[:, 0])
    own = np.stack([_pivoted(block, each[:, 0]) for block, each in zip(matrix.own, own_sd, strict=True)])
    moved = -(own.swapaxes(1, 2) @ matrix.cross).reshape(-1, design.common) @ directions

    # Each variance's part in the prior precision of each direction.
    count, hiding = len(found.variances), own @ moved.reshape(matrix.cross.shape)
    own_parts, parts = np.zeros((len(own), count, design.width)), np.zeros((count, design.common))
    for name, span in design.spans.items():
        if name in design.layout.own:
            own_parts += _prior_parts(found, name, own[:, span])
        rows = hiding[:, span].reshape(1, -1, design.common) if name in design.layout.own else directions[None, span]
        parts += _prior_parts(found, name, rows)[0]
    parts = np.hstack([own_parts.swapaxes(0, 1).reshape(count, -1), parts])
    # The variances that make up each direction's own coefficient.
    acting = {
        name: each.diagonal + each.weights.sum(axis=1, keepdims=True) > 0 for name, each in design.effects.items()
    }
    is_own = np.stack([design.repeated({name: each[row] for name, each in acting.items()}) for row in range(count)])
    parts = np.stack([parts * is_own, parts * (1 - is_own)], axis=1)
    parts[0] += TINY
    precision = np.tensordot(found.variances, parts, 1)
    parts[0, 1] += np.maximum(1 - precision.sum(axis=0), LEAST * precision[1])
    precision = np.tensordot(found.variances, parts, 1)

    own_pulls, pulls = matrix.halves(response)
    pulls = directions.T @ (found.factor.schur @ pulls)
    own_pulls = (own.swapaxes(1, 2) @ (matrix.own @ own_pulls)).reshape(-1, count) - moved @ pulls
    pulls = np.vstack([own_pulls, pulls]).T
    centring = LatentCentring(
        density,
        centre=found.values,
        free=found.free,
        directions=_common(found, directions, sparse=not density.model.shared),
        precision=precision,
        variances=found.variances,
        shares=_flushed(parts / precision).reshape(count, -1),
        pulls=_flushed(np.hstack([pulls * is_own, pulls * (1 - is_own)])),
        log_volume=np.array(-found.factor.log_determinant / 2),
        blocks=_blocks(found, own, moved) if design.width else None,
    )
    centre, none = np.append(found.free, np.zeros(design.size)), np.zeros(0)
    return DenseTarget(density, centring, centre, no_skew(density.n_free), none, none, root)


def _common(found: Laplace, directions: Matrix, *, sparse: bool) -> Matrix | SparseDirections:
    if sparse and (tiles := tiled(_flushed(directions), found.factor.schur)):
        effects = found.design.effects.values()
        return SparseDirections(tiles, tuple(_flushed(e.basis) for e in effects), tuple(e.shape[1] for e in effects))
    return _flushed(_in_values(found.design, directions, own=False))


def _blocks(found: Laplace, directions: Float[np.ndarray, "block own own"], moved: Matrix) -> Blocks:
    design = found.design
    in_values = _flushed(_in_values(design, np.eye(design.width), own=True) @ directions)
    if len(directions) == 1:
        return Blocks(in_values, _flushed(moved))
    sizes, vectors = np.linalg.eigh(moved.T @ moved)
    # Few ranks are possible, so that groups of one shape share their programs.
    kept = vectors[:, -RANKS * (1 + np.sum(sizes > SLIGHT**2) // RANKS) :]
    precision, owners = np.zeros((2, design.width))
    for name, copies in design.layout.own.items():
        effect, span = design.effects[name], design.spans[name]
        parts = found.variances[:, None] * effect.diagonal.reshape(len(found.variances), -1)
        owners[span] = np.tile(parts.argmax(axis=0), copies)
        precision[span] = np.tile(0 * parts[0] if effect.loadings.size else 1 / parts.sum(axis=0), copies)
    products, alike = (precision * np.diagonal(directions, 0, 1, 2))[..., None] * directions, owners[:, None] == owners
    siblings = _flushed(products * (alike - np.eye(len(alike)))).swapaxes(1, 2) if design.layout.slots > 1 else None
    return Blocks(in_values, _flushed(moved @ kept), _flushed(kept.T), _flushed(products * ~alike), siblings)


def _pivoted(precision: Matrix, sd: Vector) -> Matrix:
    """A direction for each coefficient, which together whiten a precision. Those best determined move no others."""
    if not len(sd):
        return precision
    upper, order, _, _ = linalg.lapack.dpstrf(sd[:, None] * precision * sd, tol=0)
    return sd[:, None] * linalg.lapack.dtrtri(np.triu(upper))[0][np.ix_(np.argsort(order), np.argsort(order))]


def _prior_parts(
    found: Laplace, name: str, directions: Float[np.ndarray, "block coefficient n"]
) -> Float[np.ndarray, "block variance n"]:
    """What the copies of one effect add to the precision of each direction, for each unit of each variance."""
    effect, (blocks, _, count) = found.design.effects[name], directions.shape
    scores = found.priors[name] @ directions.reshape(blocks, -1, *effect.shape, count).swapaxes(2, 3)
    pairs = (effect.diagonal, scores), (effect.weights, effect.loadings.T @ scores)
    return sum(np.tensordot(v, np.sum(s**2, axis=1), ((2, 1), (1, 2))) for v, s in pairs).swapaxes(0, 1)  # type: ignore[union-attr]


def _in_values(design: Design, directions: Matrix, *, own: bool) -> Float[np.ndarray, "value n"]:
    """Moves of one block's own coefficients, or of the common ones, as moves of their effects' values."""
    spans = {name: span for name, span in design.spans.items() if (name in design.layout.own) == own}
    shapes = {name: (design.layout.copies(name), design.effects[name].shape[0], -1) for name in spans}
    moves = (design.effects[name].basis @ directions[span].reshape(shapes[name]) for name, span in spans.items())
    return np.concatenate([each.reshape(-1, len(directions)) for each in moves])


def _flushed(values: np.ndarray) -> np.ndarray:
    """Without entries so small that their products in float32 would be subnormal, and slow."""
    return np.where(np.abs(values) < TINY, 0, values)
