"""Building a `Rescaling`, by probing how the curvatures of the likelihood and the prior follow the hyperparameters."""

import numpy as np
from scipy import linalg

from jaxmort.models.density import Density
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors import Hierarchical
from jaxmort.priors.multivariate_walk import MultivariateWalk
from jaxmort.samplers.coupling import couple
from jaxmort.samplers.expansion import Quadratic, expand_likelihood, expand_prior
from jaxmort.samplers.loosening import measure_loosening
from jaxmort.samplers.newton import Matrix, Vector
from jaxmort.samplers.rescaling import Rescaling, curves

DIFFERENCE = 0.1
NUDGE = 1e-3
NEGLIGIBLE = 1e-12
GUIDANCE = 0.5
PROBES = np.array([-5.0, -3.5, -2.2, -1.0, 1.0, 2.2, 3.5, 5.0])
"""Where a curve is measured, as distances from the centre on the free scale."""


def rescale(density: Density, flat: Vector, free: Vector, known: tuple[Quadratic, Matrix] | None = None) -> Rescaling:
    """The rescaling around a point near the mode. `known` stands in for the expansion of the likelihood."""
    likelihood, information = known or expand_likelihood(density, flat, free)
    prior = expand_prior(density, flat, free)
    bases: list[Matrix] = []
    couplings, uneven, start = [], [], 0
    bent = expand_prior(density, flat + NUDGE * np.sin(np.arange(len(flat)) ** 2), free).curvature - prior.curvature
    for effect in density.priors:
        basis = np.asarray(density.spaces[effect.name].basis)
        rows = slice(start, start := start + len(basis))
        if isinstance(effect, MultivariateWalk):
            local = flat[rows], information[rows, rows], prior.curvature[rows, rows]
            first, gradient = sum(b.shape[1] for b in bases), (likelihood.gradient + prior.gradient)[rows]
            basis, coupling = couple(density, effect, first, free, *local, gradient)
            bases.append(basis)
            couplings.append(coupling)
            continue
        if basis.size and np.linalg.norm(bent[rows, rows]) > 1e-7 * np.linalg.norm(prior.curvature[rows, rows]):
            uneven.append(rows)
        h, q = (basis.T @ matrix[rows, rows] @ basis for matrix in (information, prior.curvature))
        moved = [
            expand_prior(density, flat, free + DIFFERENCE * np.eye(len(free))[i]) for i in _curved(density, effect)
        ]
        changes = [(basis.T @ each.curvature[rows, rows] @ basis - q) / DIFFERENCE for each in moved]
        bases.append(basis @ _diagonalise(h, q, changes))
    joint = linalg.block_diag(*bases)

    def diagonal(matrix: Matrix) -> Vector:
        return np.maximum(np.sum(joint * (matrix @ joint), axis=0), NEGLIGIBLE)

    precision, slopes = diagonal(_positive(prior.curvature, uneven)), np.zeros((len(free), joint.shape[1]))

    def log_tightening(index: int, move: float) -> Vector:
        moved = expand_prior(density, flat, free + move * np.eye(len(free))[index])
        ratio = diagonal(_positive(moved.curvature, uneven)) / precision
        # The curvature of a prior that is not normal jumps about from value to value, so only its mean is a guide.
        for own in (joint[rows].any(axis=0) for rows in uneven):
            mean = np.log(np.average(ratio[own], weights=precision[own]))
            ratio[own] = np.exp(np.clip(mean, -2 * abs(move), 2 * abs(move)))
        return np.nan_to_num(np.log(ratio), posinf=0)

    bends = {}
    for slot in density.slots:
        if not (slot.owner is density.model.likelihood or slot.alone or isinstance(slot.owner, MultivariateWalk)):
            for index in range(slot.place.start, slot.place.stop):
                slopes[index] = log_tightening(index, DIFFERENCE) / DIFFERENCE
                if index in _curved(density, slot.owner):
                    slopes[index] = (slopes[index] - log_tightening(index, -DIFFERENCE) / DIFFERENCE) / 2
                    left = np.stack([log_tightening(index, move) - move * slopes[index] for move in PROBES])
                    bends[index] = np.linalg.lstsq(curves(PROBES)[0] / PROBES[:, None], left / PROBES[:, None])[0]
    h, data_pull, prior_pull = diagonal(information), joint.T @ likelihood.gradient, joint.T @ prior.gradient
    loosening = None
    if not known and len(noise := density.likelihood_places) == 1:
        unit = np.eye(len(free))[noise[0]]
        loosening = measure_loosening(
            noise[0], h, lambda move: diagonal(expand_likelihood(density, flat, free + move * unit)[1])
        )
    for span in (coupling.span for coupling in couplings):
        h[span], precision[span], slopes[:, span], data_pull[span], prior_pull[span] = 1, 0, 0, 0, 0
        if loosening:
            np.asarray(loosening.shares)[span] = 0
    extras = tuple(couplings), tuple(bends), tuple(bends.values()), loosening
    return Rescaling(flat, free, tuple(bases), h, precision, slopes, data_pull, prior_pull, *extras)


def _curved(density: Density, owner: Hierarchical) -> list[int]:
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


def _diagonalise(information: Matrix, precision: Matrix, changes: list[Matrix]) -> Matrix:
    """A basis in which both matrices are diagonal and their sum is the identity.

    Where the prior dominates, nearly any basis does that. The `changes` of the precision with its curved
    hyperparameters then choose among them, so that it stays nearly diagonal as those move.
    """
    if not len(information):
        return information
    precision = _positive(precision, [slice(None)])
    total = information + precision
    shares, basis = linalg.eigh(precision, total + NEGLIGIBLE * np.diag(total).max() * np.eye(len(total)))
    if not changes:
        return basis
    guide = np.diag(shares)
    for change in (basis.T @ change @ basis for change in changes):
        guide += np.copysign(GUIDANCE, np.diag(change) @ (shares - shares.mean())) * change
    return basis @ np.linalg.eigh(guide)[1]
