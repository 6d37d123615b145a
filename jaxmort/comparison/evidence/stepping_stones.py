"""The evidence by bridges along a geometric path from the posterior to a normal (Fan et al. 2011).

No single normal overlaps the posterior of a group, with its thousands of parameters, or that of NumPyro sites with
their heavy tails. So the path runs in the sampler's own coordinates, and each step is as long as the spread of
the log ratio allows:

    p[b] = posterior^b x normal^(1 - b),        log evidence = sum over the steps from b = 1 to 0 of log(Z[b] / Z[b'])
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.engine.bridge_sampling.bridge import Bridge, LogRatios, optimal_bridge
from jaxmort.engine.escalation import warmed_up
from jaxmort.engine.problems import joint_density, random_stream
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.geometry.structures import structure_of
from jaxmort.geometry.target import Alone, Point, Position, Target
from jaxmort.models.density import silent_density
from jaxmort.priors.hyperpriors.distributions import LOG_TWO_PI
from jaxmort.runtime.compilation import Stopwatch, in_float64, program_of
from jaxmort.runtime.progress import silent
from jaxmort.runtime.trees import fetched
from jaxmort.samplers import schemes
from jaxmort.samplers.chains import BLOCK, Chains
from jaxmort.samplers.diagnostics import MAX_DIVERGENT, diagnose
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.sampler import Job

CHAINS = 4
DRAWS = 600
"""Of each chain at each step. The error falls as their root, and the time grows with them."""
MOST_STEPS = 40
MAX_RHAT = 1.05
"""Of the log ratio at a step. Its chains are short, so this is looser than a fit's."""
REACH = 1.5
"""The standard deviation of the log ratio of neighbouring densities."""


class _Ratio(NamedTuple):
    """Stands in for a centring, whose `centre` gives the kernel the shape of what a point holds: here one number."""

    centre: Any


class _Tempered(eqx.Module):
    """What `SplitHMC` asks of a target, for posterior^power x normal^(1 - power). It records the log ratio alone."""

    target: Target
    power: Float[Array | np.ndarray, ""]

    centre = property(lambda self: self.target.centre)
    n_joint = property(lambda self: self.target.n_joint)
    n_adapted = property(lambda self: self.target.n_adapted)
    centring = property(lambda self: _Ratio(np.zeros(())))

    def evaluate(self, position: Position) -> tuple[Float[Array, ""], Point]:
        normal = -(position.white @ position.white + len(position.white) * LOG_TWO_PI) / 2
        value, point = self.target.evaluate(position)
        return normal + self.power * (value - normal), point._replace(flat=value - normal)

    def conditional(self, point: Point, alone: Alone) -> Float[Array, ""]:
        return jnp.zeros((), alone.dtype)

    def parameters(self, key: PRNGKeyArray, point: Point, alone: Alone) -> dict[str, Array]:
        return {"ratio": point.flat}


def stepping_stones(fit: Fit | JointFit, seed: int) -> tuple[Bridge, bool]:
    """The bridges as one, and whether the chains mixed at every step.

    Half of each density's draws serve the bridge above it and half the one below, so the errors are independent.
    """
    data: Any
    if isinstance(fit, JointFit):
        members = list(fit.data.values())
        density, data = joint_density(list(fit.models.values()), fit.data)
    else:
        members = [fit.data]
        density = silent_density(fit.model, fit.data)
        data = fit.data
    chains = Chains(CHAINS, random_stream(seed, members), silent)
    job = Job(density, data, chains, Stopwatch(), structure_of(fit.model))
    tuned: Any = warmed_up(job, schemes.choose("auto", fit.model)[0])
    power = 1.0
    step = 0.0
    upper = None
    bridges = list[Bridge]()
    mixed = True
    while True:
        tempered: Any = _Tempered(tuned.target, np.array(power))
        kernel = SplitHMC(tempered, 2 * int(tuned.steps), tuned.angles, clip=tuned.clip)
        trace = chains.run(kernel, BLOCK + DRAWS, "", positions=False).select(slice(BLOCK, None))
        ratios = trace.parameters["ratio"]
        mixed &= bool(diagnose(ratios).rhat < MAX_RHAT and trace.info.diverging.mean() <= 10 * MAX_DIVERGENT)
        if upper is not None:
            bridges.append(_bridge(step * upper, step * ratios))
        if power == 0:
            break
        spread = np.subtract(*np.quantile(ratios, [0.975, 0.025])) / 4
        step = min(power, max(REACH / spread, 1 / MOST_STEPS))
        power = power - step
        upper = ratios[:, DRAWS // 2 :]
    whole = Bridge(
        log_constant=sum(bridge.log_constant for bridge in bridges) + tuned.target.log_volume(),
        standard_error=math.hypot(*(bridge.standard_error for bridge in bridges)),
        overlap=min(bridge.overlap for bridge in bridges),
        shared=min(bridge.shared for bridge in bridges),
        converged=all(bridge.converged for bridge in bridges),
    )
    return whole, mixed


def _bridge(upper: Float[np.ndarray, "chain half"], lower: Float[np.ndarray, "chain draw"]) -> Bridge:
    """From the log ratios at two neighbouring densities. The lower one's draws are correlated, which adds error."""
    with in_float64():
        bridge = fetched(program_of(optimal_bridge)(LogRatios(upper, lower[:, : DRAWS // 2].ravel())))  # type: ignore[arg-type]
    inflation = math.sqrt(max(lower.size / diagnose(lower).ess_bulk, 1))
    return bridge._replace(standard_error=inflation * bridge.standard_error)
