"""The schedules of the two Gibbs samplers for dynamic factor models."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from jaxmort.models.dynamic_factors import factor_term
from jaxmort.models.model import Model
from jaxmort.priors import ColumnAutoregression, Independent
from jaxmort.priors.hyperpriors.distributions import is_normal
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.runtime.hardware import current_precision
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.gibbs.dynamic_factors.start import NEGLIGIBLE, start
from jaxmort.samplers.gibbs.dynamic_factors.sweep import FactorGibbs
from jaxmort.samplers.sampler import Attempt, Job, Sampler

KICKS = (3, 4, 6, 8, 12, 16, 24)
ACCEPTANCE = 0.6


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
    kernel = FactorGibbs(job.density)
    job.check(job.chains.run(kernel, 5 * BLOCK, "Warming up", positions=False))
    yield Attempt(kernel, 16_000, partial(_review, kernel, log_masses))


def collapsed_attempts(job: Job) -> Iterator[Attempt]:
    kernel, log_masses = start(job.density, job.chains)
    for blocks in (1, 2) if len(kernel.normals) == 1 else (1, 1, 1, 2, 3):
        trace = job.chains.run(kernel, blocks * BLOCK, "Warming up").select(slice(BLOCK // 5, None))
        job.check(trace)
        kicks = int(kernel.normals[0].kicks)
        if trace.info.acceptance_rate.mean() < ACCEPTANCE:
            kicks = next((more for more in KICKS if more > kicks), kicks)
        pairs = zip(kernel.normals, trace.positions, strict=True)
        normals = tuple(each.adapted(np.concatenate(draws), kicks) for each, draws in pairs)
        kernel = FactorGibbs(job.density, normals, kernel.projection)
    yield Attempt(kernel, 16_000, partial(_review, kernel, log_masses))


def _review(kernel: FactorGibbs, log_masses: list[float], trace: Trace) -> dict[str, Any]:
    prior = kernel.density.model.terms[1].period
    share = float(np.mean(trace.parameters[prior.label("root")] > 1))
    record: dict[str, Any] = {"explosive_share": share, "mode_log_masses": log_masses, "notes": []}
    if prior.width > 1:
        record["anchors"] = np.ravel(kernel.autoregressions[0].anchors).tolist()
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
