"""The Metropolis-within-Gibbs samplers of Czado et al. (2005) and Wong (2017), and the models that each can serve."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.models.model import Model
from jaxmort.priors.gaussian import GaussianPrior
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.prior import Prior
from jaxmort.priors.series.arima import Arima
from jaxmort.priors.series.gaussian_process import GaussianProcess
from jaxmort.priors.series.student_walk import StudentWalk
from jaxmort.samplers.sampler import Attempt, Job, Sampler

DEATHS: dict[type, str] = {Poisson: "Poisson", NegativeBinomial: "negative binomial"}
COUNTS: dict[type, str] = DEATHS | {PoissonLogNormal: "Poisson log-normal"}


def _attempts(plan: str, limit: int) -> Callable[[Job], Iterator[Attempt]]:
    def attempts(job: Job) -> Iterator[Attempt]:
        from jaxmort.samplers.gibbs.counts import plans, tuning

        sweep, searches = getattr(plans, plan)(job.target)
        job.disperse()
        tuning.start(sweep, job.target, job.chains)
        yield Attempt(sweep, limit, warm_up=tuning.pilots_of(searches), memory=np.zeros((), np.int32))

    return attempts


def _objection(model: Model, likelihoods: dict[type, str], *, cohorts: bool) -> str | None:
    """What every scheme needs: one of its likelihoods, effects that are single series, and scalar hyperparameters."""
    reason = model.overridden()
    if reason:
        return f"it has its own formulas, and {reason}"
    if type(model.likelihood) not in likelihoods:
        return f"it needs a {' or '.join(likelihoods.values())} likelihood"
    for axis, prior in model.effects:
        if axis == "cohort" and not cohorts:
            return f"it has no step for the cohort effect {prior.name}"
        plain = type(prior).space is Prior.space and not prior.coefficient_names()
        # These factor a matrix at each evaluation. For a batch of chains that can wait for ever for XLA's threads.
        dense = isinstance(prior, GaussianProcess) or (isinstance(prior, Arima) and prior.order[2] > 0)
        if dense or not (plain or isinstance(prior, GaussianPrior | StudentWalk)):
            return f"it has no step for the {type(prior).__name__} prior of {prior.name}"
    for part in (model.likelihood, *(prior for _, prior in model.effects)):
        for name, value in part.hyperparameters().items():
            if isinstance(value, Hyperprior) and value.shape:
                return f"it has no step for {part.label(name)}, which holds several values"
    return None


def _czado(model: Model) -> str | None:
    terms = sorted(model.terms, key=lambda term: len(term.factors))
    factors = [factor for term in terms for factor in term.factors.values() if isinstance(factor, Prior)]
    if [list(term.factors) for term in terms] != [["age"], ["age", "year"]] or len(factors) != 3:
        return "it needs the predictor alpha[age] + beta[age] * kappa[year]"
    alpha, beta, kappa = factors
    sums = alpha.sums_to is None and beta.sums_to and kappa.sums_to == 0
    if not sums or any(prior.starts_at is not None or prior.detrended for prior in factors):
        return f"its moves need {beta.name} to sum to 1 and {kappa.name} to 0, with no other constraint"
    return _objection(model, DEATHS, cohorts=False)


def _single(model: Model) -> str | None:
    return _objection(model, COUNTS, cohorts=False)


def _blocked(model: Model) -> str | None:
    return _objection(model, COUNTS, cohorts=type(model.likelihood) in DEATHS)


def _poisson_gamma(model: Model) -> str | None:
    return _objection(model, {NegativeBinomial: DEATHS[NegativeBinomial]}, cohorts=False)


def _index_blocks(model: Model) -> str | None:
    return _objection(model, DEATHS, cohorts=True)


SAMPLERS = (
    Sampler("czado", "Czado's Metropolis-within-Gibbs, with pilot tuning", _attempts("czado", 256_000), _czado),
    Sampler("wong-single", "Wong's updates of one value at a time", _attempts("single", 1_024_000), _single),
    Sampler("wong-blocked", "Wong's block updates of the effects", _attempts("blocked", 2_048_000), _blocked),
    Sampler(
        "wong-poisson-gamma",
        "Wong's updates of one value at a time, with the cells' gamma rates kept",
        _attempts("poisson_gamma", 2_048_000),
        _poisson_gamma,
    ),
    Sampler(
        "wong-index-blocks",
        "Wong's updates of one age at a time, and of each index as a block",
        _attempts("index_blocks", 2_048_000),
        _index_blocks,
    ),
)
