"""What a device gets through by the size of its chunks: fits and effective draws an hour, launches and bytes."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from jaxmort.data.population import Population
from jaxmort.data.synthetic import synthetic
from jaxmort.fitting.fit import fit
from jaxmort.forecasting.digests import fitted_digest
from jaxmort.forecasting.forecast import forecast
from jaxmort.forecasting.summaries import QUANTILES
from jaxmort.runtime.hardware import device_memory
from jaxmort.runtime.lockstep import Lockstep
from jaxmort.samplers.sampler import paced

AGES, YEARS = (0, 99), (1970, 2019)


class Throughput(NamedTuple):
    """The rates count converged fits only, and the smallest bulk ESS of each."""

    chunk: int
    converged: int
    fits_an_hour: float
    ess_an_hour: float
    launches: int
    megabytes_a_fit: float
    seconds_to_compile: float


def throughputs(model: str, sizes: Sequence[int]) -> Iterator[Throughput]:
    """Synthetic populations, from starting values to the tables of a 30-year forecast. Each runs twice."""
    for size in sizes:
        works = [partial(_pipeline, synthetic(ages=AGES, years=YEARS, seed=seed), model) for seed in range(size)]
        seconds = []
        for _ in range(2):
            start, chunk = time.perf_counter(), Lockstep(size, device_memory() or math.inf)
            found = [ess for _, ess in chunk.run(works) if ess]
            seconds.append(time.perf_counter() - start)
        hours, megabytes = seconds[1] / 3600, chunk.fetched / size / 1e6
        rates = len(found) / hours, sum(found) / hours
        yield Throughput(size, len(found), *rates, chunk.launches, megabytes, max(seconds[0] - seconds[1], 0))


def _pipeline(data: Population, model: str) -> float:
    with paced(even=True), warnings.catch_warnings(action="ignore"):
        result = fit(data, model, padded=True, progress=False)
        future = forecast(result)
        future._digest(QUANTILES), fitted_digest(result, QUANTILES), future.life_expectancy().summary()
    return result.verdict.min_ess_bulk * result.converged
