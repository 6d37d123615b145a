"""The forecast of Lee and Miller (2001): Lee-Carter whose index matches each year's life expectancy, and which starts
from the last observed rates:

    log m[x, T + h] = log m[x, T] + beta[x] (kappa[T + h] - kappa[T]) + residual

Paths are drawn as R's demography draws them, by `simulate` after `lca(adjust="e0", interpolate=TRUE)` and
`forecast(jumpchoice="actual")`.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jaxmort.backtesting.extrapolation import LARGEST_LOG_RATE, Walks, filled_logs, resampled, years_with_deaths
from jaxmort.backtesting.splits import END_OF_LIFE
from jaxmort.data.population import Population
from jaxmort.forecasting.expectancy import years_lived

LEE_MILLER = "lee-miller"
REACH = 5
"""The most that the adjustment of the index may change a log rate."""


def lee_miller_rates(
    rng: np.random.Generator, past: Population, steps: int, paths: int
) -> tuple[Float[np.ndarray, "draw age year"], bool]:
    """Future rates, and whether every year's life expectancy could be matched."""
    seen = years_with_deaths(past, LEE_MILLER)
    logs = filled_logs(past.rates[:, seen], past.ages)
    # The last age's rate holds for the rest of life, whether or not its group is open.
    widths = np.append(past.age_widths[:-1], max(END_OF_LIFE - past.ages[-1], 1))
    alpha, beta, kappa, matched = decompose(logs, widths)
    walk = Walks.through(kappa[None], seen)
    leads = len(past.years) - seen[-1] + np.arange(steps)
    # As in the package, the drift's error widens each shock, and does not persist along a path.
    index = walk.drift * leads + walk.noise(rng, leads, paths) * np.sqrt(1 + 1 / (seen[-1] - seen[0]))
    errors = resampled(rng, logs - alpha[:, None] - np.outer(beta, kappa), steps, paths)
    return np.exp(np.minimum(logs[:, -1:] + beta[:, None] * index + errors, LARGEST_LOG_RATE)), matched


def decompose(
    logs: Float[np.ndarray, "age seen"], widths: Float[np.ndarray, " age"]
) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"], Float[np.ndarray, " seen"], bool]:
    """Alpha, beta of length 1, kappa, and whether kappa gives every year its life expectancy.

    Where beta has both signs, two values may do so, or none. Kappa is then the one nearer to the first estimate, or
    the value that misses least.
    """
    alpha = logs.mean(axis=1)
    beta = np.linalg.svd(logs - alpha[:, None], full_matrices=False)[0][:, 0]
    kappa = beta @ (logs - alpha[:, None])
    matched = True
    shifts = np.linspace(-REACH, REACH, 201) / np.abs(beta).max()

    def miss(index: float | Float[np.ndarray, " trial"], target: float) -> Float[np.ndarray, " trial"]:
        return years_lived(np.exp(alpha[:, None] + np.outer(beta, index)), widths[:, None]) - target

    for year, target in enumerate(years_lived(np.exp(logs), widths[:, None])):
        trials = kappa[year] + shifts
        misses = miss(trials, target)
        if abs(misses[len(shifts) // 2]) < 1e-9:
            continue
        crossings = np.flatnonzero(np.diff(misses > 0))
        if len(crossings):
            at = crossings[np.abs(shifts[crossings] + shifts[crossings + 1]).argmin()]
            kappa[year] = optimize.brentq(
                lambda index, target: miss(index, target)[0], trials[at], trials[at + 1], (target,)
            )
        else:
            kappa[year] = trials[np.abs(misses).argmin()]
            matched = False
    return alpha, beta, kappa, matched
