import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmort.geometry.grouped_blocks import BlockArrow


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 4), st.floats(0, 2), st.integers(0, 1000))
def test_blocks_give_the_step_and_the_covariance_of_the_dense_matrix(count, n_shared, n_own, damping, seed):
    rng, n = np.random.default_rng(seed), n_shared + n_own
    arrow = BlockArrow(*np.split(rng.permutation(n), [n_shared]))
    roots, gradients = rng.normal(size=(count, n, 2 * n + 2)), rng.normal(size=(count, n))
    blocks = roots @ roots.swapaxes(1, 2)
    places = np.empty((count, n), int)
    places[:, arrow.shared] = np.arange(n_shared)
    places[:, arrow.own] = n_shared + np.arange(count * n_own).reshape(count, n_own)
    spread = np.eye(places.max() + 1)[places]
    dense, gradient = np.einsum("pia,pij,pjb->ab", spread, blocks, spread), np.einsum("pia,pi->a", spread, gradients)

    step = np.linalg.solve(dense + damping * np.diag(np.diag(dense)), gradient)
    np.testing.assert_allclose(arrow.step(gradients.ravel(), blocks, damping), step[places].ravel(), atol=1e-9)
    shared, lean, own = arrow.eliminate(blocks, np.linalg.inv)
    covariance, last = np.linalg.inv(dense), slice(-n_own, None)
    np.testing.assert_allclose(shared, covariance[:n_shared, :n_shared], atol=1e-9)
    np.testing.assert_allclose(own[-1] + lean[-1] @ shared @ lean[-1].T, covariance[last, last], atol=1e-9)


def test_a_saddle_has_no_step():
    blocks = np.array([[[1.0, 2.0], [2.0, 1.0]]] * 2)
    assert np.isnan(BlockArrow(np.array([0]), np.array([1])).step(np.ones(4), blocks, 0.0)).all()
