"""The random numbers of a forecast. They depend on its seed, its data and its model, and never on where it is made.

A stream is a tuple of integers. The members of a group share the streams of the indexes that they share.
"""

import hashlib

import numpy as np
from jaxtyping import UInt32

from jaxmort.data.population import Population
from jaxmort.engine.simulation import TILE_DRAWS
from jaxmort.models.model import Model
from jaxmort.runtime.compilation import seeds

Stream = tuple[int, ...]
INDEXES, CELLS, DEATHS = range(3)
"""What random numbers are for: the shocks of the indexes, the overdispersion of the cells, and the counts of deaths."""


def own_stream(seed: int, data: Population, model: Model, member: int = 0) -> Stream:
    """The stream of one population. `member` is the fit's place in an average."""
    return seed, _hashed(data.fingerprint() + model.name), member


def joint_stream(seed: int, fingerprint: str, model: Model, member: int = 0) -> Stream:
    """The stream of the indexes that a group shares."""
    return seed, _hashed(f"group {fingerprint}{model.name}"), member


def index_seeds(stream: Stream, name: str, level: int, bundle: int) -> UInt32[np.ndarray, "draw 2"]:
    """For one level of an index, in one bundle of draws."""
    return seeds(np.random.default_rng([*stream, INDEXES, _hashed(name), level, bundle]), TILE_DRAWS)


def cell_seeds(stream: Stream, column: int, bundle: int) -> UInt32[np.ndarray, "draw 2"]:
    """For the tile of rates that starts in a column, in one bundle of draws."""
    return seeds(np.random.default_rng([*stream, CELLS, bundle, column]), TILE_DRAWS)


def _hashed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
