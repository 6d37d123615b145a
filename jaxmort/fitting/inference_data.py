"""A fit as ArviZ wants it, with the groups that are too large to store."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, UInt32

from jaxmort.data.limits import MAX_SIMULATED_VALUES, within
from jaxmort.data.population import Population
from jaxmort.errors import require_integer
from jaxmort.fitting.blocks import in_blocks
from jaxmort.fitting.labels import SAMPLE
from jaxmort.fitting.storage import Groups
from jaxmort.models.density import Density, silent_density
from jaxmort.models.model import Model
from jaxmort.runtime.compilation import Program, as_key, seeds


def cell_groups(model: Model, data: Population, posterior: xr.Dataset, seed: int) -> Groups:
    """The observations, their log likelihood and their replicates, along a dimension `cell` of those observed."""
    density = silent_density(model, data)
    chains = posterior.sizes["chain"]
    count = chains * posterior.sizes["draw"]
    rows, columns = np.nonzero(density.cells.observed)
    within(count * len(rows), MAX_SIMULATED_VALUES, "Draws x cells", "Ask for fewer, as in draws=250.")
    draws = {str(name): values.values.reshape(-1, *values.shape[2:]) for name, values in posterior.items()}
    rng = np.random.default_rng([seed, int(data.fingerprint()[:16], 16)])
    log_likelihoods = []
    replicates = []
    for log_likelihood, replicate in in_blocks(_by_cell, (draws, seeds(rng, count)), density):
        log_likelihoods.append(log_likelihood[:, rows, columns])
        replicates.append(replicate[:, rows, columns])

    name = "log_rate" if model.likelihood.describes == "log rates" else "deaths"
    labels = {"age": ("cell", data.ages[rows]), "year": ("cell", data.years[columns])}
    observations = np.asarray(model.likelihood.observations(density.cells))[rows, columns]

    def by_draw(blocks: list[np.ndarray]) -> xr.Dataset:
        values = np.concatenate(blocks).reshape(chains, -1, len(rows))
        return xr.Dataset({name: ((*SAMPLE, "cell"), values)}, labels | {each: posterior[each] for each in SAMPLE})

    return {
        "observed_data": xr.Dataset({name: ("cell", observations)}, labels),
        "log_likelihood": by_draw(log_likelihoods),
        "posterior_predictive": by_draw(replicates),
    }


def thinned(dataset: xr.Dataset, draws: int | None) -> xr.Dataset:
    """At most `draws` evenly spaced draws of each chain."""
    if draws is None:
        return dataset
    require_integer("draws", draws, 1)
    total = dataset.sizes["draw"]
    return dataset if draws >= total else dataset.isel(draw=np.arange(draws) * total // draws)


def inference_data(groups: Groups) -> Any:
    """ArviZ 0.x has a class of its own. Later versions take xarray's tree, which also serves without ArviZ."""
    groups = {
        name: group.assign_coords(cell=np.arange(group.sizes["cell"])) if "cell" in group.dims else group
        for name, group in groups.items()
    }
    try:
        import arviz
    except ImportError:
        return xr.DataTree.from_dict(groups)
    legacy: Any = arviz
    return legacy.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


@Program
def _by_cell(
    density: Density, block: tuple[dict[str, Array], UInt32[Array, "draw 2"]]
) -> tuple[Float[Array, "draw age year"], Float[Array, "draw age year"]]:
    def one(inputs: tuple[dict[str, Array], Array]) -> tuple[Array, Array]:
        likelihood = density.model.likelihood
        draw, seed = inputs
        arguments = density.at(draw)
        return likelihood.pointwise(*arguments), likelihood.replicate(as_key(seed), *arguments)

    return jax.lax.map(one, block)
