"""The model of Pedroza (2006), with the extensions of its section 5 and appendix."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmort.data.population import Population
from jaxmort.errors import InputError, unknown
from jaxmort.models.likelihoods.log_rates import LogRates, usable
from jaxmort.models.model import Model
from jaxmort.models.presets.lee_carter import ALPHA_PRIOR, DRIFT_SD, SCALE_SD
from jaxmort.models.terms import Term
from jaxmort.priors import Exchangeable, HalfNormal, Independent, Lkj, Normal, RandomWalk
from jaxmort.priors.hyperpriors.distributions import Constant
from jaxmort.priors.hyperpriors.improper import Flat, Jeffreys, JeffreysCorrelation
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.clusters import cluster_of, whole_ages
from jaxmort.priors.profiles.subspace_profiles import ClusterProfile
from jaxmort.priors.series.drifting_index import DriftingIndex

Clusters = str | int | Sequence[int] | None
"""The first ages of clusters, or "paper" or "ages"."""
PAPER_CLUSTERS = (0, 1, 5, 15, 40, 45, 70, 85, 105, 110)
"""The first ages of the paper's ten clusters."""
NOISE = HalfNormal(1)


def pedroza(
    data: Population,
    *,
    priors: str = "proper",
    autoregressive: bool = False,
    varying_drift: bool = False,
    full_covariance: bool = False,
    noise_clusters: Clusters = None,
    index_clusters: Clusters = None,
    imputation: str | None = "all",
) -> Model:
    """Lee-Carter for normal log rates, as a state space (Pedroza 2006).

    The index can be `autoregressive`, have a `varying_drift`, or both. `noise_clusters` gives each cluster of ages its
    own variance, and `index_clusters` its own index: list their first ages, or say "paper" for the paper's ten or
    "ages" for one an age. `full_covariance` correlates all innovations. `priors="paper"` gives the improper priors.
    """
    require_years(data)
    paper = wants_paper_priors(priors)
    clusters = _clusters(data, index_clusters, "index_clusters")
    sizes: Constant = len(data.ages) if clusters is None else np.bincount(cluster_of(list(data.ages), clusters)) * 1.0
    n_indexes = len(clusters) if clusters else 1
    innovations = 2 * n_indexes if varying_drift else n_indexes
    if full_covariance and innovations < 2:
        raise InputError("full_covariance needs several innovations a year. Add varying_drift=true or index_clusters.")
    if full_covariance and len(data.years) <= innovations + 1:
        raise InputError(
            f"{len(data.years)} years are too few for the covariance of {innovations} innovations. Select more years, "
            "or use fewer index_clusters."
        )

    fields: dict[str, Any] = walk_priors(sizes)
    if paper:
        fields = {"drift": Flat(), "scale": Jeffreys() if full_covariance else Flat(0), "start": Normal(5, 10**0.5)}
    if autoregressive:
        fields["rho"] = Flat() if paper else Normal(1, 0.25)
    if varying_drift:
        fields["drift_scale"] = fields["scale"] if paper else HalfNormal(0.005 * sizes)
    if full_covariance:
        fields["correlation"] = JeffreysCorrelation(innovations) if paper else Lkj(innovations, 2.0)
    plain = clusters is None and set(fields) == {"drift", "scale"}
    kappa = RandomWalk("kappa", sums_to=0, **fields) if plain else DriftingIndex("kappa", clusters=clusters, **fields)

    noise_starts = _clusters(data, noise_clusters, "noise_clusters") or whole_ages(data.ages[0])
    by_age = noise_clusters == "ages"
    return Model(
        likelihood=LogRates(
            whole_ages(data.ages),
            noise=Jeffreys() if paper else NOISE,
            clusters=None if by_age else noise_starts,
            imputation=imputation,
            zeros="filled",
        ),
        terms=(
            Term(age=Independent("alpha", Flat() if paper else ALPHA_PRIOR)),
            Term(age=beta_prior(sizes, paper, clusters), period=kappa),
        ),
    )


def require_years(data: Population) -> None:
    """Refuse data in which the index moves too seldom to tell its drift from its shocks."""
    count = int(usable(data).any(axis=0).sum())
    if count < 3:
        raise InputError(
            f"The index needs log rates in at least 3 years, but the data have {count}. Select more years."
        )


def wants_paper_priors(priors: str) -> bool:
    """Read the option `priors`, and warn about the improper ones."""
    if priors not in ("proper", "paper"):
        raise unknown("choice of priors", priors, ("proper", "paper"))
    if priors == "paper":
        warnings.warn(
            "The paper's priors are improper, and so is the posterior: it has no evidence, and on weak data the chains "
            "collapse. The default priors are proper, and give the same answer on strong data.",
            UserWarning,
            stacklevel=1,
        )
    return priors == "paper"


def walk_priors(n_ages: Constant) -> dict[str, Any]:
    """The drift and the scale of `lee-carter`, for an index that this many ages share."""
    return {"drift": Normal(0, DRIFT_SD * n_ages), "scale": HalfNormal(SCALE_SD * n_ages)}


def beta_prior(n_ages: Constant, paper: bool, clusters: tuple[int, ...] | None = None) -> Prior:
    """Flat, or N(1/A, (5/A)^2) for the A ages that share an index, given that their sum is 1."""
    if clusters is None and not paper:
        return Exchangeable("beta", scale=float(5 / n_ages), sums_to=1)
    return ClusterProfile("beta", Flat() if paper else Normal(1 / n_ages, 5 / n_ages), clusters=clusters, sums_to=1)


def _clusters(data: Population, given: Clusters, option: str) -> tuple[int, ...] | None:
    if not isinstance(given, str):
        return None if given is None else whole_ages(given)
    if given not in ("paper", "ages"):
        raise InputError(f"{option} cannot be {given!r}. List first ages, as in [0, 15, 65], or give paper or ages.")
    if given == "ages":
        return whole_ages(data.ages)
    # A cluster of the paper takes the age groups that begin in it.
    _, first = np.unique(np.searchsorted(PAPER_CLUSTERS, data.ages, side="right"), return_index=True)
    return whole_ages(data.ages[first])


PRESETS = {"pedroza": pedroza}
