"""Normal log death rates: the likelihood of the state-space models."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import special

from jaxmort.data.effective import false_zeros, smoothed_rates, with_counts
from jaxmort.data.population import Population
from jaxmort.data.ranges import runs
from jaxmort.errors import DataWarning, InputError, unknown
from jaxmort.models.likelihoods.likelihood import Likelihood, Surface
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.improper import is_improper
from jaxmort.priors.hyperpriors.repeated import repeated
from jaxmort.priors.profiles.clusters import cluster_of, optional_ages, whole_ages
from jaxmort.runtime.compilation import Program

# Without counts nothing says how precise a crude log rate is; this only weights the starting values.
CRUDE_PRECISION = 100.0
IMPUTATIONS = ("abridged", "all")
ZEROS = ("filled", "missing")
IMPUTED_DRAWS = 400
"""Imputations of each missing cell. Their mean is then good to a twentieth of their spread."""
_STREAM = 3
"""Keeps their random numbers apart from the others of the same seed."""


class LogRateCells(eqx.Module):
    """Log rates, 0 where there is none, and the place of each cell's standard deviation in `noise`."""

    values: Float[Array | np.ndarray, "age year"]
    observed: Bool[Array | np.ndarray, "age year"]
    group: Int[Array | np.ndarray, "age #year"]


class LogRates(Likelihood):
    """Log rates that are normal around the predictor.

    `imputation` and `staged_start` concern only the Gibbs sampler of Pedroza and of Li et al., and leave the posterior
    as it is.

    Args:
        ages: The ages of the data.
        noise: The prior, or the value, of the standard deviation. There is one for each age, cluster or source.
        clusters: The first ages of clusters that each share a noise. A single cluster makes `noise` a scalar.
        sources: The sources that the data name, if each has its own noise. Not with `clusters`.
        source: The source whose noise new cells have, by default the first.
        imputation: Which missing cells the sampler imputes: None, "abridged" or "all".
        staged_start: Whether it starts from a run on interpolated data.
        zeros: A rate of zero has no log. It is "filled" with a small one, as the presets have it, or is "missing",
            which biases its age upwards.

    Example:
        >>> likelihood = jm.models.LogRates(jm.synthetic().ages, noise=jm.priors.HalfNormal(0.2), clusters=(0, 15, 60))
    """

    ages: tuple[int, ...] = eqx.field(converter=whole_ages)
    noise: Hyperprior | float = eqx.field(kw_only=True)
    clusters: tuple[int, ...] | None = eqx.field(default=None, kw_only=True, converter=optional_ages)
    sources: tuple[str, ...] | None = eqx.field(default=None, kw_only=True)
    source: str | None = eqx.field(
        default=None, kw_only=True, converter=lambda name: None if name is None else str(name)
    )
    imputation: str | None = eqx.field(default=None, kw_only=True)
    staged_start: bool = eqx.field(default=False, kw_only=True)
    zeros: str = eqx.field(default="missing", kw_only=True, metadata={"stored_if_set": True})

    describes: ClassVar[str] = "log rates"

    def __check_init__(self) -> None:
        self.require_positive("noise")
        if self.imputation not in (None, *IMPUTATIONS):
            raise unknown("imputation", self.imputation, ["none", *IMPUTATIONS])
        if self.zeros not in ZEROS:
            raise unknown("treatment of zeros", self.zeros, ZEROS)
        if self.clusters is not None and self.sources is not None:
            raise InputError("The noise can differ by cluster or by source, not by both. Leave one of them out.")
        if self.clusters is not None:
            cluster_of(self.ages, self.clusters)
        if self.source is not None and self.sources is None:
            raise InputError(f"The noise does not differ by source, so the source {self.source!r} cannot be chosen.")
        if self.sources is not None and self.source not in (None, *self.sources):
            raise unknown("source", self.source, self.sources)
        if isinstance(self.noise, Hyperprior) and self.noise.shape not in ((), (self.n_groups,)):
            raise InputError(f"The prior of noise has shape {self.noise.shape}. Give one value, or {self.n_groups}.")

    def __repr__(self) -> str:
        shared = "all ages" if self.clusters and self.n_groups == 1 else f"each {self.dimensions()['noise'][0]}"
        return f"LogRates(noise={self.noise!r} for {shared})"

    @property
    def n_groups(self) -> int:
        """How many standard deviations there are."""
        return len(self.sources or self.clusters or self.ages)

    @property
    def group_by_age(self) -> Int[np.ndarray, " age"]:
        """The place in `noise` for a new cell of each age."""
        if self.sources is not None:
            return np.full(len(self.ages), self.sources.index(self.source or self.sources[0]))
        return cluster_of(self.ages, self.clusters or self.ages)

    def hyperparameters(self) -> dict[str, Hyperprior | float]:
        return {"noise": self.noise if self.clusters and self.n_groups == 1 else repeated(self.noise, self.n_groups)}

    def dimensions(self) -> dict[str, tuple[str, ...]]:
        if self.sources:
            return {"noise": ("source",)}
        return {"noise": ("cluster",) if self.clusters else ("age",)}

    def coordinates(self) -> dict[str, Sequence[object]]:
        if self.sources:
            return {"source": list(self.sources)}
        return {"cluster": list(self.clusters)} if self.clusters else {}

    def prepare(self, data: Population) -> LogRateCells:
        if self.ages != tuple(data.ages):
            raise InputError(
                f"The model was built for the ages {runs(np.array(self.ages))}, but the data have {runs(data.ages)}. "
                "Build it from these data."
            )
        rates = self._rates_of(data)
        observed = rates > 0
        empty = data.ages[~usable(data).any(axis=1)]
        if len(empty):
            raise InputError(
                f"There are no data at age {runs(empty)}: every year is missing or has no deaths, and so no log rate. "
                "Leave it out with --ages, join it to its neighbours with --age-groups, or choose a model of counts, "
                "such as lee-carter."
            )
        zeros = int((data.observed & ~observed).sum())
        if zeros:
            reason = "That biases their ages' rates upwards; likelihood.zeros=filled would use them."
            if self.zeros == "filled":
                reason = "So many deaths were expected in them that they look like errors."
            warnings.warn(
                f"Cells without deaths have no log rate, and are treated as missing: {zeros:,} of "
                f"{data.observed.sum():,}. {reason}",
                DataWarning,
                stacklevel=1,
            )
        group = self.group_by_age[:, None] if self.sources is None else self._source_of(data, observed)
        return LogRateCells(np.log(np.where(observed, rates, 1.0)), observed, group)

    def cell_by_cell(self, data: Population) -> tuple[Self, Population]:
        rates = self._rates_of(data)
        changed: dict[str, Any] = {"deaths": rates * data.exposures} if data.has_counts else {"given_rates": rates}
        return self.replace(zeros="missing"), dataclasses.replace(data, **changed)

    def _rates_of(self, data: Population) -> Float[np.ndarray, "age year"]:
        return filled_rates(data) if self.zeros == "filled" else data.rates

    def _source_of(self, data: Population, observed: Bool[np.ndarray, "age year"]) -> Int[np.ndarray, "age year"]:
        assert self.sources is not None
        if data.sources is None:
            raise InputError("The noise differs by source, but the data name none. Add a column called source.")
        matches = data.sources[..., None] == np.array(self.sources)
        strangers = np.argwhere(observed & ~matches.any(axis=-1))
        if len(strangers):
            row, column = strangers[0]
            name = str(data.sources[row, column])
            raise InputError(
                f"The cell of age {data.ages[row]} in {data.years[column]} has "
                f"{f'the source {name!r}' if name else 'no source'}. Give it one of: {', '.join(self.sources)}."
            )
        return np.where(matches.any(axis=-1), matches.argmax(axis=-1), self.group_by_age[:, None])

    def cell_sd(self, hyper: Hyper, cells: LogRateCells) -> Float[Array, "age #year"]:
        """The standard deviation of each cell of the data."""
        return jnp.broadcast_to(hyper["noise"], (self.n_groups,))[cells.group]

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: LogRateCells) -> Surface:
        # The functions are taken before the values are spread over the cells, so that there are few of them.
        noise = jnp.broadcast_to(hyper["noise"], (self.n_groups,)).astype(predictor.dtype)
        inverse = (1 / noise)[cells.group]
        constant = (jnp.log(noise) + LOG_TWO_PI / 2)[cells.group]
        return jnp.where(cells.observed, -(((cells.values - predictor) * inverse) ** 2) / 2 - constant, 0)

    def moments(self, predictor: Surface, hyper: Hyper, cells: LogRateCells) -> tuple[Surface, Surface]:
        return predictor, jnp.broadcast_to(self.cell_sd(hyper, cells) ** 2, predictor.shape)

    def observations(self, cells: LogRateCells) -> Surface:
        return cells.values  # type: ignore[return-value]

    def replicate(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper, cells: LogRateCells) -> Surface:
        shocks = jax.random.normal(key, (predictor.size,), predictor.dtype).reshape(predictor.shape)
        return predictor + self.cell_sd(hyper, cells) * shocks

    def ranks(self, predictor: np.ndarray, hyper: Hyper, cells: LogRateCells) -> tuple[np.ndarray, np.ndarray]:
        sd = np.broadcast_to(hyper["noise"], (self.n_groups,))[cells.group]
        below = special.ndtr((cells.values - predictor) / sd)
        return below, below

    def crude(self, data: Population) -> tuple[Float[np.ndarray, "age year"], Float[np.ndarray, "age year"]]:
        rates = self._rates_of(data)
        precision = rates * data.exposures if data.has_counts else CRUDE_PRECISION
        return np.log(np.where(rates > 0, rates, 1.0)), np.where(rates > 0, precision, 0.0)

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        sd = jnp.broadcast_to(hyper["noise"], (self.n_groups,))[self.group_by_age]
        return jnp.exp(predictor + sd[:, None] * jax.random.normal(key, predictor.shape, predictor.dtype))

    def count_deaths(
        self, rng: np.random.Generator, rates: Float[np.ndarray, "*shape"], exposures: Float[np.ndarray, "*#shape"]
    ) -> Float[np.ndarray, "*shape"]:
        """The noise of a log rate holds the counting noise already, so none is added."""
        return rates * exposures

    def check_draws(self, model: Any, draws: Mapping[str, np.ndarray]) -> None:
        if not is_improper(model):
            return
        signs = [sign for part in model.parts for sign in part.signs_of_collapse(draws)]
        signs += [f"{name} is no longer finite" for name, values in draws.items() if not np.isfinite(values).all()]
        if signs:
            raise InputError(
                f"The sampler collapsed: {signs[0]}. Improper priors leave the posterior improper, and these data are "
                "too weak to hide it. Use the proper priors: leave out priors=paper."
            )

    def derived_groups(self, density: Any, data: Population, draws: Callable[[int], dict], seed: int) -> dict[str, Any]:
        """Multiple imputations of the missing log rates (Pedroza 2006, section 4.3).

        Given the parameters a missing cell is independent of all others, so it can be drawn after any sampler's run.
        """
        rows, columns = np.nonzero(~density.cells.observed)
        if self.overrides() or not len(rows):
            return {}
        mean, variance = map(np.asarray, _moments_at(density, draws(IMPUTED_DRAWS), rows, columns))
        drawn = mean + np.sqrt(variance) * np.random.default_rng([seed, _STREAM]).standard_normal(mean.shape)
        labels = {"age": ("cell", data.ages[rows]), "year": ("cell", data.years[columns])}
        return {"imputed": ({"log_rate": (("imputation", "cell"), drawn)}, labels)}


@Program
def _moments_at(density: Any, draws: dict[str, Array], *cells: Int[Array, " cell"]) -> list[Float[Array, "draw cell"]]:
    return jax.lax.map(lambda draw: [m[cells] for m in density.model.likelihood.moments(*density.at(draw))], draws)


def usable(data: Population) -> Bool[np.ndarray, "age year"]:
    """The cells that have a log rate of their own."""
    return data.observed & (data.rates > 0)


def filled_rates(data: Population) -> Float[np.ndarray, "age year"]:
    """The rates, with mu / (1 + mu N) for each true zero, where mu is the smoothed rate and N the exposure.

    That is the mean of an exponential prior about mu, given no deaths. It leaves the mean log rate near log mu.
    """
    expected = smoothed_rates(data)
    true_zeros = (data.rates == 0) & ~false_zeros(data)
    return np.where(true_zeros, expected / (1 + expected * with_counts(data).exposures), data.rates)


def ranked_sources(data: Population) -> tuple[str, ...]:
    """The sources of the observed cells: any called a census first, and then the largest samples."""
    if data.sources is None:
        return ()
    sources = data.sources[data.observed]
    sizes = np.nan_to_num(data.exposures[data.observed])
    names = [str(name) for name in np.unique(sources) if name]
    return tuple(sorted(names, key=lambda name: ("census" not in name.lower(), -sizes[sources == name].mean())))
