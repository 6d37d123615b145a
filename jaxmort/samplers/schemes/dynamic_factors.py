"""The set-up and the warm-up of the two Gibbs samplers for dynamic factor models."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmort.models.dynamic_factors import factor_term
from jaxmort.models.model import Model
from jaxmort.priors import ColumnAutoregression, Independent
from jaxmort.priors.hyperpriors.distributions import is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.hyperpriors.improper import is_improper
from jaxmort.runtime.compilation import seldom
from jaxmort.runtime.hardware import current_precision
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.gibbs.dynamic_factors.start import NEGLIGIBLE, start
from jaxmort.samplers.gibbs.dynamic_factors.sweep import FactorGibbs, FactorState
from jaxmort.samplers.pilots import ChainState, Pilot
from jaxmort.samplers.sampler import Attempt, Job, Sampler

STEPS = (3, 4, 6, 8, 12, 16, 24)
ACCEPTANCE = 0.6
"""The leapfrog steps that a warm-up tries in turn, and the acceptance rate at which it stays."""
WINDOWS = (1, 2)
WINDOWS_WITH_COHORTS = (1, 1, 1, 2, 3)
"""Blocks between two changes of the mixtures. Those of a cohort term start from a guess, not at a mode."""
LIMIT = 16_000


def objection(model: Model) -> str | None:
    reason = model.overridden()
    if reason:
        return f"it has its own formulas, and {reason}"
    if factor_term(model) != 1 or len(model.terms) > 3:
        return "it needs normal log rates with a level, loadings on a vector autoregression, and at most a cohort term"
    level, term, *cohort = model.terms
    if list(level.factors) != ["age"] or not (isinstance(level.age, Independent) and is_normal(level.age.distribution)):
        return "it needs a normal prior on each age's level"
    series: list[Any] = [term.age, *(factor for each in cohort for factor in (each.age, each.cohort))]
    if not all(isinstance(each, ColumnAutoregression) and isinstance(each.scale, Hyperprior) for each in series):
        return "it needs autoregressions with unknown scales for the loadings and any cohort index"
    noise = model.likelihood.hyperparameters()["noise"]
    if not isinstance(noise, Hyperprior) or noise.shape or any(each.width > 1 for each in series[1:]):
        return "it needs one unknown noise for all cells, and one column in any cohort term"
    observed = getattr(term.period, "observed", None)
    if observed is not None and np.any(np.abs(observed.mean(axis=0)) > 1e-8 * observed.std(axis=0)):
        return "it needs covariates with a mean of 0"
    return "it needs float64" if current_precision() != "float64" else None


def paper_attempts(job: Job) -> Iterator[Attempt]:
    _, log_masses = start(job.density, job.chains)
    burn_in = Pilot(blocks=5, parameters=is_improper(job.density.model))
    review = partial(_review, job.density.model, log_masses)
    yield Attempt(FactorGibbs(job.density), LIMIT, review, warm_up=(burn_in,))


def collapsed_attempts(job: Job) -> Iterator[Attempt]:
    kernel, log_masses = start(job.density, job.chains, roomy=job.roomy)
    windows = WINDOWS if len(kernel.mixtures) == 1 else WINDOWS_WITH_COHORTS
    pilots = tuple(Pilot(_tune, blocks=blocks, parameters=is_improper(job.density.model)) for blocks in windows)
    yield Attempt(kernel, LIMIT, partial(_review, job.density.model, log_masses), warm_up=pilots)


@seldom
def _tune(state: ChainState, position: FactorState, trace: Trace, settings: None) -> ChainState:
    """Fit each series' mixture to the pilot's draws, and take more leapfrog steps if too few moves were accepted."""
    kernel = state.kernel
    trace = trace.select(slice(BLOCK // 5, None))
    steps = kernel.mixtures[0].steps
    more = jnp.where(np.array(STEPS) > steps, np.array(STEPS), STEPS[-1]).min()
    steps = jnp.where(trace.info.acceptance_rate.mean() < ACCEPTANCE, more, steps).astype(steps.dtype)
    pairs = zip(kernel.mixtures, trace.positions, strict=True)
    mixtures = tuple(each.adapted(draws.reshape(-1, draws.shape[-1]), steps) for each, draws in pairs)
    return state._replace(kernel=replace(kernel, mixtures=mixtures), position=position)


def _review(model: Model, log_masses: list[float], trace: Trace) -> dict[str, Any]:
    term: Any = model.terms[1]
    prior = term.period
    share = float(np.mean(trace.parameters[prior.label("root")] > 1))
    record: dict[str, Any] = {"explosive_share": share, "mode_log_masses": log_masses, "notes": []}
    if prior.width > 1:
        record["anchors"] = np.ravel(term.age.anchors).tolist()
    if share and prior.explosive:
        record["notes"].append(
            f"In {share:.1%} of the draws the dynamics of {prior.name} are explosive. explosive=false leaves those out."
        )
    elif share:
        record["problems"] = [
            f"For {share:.1%} of the draws of {prior.name}, no dynamics were found that are not explosive. "
            "Leave out explosive=false, or raise the tightness."
        ]
    count = sum(mass > -NEGLIGIBLE for mass in log_masses)
    if count > 1:
        record["notes"].append(
            f"The anchors leave {count} modes of some weight, which split the rates among the factors differently."
        )
    return record


SAMPLERS = (
    Sampler("gibbs", "The Gibbs sampler of Reichmuth and Sarferaz (2008)", paper_attempts, objection),
    Sampler(
        "collapsed-gibbs",
        "Gibbs with the loadings integrated out for their hyperparameters and for mixing the factors",
        collapsed_attempts,
        objection,
        rank=5,
        final=True,
    ),
)
