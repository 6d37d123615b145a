"""A fit and its forecast as pure functions of one problem, for the user's own `jax.jit` and `jax.vmap`.

`engine.driver` takes a batch through the same stages, a launch at a time, and goes on with what has not converged.
"""

import math
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.engine import traced
from jaxmort.engine.future import Future, Seeds
from jaxmort.engine.outset import ModeSearch
from jaxmort.engine.problems import STARTS, Posterior, Problem
from jaxmort.engine.simulation import TILE_YEARS, Parameters, indexes_of
from jaxmort.errors import InputError
from jaxmort.geometry.target import Position, Target
from jaxmort.runtime.hardware import jax_setting
from jaxmort.samplers import diagnostics, traced_diagnostics
from jaxmort.samplers.chains import Trace
from jaxmort.samplers.pilots import ChainState
from jaxmort.samplers.warm_up import start


class Diagnostics(NamedTuple):
    """How far draws can be trusted, by the rule of `jaxmort.fit`.

    Attributes:
        converged: Whether R-hat is below 1.01, both ESS reach 400, and at most 0.1% of the transitions diverged.
        min_ess_bulk: The smallest bulk effective sample size.
        min_ess_tail: The smallest tail one.
        max_rhat: The largest rank-normalised R-hat.
        divergences: The divergent transitions among the draws that were kept.
        parameters: By name, each entry's `ess_bulk`, `ess_tail` and `rhat`; NaN where a constraint fixes it.

    Example:
        >>> jm.engine.Diagnostics._fields[0]
        'converged'
    """

    converged: Bool[Array, ""]
    min_ess_bulk: Float[Array, ""]
    min_ess_tail: Float[Array, ""]
    max_rhat: Float[Array, ""]
    divergences: Int[Array, ""]
    parameters: dict[str, diagnostics.ParameterDiagnostics]


def locate(posterior: Posterior) -> tuple[Target, Bool[Array, ""]]:
    """The posterior in whitened coordinates, and whether the search for them ended soundly."""
    search = posterior.outset.origin
    assert isinstance(search, ModeSearch)
    return search.start.locate(posterior.density)


def sample(
    key: PRNGKeyArray, problem: Problem, chains: int = 4, draws: int = 1000, thin: int = 1
) -> tuple[dict[str, Float[Array, "chain draw *shape"]], Diagnostics]:
    """Warm up the problem's sampler, run it and diagnose. It needs `jax.enable_x64()`.

    Args:
        key: A JAX key.
        problem: One problem. Give stacked ones to `jax.vmap`.
        chains: The number of chains, a Python integer.
        draws: Exactly this many for each chain, a Python integer. Unlike `jaxmort.fit`, it never runs on.
        thin: The iterations for each draw, a Python integer. The papers' own samplers need many.

    Returns:
        The draws (chain, draw, ...) by their names in `fit.posterior`, and their diagnostics.

    Example:
        >>> import jax
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> with jax.enable_x64():
        ...     draws, diagnostics = jax.jit(jm.engine.sample)(jax.random.key(0), problem)
        >>> draws["kappa"].shape, bool(diagnostics.converged)
        ((4, 1000, 20), True)
    """
    check_static("chains", chains, 1)
    check_static("draws", draws, diagnostics.MIN_DRAWS)
    check_static("thin", thin, 1)
    if not jax_setting("enable_x64"):
        raise InputError("Sampling needs float64. Call jax.jit and this inside `with jax.enable_x64():`.")
    check_single(problem)
    posterior = problem.posterior.unpack()
    for_start, for_warm_up, for_draws = jax.random.split(key, 3)
    with jax.default_matmul_precision("highest"):
        state = _first_state(for_start, posterior, chains)
        state = traced.warm_up(for_warm_up, state, posterior.outset.courses[0].warm_up)
        trace = traced.run(for_draws, state.kernel, state.position, draws, thin)
        return trace.parameters, _judged(traced_diagnostics.diagnose(trace.parameters, posterior.fixed), trace)


def simulate(
    key: PRNGKeyArray, problem: Problem, draws: dict[str, Float[Array, "chain draw *shape"]], horizon: int = 30
) -> Float[Array, "draw population age year"]:
    """One path of log death rates after the data for each posterior draw, as `jaxmort.forecast` makes by default.

    Args:
        key: A JAX key.
        problem: The one that was sampled.
        draws: Those of `sample`. For fewer paths, thin each array along its second axis.
        horizon: The years after the data, rounded up to whole periods; a Python integer.

    Returns:
        The log rates (draw, population, age, year), with the chains one after another. They are overdispersed, and have
        no counting noise. One population is a group of one.

    Example:
        >>> import jax
        >>> problem = jm.engine.problem(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter")
        >>> with jax.enable_x64():
        ...     draws, _ = jax.jit(jm.engine.sample)(jax.random.key(0), problem)
        ...     jm.engine.simulate(jax.random.key(1), problem, draws, horizon=10).shape
        (4000, 1, 30, 10)
    """
    check_static("horizon", horizon, 1)
    within(horizon, MAX_HORIZON, "The horizon", "Forecast fewer years.")
    check_single(problem)
    futures = problem.future.unpack()
    flat = {name: jnp.reshape(values, (-1, *values.shape[2:])) for name, values in draws.items()}
    with jax.default_matmul_precision("highest"):
        parts = enumerate(futures.parts)
        rates = [_rates(key, future, place, futures.draws_of(place, flat), horizon) for place, future in parts]
        return jnp.log(jnp.concatenate(rates, axis=1))


def _rates(
    key: PRNGKeyArray, future: Future, place: int, draws: Parameters, horizon: int
) -> Float[Array, "draw member age year"]:
    """Those of the part at `place`. An index that the parts share has the same shocks in all."""
    steps = math.ceil(horizon / future.period)
    count = len(next(iter(draws.values())))

    def bits(use: int, part: int, *shape: int) -> Array:
        """The first axis of `shape` is drawn slowest, so that a longer forecast begins with the shorter one."""
        return jax.random.bits(jax.random.fold_in(jax.random.fold_in(key, use), part), (*shape, count, 2), jnp.uint32)

    of_indexes = {}
    for use, (_, prior) in enumerate(indexes_of(future.model), start=1):
        part = 0 if prior.name in future.model.shared else place
        of_indexes[prior.name] = bits(use, part, future.count_of(prior.name)).swapaxes(0, 1)
    of_cells = bits(0, place, math.ceil(steps / TILE_YEARS), future.members).swapaxes(0, 2)
    seeds = Seeds(of_indexes, of_cells)
    continued = future.continued(draws, seeds, steps)
    of_member = jax.vmap(lambda member: future.rates(continued, seeds, member, steps), out_axes=1)
    return of_member(jnp.arange(future.members))


def _first_state(key: PRNGKeyArray, posterior: Posterior, chains: int) -> ChainState:
    """Chains take the host's starting points in turn, unless the program itself finds the mode to start around."""
    origin = posterior.outset.origin
    if isinstance(origin, ChainState):
        places = np.arange(chains) % STARTS
        return origin._replace(position=jax.tree.map(lambda starts: starts[places], origin.position))
    target, _ = locate(posterior)
    for_white, for_alone = jax.random.split(key)
    white = jax.random.normal(for_white, (chains, len(target.centre)))
    alone = jax.random.normal(for_alone, (chains, len(target.alone_centre)))
    return start(target, Position(white, alone), origin.schedule)


def _judged(found: dict[str, diagnostics.ParameterDiagnostics], trace: Trace) -> Diagnostics:
    bulk, tail, rhat = (jnp.concatenate([each.ravel() for each in kind]) for kind in zip(*found.values(), strict=True))
    worst = jnp.nanmin(bulk), jnp.nanmin(tail), jnp.nanmax(rhat)
    diverging = trace.info.diverging
    converged = diagnostics.meets_the_rule(*worst) & (diverging.mean() <= diagnostics.MAX_DIVERGENT)
    return Diagnostics(converged, *worst, diverging.sum(), found)


def check_static(name: str, value: int, least: int) -> None:
    """Refuse a count that could not set a shape inside `jax.jit`."""
    if not isinstance(value, Integral) or value < least:
        raise InputError(
            f"{name} cannot be {value!r}. Give a Python integer of at least {least}: it sets a shape, so it cannot be "
            "traced."
        )


def check_single(problem: Problem) -> None:
    """Refuse anything but one problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"A problem is made by jaxmort.engine.problem, and this is a {type(problem).__name__}.")
    if any(levels.ndim > 1 for levels in problem.future.unpack().parts[0].levels.values()):
        raise InputError("These problems are stacked, but a stage takes one. Map it over them with jax.vmap.")
