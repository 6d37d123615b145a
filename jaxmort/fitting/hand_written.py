"""A hand-written NumPyro model or a bare log density, under the same samplers and the same rule of convergence.

The density poses as the prior of one effect in a model whose likelihood is flat, so `fit` does all the work.
"""

import functools
import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxmort.data.limits import within
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.fitting.fit import fit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import check_request
from jaxmort.models.likelihoods.likelihood import Likelihood, Surface
from jaxmort.models.model import Model
from jaxmort.models.terms import Term
from jaxmort.priors.hyperpriors.hyperprior import Hyper
from jaxmort.priors.prior import Prior, Values
from jaxmort.priors.space import Axis, Space
from jaxmort.runtime.compilation import Program
from jaxmort.runtime.progress import Progress

MAX_SIZE = 3000
"""The search for the mode holds the whole Hessian."""
POSITION = "unconstrained"
TAKEN = ("chain", "draw", "statistic", "age", POSITION)


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws from a hand-written density. The names mean what they do on a `Fit`."""

    _fit: Fit

    @property
    def posterior(self) -> xr.Dataset:
        return self._fit.posterior

    @property
    def diagnostics(self) -> xr.Dataset:
        return self._fit.diagnostics

    @property
    def run(self) -> dict[str, Any]:
        return self._fit.run

    @property
    def converged(self) -> bool:
        return self.run["converged"]

    def summary(self) -> pd.DataFrame:
        """A row for each scalar parameter."""
        return self._fit.summary()

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"Draws({', '.join(map(str, self.posterior))} by {self.run['sampler']}, {state})"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.summary().to_html(index=False, max_rows=20)}"


def sample(
    log_density: Callable[[Any], ArrayLike],
    start: ArrayLike | Mapping[str, ArrayLike],
    sampler: str = "auto",
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int | None = None,
    progress: bool | Progress = True,
) -> Draws:
    """Sample a hand-written log density, with the samplers and the rule of convergence of `jaxmort.fit`.

    Args:
        log_density: A JAX function from unconstrained numbers, shaped like `start`, to one number.
        start: Where the search for the mode begins: an array, or a dictionary of arrays.
        sampler: The name of a sampler, as in `jaxmort.fit`.
        seed: The seed of the chains.
        chains: The number of chains.
        draws: Exactly this many for each chain. By default they run until they converge or reach the sampler's limit.
        progress: Whether to show progress on standard error, or a function of (stage, done, total) to report it to.

    Returns:
        Draws with a `Fit`'s `posterior`, `diagnostics`, `run`, `converged` and `summary`. An array's are called `x`.

    Example:
        >>> result = jm.sample(lambda x: -0.5 * (x**2).sum(), np.zeros(3))
        >>> list(result.posterior)
        ['x']
    """
    if not callable(log_density):
        raise InputError(f"The log density must be a function, not {type(log_density).__name__}.")
    try:
        start = (
            {k: np.asarray(v, float) for k, v in start.items()}
            if isinstance(start, Mapping)
            else np.array(start, float)
        )
    except (TypeError, ValueError):
        raise InputError("start must be an array of numbers, or a dictionary of such arrays.") from None

    def name(position: Any) -> dict[str, Array]:
        return position if isinstance(position, dict) else {"x": position}

    return _fit(log_density, name, start, sampler, seed, chains, draws, progress)


def sample_numpyro(
    model: Callable[[], object],
    start: Mapping[str, ArrayLike] | None = None,
    sampler: str = "auto",
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int | None = None,
    progress: bool | Progress = True,
) -> Draws:
    """Sample a NumPyro model, with the samplers and the rule of convergence of `jaxmort.fit`.

    Args:
        model: A model that takes no arguments and has no discrete latent site.
        start: Values by site, where the search for the mode begins. The other sites begin at the prior's median.
        sampler: The name of a sampler, as in `jaxmort.fit`.
        seed: The seed of the chains.
        chains: The number of chains.
        draws: Exactly this many for each chain. By default they run until they converge or reach the sampler's limit.
        progress: Whether to show progress on standard error, or a function of (stage, done, total) to report it to.

    Returns:
        Draws as from `jaxmort.sample`. They hold the model's sample and deterministic sites.

    Example:
        >>> import numpyro
        >>> result = jm.sample_numpyro(lambda: numpyro.sample("rate", numpyro.distributions.Gamma(20.0, 1000.0)))
        >>> list(result.posterior)
        ['rate']
    """
    from numpyro import handlers
    from numpyro.infer import init_to_median
    from numpyro.infer.util import initialize_model

    if not callable(model):
        raise InputError(f"The model must be a function, not {type(model).__name__}. Write lambda: model(data).")
    check_request(_NOBODY, seed, chains, draws)
    given = dict(start or {})

    def begin(site: dict[str, Any] | None = None) -> Any:
        if site is None:
            return functools.partial(begin)  # NumPyro asks a strategy for itself in this form
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise InputError(f"The site {site['name']!r} is discrete, so gradients cannot sample it. Sum it out.")
        return jnp.asarray(given[site["name"]], float) if site["name"] in given else init_to_median(site)

    with jax.enable_x64(True):
        sites = handlers.trace(handlers.substitute(handlers.seed(model, seed), substitute_fn=begin)).get_trace()
        latent = [name for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]]
        strangers = set(given) - set(latent)
        if strangers:
            raise InputError(f"start names {min(strangers)!r}, but the sampled sites are: {', '.join(latent)}.")
        try:
            found = initialize_model(jax.random.key(seed), model, init_strategy=begin, validate_grad=False)
        except RuntimeError as error:
            raise InputError(f"NumPyro cannot start this model ({error}). Give other values as start.") from None
    first = jax.device_get(found.param_info.z)
    return _fit(lambda z: -found.potential_fn(z), found.postprocess_fn, first, sampler, seed, chains, draws, progress)


class HandWritten(Prior):
    """`density` and `named` take the move from the start, as one row. `constant` marks what `named` never changes."""

    density: Callable[[Array], Array]
    named: Callable[[Array], dict[str, Array]]
    size: int
    constant: dict[str, np.ndarray]

    def hyperparameters(self) -> dict:
        return {}

    def space(self, axis: Axis) -> Space:
        return Space(np.zeros((1, self.size)), np.eye(self.size), axis.centred, np.asarray(1.0))

    def log_density(self, values: Values, hyper: Hyper, space: Space) -> Float[Array, ""]:
        return self.density(values).astype(values.dtype)

    def simulate(self, key: PRNGKeyArray, hyper: Hyper, space: Space) -> Values:
        raise InputError("A hand-written density has no simulator.")

    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(self.constant)

    def draw_coefficients(self, key: PRNGKeyArray, values: Values, hyper: Hyper, space: Space) -> Hyper:
        return self.named(values)

    def fixed_entries(self) -> dict[str, np.ndarray]:
        return self.constant

    def label(self, name: str) -> str:
        return name


class _Cells(NamedTuple):
    observed: np.ndarray


class NoData(Likelihood):
    """The same everywhere."""

    def prepare(self, data: Population) -> _Cells:
        return _Cells(data.observed)

    def pointwise(self, predictor: Surface, hyper: Hyper, cells: Any) -> Surface:
        return jnp.zeros_like(predictor)

    def crude(self, data: Population) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(data.shape), np.zeros(data.shape)

    def rates(self, key: PRNGKeyArray, predictor: Surface, hyper: Hyper) -> Surface:
        raise InputError("A hand-written density has no death rates.")


_NOBODY = Population(np.ones((1, 1)), np.ones((1, 1)), np.array([0]), np.array([2000]))


def _fit(
    log_density: Callable[[Any], Any],
    name: Callable[[Any], dict[str, Array]],
    start: Any,
    sampler: str,
    seed: int,
    chains: int,
    draws: int | None,
    progress: bool | Progress,
) -> Draws:
    model = Model(NoData(), (Term(age=_as_prior(log_density, name, start)),), identified_by_priors=True)
    result = fit(_NOBODY, model, sampler, seed, chains=chains, draws=draws, progress=progress)
    spare = ["age", f"{POSITION}_column"]
    run = {key: value for key, value in result.run.items() if key not in ("model", "data_hash")}
    groups = {key: group.drop_dims(spare, errors="ignore") for key, group in result.groups.items()}
    return Draws(Fit(model, _NOBODY, result.posterior.drop_dims(spare), run=run, groups=groups))


def _as_prior(log_density: Callable[[Any], Any], name: Callable[[Any], dict[str, Array]], start: Any) -> HandWritten:
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(start))
    if not size:
        raise InputError("There is nothing to sample. Give at least one parameter.")
    within(size, MAX_SIZE, "The number of parameters", "Use NumPyro's or BlackJAX's own NUTS for a model this large.")

    # Always in float64: code that holds its own arrays need not accept the fast sampler's float32.
    def position(move: Array) -> Any:
        origin, unravel = ravel_pytree(start)
        return unravel(origin + move.ravel().astype(origin.dtype))

    def density(move: Array) -> Array:
        value = jnp.asarray(log_density(position(move)), float)
        if value.ndim:
            raise InputError(f"The log density must return one number, not an array of shape {value.shape}. Sum it.")
        return value

    def named(move: Array) -> dict[str, Array]:
        return {key: jnp.asarray(value, float) for key, value in name(position(move)).items()}

    def trial(moves: Array) -> tuple[Array, dict[str, Array]]:
        return density(jnp.zeros(size)), jax.vmap(named)(moves)

    value, tried = jax.device_get(Program(trial)(np.random.default_rng(0).normal(size=(4, size))))
    if not np.isfinite(value):
        raise InputError(f"The log density is {value} at the start. Give a start where it is finite.")
    for key in tried:
        if key in TAKEN or not isinstance(key, str):
            raise InputError(f"A parameter cannot be called {key!r}. Give it another name.")
    constant = {key: np.asarray(np.ptp(v, axis=0) <= 1e-12 * np.abs(v).max()) for key, v in tried.items()}
    return HandWritten(POSITION, density, named, size, constant)
