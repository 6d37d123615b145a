"""The curvature that is assembled from the terms, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmort as jm
from jaxmort.geometry.mode import expand_standardised, find_mode, search_from


def test_gradient_and_hessian_agree_with_autodiff(small, float64):
    density = jm.preset("lee-carter", small).density(small)
    mode = find_mode(density, small)

    def log_density(point):
        free = point[: density.n_free]
        flat, sd = mode.centring(point[density.n_free :], free)
        effects = density.split(flat)
        return density.log_likelihood(effects, free) + density.log_prior(effects, free) + jnp.log(sd).sum()

    both = jax.jit(lambda x: (*jax.value_and_grad(log_density)(x), -jax.hessian(log_density)(x)))
    point = mode.point + np.random.default_rng(0).normal(0, 0.3, density.size)
    value, derivatives, _ = expand_standardised(density, mode.centring, point)
    for ours, exact, tolerance in zip((value, *derivatives()), both(point), (1e-8, 1e-8, 1e-6), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=tolerance, atol=tolerance)
    _, gradient, curvature = both(mode.point)
    assert gradient @ np.linalg.solve(curvature, gradient) < 0.01


def test_the_search_comes_back_to_the_mode_from_elsewhere(small):
    density = jm.preset("lee-carter", small).density(small)
    mode = find_mode(density, small)
    n = density.n_free
    found = search_from(density, expand_standardised(density, mode.centring, mode.point + 2)[2], mode.point[:n] + 0.5)
    assert found.converged
    assert (
        np.abs(found.point[:n] - mode.point[:n]).max() < 0.1 * np.sqrt(np.diag(np.linalg.inv(mode.curvature))[:n]).max()
    )
