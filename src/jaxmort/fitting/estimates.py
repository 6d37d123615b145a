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
from jaxmort.errors import ConvergenceWarning
from jaxmort.fitting.labels import label
from jaxmort.models.model import Model
from jaxmort.models.presets import DEFAULT, preset
from jaxmort.samplers.expansion import split_effects
from jaxmort.samplers.start import maximise_likelihood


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
    """Maximise the likelihood under the model's constraints. Its priors play no part."""
    model = preset(model, data, settings)
    density = model.density(data)
    with threadpool_limits(1):
        flat, free, found, rank = maximise_likelihood(density, data)
    if not found.converged:
        message = "The likelihood has no maximum that the search could reach. Use jaxmort.fit, whose priors supply one."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    with jax.enable_x64(True):
        effects = split_effects(density, flat)
        slots = [slot for slot in density.slots if slot.owner is model.likelihood]
        named = effects | {slot.label: slot.prior.constrain(slot.free(free)) for slot in slots}
        predictor = np.asarray(density.predictor(effects))
    cells = int(np.sum(density.cells.observed))
    surface = xr.DataArray(predictor, {"age": data.ages, "year": data.years}, attrs={"cells": cells})
    return Estimate(model, data, label(model, data, named, ()), surface, found.value, rank, found.converged)
