"""Whether a model's constraints tell its effects apart.

They do if the Jacobian J of the predictor, with respect to the free coordinates of all effects, has full column rank.
That is tested on J'J. Each cell touches only a few values, so J'J is summed from those, and J is never formed.
"""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import linalg

from jaxmort.errors import InputError
from jaxmort.models.cohorts import cell_places
from jaxmort.models.density import Density
from jaxmort.priors.space import Space, complement

UNIDENTIFIED = 1e-11
"""Below this, an eigenvalue of the information, scaled to a unit diagonal, is rounding noise."""
TREND_DEGREE = 3
"""The degree of the polynomial trend in which a cohort effect must be identified, where age groups are wide."""


def require_identified(density: Density) -> None:
    """Refuse a model whose effects can change together, within their constraints, and leave every cell as it was.

    This is about the model on a full grid, at a point picked at random. A gap in the data is left to the priors.
    So are the cycles that cohorts share with years where age groups are several periods wide (Holford 2006): there a
    cohort effect need be identified only in its polynomial trend.
    """
    if density.model.identified_by_priors:
        return
    information = _scaled_information(density)
    try:
        np.linalg.cholesky(information - UNIDENTIFIED * np.eye(len(information)))
        return
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)

    # Name the effects that have a share in the null space.
    loose = vectors[:, values <= max(UNIDENTIFIED, values[0])]
    ends = np.cumsum([density.spaces[prior.name].size for prior in density.priors])
    shares = np.split(np.sum(loose**2, axis=1), ends)
    names = [prior.name for prior, share in zip(density.priors, shares, strict=False) if share.sum() > 1e-8]
    n_ages, n_years = density.cells.observed.shape
    raise InputError(
        f"The model is not identified on {n_ages} ages x {n_years} years: {', '.join(names)} can change in "
        f"{loose.shape[1]} way{'s' if loose.shape[1] > 1 else ''} that no data could show. Add a constraint (sums_to, "
        "starts_at or detrended), or select more ages and years. If their priors are meant to tell them apart, build "
        "the Model with identified_by_priors=True."
    )


def _scaled_information(density: Density) -> Float[np.ndarray, "free free"]:
    """J'J, scaled to a unit diagonal."""
    basis = linalg.block_diag(*(density.spaces[prior.name].basis for prior in density.priors))
    n_values = len(basis)
    entries, partials = design_entries(density)
    pairs = entries[:, :, None] * n_values + entries[:, None]
    products = partials[:, :, None] * partials[:, None]
    gram = np.bincount(pairs.ravel(), products.ravel(), n_values**2).reshape(n_values, n_values)
    if density.offsets is not None:
        gram += linalg.block_diag(*(_beyond_trend(axis, density.spaces[p.name]) for axis, p in density.model.effects))
    information = basis.T @ gram @ basis
    scale = 1 / np.sqrt(np.maximum(np.diag(information), UNIDENTIFIED))
    return information * np.outer(scale, scale)


def _beyond_trend(axis: str, space: Space) -> Float[np.ndarray, "value value"]:
    """The projection on what a polynomial leaves of a cohort effect; zero for any other effect."""
    rest = complement(np.vander(np.linspace(-1, 1, space.shape[0]), TREND_DEGREE + 1)) * (axis == "cohort")
    return np.kron(rest @ rest.T, np.eye(space.offset[0].size))


def design_entries(density: Density) -> tuple[Int[np.ndarray, "cell entry"], Float[np.ndarray, "cell entry"]]:
    """Which of all the effects' values each cell touches, and the predictor's derivative in them."""
    rng = np.random.default_rng(0)
    places = cell_places(density.cells.observed.shape, density.offsets)
    effects = {}
    value_places = {}
    start = 0
    for prior in density.priors:
        space = density.spaces[prior.name]
        spread = np.abs(space.offset).max() or 1
        effects[prior.name] = space.offset + spread * (space.basis @ rng.normal(size=space.size)).reshape(space.shape)
        stop = start + space.offset.size
        value_places[prior.name] = np.arange(start, stop).reshape(space.shape)
        start = stop

    def by_cell(axis: str, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        return np.reshape(values, (len(values), -1))[places[axis].ravel()]

    entries = []
    partials = []
    for term, factors in zip(density.model.terms, density.factors(effects), strict=True):
        columns = np.broadcast_arrays(*(by_cell(axis, values) for axis, values in factors.items()))
        in_cells = dict(zip(factors, columns, strict=True))
        for axis, factor in term.factors.items():
            if factor.name in value_places:
                # A term is a product, so its derivative in one factor is the product of the others.
                others = np.prod([np.ones(in_cells[axis].shape), *(in_cells[a] for a in in_cells if a != axis)], axis=0)
                entries.append(np.broadcast_to(by_cell(axis, value_places[factor.name]), others.shape))
                partials.append(others)
    return np.hstack(entries), np.hstack(partials)
