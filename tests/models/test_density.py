"""The density against plain SciPy, and hand-written derivatives against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import jaxmort as jm
from jaxmort.models import NegativeBinomial, Poisson
from jaxmort.models.arithmetic import log1p

pytestmark = pytest.mark.usefixtures("float64")


def negative_binomial(data, predictor, phi):
    deaths, mean = data.deaths[data.observed], (data.exposures * np.exp(predictor))[data.observed]
    choose = special.gammaln(deaths + phi) - special.gammaln(phi) - special.gammaln(deaths + 1)
    return np.sum(choose + phi * np.log(phi / (phi + mean)) + deaths * np.log(mean / (phi + mean)))


def conditioned(values, mean, covariance, row, target):
    """A dense Gaussian given `row @ x = target`, in an orthonormal basis of what is left free."""
    gain = covariance @ row / (row @ covariance @ row)
    basis = linalg.null_space(row[None])
    spread = basis.T @ (covariance - np.outer(gain, row @ covariance)) @ basis
    return stats.multivariate_normal(basis.T @ (mean + gain * (target - row @ mean)), spread).logpdf(basis.T @ values)


def trend_ar1(kappa, rho, scale, variances, row):
    """kappa is conditioned on its constraint given the trend, which is then integrated out."""
    size = len(kappa)
    colour = np.tril(rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
    covariance = scale**2 * colour @ colour.T
    projection = np.eye(size) - np.outer(covariance @ row, row) / (row @ covariance @ row)
    design = projection @ np.column_stack([np.ones(size), np.arange(size) - (size - 1) / 2])
    basis = linalg.null_space(row[None])
    total = basis.T @ (projection @ covariance + design @ np.diag(variances) @ design.T) @ basis
    return stats.multivariate_normal(cov=(total + total.T) / 2).logpdf(basis.T @ kappa)


def exchangeable(beta, scale):
    return conditioned(beta, 0 * beta, scale**2 * np.eye(len(beta)), np.ones(len(beta)), 1)


def on_log_scale(distribution, value):
    return distribution.logpdf(value) + np.log(value)


def lee_carter_prior(p):
    ages, years = len(p["beta"]), len(p["kappa"])
    steps = p["kappa_scale"] ** 2 * np.eye(years - 1) + (0.03 * ages) ** 2
    jacobian = np.linalg.slogdet(np.diff(linalg.null_space(np.ones((1, years))), axis=0))[1]
    return (
        stats.norm(-5, 3).logpdf(p["alpha"]).sum()
        + exchangeable(p["beta"], p["beta_scale"])
        + stats.multivariate_normal(cov=steps).logpdf(np.diff(p["kappa"]))
        + jacobian
        + on_log_scale(stats.halfnorm(scale=2 / ages), p["beta_scale"])
        + on_log_scale(stats.halfnorm(scale=0.05 * ages), p["kappa_scale"])
        + on_log_scale(stats.halfnorm(scale=0.2), p["phi"] ** -0.5)
    )


def nblc_prior(p):
    vague = stats.gamma(0.001, scale=1000)
    return (
        stats.norm(0, 10).logpdf(p["alpha"]).sum()
        + exchangeable(p["beta"], p["beta_scale"])
        + trend_ar1(p["kappa"], p["rho"], p["kappa_scale"], (1000, 10), np.eye(len(p["kappa"]))[0])
        + sum(on_log_scale(vague, p[name] ** -2) for name in ("beta_scale", "kappa_scale"))
        + stats.norm(0, 10).logpdf(p["rho"])
        + on_log_scale(stats.gamma(1e-4, scale=1e4), p["phi"])
    )


def nblc_rw_prior(p):
    precision, phi = stats.gamma(0.1, scale=1000), stats.gamma(1e-4, scale=1e4)
    return (
        stats.norm(-5, 2).logpdf(p["alpha"]).sum()
        + exchangeable(p["beta"], np.sqrt(0.005))
        + trend_ar1(p["kappa"], 1.0, p["kappa_scale"], (2000, 2), np.ones(len(p["kappa"])))
        + precision.logpdf(p["kappa_scale"] ** -2)
        + np.log((p["kappa_scale"] ** -2 - 0.1) / precision.sf(0.1))
        + phi.logpdf(p["phi"])
        + np.log((p["phi"] - 1) * (50000 - p["phi"]) / 49999 / (phi.sf(1) - phi.sf(50000)))
    )


@pytest.mark.parametrize(
    ("name", "prior"), [("lee-carter", lee_carter_prior), ("wong-nblc", nblc_prior), ("wong-nblc-rw", nblc_rw_prior)]
)
def test_density_agrees_with_scipy(small, name, prior):
    model = jm.preset(name, small)
    density = model.density(small)
    position = 0.5 * np.random.default_rng(0).standard_normal(density.size)
    position[: len(small.ages)] -= 4
    both = jax.jit(lambda x: (density.log_density(x), density.parameters(jax.random.key(0), x)))
    value, p = jax.device_get(both(position))
    predictor = p["alpha"][:, None] + np.outer(p["beta"], p["kappa"])
    assert value == pytest.approx(negative_binomial(small, predictor, p["phi"]) + prior(p), abs=1e-6)
    np.testing.assert_allclose(jax.jit(density.position)(p), position, atol=1e-9)


def test_likelihoods_agree_with_scipy_on_whole_counts():
    data = jm.synthetic(ages=(0, 5), years=(2000, 2004), size=20_000)
    assert (data.deaths == 0).any()
    predictor = np.random.default_rng(1).normal(-6, 1, data.shape)
    mean = data.exposures * np.exp(predictor)
    for likelihood, expected in (
        (Poisson(), stats.poisson.logpmf(data.deaths, mean)),
        (NegativeBinomial(phi=7.0), stats.nbinom.logpmf(data.deaths, 7, 7 / (7 + mean))),
    ):
        found = jax.jit(likelihood.pointwise.__call__)(predictor, {"phi": 7.0}, likelihood.prepare(data))
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_table_and_hand_written_derivatives_agree_with_autodiff(small):
    likelihood = NegativeBinomial(phi=1.0)
    cells = likelihood.prepare(small)
    predictor = likelihood.crude(small)[0] + np.random.default_rng(2).normal(0, 0.2, small.shape)

    def plain(predictor, log_phi):
        phi, deaths, mean = jnp.exp(log_phi), cells.deaths, np.nan_to_num(small.exposures) * jnp.exp(predictor) + 1e-300
        choose = jax.lax.lgamma(deaths + phi) - jax.lax.lgamma(phi) - jax.lax.lgamma(deaths + 1)
        return jnp.sum(small.observed * (choose - phi * jnp.log1p(mean / phi) + deaths * jnp.log(mean / (phi + mean))))

    def fast(predictor, log_phi):
        return likelihood.log_density(predictor, {"phi": jnp.exp(log_phi)}, cells)

    plain, fast = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (plain, fast))
    for log_phi in np.linspace(-11.9, 12, 40):
        for ours, theirs in zip(*(jax.tree.leaves(f(predictor, log_phi)) for f in (fast, plain)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-5)
    poisson = float(Poisson().log_density(predictor, {}, cells))
    assert fast(predictor, 45.0)[0] == pytest.approx(poisson, abs=1e-7)
    # Below the table a cell's term phi * (1 - log phi + ...) stays at its value at the table's end, log phi = -12.
    frozen = small.observed.sum() * np.exp(-12) * (1 + 12)
    assert fast(predictor, -20.0)[0] == pytest.approx(float(plain(predictor, -20.0)[0]), abs=frozen)


compiled_log1p = jax.jit(log1p)


@given(st.floats(-1 + 2.0**-20, 2.0**100, allow_subnormal=False, width=32), st.sampled_from([np.float32, np.float64]))
def test_log1p_is_accurate(x, dtype):
    np.testing.assert_allclose(compiled_log1p(dtype(x)), np.log1p(x), rtol=4 * np.finfo(dtype).eps, atol=1e-37)
