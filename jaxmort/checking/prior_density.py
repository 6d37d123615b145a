"""Whether a prior's density is that of its own simulator.

Each test is the mean of a quantity whose expectation is 0 if the two agree, over independent simulated draws:

    the shape             E[f'(x) + f(x) d log p / dx] = 0 for any bounded f (Stein's identity)
    a hyperparameter h    E[d log p / dh] = 0
    the constant          log of the integral of p = 0, by a bridge from Student's t
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from numpy.typing import ArrayLike
from scipy import special

from jaxmort.data.limits import MAX_SIMULATED_VALUES, within
from jaxmort.errors import InputError, require_integer, unknown
from jaxmort.priors.hyperpriors.hyperprior import Hyper, Hyperprior
from jaxmort.priors.hyperpriors.simulation import draw
from jaxmort.priors.prior import Prior
from jaxmort.priors.space import Axis, Space
from jaxmort.runtime.compilation import Program, as_key, seeds

FALSE_ALARM = 1e-4
"""The chance that one kind of test rejects a correct prior."""
LEVELS = (0.35, 0.7)
"""The quantiles of the hyperpriors at which the prior is checked. At the median, a drift of 0 would hide mistakes."""
FARTHEST = 8.0
"""On the free scale. The quantiles of a vague hyperprior lie beyond what floating point can hold."""
HORIZON = 3
"""The steps over which `expect` is checked against `extend`."""
FREEDOM = 5
"""Of the Student's t from which a bridge finds the density's integral. Its tails must cover the prior's."""

DrawsByColumn = Float[np.ndarray, "draw column"]


@dataclass(frozen=True)
class PriorCheck:
    """`log_mass` is the log of the density's integral, which should be 0 within `standard_error`."""

    problems: tuple[str, ...]
    log_mass: float = math.nan
    standard_error: float = math.nan

    @property
    def passed(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        mass = f"The log of its integral is {self.log_mass:.3f} +/- {self.standard_error:.3f}."
        return "\n".join(self.problems) or f"The density agrees with the simulator. {mass}"


def check_prior(
    prior: Prior,
    points: int = 8,
    *,
    hyper: Mapping[str, ArrayLike] | None = None,
    period: float = 1,
    draws: int = 20_000,
    seed: int = 0,
) -> PriorCheck:
    """Test a prior's `log_density` against its `simulate`.

    Args:
        prior: A prior on an effect.
        points: The length of the axis on which it is tested.
        hyper: Values of sampled hyperparameters, by name. The others stand at two quantiles of their priors in turn.
        period: The years from one point to the next.
        draws: The number of simulated draws, at least 2,000.
        seed: The seed of the simulation.

    Returns:
        A result that is true if the prior `passed`, and else lists its `problems`. Its `log_mass` is the log of the
        density's integral, which should be 0 within its `standard_error`.

    Example:
        >>> jm.check_prior(jm.priors.RandomWalk("kappa", scale=jm.priors.HalfNormal(1), sums_to=0)).passed
        True
    """
    if not isinstance(prior, Prior):
        raise InputError(f"{prior!r} is not a prior on an effect. Give one such as RandomWalk('kappa', ...).")
    require_integer("points", points, 2)
    require_integer("draws", draws, 2000)
    require_integer("seed", seed, 0)
    if not period > 0:
        raise InputError(f"period cannot be {period!r}. Give the years from one point to the next.")
    within(20 * draws * points, MAX_SIMULATED_VALUES, "The size of the check", "Use fewer draws or points.")
    space = prior.space(Axis("year", period * np.arange(points, dtype=float), period))
    rng = np.random.default_rng(seed)
    if not space.size:
        raise InputError(f"The constraints of {prior.name} leave nothing free on {points} points. Use more.")
    checks = []
    for level in LEVELS:
        checks.append(_check_at(prior, space, _free_values(prior, hyper or {}, level, rng), rng, draws))
        if not checks[-1]:
            return checks[-1]
    return max(checks, key=lambda check: check.standard_error)


def _free_values(prior: Prior, given: Mapping[str, Any], level: float, rng: np.random.Generator) -> dict[str, Any]:
    sampled = {name: p for name, p in prior.hyperparameters().items() if isinstance(p, Hyperprior)}
    for name in set(given) - set(sampled):
        raise unknown("sampled hyperparameter", name, sampled)
    free = {}
    for name, hyperprior in sampled.items():
        if name in given:
            values = np.broadcast_to(np.asarray(given[name], float), (201, *hyperprior.shape))
        elif getattr(hyperprior, "proper", True):
            values = draw(hyperprior, rng, 201)
        else:
            free[name] = np.full(hyperprior.free_shape, special.ndtri(level))
            continue
        found = np.asarray(_unconstrain_program(hyperprior, values))
        if name in given and not np.isfinite(found).all():
            raise InputError(f"{name} cannot be {given[name]!r}, which its prior {hyperprior} excludes.")
        bounded = name not in given and hyperprior.support != (-math.inf, math.inf)
        free[name] = np.asarray(np.quantile(np.clip(found, -FARTHEST, FARTHEST) if bounded else found, level, axis=0))
    return free


def _unconstrain(hyperprior: Hyperprior, values: Array) -> Array:
    return jax.vmap(hyperprior.unconstrain)(values)


def _hyper(prior: Prior, free: Hyper) -> Hyper:
    hyper: dict[str, Any] = prior.hyperparameters()
    return hyper | {name: hyper[name].constrain(value) for name, value in free.items()}


def _simulate(prior: Prior, space: Space, free: Hyper, seed: UInt32[Array, "draw 2"]) -> tuple[Array, Array | None]:
    """The draws, and if the prior has an `expect`, how far a continuation of each lies from that."""
    hyper = _hyper(prior, free)

    def one(seed: Array) -> tuple[Array, Array | None]:
        keys = jax.random.split(as_key(seed), 3)
        values = prior.simulate(keys[0], hyper, space)
        if not hasattr(prior, "expect"):
            return values, None
        known = hyper | prior.draw_coefficients(keys[1], values, hyper, space)
        mean = prior.expect(values, known, space, HORIZON)
        return values, prior.extend(keys[2], values, known, space, HORIZON) - mean

    return jax.vmap(one)(seed)


class Scores(NamedTuple):
    """At each draw: the log density, and its gradients in the free coordinates and in each hyperparameter."""

    log_density: Any
    by_free: Any
    by_hyper: dict[str, Any]


def _score(prior: Prior, space: Space, free: Hyper, points: Float[Array, "draw free"]) -> Scores:
    def log_density(point: Array, free: Hyper) -> Array:
        values = space.offset + (space.basis @ point).reshape(space.shape)
        total = prior.log_density(values, _hyper(prior, free), space)
        if jnp.ndim(total):
            raise InputError(f"The log_density of {type(prior).__name__} must return one number. Sum it.")
        return total

    value, gradients = jax.vmap(jax.value_and_grad(log_density, argnums=(0, 1)), (0, None))(points, free)
    return Scores(value, *gradients)


_unconstrain_program = Program(_unconstrain)
_simulate_program = Program(_simulate)
_score_program = Program(_score)


def _check_at(prior: Prior, space: Space, free: dict[str, Any], rng: np.random.Generator, count: int) -> PriorCheck:
    spare = count // 5
    values, surprises = jax.device_get(_simulate_program(prior, space, free, seeds(rng, spare + count)))
    if values.shape[1:] != space.shape:
        return PriorCheck((f"The simulator returns shape {values.shape[1:]}, but the effect has {space.shape}.",))
    if not np.isfinite(values).all():
        return PriorCheck(("The simulator returns values that are not finite.",))
    moves = (values - space.offset).reshape(len(values), -1)
    points = moves @ space.basis
    if np.abs(moves - points @ space.basis.T).max() > 1e-6 * np.abs(values).max():
        return PriorCheck(("The simulator's draws break the constraints (sums_to, starts_at or detrended).",))
    # The tests are shaped on draws of their own, so that they stay independent of those they judge.
    pilot = np.clip(points[:spare], *np.quantile(points[:spare], [0.005, 0.995], axis=0))
    points = points[spare:]
    centre = np.median(pilot, axis=0)
    covariance = np.atleast_2d(np.cov(pilot.T))
    if np.linalg.matrix_rank(covariance, hermitian=True) < space.size:
        return PriorCheck(("The simulator never moves in some direction that the constraints leave free.",))
    scores = jax.device_get(_score_program(prior, space, free, points))
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(scores)):
        return PriorCheck(("The log density, or its gradient, is not finite at some simulated draws.",))

    root = np.linalg.cholesky(covariance)
    others = centre + rng.standard_normal(points.shape) / np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM) @ root.T
    own = scores.log_density - _log_student(points - centre, root)
    other = np.asarray(_score_program(prior, space, free, others).log_density) - _log_student(others - centre, root)
    log_mass, error = _log_mass(own, np.where(np.isnan(other), -np.inf, other))

    problems = []
    misfit = _alarm(np.hstack(list(_stein(points - centre, scores.by_free, covariance, space))))
    if misfit:
        problems.append(f"The density has another shape than the simulator's draws ({misfit}).")
    for name, score in scores.by_hyper.items():
        alarm = _alarm(score.reshape(count, -1))
        if alarm:
            cause = "They use it differently" if misfit else "A normalising term in it may be missing"
            problems.append(f"The density and the simulator disagree about {name} ({alarm}). {cause}.")
    if not misfit and not abs(log_mass) <= -special.ndtri(FALSE_ALARM / 2) * error:
        problems.append(
            f"The density does not integrate to 1: the log of its integral is {log_mass:.3f} +/- {error:.3f}. Look for "
            "a missing constant or Jacobian."
        )
    alarm = "" if surprises is None else _alarm(surprises.reshape(len(surprises), -1))
    if alarm:
        problems.append(f"`expect` is not the mean of `extend` ({alarm}).")
    return PriorCheck(tuple(problems), log_mass, error)


def _alarm(terms: DrawsByColumn) -> str:
    """Words for the column whose mean is furthest from 0, if chance cannot explain it."""
    # A column that is nothing but rounding noise has no standard error to speak of.
    z = np.max(np.abs(terms.mean(axis=0)) / (terms.std(axis=0) / math.sqrt(len(terms)) + 1e-9), initial=0)
    if z < -special.ndtri(FALSE_ALARM / (2 * max(terms.shape[1], 1))):
        return ""
    return f"by {z:.0f} standard errors" if z < 1000 else "beyond doubt"


def _stein(
    points: DrawsByColumn, scores: DrawsByColumn, covariance: np.ndarray, space: Space
) -> Iterator[DrawsByColumn]:
    """Stein's identity, E[f' + f score] = 0, for f = 1, tanh(u / width) and its square.

    u is a standardised value, first difference or second difference. Each is tested alone, and so is their sum.
    """
    by_point = np.reshape(space.basis, (len(space.points), -1, space.size))
    for order in range(min(3, len(by_point))):
        rows = np.diff(by_point, order, axis=0).reshape(-1, space.size)
        rows = rows[np.linalg.norm(rows, axis=1) > 1e-8]
        rows = rows / np.sqrt(np.sum(rows @ covariance * rows, axis=1, keepdims=True))
        along = points @ rows.T
        pull = scores @ covariance @ rows.T
        terms = [pull]
        for width in (0.3, 1.0, 3.0):
            odd = np.tanh(along / width)
            slope = (1 - odd**2) / width
            terms += [slope + odd * pull, 2 * odd * slope + odd**2 * pull]
        yield from (np.column_stack([term, term.sum(axis=1)]) for term in terms)


def _log_student(deviations: DrawsByColumn, root: np.ndarray) -> Float[np.ndarray, " draw"]:
    size = len(root)
    squares = np.sum(np.linalg.solve(root, deviations.T) ** 2, axis=0)
    constant = math.lgamma((FREEDOM + size) / 2) - math.lgamma(FREEDOM / 2) - size / 2 * math.log(FREEDOM * math.pi)
    return constant - np.log(np.diag(root)).sum() - (FREEDOM + size) / 2 * np.log1p(squares / FREEDOM)


def _log_mass(own: Float[np.ndarray, " draw"], other: Float[np.ndarray, " draw"]) -> tuple[float, float]:
    """Bennett's acceptance ratio, from the log of the density over a known one at the draws of each."""
    estimate = float(np.median(own))
    for _ in range(20):
        forth = special.expit(other - estimate) + 1e-300
        back = special.expit(estimate - own) + 1e-300
        estimate += math.log(forth.mean() / back.mean())
    return estimate, math.sqrt(sum(np.var(side / side.mean()) / len(side) for side in (forth, back)))
