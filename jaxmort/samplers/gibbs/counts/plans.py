"""The steps of each scheme. A value is drawn from its conditional if the priors make that standard; else it walks."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmort.errors import InputError
from jaxmort.geometry.expansion import expand_likelihood, expand_prior, joint_space
from jaxmort.geometry.target import MIN_CURVATURE, Target
from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.priors import Arima, Autoregression, Exchangeable, Independent, LogGamma, Normal, RandomWalk
from jaxmort.priors.prior import Prior
from jaxmort.samplers.gibbs.conjugate import precision_prior, uncut
from jaxmort.samplers.gibbs.counts import draws, layers, sites, walks
from jaxmort.samplers.gibbs.counts.conditionals import LIKELIHOOD, Conditionals, is_gaussian
from jaxmort.samplers.gibbs.counts.sweep import Step, Sweep
from jaxmort.samplers.gibbs.counts.tuning import Search

Plan = tuple[Sweep, tuple[Search, ...]]

CZADO_VARIANCE = 1.0
WONG_VARIANCE = 0.01
"""The proposal variances with which each paper's search begins."""
CZADO_SEARCH = (Search(0.2, 0.5),)
WONG_SEARCH = (Search(0.15, 0.45, share=0.95), Search(0.225, 0.375, factor=1.4, pilots=4))
"""The crude search of section 3.4.2.1, and its refinement by smaller changes."""

LAYERS: dict[type, type[layers.Layer]] = {
    Poisson: layers.PoissonDeaths,
    NegativeBinomial: layers.NegativeBinomialDeaths,
    PoissonLogNormal: layers.LogNormalRates,
}
SCALED = (Arima, Autoregression, Exchangeable, RandomWalk, PoissonLogNormal)
"""Parts whose `scale` is the standard deviation of normal shocks, and nothing else."""


def czado(target: Target) -> Plan:
    """Czado et al. (2005), section 3."""
    given = _conditionals(target)
    centre = target.density.split(target.centring.centre)
    effects = sorted(target.density.model.terms, key=lambda term: len(term.factors))
    alpha, beta, kappa = (factor for term in effects for factor in term.factors.values())
    ages = _each(len(centre[beta.name]), CZADO_VARIANCE)
    years = _each(len(centre[kappa.name]), CZADO_VARIANCE)
    norm = np.array(np.linalg.norm(centre[kappa.name]) or 1.0)
    steps: list[Step] = [
        sites.Recentring(kappa.name, alpha.name, beta.name, **years),
        sites.Renormalising(beta.name, kappa.name, norm, float(beta.sums_to), **ages),
    ]
    conjugate = isinstance(alpha, Independent) and isinstance(alpha.distribution, LogGamma)
    if conjugate and isinstance(given.layer, layers.PoissonDeaths):
        steps.append(draws.GammaLevel(alpha.name, normals=ages["normals"], tests=ages["tests"]))
    else:
        steps.append(_one_at_a_time(given, alpha, CZADO_VARIANCE))
    return Sweep(given, (*steps, *_hyper_steps(given, CZADO_VARIANCE))), CZADO_SEARCH


def single(target: Target) -> Plan:
    """Wong (2017), sections 3.4.2 and 3.6.1."""
    given = _conditionals(target)
    if isinstance(given.layer, layers.LogNormalRates):
        return _log_normal(given, target, blocked=False)
    return _wong(given, [_one_at_a_time(given, prior) for prior in _effects(given)])


def blocked(target: Target) -> Plan:
    """Wong (2017), sections 3.4.3 and 3.6.3."""
    given = _conditionals(target)
    if isinstance(given.layer, layers.LogNormalRates):
        return _log_normal(given, target, blocked=True)
    return _wong(given, [_block(target, [prior.name for prior in target.density.priors], marginal=True)])


def poisson_gamma(target: Target) -> Plan:
    """Wong (2017), section 3.5.2."""
    given = Conditionals(target.density, layers.GammaRates())
    size = target.density.cells.deaths.size
    cells = draws.GammaCells(normals=size, tests=size)
    return _wong(given, [cells, *(_one_at_a_time(given, prior) for prior in _effects(given))])


def index_blocks(target: Target) -> Plan:
    """Wong (2017), sections 5.6 and 6.2. Only the log-linear model's kappa is proposed by its conditional curvature."""
    given = _conditionals(target)
    alone = [term.period.name for term in target.density.model.terms if list(term.factors) == ["year"]]
    steps = [
        _one_at_a_time(given, prior)
        if given.axis(prior.name) == "age"
        else _block(target, [prior.name], marginal=prior.name not in alone)
        for prior in _effects(given)
    ]
    return _wong(given, steps)


def _conditionals(target: Target) -> Conditionals:
    return Conditionals(target.density, LAYERS[type(target.density.model.likelihood)]())


def _wong(given: Conditionals, steps: list[Step]) -> Plan:
    return Sweep(given, (*steps, *_hyper_steps(given, WONG_VARIANCE))), WONG_SEARCH


def _effects(given: Conditionals) -> list[Prior]:
    """Those that can move, with the indexes before the profiles as in the papers."""
    return [prior for prior in reversed(given.density.priors) if given.density.spaces[prior.name].size]


def _each(count: int, variance: float) -> dict[str, Any]:
    return {"normals": count, "tests": count, "variances": np.full(count, variance)}


def _log_normal(given: Conditionals, target: Target, *, blocked: bool) -> Plan:
    steps: list[Step] = [walks.CellWalk(**_each(given.density.cells.deaths.size, WONG_VARIANCE))]
    for prior in _effects(given):
        if is_gaussian(prior) or (type(prior) is Independent and isinstance(prior.distribution, Normal)):
            following = _following(given, prior)
            steps.append(draws.NormalEffect(prior.name, following, blocked, normals=following.shape[1], tests=0))
        else:
            steps.append(_block(target, [prior.name], marginal=False) if blocked else _one_at_a_time(given, prior))
    return _wong(given, steps)


def _one_at_a_time(given: Conditionals, prior: Prior, variance: float = WONG_VARIANCE) -> Step:
    following = _following(given, prior)
    return sites.Eliminating(prior.name, following, bool(following.any()), **_each(following.shape[1], variance))


def _following(given: Conditionals, prior: Prior) -> Float[np.ndarray, "constraint free"]:
    """How an effect's first values, one for each constraint, move with each of the others."""
    basis = np.asarray(given.density.spaces[prior.name].basis)
    first, others = np.split(basis, [len(basis) - basis.shape[1]])
    if np.linalg.matrix_rank(others, tol=1e-9) < len(others):
        raise InputError(
            f"This sampler finds the first values of {prior.name} from the others, which its constraints do not allow "
            "on these data. Choose another sampler."
        )
    return np.linalg.solve(others.T, first.T).T


def _block(target: Target, names: list[str], *, marginal: bool) -> Step:
    """A walk with 2.38^2 / size times the effects' covariance near the mode, given the hyperparameters.

    That is the `marginal` one, or the one given the other effects too.
    """
    density = target.density
    point = (np.asarray(target.centring.centre), np.asarray(target.centring.free))
    _, basis = joint_space(density)
    curvature = basis.T @ (expand_likelihood(density, *point)[1] + expand_prior(density, *point).curvature) @ basis
    own = np.concatenate([np.full(density.spaces[prior.name].size, prior.name in names) for prior in density.priors])
    kept = np.ix_(own, own)
    values, vectors = np.linalg.eigh(curvature if marginal else curvature[kept])
    root = vectors / np.sqrt(np.maximum(np.abs(values), MIN_CURVATURE))
    root = np.linalg.qr(root[own].T).R.T if marginal else root
    root = linalg.block_diag(*(density.spaces[name].basis for name in names)) @ root
    return walks.BlockWalk(tuple(names), root, normals=root.shape[1], variances=np.full(1, 2.38**2 / root.shape[1]))


def _or_walk(draw: walks.HyperStep) -> Step:
    walk = walks.HyperWalk(draw.part, draw.name, **_each(1, WONG_VARIANCE))
    return walks.DrawOrWalk(draw, walk, is_walking=np.array(False))


def _hyper_steps(given: Conditionals, variance: float) -> list[Step]:
    density = given.density
    steps = list[Step]()
    for slot in density.slots:
        owner = slot.owner
        part = owner.name if isinstance(owner, Prior) else LIKELIHOOD
        if slot.name == "scale" and type(owner) in SCALED and precision_prior(slot.prior):
            count = density.cells.observed.sum() if part == LIKELIHOOD else density.spaces[part].size
            draw = draws.Precision(part, slot.name, np.array(float(count)))
            is_cut = slot.prior.support != (0, np.inf)
            steps.append(_or_walk(draw) if is_cut else draw)
        elif slot.name == "rho" and type(owner) is Autoregression and isinstance(uncut(slot.prior), Normal):
            steps.append(_or_walk(draws.Autocorrelation(part, slot.name)))
        else:
            steps.append(walks.HyperWalk(part, slot.name, **_each(1, variance)))
    trends = [prior for prior in density.priors if prior.coefficient_names()]
    return steps + [draws.Trend(prior.name, normals=len(prior.coefficient_names()), tests=0) for prior in trends]
