"""What a run of split HMC is to do, as plain data."""

from typing import Any, NamedTuple

import numpy as np

STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
"""The leapfrog steps that a warm-up tries in turn."""


class Window(NamedTuple):
    """One stage of a warm-up.

    Attributes:
        steps: The leapfrog steps to try first; 0 for `growth` times those of the window before.
        angles: The range of a trajectory's length, in radians of the normal part's rotation.
        acceptance: The rate that ends the window.
        usual_steps: From so many steps on, three quarters of that rate will do. All lanes of a chunk wait for the one
            with most.
        most_steps: The steps that end it, whatever the rate.
        growth: See `steps`.
        spacing: If the target is all but normal, only one iteration in so many has gradients. That stays if it reaches
            the acceptance rate, and the target is then left as it is.
    """

    steps: Any
    angles: Any
    acceptance: Any
    usual_steps: Any = STEPS[-1]
    most_steps: Any = STEPS[-1]
    growth: Any = 1
    spacing: Any = 1

    def as_inputs(self) -> "Window":
        """With arrays for numbers, so that one program serves every window."""
        kinds = (np.int32, np.float32, np.float32, np.int32, np.int32, np.int32, np.int32)
        return Window(*map(np.array, self, kinds))


class Schedule(NamedTuple):
    """A warm-up, and the run that follows with the kernel of its last window.

    Attributes:
        windows: Those of the warm-up.
        draws: Those that each chain keeps. A run that has not converged goes on for as long again, and is thinned.
        limit: The most iterations of each chain.
        clip: The kernel's limit on the change of a hyperparameter's momentum in one step.
        dispersion: Chains start so many times as far from the centre as draws from the normal approximation.
        farthest: The most standard deviations between a hyperparameter's start and the centre.
        thin: The iterations for each draw of the first run, unless the user asks for a number of draws. 1 or 2.
    """

    windows: tuple[Window, ...]
    draws: int
    limit: int
    clip: float | None = None
    dispersion: float = 1.0
    farthest: float = np.inf
    thin: int = 1
