"""From a population and a model to a converged posterior."""

import hashlib
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from functools import partial
from importlib.metadata import version
from numbers import Integral
from typing import Any, TypedDict, Unpack, overload

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmort import __version__
from jaxmort.data.groups import Group, as_group
from jaxmort.data.limits import MAX_DRAWS, MAX_SIMULATED_VALUES, within
from jaxmort.data.plausibility import check_plausible
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError, collecting
from jaxmort.fitting.defaults import choose
from jaxmort.fitting.joint_result import JointFit, parts_of
from jaxmort.fitting.labels import SAMPLE, fixed_values, label
from jaxmort.fitting.result import Fit, label_diagnostics, problems, shortcoming
from jaxmort.fitting.selection import settle
from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.structures import structure_of
from jaxmort.models.groups import group_density
from jaxmort.models.model import Model
from jaxmort.models.padding import Padded, pad, unpadded
from jaxmort.models.pooling import pooled_density
from jaxmort.models.presets import for_members
from jaxmort.models.user_code import behaviour
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.hardware import current_device, current_precision
from jaxmort.runtime.progress import Progress, showing
from jaxmort.runtime.threads import while_compiling
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import BLOCK, MANY, Chains
from jaxmort.samplers.convergence import Outcome, sample
from jaxmort.samplers.diagnostics import MIN_DRAWS
from jaxmort.samplers.sampler import FIRST_DRAWS, Job, Sampler

PHASES = ("prepare", "compile", "warmup", "sample", "diagnose")
LONG = 500
"""Chains that are asked for so many draws are judged each on its own, however many they are."""
while_sampler_compiles = ContextVar[Callable[[Model, Population], Any]]("beside", default=lambda model, data: None)
"""It may give work for `while_compiling`."""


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
        chains: The number of chains. 64 or more, as suit a GPU, are short and are judged by nested R-hat.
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
    start, stopwatch, group = time.perf_counter(), Stopwatch(), as_group(data)
    populations = list(group.values())
    for population in populations:
        check_request(population, seed, chains, draws)
    chosen = {}
    if model is None:
        model, group, chosen["choice"] = choose(group, settings)
        if progress is True:
            print(chosen["choice"], file=sys.stderr)
    check_plausible(group)
    # The host's matrices are small: threads would only fight each other, and XLA, for the cores.
    with showing(progress) as show, threadpool_limits(1), collecting() as raised:
        with stopwatch.phase("prepare"):
            models, group = for_members(model, group, settings)
            model, populations = models[0], list(group.values())
            behaviour(model, first := populations[0])
            samplers, record = schemes.choose(sampler, model), dict[str, Any]()
            if model.shared:
                grid = Padded(*joint_density(models, group, first_draws(chains, draws)), {})
            else:
                model, record = settle(model, first, chains, seed, show, stopwatch)
                can_pad = padded and structure_of(model) is dense_target and all(each.general for each in samplers)
                models, grid = [model], (pad if can_pad else unpadded)(model, first)
            values = first_draws(chains, draws) * grid.density.size
            within(values, MAX_SIMULATED_VALUES, "Chains x draws x parameters", "Ask for fewer chains or draws.")
        streams = Chains(chains, random_stream(seed, populations), show, short=(draws or 0) < LONG)
        job = Job(grid.density, grid.data, streams, stopwatch, structure_of(model))
        with while_compiling(partial(while_sampler_compiles.get(), models[0], first)):
            outcome = sample(job, samplers, draws, grid.ignored(fixed_values(models[0], first)))
    seconds = {phase: stopwatch.seconds[phase] for phase in PHASES} | {"total": time.perf_counter() - start}
    record |= {"seed": int(seed), "devices": streams.devices, "seconds": seconds, **chosen}
    record |= {"fit_warnings": raised} if raised else {}
    result = _assemble(models, group, grid, outcome, record)
    if not result.converged:
        parts = {"": result} if model.pooled else parts_of(result)
        name, worst = max(parts.items(), key=lambda pair: pair[1].verdict.max_rhat)
        warnings.warn(f"In {name}: " * bool(name) + shortcoming(worst), ConvergenceWarning, stacklevel=2)
    return result


def joint_density(models: list[Model], group: dict[str, Population], draws: int = 0) -> tuple[Any, list[Population]]:
    """The density of a group, and the members in its order. A pooled group too large for `draws` is refused."""
    if models[0].pooled:
        return pooled_density(models[0], group, draws)
    return group_density(models, list(group.values())), list(group.values())


def random_stream(seed: int, populations: Iterable[Population]) -> np.random.SeedSequence:
    """With the seed alone, the draws of two populations fitted apart would rise and fall together."""
    return np.random.SeedSequence([int(seed), *(int(data.fingerprint()[:16], 16) for data in populations)])


def check_request(data: Population, seed: int, chains: int, draws: int | None) -> None:
    """Refuse what no model could fit."""
    if not isinstance(data, Population):
        raise InputError(f"The data must be a Population, not {type(data).__name__}. Pass them through jaxmort.read.")
    if not data.observed.any():
        raise InputError(f"{data!r} has no cell with both deaths and exposure. Select other ages or years.")
    for name, value, least in (("seed", seed, 0), ("chains", chains, 1), ("draws", draws, MIN_DRAWS)):
        if not (isinstance(value, Integral) and value >= least) and (name, value) != ("draws", None):
            raise InputError(f"{name} cannot be {value!r}. Give a whole number of at least {least}.")
    within(first_draws(chains, draws), MAX_DRAWS, "Chains x draws", "Ask for fewer chains or draws.")


def first_draws(chains: int, draws: int | None) -> int:
    """Over all chains."""
    return chains * (draws or (FIRST_DRAWS if chains < MANY else BLOCK))


def _assemble(
    models: list[Model], group: dict[str, Population], grid: Padded, outcome: Outcome, record: dict[str, Any]
) -> Fit | JointFit:
    """Label the draws, and write down how they were made."""
    model, data, info = models[0], next(iter(group.values())), outcome.trace.info
    posterior = label(model, data, grid.crop(outcome.trace.parameters, 2), group=group if model.shared else None)
    diagnostics = label_diagnostics(posterior, grid.crop(outcome.diagnostics, 0))
    statistics = xr.Dataset({name: (SAMPLE, values) for name, values in info._asdict().items()})
    statistics = statistics.assign_coords({name: posterior[name] for name in SAMPLE})
    run = {"model": model.name, **outcome.record, **record, "device": current_device().platform}
    run |= {"data_hash": data.fingerprint(), "precision": current_precision()}
    run |= {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
    run |= {"acceptance_rate": float(info.acceptance_rate.mean()), "divergences": int(info.diverging.sum())}
    run |= {"converged": outcome.verdict.converged and not problems(run), **outcome.verdict._asdict()}
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    run["versions"] = {"jaxmort": __version__, "python": platform.python_version(), **libraries}
    if model.shared:
        digest = hashlib.sha256("".join(each.fingerprint() for each in group.values()).encode()).hexdigest()
        run |= {"populations": list(group), "shared": list(model.shared), "data_hash": digest}
        own = dict(zip(group, models, strict=True))
        return JointFit(own, group, posterior, diagnostics, run=run, sample_stats=statistics)
    result = Fit(model, data, posterior, run=run, groups={"sample_stats": statistics, "diagnostics": diagnostics})
    derived = model.likelihood.derived_groups(grid.density, data, result.draws, run["seed"])
    result.groups.update({name: xr.Dataset(*content) for name, content in derived.items()})
    return result
