"""Bridge sampling (Meng and Wong 1996): the constant Z of a density p, from its draws and those of a proposal q.

With l = log(p / q), n1 the effective number of p's draws, n2 the number of q's, and s the logistic function, the
optimal bridge estimates log Z by the root of

    sum over q's draws of s(l + log(n1 / n2) - log Z)  =  n1 x mean over p's draws of s(log Z - l - log(n1 / n2))

Each side counts the effective draws that lie where the two densities meet.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from jaxmort.engine.bridge_sampling.proposals import Proposal
from jaxmort.engine.draw_by_draw import map_draws
from jaxmort.runtime.compilation import as_key
from jaxmort.samplers.traced_diagnostics import diagnose

LogDensity = Callable[[Float[Array, " size"]], Float[Array, ""]]

ITERATIONS = 50
"""Densities that overlap need under ten. Where they do not the iteration cycles, and more would not help."""
TOLERANCE = 1e-9
MIN_SHARED = 25
"""With fewer effective draws where the two densities meet, the standard error itself cannot be trusted."""


class Bridge(NamedTuple):
    """An estimate of log Z. Its entries are arrays in a program, and numbers on the host.

    Attributes:
        log_constant: The estimate.
        standard_error: Its Monte Carlo standard error.
        overlap: 1 for a perfect proposal, and 0 for a useless one.
        shared: The effective draws where the densities meet.
        converged: Whether the iteration has.
    """

    log_constant: Any
    standard_error: Any
    overlap: Any
    shared: Any
    converged: Any

    @property
    def reliable(self) -> Any:
        return self.converged & (self.shared >= MIN_SHARED)

    @property
    def problems(self) -> tuple[str, ...]:
        """On the host, why it is not reliable."""
        found = []
        if not self.converged:
            found.append(f"The bridge's iteration has not converged in {ITERATIONS} steps.")
        if not self.shared >= MIN_SHARED:
            found.append(
                f"The proposal overlaps the posterior poorly: they share {self.shared:.1f} effective draws, and "
                f"{MIN_SHARED} are needed."
            )
        return tuple(found)


class Matched(NamedTuple):
    """A density, a proposal that is close to it, and draws of the density that had no part in choosing the proposal."""

    log_density: LogDensity
    proposal: Proposal
    draws: Float[Array, "chain draw size"]


class LogRatios(NamedTuple):
    """log(p / q) at the draws of each."""

    at_draws: Float[Array, "chain draw"]
    at_proposals: Float[Array, " proposal"]


def log_ratios(matched: Matched, seed: UInt32[Array, "2"], proposals: int, warp: bool) -> LogRatios:
    """Draw so many `proposals`, and evaluate both densities at those and at the density's own draws.

    `warp` averages the density with its mirror image in the proposal's centre. That keeps the constant and removes
    all skew (warp-III; Meng and Schilling 2002), for twice the evaluations.
    """
    log_density, proposal, draws = matched
    chains, length, size = draws.shape
    of_draws = proposal.whiten(draws.reshape(-1, size))
    of_proposals = jax.random.normal(as_key(seed), (proposals, size), of_draws.dtype)
    white = jnp.concatenate([of_draws, of_proposals])
    sides = [white, -white] if warp else [white]

    log_p = map_draws(log_density, proposal.colour(jnp.concatenate(sides)))
    # A density that overflows into NaN, far out in the proposal's tails, is as good as 0 there.
    log_p = jnp.where(jnp.isnan(log_p), -jnp.inf, log_p)
    log_p = jax.nn.logsumexp(log_p.reshape(len(sides), -1), axis=0) - math.log(len(sides))
    at_draws, at_proposals = jnp.split(log_p - proposal.log_density(white), [chains * length])
    return LogRatios(at_draws.reshape(chains, length), at_proposals)


def optimal_bridge(ratios: LogRatios) -> Bridge:
    """The root of the equation above, with the standard error of Fruehwirth-Schnatter (2004):

    variance of log Z = sum over the two sides of (variance / mean^2 of the side's terms) / n
    """
    n1 = _effective_size(ratios.at_draws)
    n2 = len(ratios.at_proposals)
    guess = jnp.median(ratios.at_draws)
    at_draws = ratios.at_draws.ravel() - guess + jnp.log(n1 / n2)
    at_proposals = ratios.at_proposals - guess + jnp.log(n1 / n2)
    root, converged = _fixed_point(at_draws, at_proposals, jnp.log(n1 / len(at_draws)))

    of_draws = jax.nn.sigmoid(root - at_draws)
    of_proposals = jax.nn.sigmoid(at_proposals - root)
    variance = jnp.var(of_draws / of_draws.mean()) / n1 + jnp.var(of_proposals / of_proposals.mean()) / n2
    shared = of_proposals.sum()
    overlap = jnp.minimum(shared * (1 / n1 + 1 / n2), 1)
    return Bridge(guess + root, jnp.sqrt(variance), overlap, shared, converged)


def _effective_size(values: Float[Array, "chain draw"]) -> Float[Array, ""]:
    """The bulk ESS, up to the number of draws. Under a perfect proposal the values do not vary, and all count."""
    ess = diagnose({"values": values}, {})["values"].ess_bulk.astype(values.dtype)
    return jnp.where(jnp.ptp(values) == 0, values.size, jnp.clip(ess, 1, values.size))


def _fixed_point(
    at_draws: Float[Array, " draw"], at_proposals: Float[Array, " proposal"], log_weight: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Multiply Z by the ratio of the two sides, in logs (Wong 2017, equation 4.6). `log_weight` is a draw's."""

    def step(root: Float[Array, ""], _: None) -> tuple[Float[Array, ""], Float[Array, ""]]:
        left = jax.nn.logsumexp(jax.nn.log_sigmoid(at_proposals - root))
        right = jax.nn.logsumexp(jax.nn.log_sigmoid(root - at_draws)) + log_weight
        return root + left - right, left - right

    root, changes = jax.lax.scan(step, jnp.zeros((), at_draws.dtype), length=ITERATIONS)
    return root, jnp.abs(changes[-1]) <= TOLERANCE
