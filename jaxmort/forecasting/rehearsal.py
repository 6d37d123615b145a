"""A forecast of made-up draws, so that its programs are compiled while the sampler's are."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmort.data.population import Population
from jaxmort.fitting.fit import while_sampler_compiles
from jaxmort.fitting.labels import label
from jaxmort.fitting.result import Fit
from jaxmort.forecasting.ages import groups_of
from jaxmort.forecasting.deferred import future_rates
from jaxmort.forecasting.expectancy import chosen_rows
from jaxmort.forecasting.lifetimes import lifetimes
from jaxmort.forecasting.paths import mix
from jaxmort.forecasting.simulation import CHUNK
from jaxmort.models.density import silent_density
from jaxmort.models.model import Model
from jaxmort.models.user_code import foreign
from jaxmort.runtime.compilation import as_key, vectoriser
from jaxmort.runtime.hardware import arithmetic


@contextmanager
def rehearsing(options: Mapping[str, Any]) -> Iterator[None]:
    """For the fits of a block, which are then to be forecast with these keywords."""
    token = while_sampler_compiles.set(partial(_rehearsal, options))
    try:
        yield
    finally:
        while_sampler_compiles.reset(token)


def _rehearsal(options: Mapping[str, Any], model: Model, data: Population) -> Callable[[], None] | None:
    """Warnings and a user's code are not safe in a thread, so what may involve them is not rehearsed."""
    if model.shared or model.generative or foreign(model) or vectoriser.get():
        return None
    if options.get("jump_off", "fitted") != "fitted":
        return None
    density = silent_density(model, data)

    def parameters(seed: jax.Array, flat: jax.Array, free: jax.Array) -> Any:
        return density.name_parameters(as_key(seed), density.split(flat), free)

    def work() -> None:
        size = sum(space.offset.size for space in density.spaces.values())
        with arithmetic():
            shapes = jax.eval_shape(parameters, np.zeros(2, np.uint32), np.zeros(size), np.zeros(density.n_free))
        # A large dispersion parameter spares the rejection sampler its rounds.
        draws = {key: np.full((1, 1, *each.shape), 1e3 if key == "phi" else 0.1) for key, each in shapes.items()}
        paths = mix(Fit(model, data, label(model, data, draws)), CHUNK, 0, options.get("uncertainty", "both"), "fitted")
        steps = -(-options.get("horizon", 30) // data.period)
        rates = future_rates(paths, data.years[-1] + data.period * np.arange(1, steps + 1)).values
        rows = chosen_rows(groups_of(data), None)
        list(lifetimes(paths[0], rates, steps, rows, "andreev-kingkade", cohort=True, extend=True))

    return work
