"""The trees of a chunk, on its devices."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmort.engine.lanes import ManyLanes


@pytest.mark.parametrize("devices", [1, 2])
def test_a_stage_is_traced_once_whether_its_input_was_gathered_computed_or_moved(devices):
    traced = []

    def stage(tree):
        traced.append(True)
        return {"moving": 2 * tree["moving"], "constant": jnp.zeros(3)}

    lanes = ManyLanes([None] * devices, devices)
    gathered = lanes.gather([{"moving": np.ones(3), "constant": np.zeros(3)}] * devices)
    computed = lanes.call(stage, gathered)
    last = lanes.call(stage, lanes.moved(lanes.call(stage, computed), range(devices), lanes))
    assert [own["moving"].tolist() for own in lanes.scatter(last)] == [[8, 8, 8]] * devices
    assert len(traced) == 1
