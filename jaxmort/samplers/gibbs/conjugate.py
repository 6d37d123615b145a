"""Normal, gamma and Wishart conditionals (Gelman et al. 2013, chapters 2, 3 and 14), for every Gibbs sampler.

Under a prior that is not conjugate, the conjugate form is the proposal, and Metropolis corrects it.
Each step takes standard normals and the log of a uniform, so that a kernel can draw a whole block's at once.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxmort.kalman.algebra import UNROLLED_SIZE, Square, cholesky, diagonal, inverse, product, solve_lower
from jaxmort.models.arithmetic import log1p
from jaxmort.priors.hyperpriors.distributions import Gamma, Normal
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior, Power, Truncated
from jaxmort.priors.hyperpriors.repeated import Repeated

Vector = Float[Array, " n"]


def root_of(matrix: Square) -> Square:
    """The lower Cholesky factor. A large one has no fallback, whose loop would make a GPU wait for the host."""
    if len(matrix) > UNROLLED_SIZE:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cholesky(matrix, jnp.zeros(len(matrix), matrix.dtype))[0]


def draw_normal(precision: Square, score: Vector, normals: Vector) -> Vector:
    """A draw from the density proportional to `exp(score @ x - x @ precision @ x / 2)`."""
    root = root_of(precision)
    return solve_lower(root, solve_lower(root, score[:, None]) + normals[:, None], transpose=True)[:, 0]


def log_gamma_variate(
    shape: Array, rate: Array, normals: Array, log_uniforms: Array
) -> tuple[Array, Bool[Array, "*n"]]:
    """The logs of gamma variates from one round of Marsaglia and Tsang (2000), and which of them it accepts.

    With d = shape - 1/3, a normal z and v = (1 + z / sqrt(9 d))^3, the variate d v / rate is accepted if
    log u < z^2 / 2 + d (1 - v + log v).

    Over 95% are. The chance does not depend on the value to be replaced, so to keep that value otherwise is exact.
    """
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    step = normals / jnp.sqrt(9 * d)
    growth = log1p(step)
    margin = log_uniforms - d * (3 * (growth - step) + step**2 * (1.5 - step))
    # Given acceptance, exp(margin) is a fresh uniform: the one that a shape below 1 needs.
    logs = 3 * growth + log1p(d / rate - 1) + jnp.where(shape < 1, margin / shape, 0)
    return logs, (margin < 0) & jnp.isfinite(logs)


def normal_move(gradient: Vector, precision: Square, normals: Vector, *, blocked: bool) -> Vector:
    """The move to a draw from a normal with this gradient here: of all values at once, or of one after another.

    Drawing each in turn given the rest is one step of Gauss-Seidel, so it needs no loop.
    """
    if not blocked:
        return solve_triangular(precision, gradient + jnp.sqrt(jnp.diag(precision)) * normals, lower=True)
    root = jnp.linalg.cholesky(precision)
    return solve_triangular(root, solve_triangular(root, gradient, lower=True) + normals, lower=True, trans="T")


def uncut(prior: Hyperprior) -> Hyperprior:
    return prior.base if isinstance(prior, Truncated) else prior


def precision_prior(prior: Hyperprior) -> Gamma | None:
    """The gamma distribution of the precision, cut or not, if the prior of a scale is one."""
    power = uncut(prior)
    base = uncut(power.base) if isinstance(power, Power) and power.exponent == -2 else None
    return base if isinstance(base, Gamma) else None


def log_prior(prior: Hyperprior, value: Vector) -> Vector:
    """The log density of each value, and minus infinity outside the support."""
    low, high = prior.support
    return jnp.where((value > low) & (value < high), prior.log_prob(value), -jnp.inf)


def propose_coefficients(
    prior: Hyperprior, current: Vector, precision: Square, score: Vector, normals: Vector
) -> tuple[Vector, Float[Array, ""]]:
    """A proposal for coefficients with a normal likelihood, and its log acceptance ratio: 0 under a normal prior."""
    base = _single(prior)
    if isinstance(base, Normal):
        own = jnp.broadcast_to(base.sd**-2.0, current.shape)
        return draw_normal(precision + jnp.diag(own), score + own * base.mean, normals), jnp.zeros(())
    proposal = draw_normal(precision, score, normals)
    return proposal, jnp.sum(log_prior(prior, proposal) - log_prior(prior, current))


def update_scales(
    prior: Hyperprior, current: Vector, counts: Vector, squares: Vector, normals: Vector, log_uniforms: Vector
) -> Vector:
    """New standard deviations, each of `counts` normal values with this sum of `squares`.

    The precision is proposed from the cubed normal of Wilson and Hilferty (1931), which is all but gamma and needs
    no loop. The one Metropolis test corrects for that and for the prior.
    """
    shape = counts / 2
    rate = squares / 2
    gamma = precision_prior(_single(prior))
    if gamma is not None:
        shape = shape + gamma.concentration
        rate = rate + gamma.rate
    middle = jnp.maximum(shape - 1 / 3, 1 / 6)

    def log_weight(sd: Vector) -> Vector:
        """The target over the proposal, both as densities of log sd."""
        cube_root = jnp.cbrt(rate / (middle * sd**2))
        target = log_prior(prior, sd) + (1 - counts) * jnp.log(sd) - squares / (2 * sd**2)
        return target + 4.5 * middle * (cube_root - 1) ** 2 - jnp.log(cube_root)

    # A cube root below 0 gives NaN, which is refused.
    proposal = jnp.sqrt(rate / (middle * (1 + normals / jnp.sqrt(9 * middle)) ** 3))
    return jnp.where(log_uniforms < log_weight(proposal) - log_weight(current), proposal, current)


def propose_covariance(shocks: Float[Array, "shock n"], normals: Float[Array, "shock n"]) -> tuple[Vector, Square]:
    """Scales and correlations from the inverse Wishart, which is their posterior under Jeffreys's prior."""
    root = root_of(shocks.T @ shocks)
    covariance = product(root, inverse(normals.T @ normals)[0], root.T)
    sd = jnp.sqrt(diagonal(covariance))
    correlation = (covariance + covariance.T) / (2 * sd[:, None] * sd)
    return sd, jnp.where(jnp.eye(len(sd), dtype=bool), 1.0, correlation)


def log_jeffreys(sd: Vector, correlation: Square) -> Float[Array, ""]:
    """That prior, as a density of the scales and correlations."""
    return -jnp.log(sd).sum() - (len(sd) + 1) * jnp.log(diagonal(root_of(correlation))).sum()


def _single(prior: Hyperprior) -> Hyperprior:
    return prior.base if isinstance(prior, Repeated) else prior
