"""Approximate posteriors. They have no rank, so `auto` never chooses them, and importance ratios judge them."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmort.runtime.compilation import Program
from jaxmort.samplers.chains import Trace
from jaxmort.samplers.diagnostics import MIN_ESS
from jaxmort.samplers.kernels.approximation import Approximation, Shape, maximise_bound, standard_shape
from jaxmort.samplers.pareto import k_limit, smooth
from jaxmort.samplers.sampler import Attempt, Job, Sampler

JUDGED_DRAWS = 4000
"""The verdict has draws of its own, so that asking for few draws cannot hide a poor approximation."""
STEPS = 400
PAIRS = 4
"""Adam's steps, and the mirrored pairs of draws in each. More of either lower the noise in the result."""
WORST_K = 99.0
"""Stands for an infinite k, which JSON cannot hold."""

_maximise_bound = Program(maximise_bound)


def laplace(job: Job) -> Iterator[Attempt]:
    yield _attempt(job, standard_shape(job.target))


def variational(job: Job) -> Iterator[Attempt]:
    start = standard_shape(job.target)
    job.chains.progress("Fitting the approximation", 0, 1)
    noise = job.chains.generators[0].standard_normal((STEPS, PAIRS, len(start.mean)))
    yield _attempt(job, jax.device_get(_maximise_bound(job.target, start, noise)))


def _attempt(job: Job, shape: Shape) -> Attempt:
    kernel = Approximation(job.target, shape)
    count = len(job.chains.generators)
    job.chains.positions = np.zeros(count)
    record = judge_ratios(job.chains.run(kernel, math.ceil(JUDGED_DRAWS / count), "Checking the approximation"))
    return Attempt(kernel, limit=4_000, review=lambda _: dict(record))


def judge_ratios(trace: Trace) -> dict[str, Any]:
    """What the log importance ratios, a trace's positions, say about the approximation that its draws came from."""
    found = smooth(trace.positions.ravel())
    k = min(float(found.k), WORST_K)
    ess = float(np.nan_to_num(found.ess))
    record: dict[str, Any] = {"approximate": True, "pareto_k": k, "importance_ess": ess}
    limit = k_limit(trace.positions.size)
    figures = (
        f"Its Pareto k is {k:.2f} (at most {limit:.1f} passes), and importance weights leave {ess:,.0f} effective "
        f"draws of {trace.positions.size:,} (at least {MIN_ESS} pass)."
    )
    if k <= limit:
        record["largest_shift"], name = _largest_shift(trace.parameters, np.exp(found.log_weights))
        figures += f" They move the mean of {name} most, by {record['largest_shift']:.2f} standard deviations."
    if k > limit or ess < MIN_ESS:
        problem = f"The approximation is too far from the posterior to rely on. {figures} Use the sampler auto."
        return record | {"problems": [problem]}
    return record | {"notes": [f"The posterior is approximate. {figures}"]}


def _largest_shift(parameters: dict[str, np.ndarray], weights: np.ndarray) -> tuple[float, str]:
    shifts = []
    for name, draws in parameters.items():
        values = draws.reshape(len(weights), -1)
        values = values[:, np.ptp(values, axis=0) > 0]
        shifts.append(
            (float(np.max(abs(weights @ values - values.mean(axis=0)) / values.std(axis=0), initial=0)), name)
        )
    return max(shifts)


SAMPLERS = (
    Sampler("laplace", "Approximate: the normal at the mode, judged by Pareto k", laplace, approximate=True),
    Sampler(
        "variational",
        "Approximate: the normal that Optax finds closest, judged by Pareto k",
        variational,
        approximate=True,
    ),
)
