import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmort.runtime.compilation import Program, as_key
from jaxmort.runtime.lockstep import Lockstep
from jaxmort.runtime.random_bits import random_words

doubled = Program(lambda values: 2 * values)


def doubling(times, size=1):
    values = np.ones(size)
    for _ in range(times):
        values = doubled(values)
    return values[0]


def test_work_of_uneven_length_shares_its_launches():
    chunk = Lockstep(5)
    assert list(chunk.run([partial(doubling, times) for times in (3, 0, 1, 3, 2)])) == [
        (1, 1),
        (2, 2),
        (4, 4),
        (0, 8),
        (3, 8),
    ]
    assert chunk.launches == 3


def test_pieces_are_one_launch_in_a_chunk_and_give_the_same_outside():
    def work():
        return [each.tolist() for each in doubled.each((), ((np.full(2, n),) for n in range(3)))]

    chunk = Lockstep(2)
    assert dict(chunk.run([work, work])) == dict.fromkeys((0, 1), work()) != {}
    assert (work(), chunk.launches) == ([[0, 0], [2, 2], [4, 4]], 1)


def test_a_launch_is_as_wide_as_the_memory_allows():
    # A lane takes 8,000 bytes in and gives as many out.
    chunk, devices = Lockstep(8 * jax.device_count(), memory=33_000), jax.device_count()
    assert {result for _, result in chunk.run([partial(doubling, 1, 1000)] * 8 * devices)} == {2}
    assert chunk.launches == 4


def test_running_out_of_memory_halves_the_launch_and_goes_on(monkeypatch):
    launch, tried, devices = Lockstep._launch, [], jax.device_count()

    def fussy(self, function, mesh, lanes, busy):
        tried.append(busy // devices)
        if busy > 2 * devices:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return launch(self, function, mesh, lanes, busy)

    monkeypatch.setattr(Lockstep, "_launch", fussy)
    assert {result for _, result in Lockstep(8 * devices).run([partial(doubling, 2)] * 8 * devices)} == {4}
    assert tried == [8, 4, *[2] * 8]


def test_an_error_and_a_filter_of_warnings_stay_with_their_own_work():
    def failing():
        with warnings.catch_warnings(action="ignore"), pytest.raises(TypeError):
            Program(lambda values: values @ jnp.ones(5))(np.ones(2))

    def warning():
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
            warnings.warn(str(doubling(2)), stacklevel=1)

    before = list(warnings.filters)
    assert len(list(Lockstep(3).run([failing, warning, failing]))) == 3
    assert warnings.filters == before


@given(st.tuples(*[st.integers(0, 2**32 - 1)] * 2))
def test_the_random_words_are_those_of_jax(material):
    key = as_key(np.array(material, np.uint32))
    np.testing.assert_array_equal(random_words(key, 37), jax.random.bits(key, (37,), np.uint32))
