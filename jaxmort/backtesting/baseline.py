"""The forecasts that others are measured against.

The default is here: Poisson Lee-Carter by maximum likelihood (Brouhns et al. 2002).
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jaxmort.backtesting.extrapolation import LARGEST_LOG_RATE, Walks
from jaxmort.backtesting.hyndman_ullah import HYNDMAN_ULLAH, hyndman_ullah_rates
from jaxmort.backtesting.lee_miller import LEE_MILLER, lee_miller_rates
from jaxmort.backtesting.splits import Split
from jaxmort.data.keys import on_one_grid
from jaxmort.data.population import Population
from jaxmort.data.totals import Total
from jaxmort.errors import InputError
from jaxmort.fitting.estimates import maximum_likelihood

BASELINE = "ml-lee-carter"
OF_THE_SUM = "ml-lee-carter-of-sum"


def baseline_rates(
    rng: np.random.Generator, past: Population, steps: int, paths: int
) -> tuple[Float[np.ndarray, "draw age year"], bool]:
    """Future rates, and whether the likelihood had a maximum. Only the index's shocks and its drift are uncertain:

    log m[x, t] = alpha[x] + beta[x] kappa[t],        kappa[t] = kappa[t - 1] + drift + N(0, sd^2)
    """
    seen = np.flatnonzero(past.observed.any(axis=0))
    if len(seen) < 3:
        raise InputError(f"{BASELINE} needs 3 or more years with data. Choose a later origin or a longer window.")
    estimate = maximum_likelihood(past, "lee-carter", settings={"likelihood": "poisson"})
    alpha = estimate.parameters["alpha"].values
    beta = estimate.parameters["beta"].values
    kappa = estimate.parameters["kappa"].values
    drift, sd, _ = Walks.through(kappa[None, seen], seen)
    drifts = drift + sd / np.sqrt(seen[-1] - seen[0]) * rng.standard_normal((paths, 1))
    moves = drifts + sd * rng.standard_normal((paths, len(kappa) - 1 - seen[-1] + steps))
    index = kappa[seen[-1]] + np.cumsum(moves, axis=1)[:, -steps:]
    return np.exp(np.minimum(alpha[:, None] + beta[:, None] * index[:, None], LARGEST_LOG_RATE)), estimate.converged


def baseline_of_the_sum(
    rng: np.random.Generator, cuts: list[Split], paths: int
) -> tuple[Iterator[Float[np.ndarray, "draw age year"]], bool]:
    """Each member's deaths at the rates that `baseline_rates` forecasts for all the members of its sex together."""
    group = on_one_grid({str(place): cut.past for place, cut in enumerate(cuts)})
    steps = max(len(cut.future.years) for cut in cuts)
    found = {}
    for sex in dict.fromkeys(data.sex for data in group.values()):
        whole = Total.of(group, [label for label, data in group.items() if data.sex == sex]).data
        found[sex] = baseline_rates(rng, whole, steps, paths)

    def deaths(cut: Split) -> np.ndarray:
        rates = found[cut.past.sex][0][:, np.searchsorted(whole.ages, cut.past.ages), : len(cut.future.years)]
        return rng.poisson(rates * cut.exposures.values).astype(float)

    return map(deaths, cuts), all(converged for _, converged in found.values())


Baseline = Callable[[np.random.Generator, Population, int, int], tuple[Float[np.ndarray, "draw age year"], bool]]
"""From the past, the periods to forecast and the number of paths, to future rates and whether the method converged."""
BASELINES: dict[str, Baseline] = {
    BASELINE: baseline_rates,
    LEE_MILLER: lee_miller_rates,
    HYNDMAN_ULLAH: hyndman_ullah_rates,
}
