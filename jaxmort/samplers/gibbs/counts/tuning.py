"""Where the chains start, and the pilot runs that tune the proposals."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxmort.geometry import target as whitened
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.runtime.compilation import Program, as_key, seeds
from jaxmort.runtime.trees import map_arrays
from jaxmort.samplers.chains import Chains, Trace
from jaxmort.samplers.gibbs.counts.conditionals import CountState
from jaxmort.samplers.gibbs.counts.layers import GammaRates, LogNormalRates
from jaxmort.samplers.gibbs.counts.sweep import MetropolisWalk, Step, Sweep, SweepState
from jaxmort.samplers.gibbs.counts.walks import DrawOrWalk
from jaxmort.samplers.pilots import ChainState, Pilot, unless_settled

BURN_IN = 20
"""Blocks."""
STUCK = 0.15
"""A draw of a hyperparameter that is accepted less often, as when a cut prior and the data disagree, becomes a walk."""


class Search(NamedTuple):
    """After each pilot, a variance is divided by `factor` if under `low` of its proposals were accepted, and multiplied
    if over `high` were. That ends when `share` of each step's rates lie between the two, or after `pilots` runs.
    """

    low: float
    high: float
    factor: float = 2.0
    share: float = 1.0
    pilots: int = 60


def _parameters(
    target: whitened.Target, keys: UInt32[Array, "chain 2"], positions: whitened.Position
) -> tuple[dict[str, Array], Float[Array, "chain age year"]]:
    def one(key: Array, position: whitened.Position) -> tuple[dict[str, Array], Array]:
        parameters = target.parameters(as_key(key), target.evaluate(position)[1], position.alone)
        return parameters, target.density.predictor(parameters)

    return jax.vmap(one)(keys, positions)


_parameters_program = Program(_parameters)


def start(sweep: Sweep, target: whitened.Target, chains: Chains) -> None:
    """Turn the chains' whitened positions into named parameters, and draw any kept rates given those."""
    keys = np.stack([seeds(generator) for generator in chains.generators])
    parameters, predictors = jax.device_get(_parameters_program(target, keys, chains.positions))
    log_rates = None
    if isinstance(sweep.given.layer, GammaRates | LogNormalRates):
        likelihood = target.density.model.likelihood
        rates = []
        for chain, generator in enumerate(chains.generators):
            hyper = named_hyper(likelihood, {name: values[chain] for name, values in parameters.items()})
            rates.append(likelihood.cell_rates(generator, predictors[chain], hyper, target.density.cells))
        log_rates = np.log(np.maximum(rates, np.finfo(predictors.dtype).tiny))
    accepted = tuple(np.zeros((len(keys), step.tests), predictors.dtype) for step in sweep.steps)
    chains.positions = SweepState(CountState(parameters, log_rates), accepted)


def pilots_of(searches: tuple[Search, ...]) -> tuple[Pilot, ...]:
    """Pilot runs of one block, judged on all chains together, and then the burn-in. The memory counts a search's."""
    tuning = (Pilot(_tune, search, enter=_begin_search, repeated=True, in_numpy=True) for search in searches)
    return *tuning, Pilot(blocks=BURN_IN)


def _begin_search(state: ChainState, search: Search) -> ChainState:
    return state._replace(settled=np.False_, memory=0 * state.memory)


def _tune(state: ChainState, position: SweepState, trace: Trace, search: Search) -> ChainState:
    sweep = state.kernel
    steps = []
    has_changed: Any = np.False_
    for step, accepted in zip(sweep.steps, position.accepted, strict=True):
        next_step, is_new = adjusted(step, accepted.mean(axis=0), search)
        steps.append(next_step)
        has_changed = is_new | has_changed
    pilots = state.memory + 1
    has_ended = ~has_changed | (pilots >= search.pilots)
    return unless_settled(state, ChainState(Sweep(sweep.given, tuple(steps)), position, has_ended, pilots))


def adjusted(step: Step, rates: Float[Array, " test"], search: Search) -> tuple[Step, Bool[Array, ""]]:
    """The step for the next pilot, and whether it differs. On the host, or in a program."""
    xp = rates.__array_namespace__()
    if isinstance(step, MetropolisWalk):
        direction = (rates > search.high).astype(int) - (rates < search.low)
        is_off = xp.sum(direction == 0) < search.share * len(rates)
        variances = xp.where(is_off, step.variances * search.factor**direction, step.variances)
        return dataclasses.replace(step, variances=variances), is_off
    if isinstance(step, DrawOrWalk):
        tuned, is_off = adjusted(step.walk, rates, search)
        walk: Any = map_arrays(partial(xp.where, step.is_walking), tuned, step.walk)
        is_stuck = rates[0] < STUCK
        next_step = dataclasses.replace(step, walk=walk, is_walking=step.is_walking | is_stuck)
        return next_step, xp.where(step.is_walking, is_off, is_stuck)
    return step, xp.zeros((), bool)
