import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmort as jm

COVARIANCE = np.array([[100.0, 0.099], [0.099, 0.0001]])


def log_density(p):
    """A thin, correlated normal, and the log of a Gamma(3, 1)."""
    gap = p["pair"] - np.array([50.0, -2.0])
    return -gap @ np.linalg.inv(COVARIANCE) @ gap / 2 + 3 * p["log_gamma"] - jnp.exp(p["log_gamma"])


def assert_moments(found, means, sds):
    table = found.summary()
    assert np.all(np.abs(table["mean"] - means) < 4 * np.array(sds) / np.sqrt(table["ess_bulk"]))
    assert np.all(np.abs(table["sd"] / sds - 1) < 4 / np.sqrt(table["ess_tail"]))


@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.validation)])
def test_a_bare_density_gets_its_closed_form(sampler):
    found = jm.sample(log_density, {"pair": [0, 0], "log_gamma": 0}, sampler, progress=False)
    assert found.converged and found.run["sampler"] == sampler.replace("auto", "split-hmc")
    assert list(found.posterior) == list(found.diagnostics) == ["log_gamma", "pair"]
    assert_moments(found, [special.digamma(3), 50, -2], [np.sqrt(special.polygamma(1, 3)), 10, 0.01])


@pytest.mark.parametrize(
    ("function", "start", "words"),
    [
        (3, [0.0], "must be a function"),
        (jnp.sum, "zero", "array of numbers"),
        (jnp.sum, [], "nothing to sample"),
        (jnp.sum, np.zeros(5000), "above the limit"),
        (lambda x: -(x**2), [0.0, 1.0], "one number"),
        (jnp.log, -1.0, "nan at the start"),
        (lambda p: -(p["draw"] ** 2), {"draw": 0.0}, "cannot be called"),
    ],
)
def test_bad_densities_are_refused(function, start, words):
    with pytest.raises(jm.InputError, match=words):
        jm.sample(function, start, progress=False)


@pytest.mark.validation
def test_an_improper_density_never_converges():
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.sample(lambda x: -((x[0] + x[1]) ** 2), np.zeros(2), draws=1000, progress=False)
    assert not found.converged and "NOT CONVERGED" in repr(found)


@pytest.mark.validation
def test_a_numpyro_model_gets_its_conjugate_posterior():
    import numpyro
    from numpyro import distributions

    deaths, exposures = np.array([0.0, 4, 30]), np.array([10.0, 20, 30])

    def model():
        rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0).expand([3]))
        numpyro.deterministic("padded", jnp.append(1.0, rate[0]))
        numpyro.sample("deaths", distributions.Poisson(rate * exposures), obs=deaths)

    found = jm.sample_numpyro(model, progress=False)
    assert found.converged and np.isnan(found.diagnostics["padded"].values[:, 0]).all()
    table = found.summary().query("parameter == 'rate'")
    error = np.sqrt(deaths + 2) / (exposures + 1) / np.sqrt(table["ess_bulk"])
    assert np.all(np.abs(table["mean"] - (deaths + 2) / (exposures + 1)) < 4 * error)
    with pytest.raises(jm.InputError, match="sampled sites are: rate"):
        jm.sample_numpyro(model, {"rates": 1.0})
    with pytest.raises(jm.InputError, match="discrete"):
        jm.sample_numpyro(lambda: numpyro.sample("coin", distributions.Bernoulli(0.5)))


@pytest.mark.validation
def test_a_hand_written_lee_carter_converges():
    """Its mode lies where the scale is far too large, so the curvature there misleads."""
    import numpyro
    import numpyro.distributions as dist

    data = jm.synthetic(ages=(60, 69), years=(2000, 2014))

    def model():
        alpha = numpyro.sample("alpha", dist.Normal(-5, 3).expand([10]))
        beta = numpyro.sample("beta", dist.Dirichlet(jnp.full(10, 5.0)))
        scale, drift = numpyro.sample("scale", dist.HalfNormal(0.5)), numpyro.sample("drift", dist.Normal(0, 0.3))
        kappa = jnp.append(0, jnp.cumsum(drift + scale * numpyro.sample("shocks", dist.Normal().expand([14]))))
        log_rates = alpha[:, None] + jnp.outer(beta, kappa - kappa.mean())
        numpyro.sample("deaths", dist.Poisson(data.exposures * jnp.exp(log_rates)), obs=data.deaths)

    assert jm.sample_numpyro(model, progress=False).converged
