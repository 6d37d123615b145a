"""The data as pseudo-observations of the generative effects, and the regression of the other effects on those.

Near the present values, the log density of the data and of the other effects' priors is taken as quadratic, with
gradient g and curvature H. Each population's own coefficients are eliminated from it first, and then those that all
share. What is left is written as a least squares problem: with H = V diag(lambda) V',

    R = diag(lambda)^(1/2) V',        y = R e + diag(lambda)^(-1/2) V' g
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.geometry.centring.site_blocks import PseudoObservations
from jaxmort.geometry.expansion import expand_likelihood, expand_prior
from jaxmort.geometry.newton import Matrix, Vector
from jaxmort.geometry.target import positive_inverse
from jaxmort.models.density import Density


class Regression(NamedTuple):
    """For moves d of the generative effects, the shared coefficients move by t = the sum of `shared` d.

    A population's values then move by its `slopes` times its d followed by t.
    """

    slopes: Float[np.ndarray, "population value generative+shared"]
    shared: Float[np.ndarray, "population shared generative"]

    def __call__(self, moved: Float[np.ndarray, "population generative"]) -> Float[np.ndarray, "population value"]:
        common = np.einsum("psg,pg->s", self.shared, moved)
        return np.array([slopes @ np.append(own, common) for slopes, own in zip(self.slopes, moved, strict=True)])


def linearise(
    parts: Sequence[Density],
    flat: Float[np.ndarray, "population value"],
    free: Float[np.ndarray, "population hyper"],
    is_generative: Bool[np.ndarray, " value"],
    bases: Sequence[Float[np.ndarray, "value free"]],
    is_shared: Bool[np.ndarray, " free"],
) -> tuple[PseudoObservations, Regression]:
    """Around the effects `flat` and the hyperparameters `free`. `bases` span each population's other effects."""
    found = (
        _own_eliminated(*each, is_generative, is_shared, len(parts))
        for each in zip(parts, flat, free, bases, strict=True)
    )
    slopes, scores, curvatures = map(np.array, zip(*found, strict=True))
    effects = flat[:, is_generative]
    count = effects.shape[1]

    eigenvalues, vectors = np.linalg.eigh(curvatures[:, :count, :count])
    is_informed = eigenvalues > 1e-12 * eigenvalues.max(axis=1, keepdims=True)
    roots = np.sqrt(np.maximum(eigenvalues, 0)) * is_informed
    design = roots[:, :, None] * vectors.swapaxes(1, 2)
    residuals = np.einsum("pg,pgr->pr", scores[:, :count], vectors) / np.where(roots > 0, roots, np.inf)
    values = np.einsum("prg,pg->pr", design, effects) + residuals

    cross = curvatures[:, count:, :count]
    shared_covariance = positive_inverse(curvatures[:, count:, count:].sum(axis=0))
    upper = np.linalg.cholesky(shared_covariance).T
    shared_values = upper @ (scores[:, count:].sum(axis=0) + np.einsum("psg,pg->s", cross, effects))
    observations = PseudoObservations(design, values, upper @ cross, shared_values)
    return observations, Regression(slopes, -shared_covariance @ cross)


def _own_eliminated(
    part: Density,
    flat: Vector,
    free: Vector,
    basis: Matrix,
    is_generative: np.ndarray,
    is_shared: np.ndarray,
    count: int,
) -> tuple[Matrix, Vector, Matrix]:
    """The slopes, the gradient and the curvature along the generative effects and the shared coefficients.

    The population has an equal share, among `count`, of the shared effects' priors.
    """
    likelihood, information = expand_likelihood(part, flat, free)
    prior = expand_prior(part, flat, free)
    share = np.where(basis[:, is_shared].any(axis=1), 1 / count, ~is_generative)
    curvature = information + share * prior.curvature
    own = basis[:, ~is_shared]
    directions = np.hstack([np.eye(len(flat))[:, is_generative], basis[:, is_shared]])
    slopes = directions - own @ positive_inverse(own.T @ curvature @ own) @ own.T @ curvature @ directions
    return slopes, (likelihood.gradient + share * prior.gradient) @ slopes, directions.T @ curvature @ slopes
