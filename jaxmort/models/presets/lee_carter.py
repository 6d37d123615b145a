"""Lee and Carter's (1992) model for counts, and the priors and likelihoods that the other presets share with it.

    log m[x, t] = alpha[x] + beta[x] kappa[t],      kappa[t] = kappa[t - 1] + N(drift, scale^2)

beta sums to 1, and kappa to 0.
"""

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.models.likelihoods.binomial import Binomial
from jaxmort.models.likelihoods.counts import NegativeBinomial, Poisson
from jaxmort.models.likelihoods.likelihood import Likelihood
from jaxmort.models.likelihoods.lognormal import PoissonLogNormal
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors import Exchangeable, HalfNormal, Independent, MultivariateWalk, Normal, RandomWalk
from jaxmort.priors.profiles.anchored import AnchoredProfiles

ALPHA_PRIOR = Normal(-5, 3)
"""It covers the log rates of real populations, which lie between about -10 and 0."""
DRIFT_SD = 0.03
SCALE_SD = 0.05
"""The standard deviations of the priors of a typical age's yearly drift and of its shocks' scale, in log rates."""
MAX_FACTORS = 5

LikelihoodChoice = str | Likelihood
NEGATIVE_BINOMIAL = "negative-binomial"
LIKELIHOODS: dict[str, Likelihood] = {
    NEGATIVE_BINOMIAL: NegativeBinomial(dispersion=HalfNormal(0.2)),
    "poisson": Poisson(),
    "poisson-lognormal": PoissonLogNormal(HalfNormal(0.2)),
    "binomial": Binomial(),
}
SYNONYMS = {"logit-binomial": "binomial", "poisson-log-normal": "poisson-lognormal", "nb": NEGATIVE_BINOMIAL}


def count_likelihood(choice: LikelihoodChoice) -> Likelihood:
    """The likelihood of this name, or the one given."""
    if isinstance(choice, Likelihood):
        return choice
    name = str(choice).lower().replace("_", "-").replace(" ", "-")
    if SYNONYMS.get(name, name) not in LIKELIHOODS:
        raise unknown("likelihood", str(choice), LIKELIHOODS)
    return LIKELIHOODS[SYNONYMS.get(name, name)]


def lee_carter(data: Population, *, likelihood: LikelihoodChoice = NEGATIVE_BINOMIAL, factors: int = 1) -> Model:
    """Negative binomial Lee-Carter with a random walk for the period index.

    beta is about 1/A for A ages, so kappa's priors grow with A to mean the same for a typical age's log rate. Several
    factors walk together, and are told apart by the principal components of the data.
    """
    n_ages = len(data.ages)
    chosen = count_likelihood(likelihood)
    alpha = Term(age=Independent("alpha", ALPHA_PRIOR))
    drift = Normal(0, DRIFT_SD * n_ages)
    scale = HalfNormal(SCALE_SD * n_ages)
    if factors == 1:
        beta = Exchangeable("beta", scale=HalfNormal(2 / n_ages), sums_to=1)
        return Model(chosen, (alpha, Term(age=beta, period=RandomWalk("kappa", drift=drift, scale=scale, sums_to=0))))
    most = max(min(MAX_FACTORS, n_ages - 1, len(data.years) - 2), 1)
    if not 1 < factors <= most:
        raise InputError(f"factors cannot be {factors} for {data!r}. Give a number from 1 to {most}.")
    anchors = _anchors(*chosen.crude(data), factors)
    profiles = AnchoredProfiles("beta", anchors=anchors, scale=HalfNormal(np.full(factors, 2 / n_ages)))
    kappa = MultivariateWalk("kappa", columns=factors, drift=drift, scale=scale, sums_to=0)
    return Model(chosen, (alpha, Term(age=profiles, period=kappa)), empirical=True)


def _anchors(crude: np.ndarray, precision: np.ndarray, count: int) -> Float[np.ndarray, "age factor"]:
    """1/A, and the principal contrasts between ages: each sums to 0, has a root mean square of 1/A, and rises."""
    n_ages = len(crude)
    # No cell counts as more precise than a standard deviation of 0.1.
    weights = precision / (1 + 0.01 * precision)
    age_weights = np.maximum(weights.sum(axis=1), 1e-9)
    means = (weights * crude).sum(axis=1) / age_weights
    centred = (crude - means[:, None]) * (weights > 0)

    # Ages with few deaths are mostly noise, so each counts by the root of its weight.
    root_weights = np.sqrt(age_weights / age_weights.max())[:, None]
    components, _, _ = np.linalg.svd(root_weights * centred, full_matrices=False)
    profiles = root_weights * components[:, :count]

    # A constant takes the place of the first component.
    orthonormal, _ = np.linalg.qr(np.column_stack([np.ones(n_ages), profiles[:, 1:]]))
    slopes = np.arange(n_ages) @ orthonormal[:, 1:]
    signs = np.where(np.append(orthonormal[0, 0], slopes) < 0, -1, 1)
    return orthonormal * signs / np.sqrt(n_ages)


PRESETS = {"lee-carter": lee_carter}
