"""The changes of variables must have the Jacobians that they claim, or the sampler is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmort as jm
from jaxmort.geometry.mode import expand_standardised, find_mode
from jaxmort.geometry.skew import SkewTransform, fit_skew
from jaxmort.runtime.compilation import Program


@given(st.floats(-0.8, 0.8), st.floats(0.05, 3), st.floats(-20, 20))
def test_a_warp_has_its_inverse_and_its_slope(skew, width, point):
    warp, point = SkewTransform(np.array([1.0]), np.array([width]), np.array([skew])), np.array([point])
    value, slope = warp(point)
    assert warp.inverse(value) == pytest.approx(point, abs=1e-9)
    assert slope == pytest.approx((warp(point + 1e-6)[0] - warp(point - 1e-6)[0]) / 2e-6, rel=1e-6)


def test_a_fitted_warp_straightens_the_log_of_a_half_normal_and_leaves_a_normal(float64):
    normal = np.random.default_rng(0).normal(size=2000)
    draws = np.column_stack([np.log(np.abs(normal)), normal])
    warp = fit_skew(draws)
    assert stats.skew(draws[:, 0]) < -1.2
    assert np.abs(stats.skew(warp.inverse(draws))).max() < 0.3
    assert abs(warp.skew[1]) < 0.15


@Program
def by_autodiff(centring, standard, free):
    flat, sd = centring(standard, free)
    return flat, jnp.log(sd).sum(), jax.jacfwd(lambda standard: centring(standard, free)[0])(standard)


@pytest.mark.validation
def test_rescaling_of_correlated_walks_and_an_arima(small):
    density = jm.preset("m7", small).density(small)
    mode, rng, n = find_mode(density, small), np.random.default_rng(0), density.n_free
    point, direction = mode.point + rng.normal(0, 0.3, density.size), rng.normal(size=density.size)
    flat, claimed, jacobian = by_autodiff(mode.centring, point[n:], point[:n])
    constant = sum(np.linalg.slogdet(basis.T @ basis)[1] for basis in mode.centring.bases)
    assert (np.linalg.slogdet(np.asarray(jacobian).T @ np.asarray(jacobian))[1] - constant) / 2 == pytest.approx(
        float(claimed), abs=1e-4
    )

    _, derivatives, on_host = expand_standardised(density, mode.centring, point)
    np.testing.assert_allclose(on_host, flat, atol=1e-10)
    gradient, curvature = derivatives()
    ahead, behind = (expand_standardised(density, mode.centring, point + side * 1e-4 * direction) for side in (1, -1))
    assert gradient @ direction == pytest.approx((ahead[0] - behind[0]) / 2e-4, rel=1e-4)
    np.testing.assert_allclose(curvature @ direction, (behind[1]()[0] - ahead[1]()[0]) / 2e-4, rtol=0.01, atol=0.01)
