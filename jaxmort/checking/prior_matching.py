"""Tuning one model's priors until they say what another's do, so that a Bayes factor compares models, not priors."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmort.checking.prior_predictive import DRAWS, check_request, features, simulate
from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.forecasting.arguments import choice
from jaxmort.models.model import Model
from jaxmort.models.presets import preset
from jaxmort.models.settings import apply_settings, roots

METHODS = ("quantiles", "moments")
TAIL = 0.05
STEP = 0.02
"""Of the finite differences."""
PULL = 0.01
"""A constant that the features say little about stays near its start."""
FARTHEST = 15.0
"""The log of the largest factor on a positive constant."""
EVALUATIONS = 30
"""Of the search. Each simulates the prior once for every constant."""

CentresAndSpreads = Float[np.ndarray, "feature 2"]
"""The centre and the spread of each feature."""


@dataclass(frozen=True, eq=False)
class PriorMatch:
    """The tuned model, the `settings` that make it, and a `table` of the features before, after and wanted."""

    model: Model
    settings: dict[str, Any]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"PriorMatch({self.settings})\n{self.table.to_string(index=False, float_format='{:.4g}'.format)}"


def match_prior(
    data: Population,
    model: str | Model,
    reference: str | Model,
    tune: str | Iterable[str],
    *,
    by: str = "quantiles",
    seed: int = 0,
    draws: int = DRAWS,
) -> PriorMatch:
    """Tune constants of a model's priors to imply the log rates that another model's do.

    The level, trend and shock of log rates, pooled over ages, are matched by least squares.

    Args:
        data: The population on whose ages and years both priors are simulated.
        model: The model to tune: a name or a `Model`.
        reference: The model to match: a name or a `Model`.
        tune: The paths of one or more constants, such as "kappa.scale.sd".
        by: "quantiles" (the median and the width of the middle 90%) or "moments" (mean and standard deviation).
        seed: The seed of the simulations.
        draws: The number of draws in each simulation.

    Returns:
        The tuned `model`, the `settings` that make it, and a `table` of the features before, after and wanted.

    Example:
        >>> data = jm.synthetic(ages=(60, 89), years=(2000, 2019))
        >>> list(jm.match_prior(data, "log-linear", "lee-carter", "kappa.scale.sd").settings)
        ['kappa.scale.sd']
    """
    from scipy.optimize import least_squares

    seed, draws = check_request(data, seed, draws)
    choice(by, "way of matching", METHODS)
    model = preset(model, data)
    reference = preset(reference, data)
    constants = _Constants(model, list(dict.fromkeys([tune] if isinstance(tune, str) else tune)))
    density = model.density(data)

    def measure(log_rates: np.ndarray, name: str) -> dict[str, tuple[float, float]]:
        found = {key: _centre_and_spread(values, by) for key, values in features(log_rates, data.period).items()}
        if not np.isfinite(list(found.values())).all():
            raise InputError(f"The prior of {name} is too vague to have {by} that can be measured. Make it firmer.")
        return found

    @functools.cache
    def implied(move: tuple[float, ...]) -> CentresAndSpreads:
        tuned = apply_settings(model, constants.settings(move))
        joined = replace(density, model=constants.as_inputs(tuned))
        return np.array(list(measure(simulate(joined, tuned, seed, draws)[1], model.name).values()))

    goals = measure(simulate(reference.density(data), reference, seed, draws)[1], reference.name)
    goal = np.array(list(goals.values()))
    # A feature that the reference holds still, up to rounding, cannot be matched on a log scale.
    used = goal[:, 1] > 1e-9

    def gaps(move: np.ndarray) -> np.ndarray:
        now = implied(tuple(move))[used]
        wanted = goal[used]
        spreads = np.log(np.maximum(now[:, 1], 1e-12) / wanted[:, 1])
        return np.append((now[:, 0] - wanted[:, 0]) / wanted[:, 1], spreads)

    def slopes(move: np.ndarray) -> np.ndarray:
        return np.column_stack([(gaps(move + STEP * unit) - gaps(move)) / STEP for unit in np.eye(len(move))])

    start = np.zeros(len(constants.paths))
    effects = np.linalg.norm(slopes(start), axis=0)
    if effects.min() < 1e-9:
        path = constants.paths[effects.argmin()]
        raise InputError(f"{path} has no effect on the level, trend or shock of log rates. Leave it out of tune.")
    # A factor has a natural unit. A shift is measured by what it does.
    units = np.where(constants.positive, 1, 1 / effects)
    reach = np.where(constants.positive, FARTHEST, np.inf)
    found = least_squares(
        lambda move: np.append(gaps(move), PULL * move / units),
        start,
        lambda move: np.vstack([slopes(move), np.diag(PULL / units)]),
        (-reach, reach),
        x_scale=units,
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=EVALUATIONS,
    )
    names = ("median", "width_90") if by == "quantiles" else ("mean", "sd")
    table = pd.MultiIndex.from_product([goals, names], names=["feature", "statistic"]).to_frame(index=False)
    before = implied(tuple(start)).ravel()
    after = implied(tuple(found.x)).ravel()
    settings = constants.settings(found.x)
    table = table.assign(before=before, after=after, reference=goal.ravel())
    return PriorMatch(apply_settings(model, settings), settings, table)


def _centre_and_spread(values: np.ndarray, by: str) -> tuple[float, float]:
    with np.errstate(invalid="ignore", over="ignore"):
        if by == "moments":
            return values.mean(), values.std()
        low, median, high = np.quantile(values, [TAIL, 0.5, 1 - TAIL])
        return median, high - low


class _Constants:
    """The constants under tuning. One that must be positive moves by a factor, and any other by a shift."""

    def __init__(self, model: Model, paths: list[str]) -> None:
        if not paths:
            raise InputError("Name the constants to tune, such as ['alpha.distribution.sd', 'kappa.scale.sd'].")
        self.paths = paths
        self.starts = [_constant_at(model, path) for path in paths]
        self.positive = [_must_be_positive(model, path, start) for path, start in zip(paths, self.starts, strict=True)]
        here = apply_settings(model, self.settings([0.0] * len(paths)))
        there = apply_settings(model, self.settings([STEP] * len(paths)))
        self._tuned = jax.tree.map(lambda old, new: not np.array_equal(old, new), here, there)

    def settings(self, move: Iterable[float]) -> dict[str, Any]:
        values = [
            start * np.exp(step) if positive else start + step * max(np.abs(start).max(), 0.1)
            for start, step, positive in zip(self.starts, move, self.positive, strict=True)
        ]
        return {path: value if value.ndim else float(value) for path, value in zip(self.paths, values, strict=True)}

    def as_inputs(self, model: Model) -> Model:
        """With the tuned constants as arrays, so that one compiled program serves all their values."""
        return jax.tree.map(lambda leaf, tuned: np.asarray(leaf) if tuned else leaf, model, self._tuned)


def _constant_at(model: Model, path: str) -> np.ndarray:
    root, *names = str(path).split(".")
    try:
        value = functools.reduce(getattr, names, roots(model)[root])
    except (KeyError, AttributeError):
        apply_settings(model, {path: 1.0})  # refuses, with the names that there are
        raise
    if type(value) not in (int, float, np.float64, np.ndarray) or names[-1] in ("sums_to", "starts_at", "detrended"):
        raise InputError(f"{path} is {value!r}, not a constant of a prior. Name one, as in kappa.scale.sd.")
    return np.asarray(value, dtype=float)


def _must_be_positive(model: Model, path: str, start: np.ndarray) -> bool:
    negated: Mapping[str, Any] = {path: -start if start.ndim else -float(start)}
    try:
        apply_settings(model, negated)
    except InputError:
        return bool(np.all(start > 0))
    return False
