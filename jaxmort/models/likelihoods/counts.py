"""Poisson and negative binomial deaths.

With d deaths and the mean mu = exposure exp(predictor), each is written as the saturated log density, that of mu = d,
less half the deviance:

    Poisson              log p(d | mu)      = log p(d | d)      + d log(mu / d) - (mu - d)
    negative binomial    log p(d | mu, phi) = log p(d | d, phi) + d log(mu / d) - (d + phi) log((mu + phi) / (d + phi))

The cells then cost one exponential and at most one logarithm each, and their sum stays small enough for float32.
"""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.arithmetic import log1p, log_growth, total
from jaxmort.models.cohorts import birth_years
from jaxmort.models.likelihoods.chebyshev import Chebyshev, tabulate
from jaxmort.models.likelihoods.count_quantiles import draw_counts
from jaxmort.models.likelihoods.likelihood import Likelihood, Surface
from jaxmort.models.likelihoods.variates import unit_gamma
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior, Power

# Past the upper end the negative binomial is Poisson to machine precision; at the lower, cells vary 400-fold.
LOG_PHI_RANGE = (-12.0, 40.0)


class Counts(eqx.Module):
    """Deaths, and the point from which their expectation is measured: `reference * exp(predictor - origin)`.

    The reference is the deaths, or the exposure where there are none. Both are 0 in a cell that is not observed.
    """

    deaths: Float[Array | np.ndarray, "age year"]
    reference: Float[Array | np.ndarray, "age year"]
    origin: Float[Array | np.ndarray, "age year"]
    saturated: Float[Array | np.ndarray, "age year"]
    dispersion_table: Chebyshev | None = None

    @property
    def observed(self) -> Array | np.ndarray:
        return self.reference > 0

    def expected(self, predictor: Surface) -> Surface:
        """The expected deaths."""
        return self.reference * jnp.exp(predictor - self.origin)


def _as_weights(given: Any) -> Any:
    if given is None:
        return None
    weights = np.array(given, dtype=object)
    if weights.ndim != 2 or not np.isin(weights, (0, 1)).all():
        raise InputError("The weights must be a table of 0 and 1, with a row for each age and a column for each year.")
    return weights.astype(float)


class CountLikelihood(Likelihood):
    """Deaths, whole or fractional, at the rate `exp(predictor)`.

    Cells can be left out, and are then treated as missing: those of the first and the last `clip` cohorts that have
    data, and those where `weights`, ages x years of 0 and 1, is 0.
    """

    clip: int = eqx.field(default=0, kw_only=True)
    weights: Float[np.ndarray, "age year"] | None = eqx.field(default=None, kw_only=True, converter=_as_weights)

    describes: ClassVar[str] = "deaths given central exposures"

    def __check_init__(self) -> None:
        if type(self.clip) is not int or self.clip < 0:
            raise InputError(f"clip cannot be {self.clip!r}. Give the number of cohorts to leave out at each end.")

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {name: value for name, value in super().hyperparameters().items() if name != "clip"}

    def counts(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        """The deaths and the exposures, both 0 in each cell that is missing or left out."""
        require_counts(data)
        used = data.observed
        if self.clip and used.any():
            births = birth_years(data)
            inner = np.unique(births[used])[self.clip : -self.clip]
            used = used & np.isin(births, inner)
        if self.weights is not None:
            if self.weights.shape != data.shape:
                raise InputError(
                    f"The weights have shape {self.weights.shape}, but the data have {data.shape[0]} ages x "
                    f"{data.shape[1]} years. Give one weight for each cell."
                )
            used = used & (self.weights > 0)
        if data.observed.any() and not used.any():
            raise InputError("No cell is left after clipping and weighting. Leave out fewer.")
        return np.where(used, data.deaths, 0.0), np.where(used, data.exposures, 0.0)

    def cell_by_cell(self, data: Population) -> tuple[Self, Population]:
        counts = np.array(self.counts(data))
        deaths, exposures = np.where(counts[1] > 0, counts, np.nan)
        return self.replace(clip=0), dataclasses.replace(data, deaths=deaths, exposures=exposures, given_rates=None)

    def prepare(self, data: Population) -> Counts:
        deaths, exposures = self.counts(data)
        origin = np.log(np.where(deaths > 0, data.rates, 1.0))
        saturated = special.xlogy(deaths, deaths) - deaths - special.gammaln(deaths + 1)
        return Counts(deaths, np.where(deaths > 0, deaths, exposures), origin, saturated)

    def crude(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        deaths, exposures = self.counts(data)
        return np.log((deaths + 0.5) / np.where(exposures > 0, exposures, 1.0)), (exposures > 0) * (deaths + 0.5)

    def linearised(self, predictor: Surface, cells: Any) -> tuple[Surface, Surface]:
        expected = cells.expected(predictor)
        return predictor + (cells.deaths - expected) / jnp.where(expected > 0, expected, 1), expected

    def cell_rates(self, rng: np.random.Generator, predictor: np.ndarray, hyper: Hyper, cells: Any) -> np.ndarray:
        """A draw, on the host, of the underlying rate of each fitted cell given its own deaths."""
        return np.exp(predictor)

    def observations(self, cells: Any) -> Surface:
        return cells.deaths

    def replicate(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper, cells: Any) -> Surface:
        for_rates, for_counts = jax.random.split(key)
        return draw_counts(
            for_counts, cells.reference * jnp.exp(-cells.origin) * self.rates(for_rates, predictor, hyper)
        )

    def ranks(self, predictor: np.ndarray, hyper: Hyper, cells: Any) -> tuple[np.ndarray, np.ndarray]:
        below = self.chance_below(np.where(cells.deaths > 0, cells.deaths, 1.0), predictor, hyper, cells)
        return np.where(cells.deaths > 0, below, 0), self.chance_below(cells.deaths + 1, predictor, hyper, cells)

    def chance_below(self, count: np.ndarray, predictor: np.ndarray, hyper: Hyper, cells: Any) -> np.ndarray:
        """On the host, the chance of fewer deaths than `count`, continued smoothly to every positive count."""
        raise InputError(f"{type(self).__name__} has no distribution function. Give it a `chance_below`.")


class Poisson(CountLikelihood):
    """Poisson deaths, whole or fractional, at the rate `exp(predictor)`.

    Args:
        clip: How many of the first and of the last cohorts that have data are left out, and treated as missing.
        weights: Ages x years of 0 and 1. Cells with 0 are treated as missing.

    Example:
        >>> likelihood = jm.models.Poisson(clip=3)
    """

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Counts) -> Surface:
        return cells.saturated + cells.deaths * (predictor - cells.origin) - (cells.expected(predictor) - cells.deaths)

    def moments(self, predictor: Surface, hyper: Hyper, cells: Counts) -> tuple[Surface, Surface]:
        mean = cells.expected(predictor)
        return mean, mean

    def cell_variance(self, hyper: Hyper) -> float:
        return 0.0

    def chance_below(self, count: np.ndarray, predictor: np.ndarray, hyper: Hyper, cells: Counts) -> np.ndarray:
        return special.gammaincc(count, cells.reference * np.exp(predictor - cells.origin))

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        return jnp.exp(predictor)


class NegativeBinomial(CountLikelihood):
    """Deaths with variance `mean * (1 + mean / phi)`. Give exactly one of `dispersion` and `phi`.

    Args:
        dispersion: The prior, or the value, of 1 / sqrt(phi). The results hold `phi` either way.
        phi: The prior, or the value, of phi.
        clip: How many of the first and of the last cohorts that have data are left out, and treated as missing.
        weights: Ages x years of 0 and 1. Cells with 0 are treated as missing.

    Example:
        >>> likelihood = jm.models.NegativeBinomial(dispersion=jm.priors.HalfNormal(0.2))
    """

    dispersion: Hyperprior | float | None = None
    phi: Hyperprior | float | None = None

    def __check_init__(self) -> None:
        if (self.dispersion is None) == (self.phi is None):
            raise InputError("NegativeBinomial takes either dispersion or phi. Give one, and leave the other None.")
        self.require_positive("dispersion" if self.phi is None else "phi")

    def replace(self, **changes: Any) -> Self:
        other_form = {"dispersion": None, "phi": None} if changes.keys() & {"dispersion", "phi"} else {}
        return super().replace(**other_form | changes)

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        if self.dispersion is None:
            return super().hyperparameters()
        return {"phi": Power(self.dispersion, -0.5) if isinstance(self.dispersion, Hyperprior) else self.dispersion**-2}

    def prepare(self, data: Population) -> Counts:
        cells = super().prepare(data)
        deaths, repeats = np.unique(cells.deaths[cells.deaths > 0], return_counts=True)

        def saturated(log_phi: Float[np.ndarray, " node"]) -> Float[np.ndarray, " node"]:
            return cells.saturated.sum() + _dispersion_penalty(deaths, np.exp(log_phi)[:, None], np) @ repeats

        # Below the table, each cell with deaths contributes log(phi) and nothing else that changes.
        table = tabulate(saturated, *LOG_PHI_RANGE, slope_below=repeats.sum())
        return Counts(cells.deaths, cells.reference, cells.origin, cells.saturated, table)

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Counts) -> Surface:
        saturated = cells.saturated + _dispersion_penalty(cells.deaths, hyper["phi"], jnp)
        return saturated + _shortfall(predictor - cells.origin, hyper["phi"], cells.deaths, cells.reference)

    def log_density(self, predictor: Surface, hyper: Hyper, cells: Counts) -> Float[Array, ""]:
        if self.overrides():
            return super().log_density(predictor, hyper, cells)
        assert cells.dispersion_table is not None
        phi = jnp.asarray(hyper["phi"], predictor.dtype)
        saturated = cells.dispersion_table(jnp.log(phi))
        return saturated + _total_shortfall(predictor - cells.origin, phi, cells.deaths, cells.reference)

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        return jnp.exp(predictor) * unit_gamma(key, jnp.asarray(hyper["phi"]), predictor.shape)

    def moments(self, predictor: Surface, hyper: Hyper, cells: Counts) -> tuple[Surface, Surface]:
        mean = cells.expected(predictor)
        return mean, mean * (1 + mean / hyper["phi"])

    def cell_variance(self, hyper: Hyper) -> Float[Array, ""]:
        return 1 / hyper["phi"]

    def chance_below(self, count: np.ndarray, predictor: np.ndarray, hyper: Hyper, cells: Counts) -> np.ndarray:
        mean = cells.reference * np.exp(predictor - cells.origin)
        phi = min(float(hyper["phi"]), 1e12)
        return 1 - special.betainc(count, phi, mean / (mean + phi))

    def cell_rates(self, rng: np.random.Generator, predictor: np.ndarray, hyper: Hyper, cells: Counts) -> np.ndarray:
        """The Poisson-gamma model that the negative binomial integrates (Wong 2017, section 3.6.2)."""
        phi = float(hyper["phi"])
        expected = cells.reference * np.exp(predictor - cells.origin)
        return np.exp(predictor) * rng.standard_gamma(cells.deaths + phi) / (expected + phi)


def require_counts(data: Population) -> None:
    """Refuse rates that came without deaths or exposures."""
    if not data.has_counts:
        raise InputError(
            "This model needs deaths and exposures, but the data hold rates alone. Add --exposures, or choose "
            "local-trend, which takes rates."
        )


def _shortfall(gap: Surface, phi: Array, deaths: Surface | np.ndarray, reference: Surface | np.ndarray) -> Surface:
    """Each cell's log density less the saturated one, where the expected deaths are `reference * exp(gap)`."""
    return deaths * gap - (deaths + phi) * log_growth(reference * jnp.exp(gap) - deaths, deaths + phi)


@jax.custom_jvp
def _total_shortfall(gap: Surface, phi: Array, deaths: Surface, reference: Surface) -> Float[Array, ""]:
    return total(_shortfall(gap, phi, deaths, reference))


@_total_shortfall.defjvp
def _total_shortfall_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """With r = (mu - d) / (mu + phi), the derivative is -phi r in the predictor, and r + log(1 - r) in phi."""
    gap, phi, deaths, reference = primals
    expected = reference * jnp.exp(gap)
    ratio = (expected - deaths) / (expected + phi)
    by_phi = total(ratio + log1p(-ratio))
    return _total_shortfall(*primals), by_phi * tangents[1] - phi * jnp.sum(ratio * tangents[0])


def _dispersion_penalty(deaths: Array | np.ndarray, phi: Array | np.ndarray, xp: Any) -> Any:
    """The negative binomial's saturated log density less the Poisson's. `xp` is NumPy or jax.numpy.

        R(d + phi) - R(phi) - log(1 + d / phi) / 2,    where R(z) = log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2

    Stirling's series is taken out of both log gamma functions by hand: they would cancel to nothing at large phi.
    """

    def exact(z: Any) -> Any:
        return (special.gammaln if xp is np else gammaln)(z) - (z - 0.5) * xp.log(z) + z - LOG_TWO_PI / 2

    def remainder(z: Any) -> Any:
        inverse = 1 / z
        square = inverse * inverse
        series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
        if xp is np:
            series[z < 20] = exact(z[z < 20])
            return series
        return xp.where(z < 20, exact(xp.where(z < 20, z, 1.0)), series)

    return remainder(deaths + phi) - remainder(phi) - 0.5 * xp.log1p(deaths / phi)
