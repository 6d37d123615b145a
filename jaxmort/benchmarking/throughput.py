"""What a device gets through by the size of its chunks: fits and effective draws an hour, and the bytes sent back."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from jaxmort.data.groups import as_group
from jaxmort.data.synthetic import synthetic
from jaxmort.fitting.setup import Order
from jaxmort.fitting.together import Sampled, get_ready, sample_together
from jaxmort.forecasting.summaries import QUANTILES
from jaxmort.forecasting.synopsis import plan_for, summariser
from jaxmort.runtime.hardware import device_memory
from jaxmort.samplers.diagnostics import judge

AGES = (0, 99)
YEARS = (1990, 2019)
HORIZON = 30


class Throughput(NamedTuple):
    """The rates count converged fits only, and the smallest bulk ESS of each."""

    chunk: int
    converged: int
    fits_an_hour: float
    ess_an_hour: float
    megabytes_a_fit: float
    seconds_to_compile: float


def throughputs(model: str, sizes: Sequence[int], *, both_sexes: bool = False) -> Iterator[Throughput]:
    """Synthetic populations, from starting values to the tables of a forecast. Each chunk runs twice."""
    for size in sizes:
        with warnings.catch_warnings(action="ignore"):
            fits = [get_ready(_order(model, seed, both_sexes)) for seed in range(size)]
        summarise = summariser([plan_for(fit.setup, 0, HORIZON, QUANTILES) for fit in fits])
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            ended = [
                _measured(sampled)
                for sampled in sample_together(fits, size, (device_memory() or math.inf) / 2, summarise)
            ]
            seconds.append(time.perf_counter() - start)
        sizes_of_samples = [ess for ess, _ in ended if ess]
        hours = seconds[1] / 3600
        megabytes = sum(sent for _, sent in ended) / size / 1e6
        rates = len(sizes_of_samples) / hours, sum(sizes_of_samples) / hours
        yield Throughput(size, len(sizes_of_samples), *rates, megabytes, max(seconds[0] - seconds[1], 0))


def _order(model: str, seed: int, both_sexes: bool) -> Order:
    sexes = [synthetic(ages=AGES, years=YEARS, seed=seed, sex=sex) for sex in ("female", "male")]
    return Order(as_group(sexes if both_sexes else sexes[0]), model)


def _measured(sampled: Sampled) -> tuple[float, int]:
    """The smallest bulk ESS, or 0 if it has not converged; and the bytes that came to the host."""
    if sampled.ended is None:
        return 0.0, 0
    run, trace = sampled.ended
    sent = sum(array.nbytes for array in jax.tree.leaves((trace, sampled.summary, run.diagnostics)))
    return judge(run.diagnostics).min_ess_bulk if run.state is None else 0.0, sent
