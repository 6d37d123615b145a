"""The middle of a latent Gaussian model's posterior.

Given the scales, the model is close to linear and Gaussian. So the effects are integrated out by Laplace's method, and
that marginal is maximised by average information (Gilmour, Thompson and Cullis 1995), while the cells are reweighted
as in penalised quasi-likelihood (Breslow and Clayton 1993). This only places and whitens the chains: they sample the
exact density, so an error here costs speed and never accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmort.geometry.block_arrow import ArrowFactor, factorise
from jaxmort.geometry.linear_algebra import invert, solve
from jaxmort.geometry.linear_model import Design, Grid
from jaxmort.models.density import Density, Free
from jaxmort.priors.components import Components
from jaxmort.runtime.trees import blank

ITERATIONS = 40
"""A search that ends unfinished still gives a valid target, which mixes more slowly."""
PREDICTOR_TOLERANCE = 0.1
"""The largest change in a cell's log rate at which the weights count as settled."""
GAIN_TOLERANCE = 0.1
"""The gain in the scales' log marginal that is left to the pilot run, which re-centres them."""
LARGEST_RISE = 2.0
"""Of a cell's predictor in one iteration. A cell with deaths where almost none were expected would overshoot."""
LONGEST_STEP = 1.0
"""Of a scale, on its free axis."""
LEAST_STRETCH = 0.25
GROWTH = 3.0
"""The least factor on a step, and the most by which that factor grows in one iteration."""
LEAST_CURVATURE = 0.25
"""Of a hyperprior. Near 0 the log of a half-normal scale has none."""


class LaplaceApproximation(NamedTuple):
    """The normal approximation of the coefficients given the scales `free`, and what it says of those.

    `response` is the derivative of the coefficients' mean in each variance. `gradient` and `curvature` are those of
    the scales' log marginal density.
    """

    free: Free
    variances: Float[Array, " variance"]
    priors: dict[str, Float[Array, "column row row"]]
    factor: ArrowFactor
    values: Float[Array, " value"]
    response: Float[Array, "coefficient variance"]
    gradient: Free
    curvature: Float[Array, "hyper hyper"]


class _Search(NamedTuple):
    found: LaplaceApproximation
    predictor: Grid
    newton: Free
    stretch: Free
    step: Free
    iteration: Int[Array, ""]
    converged: Bool[Array, ""]


def variances_at(density: Density, free: Free) -> Float[Array, " variance"]:
    """The variances of a `Design`."""
    scales = [density.hyper(prior, free)[name] for prior in density.priors for name in prior.component_scales() or ()]
    cells = density.model.likelihood.cell_variance(density.hyper(density.model.likelihood, free))
    return jnp.append(jnp.array([1.0, *scales], free.dtype) ** 2, jnp.asarray(cells, free.dtype))


def find_marginal_mode(design: Design, predictor: Grid, free: Free) -> tuple[LaplaceApproximation, Bool[Array, ""]]:
    """The approximation at the top of the scales' marginal, searched from a crude predictor; and whether it is there.

    The weights change with every step, so there is no one height to compare. Instead each scale's step is stretched or
    shrunk by the secant of its own gradient. That carries it over a shoulder, where the average information is far
    above the true curvature and the plain step would stop.
    """
    at = jax.jit(lambda predictor, free: laplace(design, predictor, free))
    observed = design.density.cells.observed

    def iterate(search: _Search) -> _Search:
        found = at(search.predictor, search.found.free + search.step)
        change = design.predictor(found.values) - search.predictor
        largest = jnp.abs(jnp.where(observed, change, 0)).max()
        newton = solve(found.curvature, found.gradient[:, None])[:, 0]
        secant = search.step / (search.newton - newton)
        stretch = jnp.where(secant > 0, secant, jnp.inf).clip(LEAST_STRETCH, GROWTH * search.stretch)
        stretch = jnp.where(search.iteration > 0, stretch, 1)
        step = (stretch * newton).clip(-LONGEST_STEP, LONGEST_STEP)
        gain = jnp.abs(found.gradient * step).sum() / 2
        converged = (gain < GAIN_TOLERANCE) & (largest < PREDICTOR_TOLERANCE)
        predictor = search.predictor + jnp.minimum(change, LARGEST_RISE)
        return _Search(found, predictor, newton, stretch, step, search.iteration + 1, converged)

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return ~search.converged & (search.iteration < ITERATIONS) & jnp.isfinite(search.step).all()

    nothing = blank(at, predictor, free)._replace(free=free)
    zeros = jnp.zeros_like(free)
    start = _Search(nothing, predictor, zeros, zeros + 1, zeros, jnp.zeros((), int), jnp.zeros((), bool))
    end = jax.lax.while_loop(unfinished, iterate, start)
    return end.found, end.converged


def laplace(design: Design, predictor: Grid, free: Free) -> LaplaceApproximation:
    """One iteration's linear mixed model, for the working response y and the weights W at a predictor.

    With Q the prior precision, C = (X' W X + Q)^-1, and r = W (y - X mean of the coefficients):

        2 d log marginal / d variance[v] = u' G[v] u - trace((Q - Q C Q) G[v]),     u = X' r
        average information[v, w] = s[v]' (W - W X C X' W) s[w] / 2,                s[v] = X G[v] u

    For the likelihood's variance, the first is r' r - trace(W) + trace(C X' W^2 X), and s is r.
    """
    density = design.density
    variances = variances_at(density, free)
    working, precision = density.model.likelihood.linearised(predictor, density.cells)
    weights = precision / (1 + variances[-1] * precision)
    priors = {}
    for name, effect in design.effects.items():
        priors[name] = _prior_precision(effect, variances)
    both = jax.vmap(design.information)(jnp.stack([weights, weights**2]))
    factor = factorise(design.with_priors(jax.tree.map(lambda part: part[0], both), priors))
    coefficients = factor.solve(design.pull(weights * (working - design.predictor(design.mean)))[:, None])[:, 0]
    values = design.mean + design.deviations(coefficients)
    residual = weights * (working - design.predictor(values))

    covariance = factor.inverse()
    scores = design.split(design.pull(residual))
    of_cells = jnp.sum(residual**2 - weights) + covariance.inner(jax.tree.map(lambda part: part[1], both))
    is_likelihood = jnp.arange(len(variances)) == len(variances) - 1
    by_variance = is_likelihood * of_cells
    moves = {}
    for name, effect in design.effects.items():
        prior = priors[name]
        score = scores[name]
        excess = jnp.einsum("nrc,nsc->crs", score, score) - len(score) * prior
        excess += prior @ design.by_column(covariance, name) @ prior
        by_variance += jnp.einsum("vrc,crr->v", effect.diagonal, excess)
        by_variance += jnp.einsum("vpc,rp,crp->v", effect.weights, effect.loadings, excess @ effect.loadings)
        products = effect.weights[:, None] * (effect.loadings.T @ score)
        moves[name] = effect.diagonal[:, None] * score + effect.loadings @ products
    move = jax.vmap(lambda *parts: design.layout.join(dict(zip(moves, parts, strict=True))))(*moves.values())
    surfaces = jnp.where(is_likelihood[:, None, None, None], residual, jax.vmap(design.change)(move))
    pulls = jax.vmap(design.pull)(weights * surfaces)
    taken_back = factor.solve(pulls.T)
    average = (jnp.einsum("vmat,wmat->vw", weights * surfaces, surfaces) - pulls @ taken_back) / 2

    slopes = jax.jacfwd(variances_at, argnums=1)(density, free).T
    of_prior, bend = jax.jvp(jax.grad(density.log_hyperprior), (free,), (jnp.ones_like(free),))
    gradient = slopes @ by_variance / 2 + of_prior
    curvature = slopes @ average @ slopes.T + jnp.diag(jnp.maximum(-bend, LEAST_CURVATURE))
    return LaplaceApproximation(free, variances, priors, factor, values, move.T - taken_back, gradient, curvature)


def _prior_precision(effect: Components, variances: Float[Array, " variance"]) -> Float[Array, "column row row"]:
    if not effect.loadings.size:
        return jnp.eye(effect.shape[0]) / (effect.diagonal.T @ variances)[:, :, None]
    return invert(effect.covariance(variances))[0]
