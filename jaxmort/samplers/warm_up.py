"""The warm-up of split HMC, as pure functions of a state.

It goes through windows, each of one or more blocks of `BLOCK` iterations. A window is repeated with more steps until it
reaches its `acceptance` or its `most_steps`, and the target is then adapted to its draws. A window with spaced
gradients runs once, and adapts nothing. The windows are set in `schemes/fast.py` and `schemes/generative.py`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmort.geometry.linear_algebra import solve
from jaxmort.geometry.target import Position, Target
from jaxmort.runtime.compilation import seldom
from jaxmort.runtime.trees import select
from jaxmort.samplers.chains import BLOCK, Trace
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.pilots import ChainState, Pilot
from jaxmort.samplers.schedule import STEPS, Schedule, Window

SKEWED = 0.4
"""The largest `SkewTransform.skew` at which moves without gradients are tried. A higher limit saves gradients, and
risks a tail that the pilot has not seen."""
STEPS_TO_RESTART = 8
"""A chain that never moves with this many steps, while another does well, goes on from where that one is."""
QUIET = 0.1
"""Forces of this variance, or less, place a coefficient far better than its draws do."""


def pilot_of(window: Window, blocks: int = 1) -> Pilot:
    """A window as a step of a warm-up."""
    return Pilot(update, window.as_inputs(), blocks, enter, repeated=True)


def start(target: Target, normals: Position, schedule: Schedule) -> ChainState:
    """The state before the first window, from standard normal variates for each chain. On the host, or in a program."""
    xp = normals.white.__array_namespace__()
    white = schedule.dispersion * normals.white
    reach = np.where(np.arange(white.shape[-1]) < target.skew.middle.shape[-1], schedule.farthest, np.inf)
    position = normals._replace(white=xp.clip(white, -reach, reach).astype(white.dtype))
    kernel = SplitHMC(target, STEPS[0], schedule.windows[0].angles, clip=schedule.clip)
    return ChainState(kernel, position, np.True_)


@seldom
def enter(state: ChainState, window: Window) -> ChainState:
    """The state at the beginning of a window."""
    kernel = state.kernel
    steps = jnp.minimum(jnp.where(window.steps > 0, window.steps, window.growth * kernel.steps), window.most_steps)
    is_normal = (steps == STEPS[0]) & (jnp.abs(kernel.target.skew.skew).max(initial=0) <= SKEWED)
    kernel = _tuned(
        kernel, steps, jnp.asarray(window.angles, kernel.angles.dtype), jnp.where(is_normal, window.spacing, 1)
    )
    return ChainState(kernel, state.position, jnp.zeros((), bool))


@seldom
def update(state: ChainState, position: Position, trace: Trace, window: Window) -> ChainState:
    """The state after the chains have made `trace` and reached `position`. One that has `settled` stays as it is."""
    kernel = state.kernel
    trace = trace.select(slice(BLOCK // 5, None))
    rates = trace.info.acceptance_rate.mean(axis=1)
    wanted = window.acceptance * jnp.where(kernel.steps >= window.usual_steps, 0.75, 1)
    is_enough = (rates.mean() >= wanted) & (rates.min() >= wanted / 2)
    is_spaced = kernel.spacing > 1
    has_ended = is_enough | is_spaced | (kernel.steps >= window.most_steps)

    position = unfrozen(position, rates, (kernel.steps >= STEPS_TO_RESTART) & (rates.max() >= window.acceptance))

    adapted = kernel.target.adapted(_denoised(trace, kernel.target), position)
    target, position = select(has_ended & ~is_spaced, adapted, (kernel.target, position))
    more = jnp.where(np.array(STEPS) > kernel.steps, np.array(STEPS), STEPS[-1]).min()
    steps = jnp.where(has_ended, kernel.steps, jnp.minimum(more, window.most_steps))
    kernel = _tuned(kernel.on(target), steps, kernel.angles, jnp.where(is_enough, kernel.spacing, 1))
    return select(state.settled, state, ChainState(kernel, position, has_ended))


def unfrozen(position: Position, rates: Any, others_do_well: Any) -> Position:
    """A chain that accepts nothing while others do well goes on from where the best is. On the host, or in a program.

    Such a chain is in no mode. It started so far out that the steps, or float32, fail there.
    """
    xp = rates.__array_namespace__()
    donors = xp.where((rates < 0.01) & others_do_well, rates.argmax(), np.arange(len(rates)))
    return Position(*(values[donors] for values in position))


def _tuned(kernel: SplitHMC, steps: Array, angles: Array, spacing: Array) -> SplitHMC:
    return dataclasses.replace(kernel, steps=steps.astype(jnp.int32), angles=angles, spacing=spacing.astype(jnp.int32))


def _denoised(trace: Trace, target: Target) -> Position:
    """A pilot's positions, with each coefficient replaced by its mean given the hyperparameters.

    The gradient has mean 0, so the force, which is the gradient plus the position, has the position's mean (Stein 1972)
    and hardly any noise. The draws' own mean would be off by enough to refuse most moves that have no gradients.
    """
    n = target.n_joint
    if target.n_adapted == n:
        return trace.positions
    used = ((trace.info.n_steps > 0) & (trace.info.acceptance_rate > 0.1)).reshape(-1, 1)
    hyper, forces = jnp.split(jnp.where(used, trace.forces.reshape(len(used), -1), 0), [n], axis=1)
    design: Float[Array, "draw 1+n"] = jnp.hstack([used, hyper]).astype(trace.positions.white.dtype)
    fitted = solve(design.T @ design, design.T @ forces)
    is_quiet = (forces.var(axis=0, where=used) < QUIET) & (used.sum() >= 5 * (n + 1)) & jnp.isfinite(fitted).all()
    hyper, coefficients = jnp.split(trace.positions.white, [n], axis=-1)
    coefficients = jnp.where(is_quiet, fitted[0] + hyper @ fitted[1:], coefficients)
    return trace.positions._replace(white=jnp.concatenate([hyper, coefficients], axis=-1))
