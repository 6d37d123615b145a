"""Building a `PartialCentring`, from finite differences of the curvatures in the hyperparameters."""

import numpy as np
from scipy import linalg

from jaxmort.geometry.centring.basis_functions import NODES, fit_expansion
from jaxmort.geometry.centring.kronecker import KroneckerBlock, kronecker_block
from jaxmort.geometry.centring.noise_scaling import DIFFERENCE, fit_noise_scaling
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import Quadratic, expand_priors, informations
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.models.density import Density
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors.hyperprior import Hierarchical
from jaxmort.priors.series.multivariate_walk import MultivariateWalk

Probes = dict[tuple[int, float], Quadratic]
"""The prior after one free hyperparameter has made a move."""
NUDGE = 1e-3
NEGLIGIBLE = 1e-12
REACH = {True: 3.5, False: 0.7}
"""How far a posterior may stretch on the free scale of a bounded hyperparameter, such as rho, and of a length."""
TIGHTENINGS = np.exp(np.linspace(-5, 5, 41))


def build_centring(
    density: Density, flat: Vector, free: Vector, known: tuple[Quadratic, Matrix] | None = None
) -> PartialCentring:
    """The centring around a point near the mode. `known` stands in for the expansion of the likelihood."""
    units, noise = np.eye(len(free)), [] if known or len(density.likelihood_places) != 1 else density.likelihood_places
    moves = [free + move * units[index] for index in noise for move in (DIFFERENCE, -DIFFERENCE)]
    found = [(known[0].gradient, known[1])] if known else informations(density, flat, [free, *moves])
    (score, information), (prior, bent, probes) = found[0], _probe(density, flat, free)
    bases, blocks, uneven = _bases(density, flat, free, information, score, prior, bent, probes)
    joint = linalg.block_diag(*bases)
    plain = np.ones(joint.shape[1], bool)
    for block in blocks:
        plain[block.span] = False

    def diagonal(matrix: Matrix) -> Vector:
        return np.where(plain, np.maximum(np.sum(joint * (matrix @ joint), axis=0), NEGLIGIBLE), 1)

    h, precision = diagonal(information), diagonal(_positive(prior.curvature, uneven))
    data_pull, prior_pull = plain * (score @ joint), plain * (prior.gradient @ joint)

    def changes(index: int, move: float) -> tuple[Vector, Vector]:
        """Those to the log of each coefficient's prior precision, and to its pull."""
        moved = probes[index, move]
        ratio = diagonal(_positive(moved.curvature, uneven)) / precision
        # The curvature of a prior that is not normal jumps about from value to value, so only its mean is a guide.
        for own in (joint[rows].any(axis=0) for rows in uneven):
            mean = np.log(np.average(ratio[own], weights=precision[own]))
            ratio[own] = np.exp(np.clip(mean, -2 * abs(move), 2 * abs(move)))
        return np.nan_to_num(np.log(ratio), posinf=0), plain * (moved.gradient @ joint) / ratio - prior_pull

    slopes, expansions, noise_scaling = np.zeros((len(free), len(h))), [], None
    for index, shapes in _tightening(density).items():
        if shapes:
            expansions.append(fit_expansion(index, *np.stack([changes(index, move) for move in NODES], axis=1)))
        else:
            slopes[index] = changes(index, DIFFERENCE)[0] / DIFFERENCE
    for index in noise:
        noise_scaling = fit_noise_scaling(index, h, *(diagonal(matrix) for _, matrix in found[1:]))
    extras = blocks, tuple(expansions), noise_scaling
    return PartialCentring(flat, free, bases, h, plain * precision, slopes, data_pull, prior_pull, *extras)


def _tightening(density: Density) -> dict[int, bool]:
    """The free hyperparameters that the centring follows, and whether each changes its prior's shape."""
    others = density.model.likelihood
    slots = (s for s in density.slots if not (s.owner is others or s.alone or isinstance(s.owner, MultivariateWalk)))
    return {i: i in _shaping(density, slot.owner) for slot in slots for i in range(slot.place.start, slot.place.stop)}


def _reach(density: Density, index: int) -> float:
    slot = next(slot for slot in density.slots if slot.place.start <= index < slot.place.stop)
    return REACH[bool(np.isfinite(slot.prior.support).all())]


def _probe(density: Density, flat: Vector, free: Vector) -> tuple[Quadratic, Matrix, Probes]:
    """The prior here, the change in its curvature as the effects move, and the prior as each hyperparameter does."""
    moves = [
        (index, move)
        for index, shapes in _tightening(density).items()
        for move in ({*NODES, _reach(density, index), -_reach(density, index)} if shapes else [DIFFERENCE])
    ]
    points = [(flat, free), (flat + NUDGE * np.sin(np.arange(len(flat)) ** 2), free)]
    points += [(flat, free + move * np.eye(len(free))[index]) for index, move in moves]
    prior, nudged, *moved = expand_priors(density, points)
    return prior, nudged.curvature - prior.curvature, dict(zip(moves, moved, strict=True))


def _bases(
    density: Density,
    flat: Vector,
    free: Vector,
    information: Matrix,
    score: Vector,
    prior: Quadratic,
    bent: Matrix,
    probes: Probes,
) -> tuple[tuple[Matrix, ...], tuple[KroneckerBlock, ...], list[slice]]:
    """Each effect's basis, the blocks, and the rows of the effects whose prior is not normal."""
    bases: list[Matrix] = []
    blocks, uneven, start = [], [], 0
    for effect in density.priors:
        basis = np.asarray(density.spaces[effect.name].basis)
        rows = slice(start, start := start + len(basis))
        if isinstance(effect, MultivariateWalk):
            local = flat[rows], information[rows, rows], prior.curvature[rows, rows]
            first, gradient = sum(b.shape[1] for b in bases), (score + prior.gradient)[rows]
            basis, block = kronecker_block(density, effect, first, free, *local, gradient)
            bases.append(basis)
            blocks.append(block)
            continue
        if basis.size and np.linalg.norm(bent[rows, rows]) > 1e-7 * np.linalg.norm(prior.curvature[rows, rows]):
            uneven.append(rows)
        h, q = (basis.T @ matrix[rows, rows] @ basis for matrix in (information, prior.curvature))
        pair: tuple[Matrix, ...] = h, _positive(q, [slice(None)])
        if basis.size and (shaping := _shaping(density, effect)):
            # Diagonal at both ends of the posterior's ridge, the precision stays nearly so all along it.
            ends = (probes[shaping[0], side * _reach(density, shaping[0])] for side in (-1, 1))
            at_ends = [(basis.T @ end.curvature[rows, rows] @ basis, end.gradient[rows] @ basis) for end in ends]
            if all(np.isfinite(curvature).all() for curvature, _ in at_ends):
                pair = tuple(h + _on_ridge(h, score[rows] @ basis, *end) for end in at_ends)
        bases.append(basis @ _diagonalise(*pair)[1])
    return tuple(bases), tuple(blocks), uneven


def _shaping(density: Density, owner: Hierarchical) -> list[int]:
    """The places of a prior's joint hyperparameters that change the shape of its precision."""
    if not isinstance(owner, GaussianPrior):
        return []
    plain = ("scale", *owner.coefficient_fields)
    slots = [slot for slot in density.slots if slot.owner is owner and not slot.alone and slot.name not in plain]
    return [index for slot in slots for index in range(slot.place.start, slot.place.stop)]


def _positive(curvature: Matrix, blocks: list[slice]) -> Matrix:
    """With these blocks turned round wherever they curve the wrong way, as a prior that is not normal can."""
    curvature = curvature.copy()
    for rows in blocks:
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature[rows, rows]))
        curvature[rows, rows] = (vectors * np.abs(values)) @ vectors.T
    return curvature


def _on_ridge(information: Matrix, score: Vector, precision: Matrix, pull: Vector) -> Matrix:
    """The prior's precision at the scale that then suits the data best, by the normal marginal likelihood."""
    precision = _positive(precision, [slice(None)])
    shares, basis = _diagonalise(information, precision)
    shares = shares.clip(1e-9, 1 - 1e-9)
    gaps = score @ basis / (1 - shares) - pull @ basis / shares
    variances = 1 / (1 - shares) + 1 / (TIGHTENINGS[:, None] * shares)
    return precision * TIGHTENINGS[np.argmin(np.sum(np.log(variances) + gaps**2 / variances, axis=1))]


def _diagonalise(first: Matrix, second: Matrix) -> tuple[Vector, Matrix]:
    """The second matrix's share in each direction, and a basis in which both are diagonal and sum to the identity."""
    if not len(first):
        return np.zeros(0), first
    total = first + second
    return linalg.eigh(second, total + NEGLIGIBLE * np.diag(total).max() * np.eye(len(total)))
