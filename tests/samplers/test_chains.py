"""Which draws a run keeps, on a kernel that counts its iterations."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmort.engine.lanes import ManyLanes, OneLane
from jaxmort.runtime.progress import silent
from jaxmort.samplers import chains as module
from jaxmort.samplers.chains import Chains, Info, Kernel, Trace


class Counter(Kernel):
    def run(self, key, position, length):
        counts = position + 1 + jnp.arange(length)
        return counts[-1], Trace({"count": counts}, Info(counts * 0, counts < 0, jnp.ones(length, int)))


def two_chains():
    return Chains(2, np.random.SeedSequence(0), silent)


@pytest.mark.parametrize("on_disk", [0, module.ON_DISK])
@pytest.mark.parametrize(("iterations", "thin"), [(30, 1), (210, 7), (600, 150)])
def test_every_thin_th_iteration_is_kept(iterations, thin, on_disk, monkeypatch):
    monkeypatch.setattr(module, "ON_DISK", on_disk)
    chains = two_chains()
    chains.positions = np.array([0.0, 1000.0])
    counts = chains.run(Counter(), iterations, "", thin=thin).parameters["count"]
    np.testing.assert_array_equal(counts, np.arange(thin, iterations + 1, thin) + np.array([[0], [1000]]))
    assert isinstance(counts.base, np.memmap) == (on_disk == 0)


@pytest.mark.parametrize("draws", [25, 200])
def test_running_on_keeps_the_same_draws_in_place_as_in_a_chunk(draws):
    found = []
    for lanes in (OneLane([two_chains()]), ManyLanes([two_chains()], 1)):
        position, trace = lanes.run(Counter(), lanes.gather([np.zeros(2)]), draws, 1)
        _, trace = lanes.run_on(Counter(), position, trace, 1)
        found.append(lanes.scatter(trace)[0].parameters["count"])
    np.testing.assert_array_equal(*found)
    np.testing.assert_array_equal(found[0][0, : draws // 2], np.arange(2, draws + 1, 2))
    assert (np.diff(found[0][:, draws // 2 :]) == 2).all()
