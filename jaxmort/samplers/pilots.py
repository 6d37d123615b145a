"""What any sampler's warm-up and run consist of, as plain data and pure functions.

A warm-up is a sequence of pilot runs, each followed by an update of the kernel, as in the window adaptation of Stan
and BlackJAX. The engine takes the chains through them: a launch at a time for one fit or a chunk of fits, or inside
the user's own program.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmort.runtime.trees import select
from jaxmort.samplers.chains import Trace


class ChainState(NamedTuple):
    """The chains of one problem, between two pilots.

    Attributes:
        kernel: With its target and its tuning.
        position: Where each chain is. Its arrays have a first axis of chains.
        settled: Whether a `repeated` pilot has ended.
        memory: Any arrays that one update leaves for the next.
    """

    kernel: Any
    position: Any
    settled: Bool[Array | np.ndarray | np.bool_, ""] = np.True_
    memory: Any = None


def unless_settled(state: ChainState, updated: ChainState) -> ChainState:
    """The updated state, or the old one if that had settled. On the host, or in a program."""
    if isinstance(state.settled, jax.Array):
        return select(state.settled, state, updated)
    return state if state.settled else updated


class Pilot(NamedTuple):
    """One step of a warm-up: `enter`, a run of some blocks, and `update`.

    Both functions are defined at the top of a module, so that each is compiled once. They keep the state's shapes.

    Attributes:
        update: From the state before the run, the position after it, its trace and the `settings`, to the next state.
            Without one the run is a burn-in.
        settings: Arrays in it are inputs of the two functions' programs, and plain numbers are built in.
        blocks: The length of the run. With 0 there is none, and no update.
        enter: From the state and the `settings`, to the state that the run begins with.
        repeated: Whether the run and the update go on for as long as the state has not `settled`. The lanes of a
            chunk all wait for the slowest, so `update` must leave a settled state as it is.
        parameters: Whether the trace holds the named parameters too. A lone fit's are then checked for a collapse.
        in_numpy: Whether the two functions also take NumPy's arrays. A lone fit then need not compile them.
    """

    update: Callable[[ChainState, Any, Trace, Any], ChainState] | None = None
    settings: Any = None
    blocks: int = 1
    enter: Callable[[ChainState, Any], ChainState] | None = None
    repeated: bool = False
    parameters: bool = False
    in_numpy: bool = False


class Course(NamedTuple):
    """A warm-up, and the run that follows it. A run that has not converged goes on for as long again, and is thinned.

    Attributes:
        warm_up: Its pilots.
        draws: Those that each chain keeps.
        limit: The most iterations of each chain.
        thin: The iterations for each draw of the first run.
        most_gradients: The most of each chain.
        before_going_on: Pilots that come between a run that has not converged and its continuation.
    """

    warm_up: tuple[Pilot, ...]
    draws: int
    limit: int
    thin: int = 1
    most_gradients: float = math.inf
    before_going_on: tuple[Pilot, ...] = ()
