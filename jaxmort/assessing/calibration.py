"""Simulation-based calibration (Talts et al. 2018), with the log likelihood as a test quantity (Modrák et al. 2025)."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from loky import cpu_count
from scipy import stats

from jaxmort.checking.prior_predictive import PriorDraws, check_request, prior_draws
from jaxmort.data.groups import as_group
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.processes import Fitter, in_bulk
from jaxmort.fitting.setup import Order
from jaxmort.forecasting.arguments import whole_number
from jaxmort.models.density import Density
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset
from jaxmort.models.user_code import behaviour, unchanged
from jaxmort.runtime.compilation import Program
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers import schemes

RANKED_DRAWS = 25
"""A true value is ranked among so many draws. More of one chain would not be independent."""
REPLICATIONS_A_PROCESS = 20
"""Fewer do not repay a worker's start."""
FALSE_ALARM = 1e-3
MOST_FAILURES = 0.01
HIGHEST_RATE = 2.0
"""Simulated data with a higher rate, or with fewer deaths than cells, are passed over. Choosing by the data alone
leaves the ranks uniform."""
SUPPLY = 10
"""So many times the replications are simulated to choose from."""
LOG_LIKELIHOOD = "log likelihood"

Values = dict[str, Float[np.ndarray, "*replication value entry"]]
"""By parameter: the true value, and then the draws."""


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `jaxmort.calibrate`. `failures` has a message for each replication that could not be fitted."""

    values: Values
    failures: tuple[str, ...] = ()

    @cached_property
    def ranks(self) -> dict[str, Float[np.ndarray, "replication entry"]]:
        """The place of each true value among its draws, between 0 and 1. Ties are broken at random."""
        rng = np.random.default_rng(0)
        found = {}
        for name, values in self.values.items():
            values = values[..., np.ptp(values, axis=1).max(axis=0) > 1e-9]
            below = np.sum(values[:, 1:] < values[:, :1], axis=1)
            equal = np.sum(values[:, 1:] == values[:, :1], axis=1)
            found[name] = (below + (equal + 1) * rng.random(below.shape)) / values.shape[1]
        return {name: ranks for name, ranks in found.items() if ranks.size}

    @cached_property
    def table(self) -> pd.DataFrame:
        """For each parameter's worst entry: the draws' bias and the truth's spread, in posterior standard deviations.

        They should be 0 and 1. `p_value` tests those and the ranks' distribution, and allows for the number of tests.
        """
        rows = []
        count = 3 * sum(ranks.shape[1] for ranks in self.ranks.values())
        for name, ranks in self.ranks.items():
            scores = stats.norm.ppf(ranks)
            n = len(ranks)
            squares = np.sum(scores**2, axis=0)
            p_spread = 2 * np.minimum(stats.chi2.cdf(squares, n), stats.chi2.sf(squares, n))
            p_bias = 2 * stats.norm.sf(np.abs(scores.sum(axis=0)) / np.sqrt(n))
            p_uniform = stats.kstest(ranks, "uniform", axis=0).pvalue
            least = np.min([p_bias, p_spread, p_uniform], axis=0)
            worst = scores[:, least.argmin()]
            rows.append((name, -worst.mean(), worst.std(), min(count * least.min(), 1.0)))
        return pd.DataFrame(rows, columns=["parameter", "bias", "spread", "p_value"])

    @property
    def replications(self) -> int:
        """Those that were fitted."""
        return len(next(iter(self.values.values())))

    @property
    def problems(self) -> tuple[str, ...]:
        """What failed."""
        found = [
            f"The ranks of {row.parameter} are not uniform (p = {row.p_value:.1g}): its draws are off by "
            f"{row.bias:+.2f} standard deviations, and the truth spreads {row.spread:.2f} times as far as they do."
            for row in self.table.query("p_value < @FALSE_ALARM").itertuples()
        ]
        if len(self.failures) > MOST_FAILURES * self.replications:
            found.append(f"{len(self.failures)} replications could not be fitted. The first: {self.failures[0]}")
        return tuple(found)

    @property
    def passed(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return " ".join([f"Calibration({self.replications} replications, {verdict})", *self.problems])


def calibrate(
    data: Population,
    model: str | Model | Callable[..., Any] = DEFAULT,
    sampler: str = "auto",
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    replications: int = 1000,
    draws: int = 500,
    processes: int | None = None,
    progress: bool | Progress = True,
) -> Calibration:
    """Simulate data from a model's priors, fit them, and test whether the true values rank uniformly among the draws.

    Args:
        data: The ages, years and exposures on which to simulate. A few ages and about ten years serve, and are quick.
        model: As in `jaxmort.preset`.
        sampler: The name of a sampler, as in `jaxmort.fit`.
        seed: The seed of the simulations and the fits.
        settings: Changes to the model, as in `jaxmort.preset`.
        replications: The number of fits. 1,000 find a bias of 0.2 posterior standard deviations, and 100 about 0.6.
        draws: The length of each fit's one chain, which is thinned to 25.
        processes: The most worker processes. By default one a core on a CPU. An accelerator runs a chunk at a time.
        progress: Whether to show progress, or a function `(stage, done, total)` that is told of it.

    Returns:
        Whether it `passed`, its `problems`, a `table` by parameter, and the `ranks`. A sound model fails once in 1,000.

    Example:
        >>> grid = jm.synthetic(ages=(60, 64), years=(2000, 2007))
        >>> jm.calibrate(grid, replications=20, processes=1, progress=False).passed
        True
    """
    count = whole_number(replications, "The number of replications", 10)
    draws = whole_number(draws, "The number of draws", RANKED_DRAWS)
    seed, supply = check_request(data, seed, SUPPLY * count)
    model = preset(model, data, settings)
    schemes.choose(sampler, model)
    behaviour(model, data)
    if model.shared or model.whole:
        raise InputError(
            f"{model.name} is for a group, or is a whole NumPyro model, whose priors may read the data. Calibrate a "
            "model of one population, with its new part as a Generative prior."
        )
    cases = list(itertools.islice(_plausible(prior_draws(data, model, seed, supply)), count))
    if len(cases) < count:
        raise InputError(
            f"Only {len(cases):,} of {supply:,} draws from the priors of {model.name} give deaths that a population "
            "could have. Give firmer priors, or fewer years."
        )
    most = whole_number(processes or cpu_count(), "The number of processes", 1)
    results = list[Values | str]()
    request = _Request(model, sampler, seed, draws)
    with showing(progress) as show, unchanged():
        for done in in_bulk(
            _replicate, _order_of, request, cases, min(most, math.ceil(count / REPLICATIONS_A_PROCESS))
        ):
            results.append(done)
            show("Calibrating", len(results), count)
    fitted = [each for each in results if not isinstance(each, str)]
    failures = [each for each in results if isinstance(each, str)]
    if not fitted:
        raise InputError(f"No replication could be fitted. {failures[0]}")
    return Calibration({name: np.stack([each[name] for each in fitted]) for name in fitted[0]}, tuple(failures))


class _Request(NamedTuple):
    model: Model
    sampler: str
    seed: int
    draws: int


Case = tuple[Population, dict[str, np.ndarray]]


def _plausible(prior: PriorDraws) -> Iterator[Case]:
    for number in range(prior.log_rates.sizes["draw"]):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            data = prior.population(number)
            has_deaths = not data.has_counts or np.nansum(data.deaths) >= data.observed.sum()
            if has_deaths and np.nanmax(data.rates) <= HIGHEST_RATE:
                yield data, {str(name): values.values[number] for name, values in prior.parameters.items()}


def _order_of(request: _Request, case: Case) -> Order:
    return Order(as_group(case[0]), request.model, request.sampler, request.seed, chains=1, draws=request.draws)


def _replicate(request: _Request, case: Case, fitter: Fitter) -> Values | str:
    data, truth = case
    try:
        with unchanged(), warnings.catch_warnings(action="ignore"):
            result = fitter(_order_of(request, case))
    except (ValueError, ArithmeticError) as error:
        return str(error)
    values = {name: np.insert(draws, 0, truth[name], axis=0) for name, draws in result.draws(RANKED_DRAWS).items()}
    values[LOG_LIKELIHOOD] = np.asarray(_log_likelihoods(request.model.density(data).relaxed(), values))
    return {name: each.reshape(RANKED_DRAWS + 1, -1) for name, each in values.items()}


@Program
def _log_likelihoods(density: Density, draws: dict[str, Array]) -> Float[Array, " draw"]:
    return jax.vmap(lambda draw: density.model.likelihood.log_density(*density.at(draw)))(draws)
