"""From a population and a model to a converged posterior."""

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack, overload

from threadpoolctl import threadpool_limits

from jaxmort.data.groups import Group, as_group
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import Order, check_request, set_up
from jaxmort.fitting.verdicts import failure_message
from jaxmort.models.defaults import choose
from jaxmort.models.model import Model
from jaxmort.runtime.progress import Progress, showing
from jaxmort.samplers.sampler import Sampler


class _Options(TypedDict, total=False):
    settings: Mapping[str, Any] | None
    chains: int
    draws: int | None
    padded: bool
    progress: bool | Progress


@overload
def fit(
    data: Population,
    model: str | Model | Callable[..., Any] | None = ...,
    sampler: str | Sampler = ...,
    seed: int = ...,
    **_: Unpack[_Options],
) -> Fit: ...
@overload
def fit(
    data: Group,
    model: str | Model | Callable[..., Any] | None = ...,
    sampler: str | Sampler = ...,
    seed: int = ...,
    **_: Unpack[_Options],
) -> JointFit: ...
def fit(
    data: Population | Group,
    model: str | Model | Callable[..., Any] | None = None,
    sampler: str | Sampler = "auto",
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int | None = None,
    padded: bool = False,
    progress: bool | Progress = True,
) -> Fit | JointFit:
    """Sample the posterior of a model. A fit that has not converged is returned with a `ConvergenceWarning`.

    Args:
        data: A population. A model of several populations, such as "li-lee", takes a list or a dict of them.
        model: The name of a preset, a `Model`, or a NumPyro model that takes the data, as in `jaxmort.preset`. It is
            fitted to all of the data. By default "local-trend", or "pooled-trend" for several populations, on the last
            30 years and the ages below 100, unless you selected years or ages. `run["choice"]` says what was chosen.
        sampler: A name such as "split-hmc" or "nuts", or a `blackjax_sampler`. "auto" tries those that suit in turn.
        seed: With the same data, one seed gives one result on one machine and version.
        settings: Changes to the model, as in `jaxmort.preset`.
        chains: The number of chains. 64 or more, as suit a GPU, are short and are judged by nested R-hat,
            unless `draws` is 500 or more.
        draws: Exactly this many for each chain. By default they run until they converge or reach the sampler's limit.
        padded: Sample the same posterior on a grid of a standard size, so that similar sizes share compiled code.
        progress: Whether to show progress on standard error, or a function of (stage, done, total) to report it to.

    Returns:
        A `Fit`, or for a model of several populations a `JointFit`.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(1970, 2019))
        >>> jm.fit(data).run["choice"]
        'Chose local-trend for ages 60-89 in 1990-2019.'
        >>> jm.fit(data, "lee-carter").posterior["kappa"].dims
        ('chain', 'draw', 'year')
    """
    group = as_group(data)
    chosen = {}
    if model is None:
        for population in group.values():
            check_request(population, seed, chains, draws)
        model, group, chosen["choice"] = choose(group, settings)
        if progress is True:
            print(chosen["choice"], file=sys.stderr)
    result = fit_order(Order(group, model, sampler, seed, settings, chains, draws, padded), progress)
    result.run.update(chosen)
    return result


def fit_order(order: Order, progress: bool | Progress = False) -> Fit | JointFit:
    """One fit, with the device to itself."""
    # The matrices are small: the threads of LAPACK would only fight each other, and XLA, for the cores.
    with showing(progress) as show, threadpool_limits(1):
        result = set_up(order, show).finish()
    warn_unless_converged(result, stacklevel=4)
    return result


def warn_unless_converged(result: Fit | JointFit, stacklevel: int) -> None:
    """Of a group, the warning names the population that is worst."""
    if result.converged:
        return
    parts = {"": result} if result.model.pooled else parts_of(result)
    name = max(parts, key=lambda name: (not parts[name].verdict.converged, parts[name].verdict.max_rhat))
    where = f"In {name}: " if name else ""
    warnings.warn(where + failure_message(parts[name]), ConvergenceWarning, stacklevel=stacklevel)
