"""A fit before and after its sampling: what the host works out from the request, and how it labels the draws."""

import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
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
from jaxmort.errors import collecting, require_integer
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.labels import SAMPLE, label, label_diagnostics
from jaxmort.fitting.result import Fit
from jaxmort.fitting.verdicts import problems
from jaxmort.geometry.dense import dense_target
from jaxmort.geometry.structures import structure_of
from jaxmort.models.density import model_spaces
from jaxmort.models.model import Model
from jaxmort.models.padding import Padded, pad, unpadded, with_room
from jaxmort.models.presets import for_members
from jaxmort.models.user_code import behaviour, why_no_forecast
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.hardware import current_device, current_precision
from jaxmort.runtime.progress import Progress, silent
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import BLOCK, MANY, Chains, Trace
from jaxmort.samplers.convergence import Outcome
from jaxmort.samplers.diagnostics import MIN_DRAWS
from jaxmort.samplers.sampler import FIRST_DRAWS, Job, Sampler

PHASES = ("prepare", "compile", "warmup", "sample", "diagnose")
LONG_CHAIN = 500
"""Chains of so many draws are judged by ordinary R-hat and not the nested one, however many they are."""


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
    """An order that is ready to be sampled.

    Attributes:
        order: What was asked for.
        models: The model of each member, with its settings applied.
        group: The members, as the models take them.
        grid: The density, on the ages and years that are sampled. Those may be padded.
        samplers: Those to try, in turn.
        job: What each of them starts from.
        fixed: The values that never move, and that the diagnostics pass over.
        spare: The hyperparameters that only give this problem the shape of others. They are left out of the fit.
        record: Entries of the fit's `run` that are known already.
        warnings: Those that were raised on the way.
        open_choice: A choice by DIC that a chunk is still to make. Until then the model is provisional.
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
            scores = ended[0].scores if ended else None
            return set_up(self.order, roomy=True, scores=scores).finish(ended)
        with collecting() as raised:
            outcome = escalation.sample(self.job, self.samplers, self.order.draws, self.fixed, ended)
        spent = self.job.stopwatch.seconds
        seconds = {phase: spent[phase] for phase in PHASES}
        seconds["total"] = sum(spent.values())
        record = {"seed": int(self.order.seed), "seconds": seconds, **self.record}
        if self.warnings or raised:
            record["fit_warnings"] = list(dict.fromkeys([*self.warnings, *raised]))
        return self.labelled(outcome, record)

    def labelled(self, outcome: Outcome, record: dict[str, Any]) -> Fit | JointFit:
        """The fit that holds an outcome's draws. `record` has further entries of its `run`, among them the seed."""
        model = self.models[0]
        data = next(iter(self.group.values()))
        draws = {name: values for name, values in outcome.trace.parameters.items() if name not in self.spare}
        posterior = label(model, data, self.grid.crop(draws, 2), group=self.group if model.shared else None)
        diagnostics = label_diagnostics(posterior, self.grid.crop(outcome.diagnostics, 0))
        statistics = xr.Dataset({name: (SAMPLE, values) for name, values in outcome.trace.info._asdict().items()})
        statistics = statistics.assign_coords({name: posterior[name] for name in SAMPLE})
        run = self._run_record(outcome, record)
        if model.shared:
            models = dict(zip(self.group, self.models, strict=True))
            return JointFit(models, self.group, posterior, diagnostics, run=run, sample_stats=statistics)
        result = Fit(model, data, posterior, run=run, groups={"sample_stats": statistics, "diagnostics": diagnostics})
        derived = model.likelihood.derived_groups(self.grid.density, data, result.draws, run["seed"])
        result.groups.update({name: xr.Dataset(*content) for name, content in derived.items()})
        return result

    def _run_record(self, outcome: Outcome, record: dict[str, Any]) -> dict[str, Any]:
        """What `run.json` says of the fit."""
        model = self.models[0]
        data = next(iter(self.group.values()))
        info = outcome.trace.info
        chains, draws = info.diverging.shape
        run = {
            "model": model.name,
            "device": current_device().platform,
            "devices": self.job.chains.mesh.size,
            **outcome.record,
            **record,
            "data_hash": fingerprint_of(self.group) if model.shared else data.fingerprint(),
            "precision": current_precision(),
            "chains": chains,
            "draws": draws,
            "acceptance_rate": float(info.acceptance_rate.mean()),
            "divergences": int(info.diverging.sum()),
        }
        run["converged"] = outcome.verdict.converged and not problems(run)
        run |= outcome.verdict._asdict()
        run["versions"] = dict(_versions())
        if model.shared:
            run["populations"] = list(self.group)
            run["shared"] = list(model.shared)
        joint_sites = _joint_sites(model, data)
        if joint_sites:
            run["joint_sites"] = joint_sites
        return run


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
        roomy: Give it a structure that does not depend on the data's values, so that it can join a chunk.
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
        behaviour(models[0], first)  # Drops compiled programs if the user has edited a part since they were made.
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
                scores = scores or choice.scores(first, order.chains, order.seed, progress)
                models[0], record = choice.settled(scores)

        sampled = [with_room(model, first) for model in models] if roomy else models
        may_pad = order.padded and structure_of(models[0]) is dense_target and all(each.general for each in samplers)
        grid = _grid(sampled, group, first_draws(order.chains, order.draws), may_pad)
        spare = sampled[0].hyperpriors.keys() - models[0].hyperpriors.keys()
        fixed = grid.ignored(fixed_values(models[0], grid.spaces or model_spaces(models[0], first)))
        if roomy:
            # Every problem of a chunk has a mask for each hyperparameter, whether or not that is spare in it.
            fixed |= {name: np.array(name in spare) for name in sampled[0].hyperpriors.keys() - fixed.keys()}
    stream = random_stream(order.seed, group.values())
    chains = Chains(order.chains, stream, progress, short=(order.draws or 0) < LONG_CHAIN)
    job = Job(grid.density, grid.data, chains, stopwatch, structure_of(models[0]), order.enough, roomy)
    open_choice = choice if is_postponed else None
    return Setup(order, models, group, grid, samplers, job, fixed, spare, record, raised, open_choice)


def _grid(models: list[Model], group: dict[str, Population], draws: int, may_pad: bool) -> Padded:
    """The density to sample. It is refused if so many draws of it would not fit in memory."""
    model = models[0]
    first = next(iter(group.values()))
    if model.shared:
        grid = Padded(*joint_density(models, group, draws), {})
    elif may_pad:
        grid = pad(model, first)
    else:
        grid = unpadded(model, first)
    if not model.pooled:  # A pooled group has a limit of its own, in `joint_density`.
        remedy = "Ask for fewer chains or draws."
        within(draws * grid.density.size, MAX_SIMULATED_VALUES, "Chains x draws x parameters", remedy)
    return grid


def check_request(data: Population, seed: int, chains: int, draws: int | None) -> None:
    """Refuse what no model could fit."""
    check_data(data)
    require_integer("seed", seed, 0)
    require_integer("chains", chains, 1)
    if draws is not None:
        require_integer("draws", draws, MIN_DRAWS)
    within(first_draws(chains, draws), MAX_DRAWS, "Chains x draws", "Ask for fewer chains or draws.")


def first_draws(chains: int, draws: int | None) -> int:
    """The draws of all chains together, before any longer run."""
    usual = FIRST_DRAWS if chains < MANY else BLOCK
    return chains * (draws or usual)


def _joint_sites(model: Model, data: Population) -> list[str]:
    """The names in the results of the NumPyro sites of priors across populations."""
    joint = [prior for _, prior in model.effects if prior.is_joint]
    if not joint:
        return []
    spaces: Any = model_spaces(model, data)
    return [prior.label(site.name) for prior in joint for site in spaces[prior.name].sites]


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxmort": __version__, "python": platform.python_version(), **libraries}
