"""Binomial deaths among those alive at the start of the year, with the predictor on the logit scale.

With d deaths among n lives, the density is measured from its value at the crude probability s, so that it stays small:

    log p(d | predictor) = log p(d | logit s) + d gap - n log(1 + s (exp(gap) - 1)),    gap = predictor - logit s
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.data.population import Population
from jaxmort.models.arithmetic import log1p
from jaxmort.models.likelihoods.count_quantiles import draw_counts
from jaxmort.models.likelihoods.counts import CountLikelihood
from jaxmort.models.likelihoods.likelihood import Surface
from jaxmort.priors.hyperpriors.hyperprior import Hyper


class Trials(eqx.Module):
    """Deaths among `lives`. The density is measured from `saturated`, its value at the logit `origin` of `share`."""

    deaths: Float[Array | np.ndarray, "age year"]
    lives: Float[Array | np.ndarray, "age year"]
    share: Float[Array | np.ndarray, "age year"]
    origin: Float[Array | np.ndarray, "age year"]
    saturated: Float[Array | np.ndarray, "age year"]

    @property
    def observed(self) -> Array | np.ndarray:
        return self.lives > 0


class Binomial(CountLikelihood):
    """Binomial deaths with probability `logistic(predictor)`, on the initial exposure `exposure + deaths / 2`.

    The initial exposure is never less than the deaths. It is rounded in the binomial coefficient alone, as in StMoMo.

    Args:
        clip: How many of the first and of the last cohorts that have data are left out, and treated as missing.
        weights: Ages x years of 0 and 1. Cells with 0 are treated as missing.

    Example:
        >>> likelihood = jm.models.Binomial(clip=3)
    """

    describes: ClassVar[str] = "deaths given initial exposures"

    def prepare(self, data: Population) -> Trials:  # type: ignore[override]
        deaths, exposures = self.counts(data)
        lives = np.maximum(exposures + deaths / 2, deaths)
        share = (deaths + 0.5) / (lives + 1)
        whole = np.maximum(np.round(lives), deaths)
        saturated = special.gammaln(whole + 1) - special.gammaln(deaths + 1) - special.gammaln(whole - deaths + 1)
        saturated += deaths * np.log(share) + (lives - deaths) * np.log1p(-share)
        return Trials(deaths, lives, share, special.logit(share), saturated)

    def crude(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        cells = self.prepare(data)
        return np.asarray(cells.origin), np.asarray(cells.observed * (cells.deaths + 0.5) * (1 - cells.share))

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Trials) -> Surface:
        gap = predictor - cells.origin
        return cells.saturated + cells.deaths * gap - cells.lives * log1p(cells.share * (jnp.exp(gap) - 1))

    def moments(self, predictor: Surface, hyper: Hyper, cells: Trials) -> tuple[Surface, Surface]:
        mean = cells.lives * jax.nn.sigmoid(predictor)
        return mean, mean * jax.nn.sigmoid(-predictor)

    def replicate(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper, cells: Trials) -> Surface:
        """Among the nearest whole number of lives. The rarer of death and survival is counted."""
        lives = jnp.round(cells.lives)
        chance = jax.nn.sigmoid(-jnp.abs(predictor))
        rarer = jnp.minimum(draw_counts(key, lives * chance, chance), lives)
        return jnp.where(predictor < 0, rarer, lives - rarer)

    def chance_below(self, count: np.ndarray, predictor: np.ndarray, hyper: Hyper, cells: Trials) -> np.ndarray:
        return 1 - special.betainc(count, np.maximum(cells.lives + 1 - count, 1e-12), special.expit(predictor))

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        return self.central_rates(predictor, hyper)

    def central_rates(self, predictor: Surface, hyper: Hyper) -> Surface:
        """m = q / (1 - q / 2), the rule that gave the initial exposures."""
        return 1 / (jnp.exp(-predictor) + 0.5)

    def link(self, rates: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(rates) - np.log1p(-rates / 2)

    def count_deaths(
        self, rng: np.random.Generator, rates: Float[np.ndarray, "*shape"], exposures: Float[np.ndarray, "*#shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """The lives are those expected from the central exposure, rounded up or down at random to keep the mean."""
        rates = np.asarray(rates, float)
        lives = exposures * (1 + rates / 2)
        whole = np.floor(lives + rng.random(lives.shape)).astype(np.int64)
        return rng.binomial(whole, np.minimum(rates / (1 + rates / 2), 1)).astype(float)

    def cell_rates(self, rng: np.random.Generator, predictor: np.ndarray, hyper: Hyper, cells: Trials) -> np.ndarray:
        return 1 / (np.exp(-predictor) + 0.5)
