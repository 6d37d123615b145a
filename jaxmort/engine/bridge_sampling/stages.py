"""From a density and its draws to its evidence, in three stages:

    match_moments     the first part of each chain chooses coordinates and a normal proposal
    log_ratios        the posterior over the proposal, at the other draws and at the proposal's own
    optimal_bridge    the estimate and its error

A `Call` runs a stage: for one fit, for the lanes of a chunk, or inside the caller's own program. They are compiled
apart because the first is long and runs once, and the last is the same for all models.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxmort.data.limits import MAX_DRAWS, MAX_SIMULATED_VALUES, within
from jaxmort.engine.bridge_sampling.bridge import Bridge, Matched, log_ratios, optimal_bridge
from jaxmort.engine.bridge_sampling.coordinates import (
    CentredDensity,
    Parameters,
    parameters_of,
    points_of,
    without_rescaling,
)
from jaxmort.engine.bridge_sampling.proposals import Points, Proposal, by_best_moments, by_curvature
from jaxmort.errors import InputError
from jaxmort.geometry.centring.construction import build_centring
from jaxmort.geometry.centring.partial_centring import PartialCentring
from jaxmort.geometry.mode import Mode, centred_expansion
from jaxmort.models.density import Density
from jaxmort.runtime.compilation import seldom

Draws = dict[str, Float[Array, "chain draw *shape"]]
Call = Callable[..., Any]
"""As `Lanes.call`: `call(stage, *trees, common=constants)`."""

SPLIT = 0.5
ALLOCATION = 2.0
FEWEST_DRAWS = 100
"""That can fit a proposal, or enter an estimate."""
MOST_DRAWS = 20_000
"""Longer chains are thinned to about this many draws in all. They ran long because neighbouring draws are alike."""
LARGEST_SD = 5.0
"""A standardised coefficient that varies this much has not been standardised."""


class SampleSizes(NamedTuple):
    """Every `thin`-th draw is used. The first `fitting` of those in each chain fit the proposal, and the rest enter."""

    thin: int
    fitting: int
    proposals: int


def check_options(split: float, allocation: float) -> None:
    """Refuse what `jaxmort.evidence` cannot take."""
    if not (isinstance(split, Real) and 0 < split < 1):
        raise InputError(f"split cannot be {split!r}. Give the share of the draws that fits the proposal, such as 0.5.")
    if not (isinstance(allocation, Real) and 0 < allocation < math.inf):
        raise InputError(f"allocation cannot be {allocation!r}. Give the proposals for each draw, such as 2.")


def sample_sizes(
    chains: int, length: int, size: int, split: float = SPLIT, allocation: float = ALLOCATION
) -> SampleSizes:
    """For chains of a `length`, in `size` dimensions. With a `split` of 0, no draw fits the proposal."""
    thin = math.ceil(chains * length / MOST_DRAWS)
    kept = math.ceil(length / thin)
    fitting = round(split * kept)
    entering = chains * (kept - fitting)
    proposals = math.ceil(allocation * entering)
    within(proposals, MAX_DRAWS, "The number of proposals", "Choose a smaller allocation.")
    within(proposals * size, MAX_SIMULATED_VALUES, "Proposals x parameters", "Choose a smaller allocation.")
    counts = {"enter the estimate": entering, "come from the proposal": proposals}
    if split:
        counts["fit the proposal"] = chains * fitting
    for purpose, count in counts.items():
        if count < FEWEST_DRAWS:
            raise InputError(
                f"Too few draws {purpose}: {count}, where {FEWEST_DRAWS} are needed. Change split or allocation, or "
                "fit again with more draws."
            )
    return SampleSizes(thin, fitting, proposals)


def bridge_sample(call: Call, matched: Matched, seed: UInt32[Any, "2"], proposals: int, warp: bool = False) -> Bridge:
    """The last two stages."""
    ratios = call(log_ratios, matched, seed, common=(proposals, warp))
    return call(optimal_bridge, ratios)


@seldom
def match_moments(density: Density, draws: Draws, sizes: SampleSizes) -> Matched:
    """Centre the effects at the mean of the first draws, and fit a normal to those draws there."""
    fitting = _parameters(density, draws, slice(0, sizes.fitting * sizes.thin, sizes.thin))
    entering = _parameters(density, draws, slice(sizes.fitting * sizes.thin, None, sizes.thin))
    centring = build_centring(density, fitting.effects.mean(axis=0), fitting.free.mean(axis=0))
    # The centring extrapolates each prior's precision, and that can run away where the precision is near 0.
    sd = points_of(centring, fitting)[:, density.n_free :].std(axis=0)
    centring = without_rescaling(centring, ~(sd < LARGEST_SD))

    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), fitting, entering)
    first, rest = jnp.split(points_of(centring, both), [len(fitting.free)])
    guess = _conditional_normal(density, centring, first.mean(axis=0))
    proposal = by_best_moments(first, guess, density.n_free)
    return Matched(CentredDensity.of(density, centring), proposal, _by_chain(rest, draws))


@seldom
def match_mode(density: Density, draws: Draws, mode: Mode, sizes: SampleSizes) -> Matched:
    """The normal at the mode. It takes nothing from the draws, so all of them enter."""
    points = points_of(mode.centring, _parameters(density, draws, slice(0, None, sizes.thin)))
    proposal = by_curvature(mode.point, mode.curvature)
    return Matched(CentredDensity.of(density, mode.centring), proposal, _by_chain(points, draws))


def _conditional_normal(density: Density, centring: PartialCentring, centre: Float[Array, " size"]) -> Proposal:
    """Hyperparameters h of unit variance, and coefficients z given those as the curvature H at `centre` says:

    z | h ~ N(-H[z, z]^-1 H[z, h] h, H[z, z]^-1),        about the centre
    """
    n = density.n_free
    _, _, curvature, _ = centred_expansion(density, centring, centre)
    root = by_curvature(centre[n:], curvature[n:, n:]).root
    slopes = -root @ (root.T @ jnp.nan_to_num(curvature[n:, :n]))
    return Proposal(centre, jnp.block([[jnp.eye(n), jnp.zeros_like(slopes.T)], [slopes, root]]))


def _parameters(density: Density, draws: Draws, part: slice) -> Parameters:
    """That part of each chain, with the chains end to end."""
    return parameters_of(density, {name: jax.lax.collapse(values[:, part], 0, 2) for name, values in draws.items()})


def _by_chain(points: Points, draws: Draws) -> Float[Array, "chain draw size"]:
    chains = len(next(iter(draws.values())))
    return points.reshape(chains, -1, points.shape[1])
