"""How log rates respond to the shocks of a vector autoregression.

With the coefficients A[j] of lag j, and the Cholesky factor R of the shocks' covariance, the series respond by

    response[0] = R,      response[s] = A[1] response[s - 1] + ... + A[p] response[s - p]

and the log rates by the loadings times that.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxmort.data.limits import MAX_HORIZON, within
from jaxmort.data.ranges import listing
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.fitted import DRAWS, check_draws, check_size
from jaxmort.models.likelihoods.binomial import Binomial
from jaxmort.priors.prior import Prior
from jaxmort.priors.series.vector_autoregression import VectorAutoregression


def impulse_responses(
    fit: Fit, horizon: int = 20, *, order: Sequence[str] | None = None, draws: int = DRAWS
) -> xr.DataArray:
    """The change in each log rate after a shock of one standard deviation to a factor or a covariate.

    Shocks are made independent by the Cholesky factor of their covariance: each moves, within its year, its own series
    and those after it in `order`. That order is an assumption, which the data cannot test.

    Args:
        fit: A fit of `reichmuth-sarferaz`, or of another model with estimated loadings on one `VectorAutoregression`.
        horizon: Years after the shock, rounded up to whole periods.
        order: The names of all factors and covariates. By default the covariates come first: the responses to them
            then stay the same however the anchors mix them into the factors.
        draws: The most posterior draws to use. They are thinned evenly.

    Returns:
        Changes in log rates (draw, shock, age, step). Step 0 is the period of the shock. The coordinate `shock_size`
        holds the median of what each shock adds to its own series at step 0.

    Example:
        >>> data = jm.synthetic(ages=(60, 69), years=(1990, 2019))
        >>> fit = jm.fit(data, "reichmuth-sarferaz", settings={"lags": 1, "age_lags": 1}, progress=False)
        >>> jm.impulse_responses(fit, horizon=10).shape
        (2000, 1, 10, 11)
    """
    loadings, prior = _factors(fit)
    horizon = whole_number(horizon, "The horizon", 0)
    within(horizon, MAX_HORIZON, "The horizon", "Follow fewer years.")
    names = list(prior.columns or [prior.name])
    steps = math.ceil(horizon / fit.data.period) + 1
    covariates_first = names[prior.latent :] + names[: prior.latent]
    order = covariates_first if order is None else np.ravel(order).tolist()
    if sorted(map(str, order)) != sorted(names):
        raise InputError(f"The order cannot be {order!r}. Name each of {listing(names)} once.")
    count = min(check_draws(draws), fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
    check_size(count, fit.data, steps * prior.width)
    if not fit.converged:
        message = "The fit has not converged, so these responses cannot be trusted. Fit again with more draws."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    drawn = fit.draws(count)
    square = (prior.width,) * 2
    places = [names.index(name) for name in order]
    covariances = drawn[prior.label("covariance")].reshape(count, *square)
    roots = np.linalg.cholesky(covariances[:, places][:, :, places])
    coefficients = drawn[prior.label("coefficients")].reshape(count, prior.lags, *square)
    series = _propagate(coefficients, roots[:, np.argsort(places)], steps)
    values = drawn[loadings.name].reshape(count, 1, -1, prior.width) @ series.transpose(1, 3, 2, 0)
    coordinates = {"draw": np.arange(count), "shock": order, "age": fit.data.ages, "step": np.arange(steps)}
    sizes = np.median(np.diagonal(roots, axis1=1, axis2=2), axis=0)
    found = xr.DataArray(values, coordinates, tuple(coordinates), "response", {"period": fit.data.period})
    return found.assign_coords(shock_size=("shock", sizes), age_width=("age", fit.data.age_widths))


def _factors(fit: Fit) -> tuple[Prior, VectorAutoregression]:
    if not isinstance(fit, Fit):
        raise InputError(f"Impulse responses need one fit, not a {type(fit).__name__}. Give a result of jaxmort.fit.")
    found = [(term.age, term.period) for term in fit.model.terms if isinstance(term.period, VectorAutoregression)]
    if len(found) == 1 and not isinstance(fit.model.likelihood, Binomial):
        loadings, autoregression = found[0]
        if isinstance(loadings, Prior):
            return loadings, autoregression
    raise InputError(
        f"{fit.model.name} has no log rates with loadings on one vector autoregression, whose shocks could be "
        "followed. Fit reichmuth-sarferaz."
    )


def _propagate(
    coefficients: Float[np.ndarray, "draw lag column column"],
    impact: Float[np.ndarray, "draw column shock"],
    steps: int,
) -> Float[np.ndarray, "step draw column shock"]:
    responses = [impact]
    for step in range(1, steps):
        lags = range(min(step, coefficients.shape[1]))
        responses.append(np.sum([coefficients[:, lag] @ responses[-1 - lag] for lag in lags], axis=0))
    return np.array(responses)
