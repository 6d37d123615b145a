"""Every kernel against the joint Gaussian of all states and observations, written out in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from jaxmort import kalman

pytestmark = pytest.mark.usefixtures("float64")
STEPS = 6
unshrunk = settings(phases=[Phase.generate])  # a smaller seed is no simpler a case


def spread(rng, *shape):
    root = rng.normal(size=(*shape, shape[-1] + 2))
    return root @ root.swapaxes(-1, -2) / shape[-1]


def system(kind, rng):
    """A synthetic model and observations, with nothing missing."""
    size, count = {"level": (1, 5), "trend": (2, 3), "varying": (3, 5), "companion": (6, 5)}[kind]
    values, loading = rng.normal(size=(STEPS, count)), rng.normal(size=(count, size))
    seen = {"variance": rng.uniform(0.2, 2, (STEPS, count)), "offset": rng.normal(size=count)}
    start = {"initial_mean": rng.normal(size=size), "intercept": rng.normal(size=size)}
    transition, innovation = np.eye(size), spread(rng, size)
    if kind == "level":
        start["diffuse"] = np.eye(1)
    elif kind == "trend":
        transition[0, 1], innovation[0], innovation[:, 0], loading[:, 1] = 1, 0, 0, 0
        start["diffuse"] = np.eye(2)
    elif kind == "varying":
        transition, innovation = rng.normal(size=(STEPS - 1, size, size)) / 2, spread(rng, STEPS - 1, size)
        loading = rng.normal(size=(STEPS, count, size))
        start |= {"initial_covariance": spread(rng, size), "intercept": rng.normal(size=(STEPS - 1, size))}
    else:  # a VAR(3) of two variables; the second is observed exactly, and starts diffuse
        transition = np.vstack([rng.normal(size=(2, size)) / 3, np.eye(size)[:4]])
        innovation = block_diag(spread(rng, 2), np.zeros((4, 4)))
        loading[:, 2:], loading[-1], seen["variance"][:, -1] = 0, 0.7 * np.eye(size)[1], 0
        start |= {"initial_covariance": np.diag([1.0, 0, 1, 1, 1, 1]), "diffuse": np.eye(size)[:, [1]]}
        seen["exact"] = (4,)
    return kalman.StateSpace(transition, innovation, **start), kalman.Observations(values, loading, **seen)


def dense(model, data, upto=STEPS):
    """The log likelihood and all states' mean and covariance, by universal kriging. None if they are improper."""
    size, count = model.transition.shape[-1], data.values.shape[1]
    transitions, innovations = (
        np.broadcast_to(m, (STEPS - 1, size, size)) for m in (model.transition, model.innovation)
    )
    links = np.eye(STEPS * size)
    links[size:, :-size] -= block_diag(*transitions)
    paths = np.linalg.inv(links)
    mean = paths @ np.r_[model.initial_mean, np.broadcast_to(model.intercept, (STEPS - 1, size)).ravel()]
    first = np.zeros((size, size)) if model.initial_covariance is None else model.initial_covariance
    prior = paths @ block_diag(first, *innovations) @ paths.T
    flat = paths[:, :size] @ (np.zeros((size, 0)) if model.diffuse is None else model.diffuse)
    seen = (~np.isnan(data.values) & (np.arange(STEPS) < upto)[:, None]).ravel()
    loading = block_diag(*np.broadcast_to(data.loading, (STEPS, count, size)))[seen]
    noise = np.diag(data.variance.ravel()) if data.covariance is None else block_diag(*[data.covariance] * STEPS)
    design, free = loading @ flat, flat.shape[1]
    if free and (not seen.any() or np.linalg.matrix_rank(design) < free):
        return None
    joint = loading @ prior @ loading.T + noise[np.ix_(seen, seen)]
    bordered = np.block([[joint, design], [design.T, np.zeros((free, free))]])
    error = np.r_[(data.values - data.offset).ravel()[seen] - loading @ mean, np.zeros(free)]
    cross, weights = np.hstack([prior @ loading.T, flat]), np.linalg.solve(bordered, error)
    total = error @ weights + np.linalg.slogdet(bordered)[1] + (seen.sum() - free) * np.log(2 * np.pi)
    covariance = prior - cross @ np.linalg.solve(bordered, cross.T)
    return -total / 2, (mean + cross @ weights).reshape(STEPS, size), covariance.reshape(STEPS, size, STEPS, size)


forward = jax.jit(kalman.forward, static_argnums=2)


@jax.jit
def read(run):
    """The filtered and smoothed moments, and the sampler's mean and covariance: it is affine in its normals."""
    steps, size, columns = run.columns.shape
    count = steps * size + columns - 1
    paths = jax.vmap(kalman.sample_from, (0, None))(jnp.eye(count + 1, count), run)
    root = paths[:-1] - paths[-1]
    return kalman.filtered(run), kalman.smooth(run), paths[-1], jnp.einsum("kti,ksj->tisj", root, root)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


def check(model, data, run, constant=0.0):
    filtered, smoothed, centre, joint = jax.tree.map(np.asarray, read(run))
    for step in range(STEPS):
        if (so_far := dense(model, data, step + 1)) is None:
            assert np.isinf(filtered.covariance[step]).any()
        else:
            close(filtered.mean[step], so_far[1][step])
            close(filtered.covariance[step], so_far[2][step, :, step])
    if so_far is None:
        assert np.isfinite(run.log_likelihood) and np.isinf(smoothed.covariance).any()
        assert (np.isnan(centre) == np.isinf(np.einsum("tii->ti", smoothed.covariance))).all()
        return
    log_likelihood, mean, covariance = so_far
    close(run.log_likelihood + constant, log_likelihood)
    close(smoothed.mean, mean)
    close(smoothed.covariance, np.einsum("titj->tij", covariance))
    close(centre, mean)
    close(joint, covariance)


@st.composite
def gappy(draw, kind):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    model, data = system(kind, rng)
    gaps = rng.random(data.values.shape) < draw(st.sampled_from([0.3, 0, 0.6, 0.9]))
    gaps[list(draw(st.sets(st.integers(0, STEPS - 1))))] = True
    data.values[gaps] = data.variance[gaps] = np.nan
    return model, data


@pytest.mark.parametrize("kind", ["level", "trend", "varying", "companion"])
@unshrunk
@given(st.data())
def test_every_method_agrees_with_the_dense_gaussian(kind, source):
    model, data = source.draw(gappy(kind))
    for method in ("vector", "sequential", "collapsed"):
        check(model, data, forward(model, data, method))


@unshrunk
@given(gappy("varying"))
def test_correlated_noise(case):
    model, data = case
    noise = spread(np.random.default_rng(0), 5)
    data = kalman.Observations(data.values, data.loading, offset=data.offset, covariance=noise)
    check(model, data, forward(model, data, "auto"))


@unshrunk
@given(gappy("trend"))
def test_information_lacks_only_the_constant(case):
    model, data = case
    weights, values = np.nan_to_num(1 / data.variance), np.nan_to_num(data.values - data.offset)
    precision = np.einsum("tc,ci,cj->tij", weights, data.loading, data.loading)
    run = forward(model, kalman.Information(precision, (weights * values) @ data.loading), "auto")
    check(model, data, run, -np.nansum(weights * values**2 + np.log(2 * np.pi * data.variance)) / 2)


@pytest.mark.parametrize(
    ("kind", "method"), [("trend", "sequential"), ("companion", "vector"), ("companion", "collapsed")]
)
def test_gradients_match_differences_of_the_dense_gaussian(kind, method):
    rng = np.random.default_rng(1)
    model, data = system(kind, rng)
    data.values[0] = data.values[3, -1] = data.variance[0] = np.nan
    leaves, tree = jax.tree.flatten((model, data))
    nudges = [np.nan_to_num(leaf) * rng.normal(size=leaf.shape) for leaf in leaves]
    nudges = [(n + n.T) / 2 if a is model.innovation else n for a, n in zip(leaves, nudges, strict=True)]
    with_paths = method == "collapsed"

    def ours(model, data):
        run = kalman.forward(model, data, method)
        if not with_paths:
            return run.log_likelihood
        return run.log_likelihood + kalman.sample_from(jnp.zeros(run.columns[..., 0].size + 1), run).sum()

    def theirs(step):
        value, mean, _ = dense(*tree.unflatten([a + step * n for a, n in zip(leaves, nudges, strict=True)]))
        return value + with_paths * mean.sum()

    gradients = jax.tree.leaves(jax.jit(jax.grad(ours, (0, 1)))(model, data))
    slope = sum((np.asarray(g) * n).sum() for g, n in zip(gradients, nudges, strict=True))
    assert slope == pytest.approx((theirs(1e-6) - theirs(-1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("method", ["vector", "sequential"])
def test_a_repeated_exact_cell_adds_nothing_unless_it_disagrees(method):
    model, data = system("trend", np.random.default_rng(2))
    data.variance[:, [0, 2]], data.loading[2], data.offset[:], data.values[:, 2] = 0, 3 * data.loading[0], 0, np.nan
    repeated = eqx.tree_at(lambda d: d.values, data, np.c_[data.values[:, :2], 3 * data.values[:, 0]])
    check(model, data, forward(model, repeated, method))
    repeated.values[2, 2] += 0.1
    assert forward(model, repeated, method).log_likelihood == -np.inf


def test_the_diffuse_likelihood_is_the_stated_limit_when_a_direction_is_never_seen():
    model, data = system("trend", np.random.default_rng(3))
    data.values[[0, 1, 3, 4, 5]] = np.nan
    vague = kalman.StateSpace(model.transition, model.innovation, model.intercept, model.initial_mean, 1e7 * np.eye(2))
    limit = dense(vague, data)[0] + np.log(2 * np.pi * 1e7) / 2
    assert forward(model, data, "collapsed").log_likelihood == pytest.approx(limit, abs=1e-5)
