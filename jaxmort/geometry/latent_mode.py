"""The middle of a latent Gaussian model's posterior.

Given the scales, the model is close to linear and Gaussian. So the effects are integrated out by Laplace's method, and
that marginal is maximised by average information (Gilmour, Thompson and Cullis 1995). This only places and whitens the
chains: they sample the exact density, so an error here costs speed and never accuracy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.geometry.block_arrow import ArrowFactor
from jaxmort.geometry.linear_model import Design, Grid
from jaxmort.geometry.newton import Derivatives, Matrix, Vector, dense_step, maximise, shortened
from jaxmort.geometry.start import prior_medians
from jaxmort.models.density import Density, Free
from jaxmort.runtime.compilation import Program

ROUNDS, REWEIGHTINGS, TOLERANCE = 4, 20, 0.1
NEAR = 0.1
"""The gain in the scales' marginal that is left to the pilot run, which re-centres them."""


def variances_at(density: Density, free: Free) -> Float[Array, " variance"]:
    """The variances of a `Design`."""
    hypers = [(density.hyper(prior, free), prior.component_scales() or ()) for prior in density.priors]
    scales = [hyper[name] for hyper, names in hypers for name in names]
    cells = density.model.likelihood.cell_variance(density.hyper(density.model.likelihood, free))
    return jnp.append(jnp.array([1.0, *scales], free.dtype) ** 2, jnp.asarray(cells, free.dtype))


@Program
def _expand_scales(density: Density, free: Free) -> tuple[Array, ...]:
    """The variances and their derivatives, and the hyperpriors' log density, gradient and curvature."""

    def log_prior(free: Free) -> Array:
        return sum((slot.prior.free_log_density(slot.free(free)) for slot in density.slots), jnp.zeros(()))

    (value, gradient), (_, second) = jax.jvp(jax.value_and_grad(log_prior), (free,), (jnp.ones_like(free),))
    return variances_at(density, free), jax.jacfwd(variances_at, argnums=1)(density, free).T, value, gradient, -second


@Program
def _readings(density: Density, predictor: Array) -> tuple[Array, Array]:
    return density.model.likelihood.linearised(predictor, density.cells)


class Laplace:
    """The effects given the scales `free`, for normal readings of the cells, and the scales' marginal density."""

    def __init__(self, density: Density, design: Design, free: Vector, readings: tuple[Grid, Grid]) -> None:
        self.design, self.free = design, free
        self.variances, self._slopes, log_prior, *self._of_prior = map(np.asarray, _expand_scales(density, free))
        self._weights = weights = readings[1] / (1 + self.variances[-1] * readings[1])
        self.priors = {name: np.linalg.inv(each.covariance(self.variances)) for name, each in design.effects.items()}
        precision, volume = design.information(weights), np.log(weights[weights > 0]).sum()
        for name, prior in self.priors.items():
            copies = design.columns(precision, name)
            copies += prior
            volume += copies.shape[0] * copies.shape[1] * np.linalg.slogdet(prior)[1].sum()
        self.factor = ArrowFactor(precision)
        gaps = readings[0] - design.predictor(design.mean)
        self.values = design.mean + design.deviations(self.factor.solve(design.pull(weights * gaps)[None])[0])
        self._residual = weights * (readings[0] - design.predictor(self.values))
        self.log_marginal = log_prior + (volume - np.vdot(gaps, self._residual) - self.factor.log_determinant) / 2

    def derivatives(self) -> tuple[Vector, Matrix, Float[np.ndarray, "variance coefficient"]]:
        """The marginal's gradient and average information, and the coefficients' derivative in each variance."""
        design, weights, residual = self.design, self._weights, self._residual
        covariance, scores = self.factor.inverse(), design.split(design.pull(residual))
        # Twice the derivative in each variance, and how each would move the coefficients if the data stood still.
        by_variance, moves = np.zeros(len(self.variances)), {}
        for name, effect in design.effects.items():
            prior, own, spread = self.priors[name], scores[name], design.columns(covariance, name).sum(axis=(0, 1))
            excess = own.T @ own.transpose(2, 0, 1) - len(own) * prior + prior @ spread @ prior
            by_variance += np.einsum("vrc,crr->v", effect.diagonal, excess)
            by_variance += np.einsum("vpc,rp,crp->v", effect.weights, effect.loadings, excess @ effect.loadings)
            products = effect.weights[:, None] * (effect.loadings.T @ own)
            moves[name] = effect.diagonal[:, None] * own + effect.loadings @ products
        by_variance[-1] = np.sum(residual**2 - weights) + covariance.inner(design.information(weights**2))
        move = np.stack([design.layout.join({n: m[v] for n, m in moves.items()}) for v in range(len(by_variance))])
        # A scale that is fixed has no derivative, and its row is never used.
        used = np.flatnonzero(self._slopes.any(axis=0))
        surfaces = np.zeros((len(used), *residual.shape))
        for surface, row in zip(surfaces, used, strict=True):
            surface[...] = residual if row == len(move) - 1 else design.predictor(design.deviations(move[row]))
        pulls = np.reshape([design.pull(weights * surface) for surface in surfaces], (len(used), design.size))
        taken_back, slopes = self.factor.solve(pulls) if len(used) else pulls, self._slopes[:, used]
        surfaces = (surfaces * np.sqrt(weights)).reshape(len(used), residual.size)
        average = (surfaces @ surfaces.T - taken_back @ pulls.T) / 2
        curvature = slopes @ average @ slopes.T + np.diag(np.maximum(self._of_prior[1], 0.25))
        move[used] -= taken_back
        return self._slopes @ by_variance / 2 + self._of_prior[0], curvature, move


def find_marginal_mode(density: Density, data: Population | list[Population]) -> Laplace:
    """Reweight the cells and maximise the scales' marginal in turn, until the two agree."""
    design, likelihood, free = Design(density), density.model.likelihood, prior_medians(density)
    members = data if isinstance(data, list) else [data]
    predictor = np.stack([likelihood.crude(member)[0] for member in members])
    # The average information is never near singular, so a step that overshoots needs heavy damping at once.
    solve = shortened(
        lambda slope, curvature, damping: dense_step(slope, curvature, 5e4 * damping), np.ones(len(free), bool)
    )

    def objective(free: Vector) -> tuple[float, Derivatives]:
        trial = found if np.array_equal(free, found.free) else Laplace(density, design, free, readings)
        return trial.log_marginal, lambda: trial.derivatives()[:2]

    agreed = False
    for rounds in range(ROUNDS + 1):
        for _ in range(REWEIGHTINGS):
            readings: Any = np.stack(jax.device_get(_readings(density, predictor)))
            found = Laplace(density, design, free, readings)
            change = design.predictor(found.values) - predictor
            # A cell with deaths where almost none were expected would overshoot.
            predictor = predictor + np.minimum(change, 2)
            if np.abs(change[readings[1] > 0]).max() < TOLERANCE:
                break
            agreed = False
        if rounds == ROUNDS or agreed:
            break
        top = maximise(objective, free, tolerance=NEAR, iterations=20, solve=solve)
        free, agreed = top.point, top.converged
    return found
