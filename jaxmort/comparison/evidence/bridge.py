"""Bridge sampling (Meng and Wong 1996): a density's normalising constant, from its draws and a normal proposal's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxmort.comparison.evidence.proposals import Points, Proposal
from jaxmort.runtime.compilation import Program
from jaxmort.samplers.diagnostics import diagnose

LogDensity = Callable[[Points], Float[np.ndarray, " point"]]

MAX_ITERATIONS = 1000
MIN_SHARED = 25
"""With fewer effective draws where the two densities meet, the standard error itself cannot be trusted."""
_BATCH = 2048


class Bridge(NamedTuple):
    """`overlap` is 1 for a perfect proposal and 0 for a useless one. `shared` counts the effective draws in it."""

    log_constant: float
    standard_error: float
    overlap: float
    shared: float
    converged: bool
    mixed: bool = True

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the estimate cannot be trusted."""
        found = [] if self.converged else [f"The bridge's iteration has not converged in {MAX_ITERATIONS} steps."]
        found += [] if self.mixed else ["The chains between the posterior and the normal did not mix."]
        if not self.shared >= MIN_SHARED:
            found.append(
                f"The proposal overlaps the posterior poorly: they share {self.shared:.1f} effective draws, and "
                f"{MIN_SHARED} are needed."
            )
        return tuple(found)


def bridge_sample(
    log_density: LogDensity,
    draws: Float[np.ndarray, "chain draw size"],
    proposal: Proposal,
    count: int,
    rng: np.random.Generator,
    *,
    warp: bool = False,
) -> Bridge:
    """The constant from `draws`, which must have had no part in choosing the proposal, and `count` of the proposal's.

    `warp` averages the density with its mirror image in the proposal's centre. That keeps the constant and removes
    all skew (warp-III; Meng and Schilling 2002), for twice the evaluations.
    """

    def log_ratios(points: Points, white: Points) -> Float[np.ndarray, " point"]:
        # A density that overflows into NaN, far out in the proposal's tails, is as good as 0 there.
        sides = (points, 2 * proposal.centre - points) if warp else (points,)
        values = np.fmax([log_density(side) for side in sides], -np.inf)
        return np.logaddexp.reduce(values, axis=0) - math.log(len(sides)) - proposal.log_density(white)

    points = draws.reshape(-1, draws.shape[-1])
    at_draws = log_ratios(points, proposal.whiten(points)).reshape(draws.shape[:2])
    whites = (rng.standard_normal((min(_BATCH, count - done), points.shape[1])) for done in range(0, count, _BATCH))
    return bridge(at_draws, np.concatenate([log_ratios(proposal.colour(white), white) for white in whites]))


def bridge(at_draws: Float[np.ndarray, "chain draw"], at_proposals: Float[np.ndarray, " proposal"]) -> Bridge:
    """The optimal bridge, from log(density / proposal) at the density's draws and at independent proposals.

    The draws weigh by their effective number. The standard error is that of Fruehwirth-Schnatter (2004).
    """
    centre = float(np.median(at_draws))
    count = len(at_proposals)
    effective = float(np.clip(diagnose(at_draws).ess_bulk, 1, at_draws.size)) if np.ptp(at_draws) else at_draws.size
    log_odds = math.log(effective / count)
    first = at_draws.ravel() - centre + log_odds
    second = at_proposals - centre + log_odds
    root, converged = _iterate(_padded(first, np.inf), _padded(second, -np.inf), np.log(effective / first.size))
    terms = special.expit(float(root) - first), special.expit(second - float(root))
    with np.errstate(all="ignore"):
        variance = sum(np.var(t / t.mean()) / n for t, n in zip(terms, (effective, count), strict=True))
    shared = float(terms[1].sum())
    overlap = min(shared * (1 / effective + 1 / count), 1.0)
    return Bridge(centre + float(root), math.sqrt(variance), overlap, shared, bool(converged))


def iterate(
    at_draws: Float[Array, " draw"], at_proposals: Float[Array, " proposal"], log_weight: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Equation 4.6 of Wong (2017) in logs, and whether it converged.

    The log ratios come with the log odds of the two sample sizes added, and `log_weight` is that of one draw.
    """
    tolerance = 1e-9 if at_draws.dtype == jnp.float64 else 1e-5

    def log_sum(ratios: Array) -> Array:
        return jax.nn.logsumexp(jax.nn.log_sigmoid(ratios))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, _, done = state
        change = log_sum(at_proposals - root) - log_sum(root - at_draws) - log_weight
        return root + change, change, done + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.abs(state[1]) > tolerance) & (state[2] < MAX_ITERATIONS)

    zero = jnp.zeros((), at_draws.dtype)
    root, change, _ = jax.lax.while_loop(unfinished, step, (zero, zero + 1, jnp.int32(0)))
    return root, jnp.abs(change) <= tolerance


_iterate = Program(iterate)


def _padded(values: Float[np.ndarray, " n"], idle: float) -> Float[np.ndarray, " padded"]:
    """Filled up to a power of four with a ratio that adds nothing, so that few lengths are ever compiled."""
    length = 4 ** math.ceil(math.log(max(len(values), 4000), 4))
    return np.pad(values.astype(float), (0, length - len(values)), constant_values=idle)
