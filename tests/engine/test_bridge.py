import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import optimize, signal, special, stats

from jaxmort.engine.bridge_sampling import stages
from jaxmort.engine.bridge_sampling.bridge import LogRatios, Matched, optimal_bridge
from jaxmort.engine.bridge_sampling.proposals import Proposal, by_curvature, by_leading_moments
from jaxmort.engine.draw_by_draw import map_draws
from jaxmort.engine.lanes import OneLane
from jaxmort.runtime.compilation import seeds

call = OneLane([]).call


def bridge_sample(log_density, draws, proposal, count, rng, warp=False):
    return stages.bridge_sample(call, Matched(log_density, proposal, draws), seeds(rng), count, warp)


def bridge(at_draws, at_proposals):
    return call(optimal_bridge, LogRatios(at_draws, at_proposals))


def log_gamma_density(shape, x):
    return jnp.sum(shape * x - jnp.exp(x))


def log_gammas(size, shape, rng, memory=0.0, length=1000):
    """Logs of gamma variates, which are skewed, from chains with this autocorrelation. The constant is gamma(shape)."""
    shocks = rng.standard_normal((4, length + 100, size))
    normals = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=1)[:, 100:]
    grid = np.linspace(-6.5, 6.5, 4001)
    draws = np.interp(normals, grid, np.log(stats.gamma.ppf(special.ndtr(grid), shape)))
    return draws, Partial(log_gamma_density, shape), size * special.gammaln(shape)


def scores(size, shape, memory, warp, seeds):
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        draws, log_density, exact = log_gammas(size, shape, rng, memory)
        guess = Proposal(np.full(size, np.log(shape)), np.eye(size) / np.sqrt(shape))
        proposal = call(by_leading_moments, draws[:, :500].reshape(-1, size), guess, 2)
        found = bridge_sample(log_density, draws[:, 500:], proposal, 4000, rng, warp=warp)
        assert not found.problems
        assert found.standard_error < 0.1
        yield (found.log_constant - exact) / found.standard_error


@pytest.mark.parametrize(("memory", "warp"), [(0.0, False), (0.0, True), (0.9, False)])
def test_the_standard_error_is_that_of_repeated_runs(calibrated, memory, warp):
    calibrated(list(scores(5, 1.0, memory, warp, 40)))


@pytest.mark.validation
@pytest.mark.parametrize("warp", [False, True])
def test_a_skewed_target_in_300_dimensions(calibrated, warp):
    calibrated(list(scores(300, 10.0, 0.3, warp, 25)))


def test_warping_removes_skew():
    """A skew normal, averaged with its mirror image, is exactly the standard normal."""

    def skew_normal(x):
        return jnp.sum(jax.scipy.stats.norm.logpdf(x) + jax.scipy.stats.norm.logcdf(3 * x))

    rng, normal = np.random.default_rng(0), Proposal(np.zeros(1), np.eye(1))
    draws = stats.skewnorm.rvs(3, size=(4, 500, 1), random_state=rng)
    plain, warped = (bridge_sample(skew_normal, draws, normal, 4000, rng, warp=warp) for warp in (False, True))
    assert warped.log_constant == pytest.approx(np.log(0.5), abs=1e-9)
    assert warped.standard_error < 1e-9 < 0.01 < plain.standard_error


@given(st.floats(-1e6, 1e6), st.floats(0.1, 2.5), st.integers(0, 3000))
def test_the_iteration_finds_the_optimal_bridge_at_any_scale(constant, distance, seed):
    rng = np.random.default_rng(seed)
    count = 900
    # Alternating signs give more effective draws than draws, so each draw weighs 1.
    first = distance * np.abs(rng.normal(size=(1, 400))) * (-1) ** np.arange(400) + distance**2 / 2
    second = distance * rng.normal(size=count) - distance**2 / 2
    odds = np.log(400 / count)
    root = optimize.brentq(
        lambda r: special.expit(second + odds - r).sum() - special.expit(r - first - odds).sum(), -9, 9
    )
    assert bridge(first + constant, second + constant).log_constant - constant == pytest.approx(root, abs=1e-6)


def test_poor_overlap_is_reported():
    """Wong's second study: the curvature at the mode of a Student's t says little about its mass."""
    rng, target = np.random.default_rng(0), stats.multivariate_t(np.zeros(100), df=3)
    proposal = Proposal(np.zeros(100), np.sqrt(3 / 103) * np.eye(100))
    found = bridge_sample(lambda x: -103 / 2 * jnp.log1p(x @ x / 3), target.rvs(2000, rng)[None], proposal, 2000, rng)
    assert found.overlap < 0.001
    assert "overlaps the posterior poorly" in found.problems[-1]


def test_an_iteration_that_cycles_is_reported():
    apart = np.random.default_rng(0).normal(size=(2, 900))
    found = bridge(apart[:1, :400] + 100, apart[1] - 100)
    assert "has not converged" in found.problems[0]


def test_proposals_where_the_density_vanishes_add_nothing():
    rng = np.random.default_rng(0)
    draws, normal = np.abs(rng.normal(size=(4, 500, 1))), Proposal(np.zeros(1), np.eye(1))
    found = bridge_sample(lambda x: jnp.where(x > 0, -(x**2) / 2, jnp.nan)[0], draws, normal, 4000, rng)
    assert found.log_constant == pytest.approx(np.log(np.pi / 2) / 2, abs=4 * found.standard_error)


def test_a_proposal_corrects_what_the_draws_show_clearly_and_no_more():
    rng, sd = np.random.default_rng(0), np.ones(100)
    sd[[0, 50]] = 0.1, 4
    root = (
        call(by_leading_moments, sd * rng.normal(size=(2000, 100)), Proposal(np.zeros(100), np.eye(100)), 1).root
        / sd[:, None]
    )
    divergence = (np.sum(root**2) - 100) / 2 - np.log(np.diag(root)).sum()
    assert divergence < 100**2 / (4 * 2000) / 5  # a fifth of what the whole covariance would cost


def test_a_curvature_of_the_wrong_sign_is_turned_round_and_a_sound_one_is_kept():
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    curvatures = np.array([rotation * values @ rotation.T for values in ([4, 1e-4], [4, -0.25])])
    with jax.enable_x64():
        roots = np.asarray(jax.jit(jax.vmap(by_curvature))(np.zeros((2, 2)), curvatures).root)
    np.testing.assert_allclose(
        roots @ roots.swapaxes(1, 2), [rotation * v @ rotation.T for v in ([0.25, 1e4], [0.25, 4])]
    )


def test_the_blocks_of_an_accelerator_give_each_draw_once(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda draws, cpu, default: default(draws))
    draws = {"x": np.arange(1202.0).reshape(601, 2)}
    np.testing.assert_array_equal(
        jax.jit(lambda draws: map_draws(lambda draw: draw["x"].sum(), draws))(draws), draws["x"].sum(axis=1)
    )
