"""A fit from draws that were made elsewhere."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, UInt32
from numpy.typing import ArrayLike

from jaxmort.data.groups import Group, as_group
from jaxmort.data.limits import MAX_DRAWS, within
from jaxmort.data.population import Population
from jaxmort.errors import ConvergenceWarning, InputError, unknown
from jaxmort.fitting.blocks import over_draws
from jaxmort.fitting.fit import warn_unless_converged
from jaxmort.fitting.labels import SAMPLE
from jaxmort.fitting.setup import PHASES, Order, set_up
from jaxmort.fitting.stein import stein_score
from jaxmort.models.density import Density
from jaxmort.models.model import Model
from jaxmort.priors.hyperpriors.hyperprior import Hyperprior
from jaxmort.priors.prior import CONSTRAINTS, Prior
from jaxmort.runtime.compilation import Program, as_key, in_float64, seeds
from jaxmort.samplers.chains import Info, Trace
from jaxmort.samplers.convergence import Outcome
from jaxmort.samplers.diagnostics import MIN_DRAWS, diagnose

Draws = dict[str, Float[np.ndarray, "chain draw *shape"]]
Positions = Float[np.ndarray, "chain draw size"]
Shapes = dict[str, tuple[int, ...]]
SLACK = 0.05
ROUNDING = 1e-4
"""A draw may miss a constraint by `SLACK` of the posterior's spread, plus this share of the values' size."""
STEIN_LIMIT = 5.0
"""Standard errors. A lower limit would see smaller faults, and mark more exact draws as approximate."""
NOT_THE_POSTERIOR = (
    "These draws do not follow the posterior of {model}: their gradients miss Stein's identity by {score:.0f} standard "
    "errors. They are marked as approximate. Unless they come from an approximation, check that they are for the same "
    "data, likelihood and priors."
)


def from_draws(
    data: Population | Group,
    model: str | Model | Callable[..., Any],
    draws: Mapping[str, ArrayLike] | xr.Dataset | ArrayLike,
    *,
    settings: Mapping[str, Any] | None = None,
    sampler: str = "own",
    seconds: float | Mapping[str, float] | None = None,
    diverging: ArrayLike | None = None,
    approximate: bool | None = None,
    seed: int = 0,
) -> Any:
    """A fit that holds draws from your own sampler. It is judged, saved, forecast and compared as any other.

    Args:
        data: The population or the group that was fitted.
        model: As in `jaxmort.preset`.
        draws: Arrays (chain, draw, ...) by the names in `Fit.posterior`; other names are ignored, and one chain needs
            no axis. What the density integrates out or derives may be left out. One array (chain, draw, size) of
            positions of `model.density(data)` will also do.
        settings: Changes to the model, as in `jaxmort.preset`.
        sampler: What results call the sampler.
        seconds: For `jaxmort.bench`, the time spent sampling; or by phase, as in `{"warmup": 4.0, "sample": 6.5}`.
        diverging: Whether each transition diverged, as (chain, draw).
        approximate: Whether the draws come from an approximation, such as SVI. By default, converged chains of 50 or
            more draws are tested against the gradient of the density. If they fail they are marked so, with a
            `ConvergenceWarning`.
        seed: The seed of what is left out, and is drawn here.

    Returns:
        A `Fit`, or for a group a `JointFit`. Draws that have not converged give a `ConvergenceWarning`.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> draws = {name: values.values for name, values in jm.fit(data, "lee-carter").posterior.items()}
        >>> jm.from_draws(data, "lee-carter", draws).converged
        True
    """
    record: dict[str, Any] = {"sampler": str(sampler), "from_draws": True, "seconds": _phases(seconds)}
    setup = set_up(Order(as_group(data), model, seed=seed, settings=settings, chains=1))
    parameters, positions = _completed(setup.job.density, draws, np.random.default_rng(seed))
    chains, length = positions.shape[:2]
    info = _info(diverging, (chains, length))
    diagnostics = {name: diagnose(values, setup.fixed.get(name, False)) for name, values in parameters.items()}
    outcome = Outcome(Trace(parameters, info), diagnostics, {"iterations": length, "thin": 1, "gradients": 0})

    record |= {"seed": int(seed), "notes": [], **setup.record}
    if setup.warnings:
        record["fit_warnings"] = setup.warnings
    if approximate is None and outcome.verdict.converged:
        score = stein_score(setup.job.density, positions)
        approximate = not score < STEIN_LIMIT
        if approximate:
            record["notes"] = [NOT_THE_POSTERIOR.format(model=setup.models[0].name, score=score)]
            warnings.warn(record["notes"][0], ConvergenceWarning, stacklevel=2)
    if approximate:
        record["approximate"] = True
    result = setup.labelled(outcome, record)
    warn_unless_converged(result, stacklevel=3)
    return result


def _completed(density: Density, given: Any, rng: np.random.Generator) -> tuple[Draws, Positions]:
    """All parameters, with those that were not given made from the rest, and their positions."""
    model = density.model
    named: Draws = {}
    if isinstance(given, Mapping):
        with jax.enable_x64(True):
            example = jax.eval_shape(density.parameters, jax.random.key(0), np.zeros(density.size))
        hyperpriors = {name: prior for name, prior in model.hyperpriors.items() if not prior.derived}
        effects = [prior.name for _, prior in model.effects if not prior.generative]
        sites = [site.name for site in getattr(density, "sites", ())]
        shapes = {name: each.shape for name, each in example.items()}
        named = _arrays(given, shapes, needed=[*effects, *hyperpriors, *sites])
        _require_in_range(named, hyperpriors)
        positions = _draw_by_draw(_positions, named, density)
        if not np.isfinite(positions).all():
            raise InputError("Some draws lie outside the support of their priors, or on its edge. Check the model.")
    else:
        positions = _arrays({"positions": given}, {"positions": (density.size,)}, ["positions"])["positions"]
    made = _draw_by_draw(_parameters, (seeds(rng, *positions.shape[:2]), positions), density)
    for _, prior in model.effects:
        if prior.name in named:
            _require_kept(prior, named[prior.name], made[prior.name])
        # A prior's coefficients depend on each other, so they are all the user's or all new.
        coefficients = [prior.label(name) for name in prior.coefficient_names()]
        if all(name in named for name in coefficients):
            made |= {name: named[name].astype(made[name].dtype) for name in coefficients}
    return made, positions


def _arrays(given: Mapping[str, Any], shapes: Shapes, needed: list[str]) -> Draws:
    """Finite arrays of the right shapes, all for the same chains and draws."""
    missing = [f"{name} {shapes[name]}" for name in needed if name not in given]
    if missing:
        raise InputError(f"The draws lack {', '.join(missing)}. Give each as an array (chain, draw, *that shape).")
    found = {}
    for name in (name for name in shapes if name in given):
        values = given[name]
        if isinstance(values, xr.DataArray):
            values = values.transpose(*SAMPLE, ..., missing_dims="ignore")
        try:
            array = np.array(values, float)
        except (TypeError, ValueError):
            raise InputError(f"The draws of {name} must be an array of numbers.") from None
        found[name] = array[None] if array.shape[1:] == shapes[name] and array.ndim else array
        leading = next(iter(found.values())).shape[:2]
        if found[name].shape != (*leading, *shapes[name]) or len(leading) < 2:
            wanted = ", ".join(map(str, [*(leading if len(found) > 1 else SAMPLE), *shapes[name]]))
            raise InputError(
                f"The draws of {name} have the shape {array.shape}, where ({wanted}) is needed. Check that they are "
                "for these ages and years, and put the chains first."
            )
        if leading[1] < MIN_DRAWS or not leading[0]:
            raise InputError(f"Each chain needs {MIN_DRAWS} draws or more. Give arrays (chain, draw, ...).")
        within(math.prod(leading), MAX_DRAWS, "Chains x draws", "Thin the draws.")
        if not np.isfinite(array).all():
            raise InputError(f"Some draws of {name} are not finite. Leave out the chains that failed.")
    return found


def _require_in_range(draws: Draws, hyperpriors: Mapping[str, Hyperprior]) -> None:
    for name, prior in hyperpriors.items():
        low, high = prior.support
        if draws[name].min() < low or draws[name].max() > high:
            raise InputError(
                f"The draws of {name} leave the range of its prior, {low:g} to {high:g}. Give the parameter itself, "
                "and not a transform such as its logarithm."
            )


def _require_kept(prior: Prior, given: np.ndarray, made: Float[np.ndarray, "chain draw *shape"]) -> None:
    """Values that the model allows come back from their position as they were."""
    spread = np.sqrt(made.var(axis=(0, 1)).mean())
    if np.abs(given - made).max() <= SLACK * spread + ROUNDING * np.abs(made).max():
        return
    if prior.generative:
        raise InputError(f"The draws of {prior.name} are not those that its sites give. Leave them out.")
    stated = [f"{key}={getattr(prior, key)}" for key in CONSTRAINTS if getattr(prior, key) is not None]
    listed = ", ".join(text for text in stated if text != "detrended=0") or "those of its prior or its term"
    raise InputError(
        f"The draws of {prior.name} break the constraints of the model ({listed}). Transform them to meet those, or "
        "change the model's with settings."
    )


def _phases(seconds: float | Mapping[str, float] | None) -> dict[str, float]:
    """The seconds of every phase, and their total. One number is the time spent sampling."""
    if seconds is None:
        seconds = {}
    given = seconds if isinstance(seconds, Mapping) else {"sample": seconds}
    for phase, value in given.items():
        if phase not in PHASES:
            raise unknown("phase", phase, PHASES)
        if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise InputError(f"The seconds cannot be {value!r}. Give a number that is not negative.")
    phases = {phase: float(given.get(phase, 0)) for phase in PHASES}
    return phases | {"total": sum(phases.values())}


def _info(diverging: ArrayLike | None, shape: tuple[int, int]) -> Info:
    """The acceptance rates and the steps are not known."""
    found = np.zeros(shape, bool) if diverging is None else np.atleast_2d(np.array(diverging, bool))
    if found.shape != shape:
        raise InputError(f"diverging has the shape {found.shape}, but the draws have {shape}. Give one for each draw.")
    return Info._make([np.full(shape, np.nan), found, np.zeros(shape, int)])


def _draw_by_draw(program: Program, arrays: Any, density: Density) -> Any:
    """A program of a block of draws, applied to a tree of arrays (chain, draw, ...)."""
    leading = jax.tree.leaves(arrays)[0].shape[:2]
    flat = jax.tree.map(lambda values: values.reshape(math.prod(leading), *values.shape[2:]), arrays)
    with in_float64():
        return jax.tree.map(
            lambda values: values.reshape(*leading, *values.shape[1:]), over_draws(program, flat, density)
        )


@Program
def _positions(density: Density, draws: dict[str, Array]) -> Float[Array, "draw size"]:
    return jax.vmap(density.position)(draws)


@Program
def _parameters(
    density: Density, block: tuple[UInt32[Array, "draw 2"], Float[Array, "draw size"]]
) -> dict[str, Float[Array, "draw *shape"]]:
    return jax.lax.map(lambda draw: density.parameters(as_key(draw[0]), draw[1]), block)
