"""Where the chains of a dynamic factor model start: principal components, mixed as at the posterior's modes.

Zeros at a few ages identify the factors only locally. Their order and their signs against the covariates make modes of
very unequal mass, which no chain would leave, so the modes are searched for from many starts.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.errors import InputError
from jaxmort.geometry.newton import Vector
from jaxmort.models.density import Density
from jaxmort.models.principal_components import principal_components
from jaxmort.priors.series.column_autoregression import ColumnAutoregression
from jaxmort.priors.series.lagged import PointsByColumn
from jaxmort.runtime.compilation import Program
from jaxmort.samplers.chains import Chains
from jaxmort.samplers.gibbs.dynamic_factors.mode_jumping import LocalMode, NormalMixture, Objective, add_mode
from jaxmort.samplers.gibbs.dynamic_factors.sweep import ColumnSeries, FactorGibbs, FactorState
from jaxmort.samplers.sampler import DISPERSION

NEGLIGIBLE = 8.0
"""A mode whose log mass is this far below the highest is left out."""
MOST_MODES = 4
"""Those that chains jump between. With more, each would be offered less often."""
STARTS_PER_ZERO = 6
SCATTER = 15.0
"""The searches for each loading that is fixed at 0, and the spread of their starts in rough posterior widths. More
starts miss fewer modes, and each costs a search."""
MOST_HALVINGS = 10
FIRST_STEPS = 4


class FirstKernel(NamedTuple):
    """The kernel with its first tuning, and the log masses of the modes that were found, less the highest."""

    kernel: FactorGibbs
    log_masses: list[float]


def _evaluate(kernel: FactorGibbs, basis: PointsByColumn, squares: Array, position: Array) -> tuple[Array, ...]:
    mixing, noise = kernel.mixing(basis, squares)
    marginal, hyper, _ = mixing.at(position)
    return *jax.value_and_grad(mixing.log_density)(position), noise, *marginal.unpack(hyper)


_program = Program(_evaluate)


def start(density: Density, chains: Chains, *, roomy: bool = False) -> FirstKernel:
    """Give each chain a start, spread over the modes that matter. A `roomy` kernel has one shape however many do."""
    basis, sums, squares = _components(density)
    kernel = FactorGibbs(density, projection=np.linalg.pinv(basis).T)
    loadings, *cohort = kernel.autoregressions
    width = loadings.width
    latent = density.model.terms[1].period.latent
    # The search's units are rough posterior widths: the sum of the loadings holds the components' rows tightly.
    widths = np.where(np.arange(width) < latent, 0.02, 0.2) * len(density.cells.values) * basis[:, 0].std()
    units = np.append(np.full((loadings.lags + 1) * width, 0.5), np.repeat(widths / basis.std(axis=0), latent))

    def objective(point: Vector) -> tuple[float, Vector]:
        value, gradient, *_ = _program(kernel, basis, squares, units * point)
        return float(value), units * np.asarray(gradient)

    found = _search(objective, loadings, units, sums, chains)
    kept = [mode for mode in found[:MOST_MODES] if mode.log_mass > found[0].log_mass - NEGLIGIBLE]
    centres = [units * mode.centre for mode in kept]
    roots = [units[:, None] * mode.root for mode in kept]
    mixtures = [NormalMixture.of(centres, roots, FIRST_STEPS, room=MOST_MODES if roomy else 0)]
    mixtures += [NormalMixture.of([_rough(prior)], [0.2 * np.eye(prior.lags + 1)], FIRST_STEPS) for prior in cohort]

    states = []
    for chain, rng in enumerate(chains.generators):
        position = units * _near(kept[chain % len(kept)], objective, rng)
        _, _, noise, *hyper = map(np.asarray, _program(kernel, basis, squares, position))
        factors = np.column_stack([basis @ position[-width * latent :].reshape(width, latent), basis[:, latent:]])
        hypers = [
            hyper,
            *((0.9 * prior.walk(), np.exp(_rough(prior)[-1:] + 0.1 * rng.standard_normal())) for prior in cohort),
        ]
        series = (
            ColumnSeries._make((np.reshape(density.spaces[prior.name].offset, (-1, prior.width)), *hyper))
            for prior, hyper in zip(kernel.autoregressions, hypers, strict=True)
        )
        states.append(FactorState._make((np.zeros(len(density.cells.values)), factors, tuple(series), noise)))
    chains.positions = jax.tree.map(lambda *each: np.stack(each), *states)
    masses = [round(float(mode.log_mass - found[0].log_mass), 1) for mode in found]
    return FirstKernel(FactorGibbs(density, tuple(mixtures), kernel.projection), masses)


def _near(mode: LocalMode, objective: Objective, rng: np.random.Generator) -> Vector:
    """A dispersed point, drawn in while the density there has fallen over twice as far as the mode's normal has."""
    white = DISPERSION * rng.standard_normal(len(mode.centre))
    lowest = mode.height - white @ white
    for _ in range(MOST_HALVINGS):
        if objective(mode.centre + mode.root @ white)[0] > lowest:
            break
        white /= 2
    return mode.centre + mode.root @ white


def _components(density: Density) -> tuple[Float[np.ndarray, "year column"], Vector, Vector]:
    """The principal components of what the covariates leave, then the covariates.

    Also the sum of each one's loadings, and the sum of squared errors.
    """
    cells = density.cells
    prior = density.model.terms[1].period
    level, profiles, indexes = principal_components(cells.values, cells.observed, min(cells.values.shape))
    centred = profiles @ indexes.T
    given = np.zeros((len(indexes), 0)) if prior.observed is None else prior.observed
    rest = centred - centred @ given @ np.linalg.pinv(given)
    _, profiles, indexes = principal_components(rest, np.ones(rest.shape, bool), prior.latent)
    squares = np.sum(cells.observed * (rest - profiles @ indexes.T) ** 2)
    basis = np.column_stack([indexes / np.sqrt(len(level)), given])
    return basis, np.linalg.pinv(basis) @ centred.sum(axis=0), np.array([squares])


def _rough(prior: ColumnAutoregression) -> Vector:
    """A position near a random walk whose steps are far smaller than its first values may be."""
    free = np.outer(np.append([5, -1], np.zeros(prior.lags))[: prior.lags], np.ones(prior.width))
    return np.append(free, np.log(np.broadcast_to(prior.start.sd, prior.width) / 50))


def _search(
    objective: Objective, prior: ColumnAutoregression, units: Vector, sums: Vector, chains: Chains
) -> list[LocalMode]:
    """Search from random mixings, and after each gain from the best mode with two of its factors exchanged."""
    rng = chains.generators[0]
    width = prior.width
    hyper = _rough(prior)
    found = list[LocalMode]()
    by_entry = units[len(hyper) :].reshape(width, -1)
    latent = by_entry.shape[1]
    tried = None
    count = 1 + STARTS_PER_ZERO * min(latent * (width - 1), 6)
    for number in range(count):
        chains.progress("Finding the modes", number, count)
        matrix = SCATTER * by_entry * rng.standard_normal(by_entry.shape)
        # Loadings that sum to 1 need factors that add up to the sum of the log rates, less what the covariates take.
        matrix[:latent] += (sums - matrix.sum(axis=1))[:latent, None] / latent
        add_mode(objective, np.append(hyper, matrix) / units, found)
        while found and found[0] is not tried:
            tried = found[0]
            rows = tried.centre[: len(hyper)].reshape(-1, width)
            matrix = tried.centre[len(hyper) :].reshape(width, -1)
            for first, second in itertools.combinations(range(latent), 2):
                order = np.arange(width)
                order[[first, second]] = second, first
                add_mode(objective, np.append(rows[:, order], matrix[:, order[:latent]]), found)
    if not found:
        raise InputError(
            "The model's log density is not finite at any start. Check that the log rates vary over the years in as "
            "many ways as there are factors and covariates, or set fewer."
        )
    return found
