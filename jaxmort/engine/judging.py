"""The evidence and the predictive checks of a problem, for the user's own `jax.jit` and `jax.vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmort.engine.bridge_sampling.stages import (
    ALLOCATION,
    SPLIT,
    Draws,
    bridge_sample,
    check_options,
    match_moments,
    sample_sizes,
)
from jaxmort.engine.predictive import REPLICATES, Discrepancy, Measure, chi_squared, predictive_check
from jaxmort.engine.problems import Problem
from jaxmort.engine.stages import check_single, check_static
from jaxmort.errors import InputError
from jaxmort.models.density import Density
from jaxmort.models.propriety import require_proper
from jaxmort.runtime.hardware import jax_setting


class Evidence(NamedTuple):
    """The result of `jaxmort.engine.evidence`.

    Attributes:
        log_evidence: The log density of the data, with every parameter integrated out.
        standard_error: Its Monte Carlo standard error.
        overlap: How far the proposal and the posterior overlap, from 0 to 1.
        reliable: Whether the iteration converged, with 25 or more effective draws where the two meet.

    Example:
        >>> jm.engine.Evidence._fields[0]
        'log_evidence'
    """

    log_evidence: Float[Array, ""]
    standard_error: Float[Array, ""]
    overlap: Float[Array, ""]
    reliable: Bool[Array, ""]


def evidence(
    key: PRNGKeyArray,
    problem: Problem,
    draws: Draws,
    *,
    split: float = SPLIT,
    allocation: float = ALLOCATION,
    warp: bool = False,
) -> Evidence:
    """The log evidence by bridge sampling, as `jaxmort.evidence` finds it. It needs `jax.enable_x64()`.

    Args:
        key: A JAX key.
        problem: The one that was sampled, of one population and with proper priors.
        draws: Those of `sample`. The estimate holds only if they have converged.
        split: The share at the start of each chain that fits the proposal, a Python number.
        allocation: The draws taken from the proposal for each draw that enters, a Python number.
        warp: Whether to remove the posterior's skew, for twice the evaluations.

    Returns:
        The estimate, its error, and whether it is `reliable`.

    Example:
        >>> import jax
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> with jax.enable_x64():
        ...     draws, _ = jax.jit(jm.engine.sample)(jax.random.key(0), problem)
        ...     bool(jax.jit(jm.engine.evidence)(jax.random.key(1), problem, draws).reliable)
        True
    """
    check_options(split, allocation)
    if not jax_setting("enable_x64"):
        raise InputError("The evidence needs float64. Call jax.jit and this inside `with jax.enable_x64():`.")
    density = _density_of(problem, "jaxmort.evidence")
    require_proper(density.model)
    if problem.posterior.unpack().is_provisional:
        raise InputError('The evidence needs the number of knots. Give it to the problem, as in settings={"knots": 8}.')
    chains, length = next(iter(draws.values())).shape[:2]
    sizes = sample_sizes(chains, length, density.size, split, allocation)
    with jax.default_matmul_precision("highest"):
        matched = match_moments(density, draws, sizes)
        found = bridge_sample(_inline, matched, jax.random.bits(key, (2,), jnp.uint32), sizes.proposals, warp)
    return Evidence(found.log_constant, found.standard_error, found.overlap, found.reliable)


def check(
    key: PRNGKeyArray,
    problem: Problem,
    draws: Draws,
    discrepancy: Measure = chi_squared,
    *,
    replicates: int = REPLICATES,
) -> Discrepancy:
    """A posterior predictive check, as `jaxmort.check` makes it.

    Args:
        key: A JAX key.
        problem: The one that was sampled, of one population.
        draws: Those of `sample`.
        discrepancy: A function of (values, mean, variance, observed), as in `jaxmort.check`. By default the sum of the
            squared Pearson residuals.
        replicates: The most draws to replicate the data from, a Python integer.

    Returns:
        The discrepancy of the `observed` and of the `replicated` data in each of those draws, and the `p_value`.

    Example:
        >>> import jax
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> with jax.enable_x64():
        ...     draws, _ = jax.jit(jm.engine.sample)(jax.random.key(0), problem)
        ...     jax.jit(jm.engine.check)(jax.random.key(1), problem, draws).replicated.shape
        (2000,)
    """
    check_static("replicates", replicates, 1)
    density = _density_of(problem, "jaxmort.check")
    with jax.default_matmul_precision("highest"):
        return predictive_check(density, draws, jax.random.bits(key, (2,), jnp.uint32), discrepancy, replicates)


def _density_of(problem: Problem, alternative: str) -> Density:
    check_single(problem)
    density = problem.posterior.unpack().density
    if density.model.shared or density.model.generative:
        raise InputError(
            f"This stage takes one population with the package's own kinds of prior, which {density.model.name} is "
            f"not. Use jaxmort.fit and {alternative}."
        )
    return density


def _inline(stage: Callable[..., Any], *trees: Any, common: tuple[Any, ...] = ()) -> Any:
    return stage(*trees, *common)
