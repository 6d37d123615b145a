"""Where the chains start, and the pilot runs that tune the proposals."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmort.geometry import target as whitened
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.runtime.compilation import Program, as_key, seeds
from jaxmort.samplers.chains import BLOCK, Chains
from jaxmort.samplers.gibbs.counts.conditionals import State
from jaxmort.samplers.gibbs.counts.layers import GammaRates, LogNormalRates
from jaxmort.samplers.gibbs.counts.sweep import Position, Step, Sweep, Walk
from jaxmort.samplers.gibbs.counts.walks import HyperStep, HyperWalk

BURN_IN = 2_000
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
    chains.positions = Position(State(parameters, log_rates), accepted)


def tune(sweep: Sweep, chains: Chains, searches: tuple[Search, ...]) -> Sweep:
    """Pilot runs of 100 iterations, judged on all chains together, and then the burn-in."""
    for search in searches:
        for _ in range(search.pilots):
            chains.run(sweep, BLOCK, "Tuning proposals")
            rates = (accepted.mean(axis=0) for accepted in chains.positions.accepted)
            steps = tuple(adjusted(step, rate, search) for step, rate in zip(sweep.steps, rates, strict=True))
            if all(new is old for new, old in zip(steps, sweep.steps, strict=True)):
                break
            sweep = Sweep(sweep.given, steps)
    chains.run(sweep, BURN_IN, "Burning in", thin=BLOCK)
    return sweep


def adjusted(step: Step, rates: Float[np.ndarray, " test"], search: Search) -> Step:
    """The step for the next pilot: the same object if it needs no change."""
    if isinstance(step, Walk):
        direction = (rates > search.high).astype(int) - (rates < search.low)
        if np.mean(direction == 0) < search.share:
            return eqx.tree_at(lambda walk: walk.variances, step, step.variances * search.factor**direction)
    elif isinstance(step, HyperStep) and rates[0] < STUCK:
        return HyperWalk(step.part, step.name, variances=np.full(1, 0.01))
    return step
