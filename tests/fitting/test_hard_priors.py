"""Priors in NumPyro whose posteriors have funnels and ridges. What plain NUTS samples, `auto` must sample too."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from jax.scipy.stats import norm
from numpyro import infer, sample
from numpyro.contrib.control_flow import scan
from support.numpyro_priors import walk

import jaxmort as jm
from jaxmort.geometry.centring.site_structure import find_structure, is_linear_as_written
from jaxmort.geometry.centring.sites import LocallyScaled, SiteCentring
from jaxmort.samplers import schemes

slow = pytest.mark.validation
GRID = jm.synthetic(ages=(60, 67), years=(2000, 2007))


def regimes(n):
    """A drift with two regimes, which are filtered out."""
    fast = sample("fast", dist.Normal(-0.6, 0.3))
    drifts = jnp.stack([fast, fast + sample("gap", dist.LogNormal(-1, 0.3))])
    scale = sample("scale", dist.HalfNormal(0.5))
    stay = sample("stay", dist.Beta(18, 2))

    def year(regime, _):
        step = sample("steps", dist.MixtureSameFamily(dist.Categorical(probs=regime), dist.Normal(drifts, scale)))
        filtered = jax.nn.softmax(jnp.log(regime) + norm.logpdf(step, drifts, scale))
        return filtered * stay + filtered[::-1] * (1 - stay), step

    return jnp.append(0.0, jnp.cumsum(scan(year, jnp.full(2, 0.5), None, length=n - 1)[1]))


def monotone(n):
    """A profile that falls with age, with local scales."""
    scale = sample("scale", dist.HalfNormal(0.5))
    mean = sample("mean", dist.Normal(-3.5, 1))
    local = sample("local", dist.HalfNormal(1).expand([n - 1]))
    changes = scale * local * sample("z", dist.Normal(0, 1).expand([n - 1]))
    beta = jnp.exp(-jnp.append(0.0, jnp.cumsum(jnp.exp(mean + jnp.cumsum(changes)))))
    return beta / beta.sum()


def density_with(**settings):
    return jm.preset("lee-carter", GRID, settings).density(GRID)


def test_steps_that_depend_on_the_earlier_ones_are_taken_as_written_and_nuts_is_the_last_resort():
    density = density_with(kappa=regimes)
    assert is_linear_as_written(density) and not is_linear_as_written(density_with(beta=monotone))
    assert [sampler.name for sampler in schemes.choose("auto", density.model)] == ["generative-hmc", "nuts-as-written"]


@pytest.mark.usefixtures("float64")
def test_local_scales_are_found_and_centred_with_their_jacobian():
    density = density_with(beta=monotone)
    _, (site,) = find_structure(density, can_block=True, has_shared=False)
    assert isinstance(site, LocallyScaled)
    np.testing.assert_allclose(site.powers[:, :9], np.hstack([np.ones((7, 1)), np.zeros((7, 1)), np.eye(7)]), atol=1e-3)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(7, 7))
    centring = SiteCentring(None, (site._replace(information=root @ root.T, score=rng.normal(size=7)),))

    @jax.jit
    def at(standard):
        coordinates, factors = centring(density, standard)
        jacobian = jax.jacfwd(lambda standard: centring(density, standard)[0])(standard)
        return jnp.linalg.slogdet(jacobian)[1], jnp.log(factors).sum(), centring.inverse(density, coordinates)

    standard = rng.normal(size=16)
    true, stated, back = jax.device_get(at(standard))
    assert stated == pytest.approx(true, abs=1e-9)
    np.testing.assert_allclose(back, standard, atol=1e-9)


@pytest.fixture(scope="module")
def britain(data_dir):
    return jm.read(data_dir / "hmd" / "GBR_NP.Deaths_1x1.txt", sex="male", ages=(65, 84), years=(1995, 2019))


@slow
@pytest.mark.parametrize(("effect", "function"), [("kappa", regimes), ("beta", monotone)])
def test_they_converge_and_agree_with_numpyro(britain, effect, function, agree):
    fit = jm.fit(britain, "lee-carter", settings={effect: function}, progress=False)
    assert fit.converged and jm.evidence(fit).reliable
    with jax.enable_x64():
        start = infer.init_to_value(values={name: jnp.asarray(values[0]) for name, values in fit.draws().items()})
        kernel = infer.NUTS(fit.model.numpyro(britain), init_strategy=start, target_accept_prob=0.9)
        chains = infer.MCMC(kernel, num_warmup=300, num_samples=500, num_chains=2, progress_bar=False)
        chains.run(jax.random.key(0))
        draws = jax.device_get(chains.get_samples(group_by_chain=True))
    theirs = xr.Dataset({name: (fit.posterior[name].dims, values) for name, values in draws.items()})
    agree(fit, dataclasses.replace(fit, posterior=theirs))


@slow
def test_the_last_resort_gives_the_same_posterior(agree):
    data = jm.synthetic(ages=(60, 71), years=(2000, 2014), size=20_000_000)
    fits = [jm.fit(data, "lee-carter", name, settings={"kappa": walk}) for name in ("auto", "nuts-as-written")]
    assert [fit.converged for fit in fits] == [True, True]
    agree(*fits)


@slow
def test_a_function_without_a_gradient_in_the_middle_of_its_prior_is_sampled():
    def radial(n):
        length = jnp.linalg.norm(sample("plane", dist.Normal().expand([3])))
        return jnp.append(0.0, jnp.cumsum(sample("steps", dist.Normal(-0.1 * length, 0.2).expand([n - 1]))))

    assert jm.fit(GRID, "lee-carter", settings={"kappa": radial}, progress=False).converged
