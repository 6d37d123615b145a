import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmort.samplers.pareto import k_limit, smooth


def test_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("this ArviZ has no psislw")
    ratios = np.random.default_rng(0).standard_t(5, (2000, 70)) * np.linspace(0.05, 3, 70)
    for efficiency in (1.0, 0.3):
        weights, k = arviz.psislw(ratios.T.copy(), efficiency)
        found = smooth(ratios, efficiency)
        np.testing.assert_allclose(found.k, k, atol=1e-9)
        np.testing.assert_allclose(found.log_weights, weights.T, atol=1e-8)


@pytest.mark.parametrize("k", [0.3, 0.6, 1.0])
def test_finds_the_shape_of_pareto_ratios(k):
    found = smooth(k * np.random.default_rng(1).exponential(size=(10_000, 50))).k
    shrunk, error = (300 * k + 5) / 310, (1 + k) / np.sqrt(300 * 50)
    assert abs(found.mean() - shrunk) < 4 * error


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.01, 20), st.floats(-1e4, 1e4))
def test_weights_sum_to_one_keep_their_order_and_ignore_a_constant(seed, spread, constant):
    ratios = spread * np.random.default_rng(seed).standard_normal((300, 2, 3))
    found = smooth(ratios)
    np.testing.assert_allclose(np.exp(found.log_weights).sum(axis=0), 1)
    assert (np.diff(np.take_along_axis(found.log_weights, ratios.argsort(axis=0), axis=0), axis=0) >= -1e-12).all()
    np.testing.assert_allclose(smooth(ratios + constant).k, found.k, atol=1e-6)


def test_equal_weights_pass_and_degenerate_ones_fail():
    ratios = np.zeros((500, 5))
    ratios[0, 1], ratios[0, 2], ratios[1:, 3], ratios[:, 4] = 1e4, np.nan, -np.inf, -np.inf
    found = smooth(ratios)
    assert found.k.tolist() == [0, np.inf, np.inf, np.inf, np.inf]
    np.testing.assert_allclose(found.ess[:2], [500, 1])
    assert smooth(np.arange(10.0)).k == np.inf
    assert (k_limit(100), k_limit(4000)) == (0.5, 0.7)
