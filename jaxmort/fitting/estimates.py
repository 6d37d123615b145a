"""Point estimates."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmort.data.population import Population
from jaxmort.engine.problems import check_data
from jaxmort.errors import ConvergenceWarning, InputError
from jaxmort.fitting.labels import label
from jaxmort.geometry.expansion import expand_likelihood
from jaxmort.geometry.mode import find_mode
from jaxmort.geometry.point_estimates import (
    identified_directions,
    maximise_effects,
    maximise_likelihood,
    unseen_cohorts,
)
from jaxmort.models.density import Density, Slot
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A model's parameters at one point. `n_parameters` counts those that the data identify."""

    model: Model
    data: Population
    parameters: xr.Dataset
    predictor: xr.DataArray
    log_likelihood: float
    n_parameters: int
    converged: bool

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.n_parameters * math.log(self.predictor.attrs["cells"]) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        return f"Estimate({self.model.name} for {self.data!r}, log likelihood {self.log_likelihood:.2f})"


def maximum_likelihood(
    data: Population, model: str | Model = DEFAULT, *, settings: Mapping[str, Any] | None = None
) -> Estimate:
    """Maximise the likelihood under the model's constraints. Its priors play no part; a cohort without data is NaN.

    Args:
        data: The population.
        model: The name of a preset, or a `Model`.
        settings: Changes to the model, as in `jaxmort.preset`.

    Returns:
        An estimate with `parameters`, `predictor`, `log_likelihood`, `n_parameters`, `aic`, `bic` and `converged`.

    Example:
        >>> estimate = jm.maximum_likelihood(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> estimate.parameters["kappa"].shape
        (20,)
    """
    given = _density(data, model, settings)
    if given.model.whole:
        raise InputError(f"{given.model.name} is a whole NumPyro model, and has no terms to maximise. Use jaxmort.fit.")
    density = given.relaxed()
    with threadpool_limits(1):
        flat, free, found, rank = maximise_likelihood(density, data)
    if not found.converged:
        message = "The likelihood has no maximum that the search could reach. Use jaxmort.fit, whose priors supply one."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    slots = [slot for slot in density.slots if slot.owner is density.model.likelihood]
    flat = np.where(unseen_cohorts(density), np.nan, flat)
    parameters, predictor = _labelled(density, data, flat, free, slots)
    return Estimate(given.model, data, parameters, predictor, found.value, rank, found.converged)


def posterior_mode(
    data: Population, model: str | Model = DEFAULT, *, settings: Mapping[str, Any] | None = None
) -> Estimate:
    """The most probable hyperparameters, with the effects approximately integrated out, and the effects given them.

    The joint mode of both would be of no use: the density grows without limit as a scale and its effect shrink to 0.

    Args:
        data: The population.
        model: The name of a preset, or a `Model`.
        settings: Changes to the model, as in `jaxmort.preset`.

    Returns:
        An estimate as from `maximum_likelihood`, whose `parameters` also hold the priors' hyperparameters.

    Example:
        >>> mode = jm.posterior_mode(jm.synthetic(ages=(60, 89), years=(2000, 2019)))
        >>> scale = float(mode.parameters["kappa_scale"])
    """
    density = _density(data, model, settings)
    if density.model.generative:
        raise InputError(f"There is no such mode if {density.model.overridden()}. Use jaxmort.fit.")
    with threadpool_limits(1):
        mode = find_mode(density, data)
        free = mode.point[: density.n_free]
        found = maximise_effects(density, mode.flat, free, tolerance=1e-6)
        rank = identified_directions(density, found.point, free).shape[1]
    converged = mode.converged and found.converged
    if not converged:
        message = "The search for the posterior mode stopped short, as it can at a kink of a prior. Use jaxmort.fit."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    log_likelihood = expand_likelihood(density, found.point, free)[0].value.item()
    parameters, predictor = _labelled(density, data, found.point, free, density.slots)
    return Estimate(density.model, data, parameters, predictor, log_likelihood, rank, converged)


def _density(data: Population, model: str | Model, settings: Mapping[str, Any] | None) -> Density:
    check_data(data)
    return preset(model, data, settings).density(data)


def _labelled(
    density: Density, data: Population, flat: np.ndarray, free: np.ndarray, slots: list[Slot]
) -> tuple[xr.Dataset, xr.DataArray]:
    """The parameters and the predictor at the effects `flat` and the unconstrained hyperparameters `free`."""
    with jax.enable_x64(True):
        effects = density.split(flat)
        named = effects | {slot.label: slot.prior.constrain(slot.free(free)) for slot in slots}
        predictor = np.asarray(density.predictor(effects))
    cells = int(np.sum(density.cells.observed))
    surface = xr.DataArray(predictor, {"age": data.ages, "year": data.years}, attrs={"cells": cells})
    return label(density.model, data, named, ()), surface
