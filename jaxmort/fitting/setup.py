"""A fit before and after its sampling: what the host works out from the request, and how it labels the draws."""

import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from jaxmort import __version__
from jaxmort.data.groups import fingerprint_of
from jaxmort.data.limits import MAX_DRAWS, MAX_SIMULATED_VALUES, within
from jaxmort.data.plausibility import check_plausible
from jaxmort.data.population import Population
from jaxmort.engine import escalation
from jaxmort.engine.driver import Run
from jaxmort.engine.problems import Fixed, check_data, fixed_values, joint_density, random_stream
from jaxmort.engine.selection import OpenChoice
from jaxmort.errors import InputError, collecting
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.labels import SAMPLE, label
from jaxmort.fitting.result import Fit, label_diagnostics, problems
from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.structures import structure_of
from jaxmort.models.density import model_spaces
from jaxmort.models.model import Model
from jaxmort.models.padding import Padded, pad, unpadded, with_room
from jaxmort.models.presets import for_members
from jaxmort.models.user_code import behaviour, why_no_forecast
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.hardware import current_device, current_precision
from jaxmort.runtime.progress import Progress, silent
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import BLOCK, MANY, Chains, Trace
from jaxmort.samplers.convergence import Outcome
from jaxmort.samplers.diagnostics import MIN_DRAWS
from jaxmort.samplers.sampler import FIRST_DRAWS, Job, Sampler

PHASES = ("prepare", "compile", "warmup", "sample", "diagnose")
LONG = 500
"""Chains that are asked for so many draws are judged each on its own, however many they are."""


@dataclass(frozen=True)
class Order:
    """What `jaxmort.fit` takes, once a model has been chosen. One population is a group of one, without a label."""

    group: dict[str, Population]
    model: str | Model | Callable[..., Any]
    sampler: str | Sampler = "auto"
    seed: int = 0
    settings: Mapping[str, Any] | None = None
    chains: int = 4
    draws: int | None = None
    padded: bool = False
    enough: int = FIRST_DRAWS
    """The draws of each chain that will do, if they have converged."""


@dataclass(frozen=True)
class Setup:
    """An order that is ready to be sampled. `spare` names the parameters that only give it the shape of others.

    With an `open_choice` its model and its density are provisional: a chunk is to try the candidates.
    """

    order: Order
    models: list[Model]
    group: dict[str, Population]
    grid: Padded
    samplers: list[Sampler]
    job: Job
    fixed: Fixed
    spare: set[str]
    record: dict[str, Any]
    warnings: list[str]
    open_choice: OpenChoice | None = None

    def finish(self, ended: tuple[Run, Trace] | None = None) -> Fit | JointFit:
        """Sample, or go on from how it `ended` in a chunk if that is needed, and label the draws."""
        if self.open_choice:
            return set_up(self.order, roomy=True, scores=ended[0].scores if ended else None).finish(ended)
        with collecting() as raised:
            outcome = escalation.sample(self.job, self.samplers, self.order.draws, self.fixed, ended)
        stopwatch = self.job.stopwatch
        seconds = {phase: stopwatch.seconds[phase] for phase in PHASES} | {"total": sum(stopwatch.seconds.values())}
        record = {"seed": int(self.order.seed), "seconds": seconds, **self.record}
        warned = list(dict.fromkeys([*self.warnings, *raised]))
        return self.labelled(outcome, record | ({"fit_warnings": warned} if warned else {}))

    def labelled(self, outcome: Outcome, record: dict[str, Any]) -> Fit | JointFit:
        """The fit that holds an outcome's draws. `record` has further entries of its `run`, among them the seed."""
        model = self.models[0]
        data = next(iter(self.group.values()))
        info = outcome.trace.info
        draws = {name: values for name, values in outcome.trace.parameters.items() if name not in self.spare}
        posterior = label(model, data, self.grid.crop(draws, 2), group=self.group if model.shared else None)
        diagnostics = label_diagnostics(posterior, self.grid.crop(outcome.diagnostics, 0))
        statistics = xr.Dataset({name: (SAMPLE, values) for name, values in info._asdict().items()})
        statistics = statistics.assign_coords({name: posterior[name] for name in SAMPLE})
        hardware = {"device": current_device().platform, "devices": self.job.chains.mesh.size}
        run = {"model": model.name, **hardware, **outcome.record, **record}
        run |= {"data_hash": data.fingerprint(), "precision": current_precision()}
        run |= {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
        run |= {"acceptance_rate": float(info.acceptance_rate.mean()), "divergences": int(info.diverging.sum())}
        run |= {"converged": outcome.verdict.converged and not problems(run), **outcome.verdict._asdict()}
        run["versions"] = dict(_versions())
        if model.shared:
            run |= {"populations": list(self.group), "shared": list(model.shared)}
            run |= {"data_hash": fingerprint_of(self.group)}
            spaces: Any = model_spaces(model, data) if model.generative else {}
            sites = [p.label(site.name) for _, p in model.effects if p.is_joint for site in spaces[p.name].sites]
            run |= {"joint_sites": sites} if sites else {}
            own = dict(zip(self.group, self.models, strict=True))
            return JointFit(own, self.group, posterior, diagnostics, run=run, sample_stats=statistics)
        result = Fit(model, data, posterior, run=run, groups={"sample_stats": statistics, "diagnostics": diagnostics})
        derived = model.likelihood.derived_groups(self.grid.density, data, result.draws, run["seed"])
        result.groups.update({name: xr.Dataset(*content) for name, content in derived.items()})
        return result


def set_up(
    order: Order,
    progress: Progress = silent,
    *,
    roomy: bool = False,
    postpone: bool = False,
    scores: Sequence[float] | None = None,
) -> Setup:
    """Build the model and its density.

    Args:
        order: What to fit.
        progress: Where to report.
        roomy: Give it a structure that does not depend on the data's values.
        postpone: Leave a choice by DIC open, if the sampler's trials can be the lanes of a chunk.
        scores: The DIC of that choice's candidates, if it is known already.
    """
    for population in order.group.values():
        check_request(population, order.seed, order.chains, order.draws)
    check_plausible(order.group)
    stopwatch = Stopwatch()
    with collecting() as raised, stopwatch.phase("prepare"):
        models, group = for_members(order.model, order.group, order.settings)
        first = next(iter(group.values()))
        behaviour(models[0], first)
        reason = why_no_forecast(models[0], first)
        if reason:
            warnings.warn(f"This model can be fitted, but not forecast. {reason}", stacklevel=1)
        samplers = schemes.choose(order.sampler, models[0])
        record: dict[str, Any] = {}
        choice = OpenChoice.of(models[0], first)
        is_open = bool(choice.candidates) and not models[0].shared
        is_postponed = is_open and postpone and samplers[0].brief is not None
        if is_open and not is_postponed:
            with stopwatch.phase("warmup"):
                models[0], record = choice.settled(scores or choice.scores(first, order.chains, order.seed, progress))
        sampled = [with_room(model, first) for model in models] if roomy else models
        count = first_draws(order.chains, order.draws)
        if models[0].shared:
            grid = Padded(*joint_density(sampled, group, count), {})
        elif order.padded and structure_of(models[0]) is dense_target and all(each.general for each in samplers):
            grid = pad(sampled[0], first)
        else:
            grid = unpadded(sampled[0], first)
        if not models[0].pooled:
            remedy = "Ask for fewer chains or draws."
            within(count * grid.density.size, MAX_SIMULATED_VALUES, "Chains x draws x parameters", remedy)
        spare = _sampled_labels(sampled[0]) - _sampled_labels(models[0])
        fixed = grid.ignored(fixed_values(models[0], grid.spaces or model_spaces(models[0], first)))
    chains = Chains(order.chains, random_stream(order.seed, group.values()), progress, short=(order.draws or 0) < LONG)
    job = Job(grid.density, grid.data, chains, stopwatch, structure_of(models[0]), order.enough, roomy)
    if roomy:
        fixed |= {name: np.array(name in spare) for name in _sampled_labels(sampled[0]) - fixed.keys()}
    return Setup(
        order, models, group, grid, samplers, job, fixed, spare, record, raised, choice if is_postponed else None
    )


def check_request(data: Population, seed: int, chains: int, draws: int | None) -> None:
    """Refuse what no model could fit."""
    check_data(data)
    for name, value, least in (("seed", seed, 0), ("chains", chains, 1), ("draws", draws, MIN_DRAWS)):
        if not (isinstance(value, Integral) and value >= least) and (name, value) != ("draws", None):
            raise InputError(f"{name} cannot be {value!r}. Give a whole number of at least {least}.")
    within(first_draws(chains, draws), MAX_DRAWS, "Chains x draws", "Ask for fewer chains or draws.")


def first_draws(chains: int, draws: int | None) -> int:
    """Over all chains."""
    return chains * (draws or (FIRST_DRAWS if chains < MANY else BLOCK))


def _sampled_labels(model: Model) -> set[str]:
    owned = ((owner, name, prior) for owner in model.parts for name, prior in owner.hyperparameters().items())
    return {owner.label(name) for owner, name, prior in owned if isinstance(prior, Hyperprior)}


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxmort": __version__, "python": platform.python_version(), **libraries}
