"""A baseline for benchmarks: what NumPyro makes of the model's density, given nothing but a good start."""

from collections.abc import Iterator
from functools import cache

from jaxmort.samplers.sampler import Attempt, Job, Sampler

NAME = "numpyro-nuts"
LIMIT = 8_000


def attempts(job: Job) -> Iterator[Attempt]:
    return (attempt._replace(limit=LIMIT) for attempt in _sampler().attempts(job))


@cache
def _sampler() -> Sampler:
    from jaxmort.samplers.kernels.from_blackjax import blackjax_sampler
    from jaxmort.samplers.kernels.from_numpyro import TunedNUTS, warm_up

    return blackjax_sampler(NAME, TunedNUTS, warmup=warm_up, coordinates="raw")


SAMPLERS = (Sampler(NAME, "NumPyro's NUTS with its defaults, in the raw coordinates", attempts, general=True),)
