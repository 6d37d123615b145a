"""What a model says about death rates before it sees any (Wong 2017, section 5.5)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, UInt32

from jaxmort.data.effective import with_counts
from jaxmort.data.limits import MAX_SIMULATED_VALUES, within
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.labels import label
from jaxmort.forecasting.arguments import whole_number
from jaxmort.forecasting.summaries import QUANTILES, summarise
from jaxmort.models.density import Density
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.simulation import draw_hyper
from jaxmort.runtime.compilation import Program, as_key, seeds

DRAWS = 2000
MOST_DEATHS = 1e15
"""In one cell. Past this a Poisson variate cannot be drawn."""


@dataclass(frozen=True, eq=False, repr=False)
class PriorDraws:
    """Draws from a model's prior on the ages and years of `data`. `log_rates` include any overdispersion."""

    model: Model
    data: Population
    parameters: xr.Dataset
    log_rates: xr.DataArray
    seed: int

    def summary(self, quantiles: float | Iterable[float] = QUANTILES) -> pd.DataFrame:
        """The mean and quantiles of the log rate by year and age."""
        with np.errstate(invalid="ignore", over="ignore"):
            return summarise(self.log_rates, ("year", "age"), quantiles)

    def population(self, draw: int) -> Population:
        """The synthetic population of one draw: its deaths on the exposures of `data`, with the same cells missing."""
        data = self.data
        count = self.log_rates.sizes["draw"]
        if whole_number(draw, "The draw", 0) >= count:
            raise InputError(f"There is no draw {draw}. Give a number from 0 to {count - 1}.")
        details: dict[str, Any] = {
            "sex": data.sex,
            "last_age_width": data.last_age_width,
            "covariates": data.covariates,
            "sources": data.sources,
            "scope": "unchecked",
        }
        details["name"] = f"Synthetic draw {draw} from the prior of {self.model.name}"
        with np.errstate(over="ignore"):
            rates = np.where(data.observed, np.exp(self.log_rates.values[draw]), 0)
        exposures = np.where(data.observed, with_counts(data).exposures, 1)
        if not np.all(rates * exposures < MOST_DEATHS):
            raise InputError(f"Draw {draw} has death rates too large to simulate. Take another, or firmer priors.")
        deaths = self.model.likelihood.count_deaths(np.random.default_rng([self.seed, draw, 1]), rates, exposures)
        deaths = np.where(data.observed, deaths, np.nan)
        if not data.has_counts:
            return Population.from_rates(deaths / exposures, data.ages, data.years, **details)
        return Population(deaths, data.exposures, data.ages, data.years, **details)

    def __repr__(self) -> str:
        return f"PriorDraws({self.model.name} on {self.data!r}, {self.log_rates.sizes['draw']} draws)"


def prior_predictive(
    data: Population,
    model: str | Model = DEFAULT,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    draws: int = DRAWS,
) -> PriorDraws:
    """Simulate the parameters and log rates of a model from its priors alone.

    Args:
        data: The population on whose ages and years to simulate.
        model: A name or a `Model`.
        seed: The seed of the simulation.
        settings: Changes to the model, as in `jaxmort.preset`.
        draws: The number of draws.

    Returns:
        The draws of the `parameters` and the `log_rates`, which include any overdispersion. `population(draw)` makes
        synthetic data from one of them.

    Example:
        >>> jm.prior_predictive(jm.synthetic(ages=(60, 89), years=(2000, 2019))).log_rates.shape
        (2000, 30, 20)
    """
    seed, draws = check_request(data, seed, draws)
    found = prior_draws(data, preset(model, data, settings), seed, draws)
    broken = int(found.log_rates.isnull().any(("age", "year")).sum())
    if broken:
        raise InputError(
            f"{broken} of {draws} draws from the prior of {found.model.name} overflow: it is so vague that its log "
            "rates cannot be held as numbers. Give its scales firmer priors, such as HalfNormal(1)."
        )
    return found


def prior_draws(data: Population, model: Model, seed: int, draws: int) -> PriorDraws:
    """As `prior_predictive`, but a draw that overflows is kept."""
    parameters, log_rates = simulate(model.density(data), model, seed, draws)
    surfaces = xr.DataArray(
        log_rates, {"draw": np.arange(draws), "age": data.ages, "year": data.years}, name="log_rate"
    )
    return PriorDraws(model, data, label(model, data, parameters, ("draw",)), surfaces, seed)


def check_request(data: Population, seed: int, draws: int) -> tuple[int, int]:
    """Refuse what no model could simulate. Returns the seed and the draws as integers."""
    if not isinstance(data, Population):
        raise InputError(f"The data must be a Population, not {type(data).__name__}. Pass them through jaxmort.read.")
    seed = whole_number(seed, "The seed", 0)
    draws = whole_number(draws, "The number of draws", 2)
    within(draws * data.deaths.size, MAX_SIMULATED_VALUES, "Draws x ages x years", "Ask for fewer draws.")
    return seed, draws


def simulate(
    density: Density, model: Model, seed: int, draws: int
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "draw age year"]]:
    """The named parameters and the log rates. Hyperparameters come from `model`, and are inputs of the program."""
    owners = [*(prior for _, prior in model.effects), model.likelihood]
    rng, *streams = np.random.default_rng(seed).spawn(1 + len(owners))
    sampled = [draw_hyper(owner, stream, draws) for owner, stream in zip(owners, streams, strict=True)]
    fixed = [{n: v for n, v in owner.hyperparameters().items() if not isinstance(v, Hyperprior)} for owner in owners]
    fixed = jax.tree.map(lambda value: np.asarray(value) if isinstance(value, float) else value, fixed)
    named, log_rates = jax.device_get(_simulate_program(density, fixed, sampled, seeds(rng, draws, 2 * len(owners))))
    for owner, hyper in zip(owners, sampled, strict=True):
        named |= {owner.label(name): values for name, values in hyper.items()}
    return named, log_rates


def _simulate(
    density: Density, fixed: list[Hyper], sampled: list[Hyper], seed: UInt32[Array, "draw key 2"]
) -> tuple[dict[str, Array], Float[Array, "draw age year"]]:
    def one(sampled: list[Hyper], seed: UInt32[Array, "key 2"]) -> tuple[dict[str, Array], Array]:
        hypers = [given | drawn for given, drawn in zip(fixed, sampled, strict=True)]
        keys = iter(as_key(seed))
        named: Hyper = {}
        for (_, prior), hyper in zip(density.model.effects, hypers, strict=False):
            named |= prior.simulate_named((next(keys), next(keys)), hyper, density.spaces[prior.name])
        predictor = density.predictor(named)
        likelihood = density.model.likelihood
        log_rates = jnp.log(likelihood.rates(next(keys), predictor, hypers[-1] | likelihood.derived(named)))
        # A vague prior reaches log rates whose exponentials overflow.
        return named, jnp.where(jnp.isfinite(log_rates), log_rates, predictor)

    return jax.vmap(one)(sampled, seed)


_simulate_program = Program(_simulate)


def features(log_rates: Float[np.ndarray, "draw age year"], period: float) -> dict[str, Float[np.ndarray, "draw age"]]:
    """What every model has at each age: a level, a trend a year, and a step from the trend in the middle period.

    These are the correspondences between the Lee-Carter and the log-linear model of Wong (2017, section 5.3).
    """
    count = log_rates.shape[-1]
    time = np.arange(count) - (count - 1) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        found = {"level": log_rates.mean(axis=-1)}
        if count > 1:
            found["trend"] = log_rates @ time / (period * time @ time)
        if count > 2:
            found["shock"] = log_rates[..., count // 2] - log_rates[..., count // 2 - 1] - period * found["trend"]
    return found
