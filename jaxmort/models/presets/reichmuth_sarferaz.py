"""The dynamic factor model of Reichmuth and Sarferaz (2008)."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.likelihoods.log_rates import LogRates
from jaxmort.models.model import Model
from jaxmort.models.presets.lee_carter import ALPHA_PRIOR, SCALE_SD
from jaxmort.models.presets.pedroza import wants_paper_priors
from jaxmort.models.principal_components import clearest_ages, principal_components
from jaxmort.models.terms import Term
from jaxmort.priors import ColumnAutoregression, Gamma, HalfNormal, Independent, Normal, Power, VectorAutoregression
from jaxmort.priors.hyperpriors.improper import Jeffreys


def reichmuth_sarferaz(
    data: Population,
    *,
    factors: int = 1,
    covariates: int | None = None,
    lags: int = 4,
    age_lags: int = 4,
    tightness: float = 5.0,
    age_tightness: float = 0.0,
    sum_of_coefficients: float = 0.0,
    anchors: Any = None,
    cohort: bool = False,
    cohort_lags: int = 1,
    explosive: bool = True,
    priors: str = "proper",
) -> Model:
    """Factors and covariates in one vector autoregression, with smooth loadings (Reichmuth and Sarferaz 2008).

    In the paper's symbols, factors is K, covariates N (the first of those read; by default all), lags p, age_lags q,
    cohort_lags r, and the tightnesses lambda 1 and 2. anchors are the K ages whose zero loadings identify the factors:
    by default those that show the factors most clearly, and with anchors=paper the last. sum_of_coefficients=5 adds the
    dummy observations of Sims and Zha (1998) that make trends last. explosive=false leaves out explosive dynamics.
    priors=paper gives the paper's improper priors.
    """
    n_ages = len(data.ages)
    paper = wants_paper_priors(priors)
    if not 1 <= factors < min(data.shape):
        raise InputError(f"factors cannot be {factors}. Give at least 1, and fewer than there are ages and years.")
    names, observed = _covariates(data, covariates)
    columns = (*(f"kappa{number + 1}" for number in range(factors)), *names)

    def by_column(latent: float, given: ArrayLike) -> Float[np.ndarray, "..."]:
        """A constant for each column: one value for the factors, and then those of the covariates."""
        return np.append(np.full(factors, latent), np.broadcast_to(given, len(names))).squeeze()

    likelihood = LogRates(
        tuple(data.ages), noise=Power(Gamma(0.01 / 2, 3 / 2), -2), clusters=tuple(data.ages[:1]), zeros="filled"
    )
    rates, precision = likelihood.crude(data)
    anchors_from_data = anchors is None and len(columns) > 1
    if anchors_from_data:
        anchors = data.ages[clearest_ages(rates, precision > 0, observed, factors)]
    elif anchors is None or (isinstance(anchors, str) and anchors == "paper"):
        anchors = tuple(data.ages[-factors:])
    count = np.size(anchors)
    if count != factors:
        raise InputError(
            f"anchors names {count} ages, but factors is {factors}. Give one age for each factor, or paper."
        )

    # The paper's density takes constants from its starting values. Here those are the first principal component.
    _, profile, index = principal_components(rates, precision > 0, 1)
    # Every factor has loadings that sum to 1, and so the units of the Lee-Carter index.
    size = np.abs(profile).sum()
    covariate_sds = observed.std(axis=0)
    profile_spread = _spread(profile / size, age_lags)[0]
    level = _level(index * profile.sum(), lags)[0]
    kappa = VectorAutoregression(
        "kappa",
        lags=lags,
        columns=columns,
        observed=observed if names else None,
        scale=by_column(0.01 * n_ages * np.sqrt(data.period), _root_mean_square_step(observed) / 2),
        tightness=tightness,
        spread=by_column(_spread(index * size, lags)[0], _spread(observed, lags)),
        sum_of_coefficients=sum_of_coefficients or 0,  # The very default, so that it is not stored.
        level=by_column(level, _level(observed, lags)) if sum_of_coefficients else None,
        flat=paper,
        explosive=explosive,
        sums_to=0,
    )
    beta = ColumnAutoregression(
        "beta",
        lags=age_lags,
        columns=columns,
        scale=Jeffreys() if paper else HalfNormal(by_column(2 / n_ages, 0.2 / covariate_sds)),
        shrinkage=0.0 if paper else 1.0,
        start=Normal(by_column(1 / n_ages, 0), by_column(5 / n_ages, 1 / covariate_sds)),
        tightness=age_tightness,
        spread=by_column(profile_spread, profile_spread * (index * size).std() / covariate_sds),
        anchors=anchors,
        sums_to=1,
    )
    terms = [Term(age=Independent("alpha", ALPHA_PRIOR)), Term(age=beta, period=kappa)]
    if cohort:
        terms.append(_cohort_term(n_ages, age_lags, cohort_lags))
    empirical = bool(tightness or age_tightness or sum_of_coefficients or names or anchors_from_data)
    return Model(likelihood, tuple(terms), empirical=empirical)


def _cohort_term(n_ages: int, age_lags: int, cohort_lags: int) -> Term:
    """An autoregression over cohorts, with loadings that are one over age (section 3.5)."""
    loadings = ColumnAutoregression(
        "beta_gamma", lags=age_lags, scale=HalfNormal(2 / n_ages), start=Normal(1 / n_ages, 5 / n_ages), sums_to=1
    )
    gamma = ColumnAutoregression(
        "gamma",
        lags=cohort_lags,
        scale=HalfNormal(SCALE_SD * n_ages),
        start=Normal(0, 0.3 * n_ages),
        sums_to=0,
        detrended=1,
    )
    return Term(age=loadings, cohort=gamma)


def _covariates(data: Population, count: int | None) -> tuple[list[str], Float[np.ndarray, "year covariate"]]:
    """The names of the first `count` covariates, and their values less their means."""
    if count is not None and (type(count) is not int or not 0 <= count <= len(data.covariates)):
        raise InputError(
            f"covariates cannot be {count!r}: it is how many to use, and the data have {len(data.covariates)}. "
            "Read them with --covariates FILE, and choose among them with --covariate NAME."
        )
    names = list(data.covariates)[:count]
    for name in names:
        if np.ptp(data.covariates[name]) == 0:
            raise InputError(f"The covariate {name!r} is the same in every year, so it explains nothing. Leave it out.")
    values = np.reshape([data.covariates[name] for name in names], (len(names), len(data.years))).T
    return names, values - values.mean(axis=0)


def _root_mean_square_step(series: Float[np.ndarray, "point column"]) -> Float[np.ndarray, " column"]:
    return np.sqrt(np.mean(np.diff(series, axis=0) ** 2, axis=0))


def _spread(series: Float[np.ndarray, "point column"], lags: int) -> Float[np.ndarray, " column"]:
    """The standard deviation of the first `lags` values (section 5). Where it is 0 or undefined, that of a step."""
    first = series[: max(lags, 1)]
    found = first.std(axis=0, ddof=min(len(first) - 1, 1))
    steps = _root_mean_square_step(series)
    return np.where(found > 1e-6 * steps, found, np.where(steps > 0, steps, 1.0))


def _level(series: Float[np.ndarray, "point column"], lags: int) -> Float[np.ndarray, " column"]:
    """The size of the mean of the first `lags` values (Sims and Zha 1998). Where it is 0, their spread."""
    found = np.abs(series[: max(lags, 1)].mean(axis=0))
    spread = _spread(series, lags)
    return np.where(found > 1e-6 * spread, found, spread)


PRESETS = {"reichmuth-sarferaz": reichmuth_sarferaz}
