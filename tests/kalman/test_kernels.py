"""The kernels under transformations, in single precision, for accelerators, and on bad input."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmort import InputError, kalman, read


def walk(size, dtype=np.float32):
    """A diffuse random walk, and synthetic observations of it with a gap."""
    rng = np.random.default_rng(0)
    values, loading = rng.normal(size=(4, 7)).astype(dtype), rng.normal(size=(7, size)).astype(dtype)
    values[1, :5] = np.nan
    identity = np.eye(size, dtype=dtype)
    return kalman.StateSpace(identity, identity, diffuse=identity), kalman.Observations(values, loading, 0.5)


@pytest.mark.parametrize(("size", "method"), [(2, "collapsed"), (5, "collapsed"), (2, "sequential"), (2, "vector")])
def test_kernels_lower_for_accelerators_without_callbacks(size, method):
    def everything(key, model, data):
        run = kalman.forward(model, data, method)
        return run.log_likelihood, kalman.smooth(run), kalman.sample(key, run)

    exported = jax.export.export(jax.jit(everything), platforms=("cuda", "tpu"))(jax.random.key(0), *walk(size))
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|[<x]f64>", text)


def test_a_tiny_state_calls_no_library_inside_the_scans():
    def draw(key, model, data):
        return kalman.sample(key, kalman.forward(model, data))

    model, _ = walk(2)
    text = jax.jit(draw).lower(jax.random.key(0), model, kalman.Information(np.eye(2), np.ones((4, 2)))).as_text()
    assert "dot_general" not in text and "custom_call" not in text


def test_draws_mapped_over_keys_and_models_have_the_smoothed_moments(float64):
    _, data = walk(1)
    count = 4000

    def one(innovation):
        run = kalman.forward(kalman.StateSpace(np.eye(1), innovation, diffuse=np.eye(1)), data)
        return jax.vmap(kalman.sample, (0, None))(jax.random.split(jax.random.key(0), count), run), kalman.smooth(run)

    draws, (mean, covariance) = jax.jit(jax.vmap(one))(jnp.array([0.0, 2.0]).reshape(2, 1, 1))
    scores = np.asarray((draws - mean[:, None]) / np.sqrt(covariance[:, None, :, 0]))
    assert np.abs(scores.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(scores.var(axis=1) - 1).max() < 4 * np.sqrt(2 / count)
    assert np.ptp(draws[0], axis=1).max() < 1e-12


@pytest.mark.parametrize(("factors", "method"), [(1, "collapsed"), (1, "sequential"), (1, "vector"), (5, "collapsed")])
def test_single_precision_stays_positive_over_all_swedish_years(data_dir, float64, factors, method):
    sweden = read(data_dir / "hmd" / "SWE.Deaths_1x1.txt", sex="female", ages=(0, 109))
    assert len(sweden.years) >= 270
    deaths = np.where((sweden.deaths > 0) & (sweden.exposures > 0), sweden.deaths, np.nan).T
    rates = np.log(deaths / sweden.exposures.T)
    level = np.nanmean(rates, axis=0)
    profiles = np.linalg.svd(np.nan_to_num(rates - level), full_matrices=False)[2][:factors].T
    model = kalman.StateSpace(
        np.kron([[1.0, 1], [0, 1]], np.eye(factors)),
        np.kron(np.diag([0.5, 1e-4]), np.eye(factors)),
        diffuse=np.eye(2 * factors),
    )
    data = kalman.Observations(rates, np.hstack([profiles, 0 * profiles]), 1 / deaths, level)

    @jax.jit
    def moments(model, data):
        run = kalman.forward(model, data, method)
        return run.log_likelihood, kalman.filtered(run), kalman.smooth(run)

    single, filtered, smoothed = moments(*jax.tree.map(np.float32, (model, data)))
    assert single.dtype == smoothed.covariance.dtype == np.float32
    for covariance in (filtered.covariance[1:], smoothed.covariance):  # one year does not determine a slope
        assert np.linalg.eigvalsh(np.asarray(covariance, float)).min() > 0
    if (factors, method) == (1, "collapsed"):
        double, _, exact = moments(model, data)
        assert float(single) == pytest.approx(float(double), rel=1e-5)
        assert (np.abs(smoothed.mean - exact.mean) < 0.01 * np.sqrt(np.einsum("tii->ti", exact.covariance))).all()


def test_a_zero_variance_is_found_unless_it_is_traced():
    model = kalman.StateSpace(np.eye(1), np.eye(1), initial_covariance=np.eye(1))
    data = kalman.Observations(np.array([[1.0, 1.0]]), np.ones((2, 1)), np.array([0.0, 1.0]))
    assert float(kalman.forward(model, data).log_likelihood) == pytest.approx(-np.log(2 * np.pi) - 0.5)
    assert np.isnan(jax.jit(kalman.forward)(model, data).log_likelihood)


@pytest.mark.parametrize(
    ("data", "method", "message"),
    [
        (kalman.Observations(np.ones((4, 3)), np.ones((2, 3)), 1.0), "auto", r"`loading` has shape \(2, 3\)"),
        (kalman.Observations(np.ones(4), np.ones((1, 2)), 1.0), "auto", "step x cell"),
        (kalman.Observations(np.ones((4, 3)), np.ones((3, 2))), "auto", "exactly one"),
        (kalman.Observations(np.ones((4, 3)), np.ones((3, 2)), 1.0, exact=(3,)), "auto", "has 3 cells"),
        (kalman.Observations(np.ones((4, 3)), np.ones((3, 2)), covariance=np.eye(3)), "sequential", "independent"),
        (kalman.Information(np.eye(2), np.ones((4, 2))), "vector", "already collapsed"),
        (kalman.Information(np.eye(2), np.ones((4, 2))), "colapsed", "Did you mean"),
    ],
)
def test_bad_input_is_named(data, method, message):
    with pytest.raises(InputError, match=message):
        kalman.forward(walk(2)[0], data, method)
