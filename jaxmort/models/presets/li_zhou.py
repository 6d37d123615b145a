"""The model of Li et al. (2020), for data with gaps and from sources of unequal precision."""

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.likelihoods.log_rates import LogRates, ranked_sources
from jaxmort.models.model import Model
from jaxmort.models.presets.lee_carter import ALPHA_PRIOR
from jaxmort.models.presets.pedroza import NOISE, beta_prior, require_years, walk_priors, wants_paper_priors
from jaxmort.models.terms import Term
from jaxmort.priors import Independent, Normal, RandomWalk
from jaxmort.priors.hyperpriors.improper import Flat, Jeffreys
from jaxmort.priors.prior import Prior
from jaxmort.priors.profiles.clusters import whole_ages
from jaxmort.priors.profiles.subspace_profiles import BY_DIC, LogAgeSpline


def li_zhou(
    data: Population,
    *,
    priors: str = "proper",
    splines: bool = True,
    knots: int | str = BY_DIC,
    source_variances: bool = True,
    source: str | None = None,
    imputation: str | None = "abridged",
    staged_start: bool = True,
) -> Model:
    """Lee-Carter for normal log rates from censuses and surveys with gaps (Li et al. 2020).

    alpha and beta are `splines` with a number of `knots` that DIC chooses. Each source that the data name has its own
    variance, and forecasts have that of `source`: by default the census. `priors="paper"` gives the improper priors.
    """
    require_years(data)
    paper = wants_paper_priors(priors)
    n_ages = len(data.ages)
    sources = ranked_sources(data) if source_variances else ()
    if not splines and knots != BY_DIC:
        raise InputError("knots has no meaning with splines=false. Leave one of them out.")
    alpha: Prior = Independent("alpha", Flat() if paper else ALPHA_PRIOR)
    beta = beta_prior(n_ages, paper)
    if splines:
        alpha = LogAgeSpline("alpha", Flat() if paper else ALPHA_PRIOR, knots=knots)
        beta = LogAgeSpline("beta", Flat() if paper else Normal(1 / n_ages, 5 / n_ages), knots=knots, sums_to=1)
    walk = {"drift": Flat(), "scale": Jeffreys()} if paper else walk_priors(n_ages)
    return Model(
        likelihood=LogRates(
            whole_ages(data.ages),
            noise=Jeffreys() if paper else NOISE,
            clusters=None if sources else whole_ages(data.ages[0]),
            sources=sources or None,
            source=source,
            imputation=imputation,
            staged_start=staged_start,
            zeros="filled",
        ),
        terms=(Term(age=alpha), Term(age=beta, period=RandomWalk("kappa", sums_to=0, **walk))),
    )


PRESETS = {"li-zhou": li_zhou}
