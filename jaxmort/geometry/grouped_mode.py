"""The mode of a group's joint posterior. Each population is expanded on its own, by the programs of a single fit."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.expansion import expand_likelihood, expand_prior, joint_space
from jaxmort.geometry.grouped_blocks import BlockArrow, Blocks
from jaxmort.geometry.mode import ROUNDS, centring_at, expand_standardised
from jaxmort.geometry.newton import Derivatives, Maximum, Vector, maximise, shortened
from jaxmort.geometry.start import crude_effects, prior_medians
from jaxmort.models.density import Density
from jaxmort.models.groups import GroupDensity, Shared

Rows = Float[np.ndarray, "population n"]
TOLERANCE = 0.05
"""The pilot runs re-centre the chains, so a closer search would buy nothing."""


class GroupMode(NamedTuple):
    """As `Mode`, with a row for each population. Shared entries repeat in all."""

    centrings: list[PartialCentring]
    point: Rows
    curvature: Blocks
    flat: Rows


def find_group_mode(
    group: GroupDensity, populations: Sequence[Population], start: tuple[Rows, Rows] | None = None
) -> GroupMode:
    """As `find_mode`: from a `start` of effects and hyperparameters, or from the effects for typical ones."""
    parts = [group.part(place) for place in range(group.count)]
    shared = group.shared_entries
    if start is None:
        typical = prior_medians(parts[0])
        start = _starting_effects(parts, populations, typical, shared), np.tile(typical, (group.count, 1))
    flat, free = start
    for _ in range(ROUNDS):
        centrings = _centre_together(parts, flat, free, shared)
        found = _search(parts, centrings, np.append(shared.free, shared.coefficients))
        point = found.point.reshape(group.count, -1)
        moved = np.abs(point[:, : free.shape[1]] - free).max(initial=0)
        free = point[:, : free.shape[1]]
        flat = np.array([expand_standardised(*each)[2] for each in zip(parts, centrings, point, strict=True)])
        if moved < 0.2:
            break
    return GroupMode(centrings, point, found.curvature, flat)


def _starting_effects(parts: list[Density], populations: Sequence[Population], free: Vector, shared: Shared) -> Rows:
    """Scoring, from each population's crude levels and the constraints' offsets. Its curvature is always positive."""
    first = parts[0]
    spaces = [joint_space(part) for part in parts]
    levels = {factor.name for term in first.model.terms if len(term.factors) == 1 for factor in term.factors.values()}
    crude = np.concatenate([np.full(first.spaces[p.name].offset.size, p.name in levels) for p in first.priors])
    starts = [
        np.where(crude & ~shared.values, crude_effects(part, data), offset)
        for part, data, (offset, _) in zip(parts, populations, spaces, strict=True)
    ]
    prior_share = np.where(shared.values, 1 / len(parts), 1)

    def effects(move: Vector) -> Rows:
        moves = move.reshape(len(parts), -1)
        return np.array([start + basis @ own for start, (_, basis), own in zip(starts, spaces, moves, strict=True)])

    def objective(move: Vector) -> tuple[float, Derivatives]:
        flat = effects(move)
        total = 0.0
        gradients = []
        curvatures = []
        for part, own, (_, basis) in zip(parts, flat, spaces, strict=True):
            likelihood, information = expand_likelihood(part, own, free)
            prior = expand_prior(part, own, free)
            total += likelihood.value + prior.value
            gradients.append(basis.T @ (likelihood.gradient + prior_share * prior.gradient))
            curvatures.append(basis.T @ (information + prior_share * prior.curvature) @ basis)
        total -= (len(parts) - 1) * expand_prior(first, np.where(shared.values, flat[0], starts[0]), free).value
        return total, lambda: (np.concatenate(gradients), np.array(curvatures))

    origin = np.zeros(len(parts) * len(shared.coefficients))
    found = maximise(
        objective, origin, tolerance=len(parts), iterations=8, solve=BlockArrow.where(shared.coefficients).step
    )
    if not np.isfinite(found.value):
        raise InputError("The joint log density is not finite at its starting values. Check the priors that were set.")
    return effects(found.point)


def _centre_together(parts: list[Density], flat: Rows, free: Rows, shared: Shared) -> list[PartialCentring]:
    """A centring for each population, in which the shared effects have the information of all."""
    expansions = [expand_likelihood(*each) for each in zip(parts, flat, free, strict=True)]
    gradient = sum(each.gradient for each, _ in expansions)
    information = sum(each for _, each in expansions)
    centrings: list[PartialCentring] = []
    for part, values, hyper, (own, own_information) in zip(parts, flat, free, expansions, strict=True):
        score = np.where(shared.values, gradient, own.gradient)
        pooled = np.where(np.outer(shared.values, shared.values), information, own_information)
        found = centring_at(part, values, hyper, (score, pooled))
        centrings.append(_sharing(found, centrings[0], shared) if centrings else found)
    return centrings


def _sharing(own: PartialCentring, first: PartialCentring, shared: Shared) -> PartialCentring:
    """Take the shared effects' whole map from the first population: rounding alone could turn an eigenvector."""
    starts = np.cumsum([0, *map(len, own.bases)])
    marks = {
        "bases": [shared.values[start] for start in starts[:-1]],
        "expansions": [shared.free[each.index] for each in own.expansions],
        "blocks": [shared.coefficients[each.first] for each in own.blocks],
    }
    changes: dict = {
        name: tuple(getattr(first if mark else own, name)[place] for place, mark in enumerate(listed))
        for name, listed in marks.items()
    }
    for name in ("information", "precision", "slopes", "likelihood_score", "prior_score"):
        changes[name] = np.where(shared.coefficients, getattr(first, name), getattr(own, name))
    return dataclasses.replace(own, centre=np.where(shared.values, first.centre, own.centre), **changes)


def _search(parts: list[Density], centrings: list[PartialCentring], shared: np.ndarray) -> Maximum:
    """Every population counts the prior of the shared effects, so all but one share of it is taken off again."""
    start = np.array([np.append(each.free, np.zeros(len(each.information))) for each in centrings])
    surplus = (len(parts) - 1) / len(parts)

    def objective(point: Vector) -> tuple[float, Derivatives]:
        points = point.reshape(start.shape)
        found = [expand_standardised(*each) for each in zip(parts, centrings, points, strict=True)]
        common = np.where(shared, points[0], start[0])
        prior, of_prior, _ = expand_standardised(parts[0], centrings[0], common, likelihood=False)

        def derivatives() -> tuple[Vector, Blocks]:
            gradients, curvatures = map(np.array, zip(*(each() for _, each, _ in found), strict=True))
            gradient, curvature = of_prior()
            gradients -= surplus * shared * gradient
            return gradients.ravel(), curvatures - surplus * np.outer(shared, shared) * curvature

        return sum(value - surplus * prior for value, _, _ in found), derivatives

    solve = shortened(BlockArrow.where(shared).step, np.tile(np.arange(len(shared)) < parts[0].n_free, len(parts)))
    return maximise(objective, start.ravel(), tolerance=TOLERANCE, iterations=30, solve=solve)
