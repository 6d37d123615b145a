"""The curvature that the host assembles by hand, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmort as jm
from jaxmort.geometry.centring.partial_centring import expand_standardised
from jaxmort.geometry.mode import find_mode, search_on_device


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
    for ours, exact, tolerance in zip((value, *derivatives()), both(point), (1e-8, 1e-8, 2e-3), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=tolerance, atol=tolerance)
    _, gradient, curvature = both(mode.point)
    assert gradient @ np.linalg.solve(curvature, gradient) < 0.01


def test_the_device_finds_the_same_mode_as_the_host(small, float64):
    density = jm.preset("lee-carter", small).density(small)
    mode = find_mode(density, small)
    found, _ = search_on_device(density, mode.centring, mode.point + 0.5)
    assert found.converged
    assert (found.point - mode.point) @ mode.curvature @ (found.point - mode.point) < 4 * 2e-3
