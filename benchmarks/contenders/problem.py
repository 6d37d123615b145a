"""What the harness and a contender hand each other. It needs NumPy alone."""

import pickle
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Series = dict[str, Any]
"""The data of one population and the constants of its model, as arrays. `describing.py` makes it."""
Values = dict[str, Any]
"""Arrays by name: of NumPy, JAX or PyTensor."""


class Peer(NamedTuple):
    """A sampler of another library, and all that its user would choose.

    Attributes:
        sampler: numpyro or blackjax, for their NUTS; chees or mclmc, of BlackJAX; nutpie; or stan.
        form: centred or non-centred; for local-trend also partial, which centres each coefficient by its data.
        metric: diagonal, dense (NUTS in JAX) or low-rank (nutpie), which are adapted; laplace, the inverse of the
            curvature at the start; or laplace+diagonal, which adapts a diagonal on top of that.
        chains: For each series.
        warmup: The iterations of each chain's warm-up.
        draws: Those that each chain keeps.
        acceptance: The rate for which the step size is tuned.
        length: Of a trajectory, in units of the one that ChEES finds, or for mclmc of the root of the dimension.
    """

    sampler: str
    form: str
    metric: str
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    acceptance: float = 0.8
    length: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "Peer":
        """From a text such as "numpyro centred dense chains=2 warmup=300"."""
        sampler, form, metric, *pairs = text.split()
        given = dict(pair.split("=") for pair in pairs)
        return cls(sampler, form, metric, **{name: cls.__annotations__[name](given[name]) for name in given})


class Problem(NamedTuple):
    """One or more series of one model and shape, and how a peer is to sample them."""

    series: list[Series]
    peer: Peer
    device: str
    cores: int


class Result(NamedTuple):
    """What a contender did.

    Attributes:
        draws: By their names in `Fit.posterior`, each (series, chain, draw, ...).
        warming: The seconds of the warm-up.
        sampling: Those of the draws.
        compiling: Those of compiling, which count in neither.
        finished: When the last draw was made, by `time.time`.
        gradients: Those that the draws took, over all series and chains.
        cpu: The processor's seconds for the warm-up and the draws. Unlike the others, it holds on a busy machine.
    """

    draws: dict[str, np.ndarray]
    warming: float
    sampling: float
    compiling: float
    finished: float
    gradients: float = np.nan
    cpu: float = np.nan


class Timer:
    """The seconds and the processor's seconds of a `with` block, and when it ended."""

    def __enter__(self) -> "Timer":
        self._began = time.perf_counter()
        self._began_cpu = time.process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._began
        self.cpu = time.process_time() - self._began_cpu
        self.finished = time.time()


def save(content: Any, path: str | Path) -> None:
    Path(path).write_bytes(pickle.dumps(content))


def load(path: str | Path) -> Any:
    """Only for files that `save` wrote in the same run."""
    return pickle.loads(Path(path).read_bytes())
