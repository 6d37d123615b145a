"""Forecasts from data of several sources: as one of them would see the future, and anchored at the last census."""

import numpy as np
from jaxtyping import Int

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.result import Fit
from jaxmort.models.likelihoods.log_rates import LogRates, ranked_sources
from jaxmort.models.model import Model
from jaxmort.models.state_space import as_index

Draws = dict[str, np.ndarray]


def seen_by(model: Model, source: str | None) -> Model:
    """The model whose new cells have the noise of `source`."""
    if source is None:
        return model
    if not isinstance(model.likelihood, LogRates):
        raise InputError(f"{model.name} has no noise by source, so {source!r} cannot be chosen. Fit li-zhou.")
    return model.replace(likelihood=model.likelihood.replace(source=source))


def census_columns(data: Population) -> Int[np.ndarray, " census"]:
    """The years in which most cells come from the census or, if no source is called so, from the largest sample."""
    sources = () if data.sources is None else ranked_sources(data)
    if not sources:
        raise InputError(
            "The data do not say which years are censuses. Add a column called source, or leave --jump-off."
        )
    from_census = data.observed & (data.sources == sources[0])
    columns = np.flatnonzero(2 * from_census.sum(axis=0) > data.observed.sum(axis=0))
    if len(columns) < 2:
        raise InputError(
            f"Anchoring needs two years from the source {sources[0]!r} to give a drift, but the data have "
            f"{len(columns)}. Select more years, or leave --jump-off."
        )
    return columns


def from_last_census(fit: Fit, draws: Draws) -> Draws:
    """What to continue in place of some `draws` (Li et al. 2020, equations 18 and 19).

    The drift is centred on the slope from the first census to the last, not from the first year to the last. The index
    is then moved, by the same amount in every draw, so that its expected path runs through the last census.
    """
    first, *_, last = census_columns(fit.data)
    years = fit.data.years
    posterior = fit.draws()

    def recentred(drift: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        between_censuses = (kappa[:, last] - kappa[:, first]) / (years[last] - years[first])
        over_all_years = (kappa[:, -1] - kappa[:, 0]) / (years[-1] - years[0])
        return drift + between_censuses - over_all_years

    changed: Draws = {}
    for axis, prior in fit.model.effects:
        if axis != "year":
            continue
        index = as_index(prior)
        drift = prior.label("drift")
        if index is None or index.wanders or index.rho != 1 or drift not in draws:
            raise InputError(
                f"Anchoring at a census needs a random walk with an estimated, constant drift, and {prior.name} is "
                "none. Fit li-zhou, or leave --jump-off."
            )

        kappa = posterior[prior.name]
        from_census = kappa[:, last] + (years[-1] - years[last]) * recentred(posterior[drift], kappa)
        shift = (from_census - kappa[:, -1]).mean(axis=0)
        changed[prior.name] = draws[prior.name] + shift
        changed[drift] = recentred(draws[drift], draws[prior.name])
    return changed
