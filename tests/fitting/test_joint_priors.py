"""Groups with priors that are written in NumPyro: one across the populations, one that they share, or one each."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import infer, sample
from scipy import stats
from support.numpyro_priors import AGES, drifts, walk

import jaxmort as jm
from jaxmort.geometry.centring.site_blocks import DenseBlock, KroneckerSites, PseudoObservations, SeparateBlock
from jaxmort.geometry.centring.site_structure import find_structure
from jaxmort.geometry.centring.sites import SiteCentring, effects_of
from jaxmort.priors import Generative

slow = pytest.mark.validation


def populations(count, ages, years):
    grid = {"ages": (60, 59 + ages), "years": (2000, 1999 + years), "size": 2_000_000}
    return {name: jm.synthetic(**grid, seed=seed) for seed, name in enumerate("abcdefgh"[:count])}


def summed(steps):
    return jnp.concatenate([jnp.zeros((1, steps.shape[1])), jnp.cumsum(steps, axis=0)])


def correlated(n, populations):
    scale = sample("scale", dist.HalfNormal(1).expand([populations]))
    root = scale[:, None] * sample("root", dist.LKJCholesky(populations, 2))
    return summed(sample("steps", dist.MultivariateNormal(0, scale_tril=root).expand([n - 1])))


def volatile(n, populations):
    log_sd = sample("wobble", dist.HalfNormal(0.3)) * sample("shocks", dist.Normal().expand([populations, n - 1]))
    return summed(sample("steps", dist.Normal(0, jnp.exp(log_sd))).T)


def independent(n, populations):
    drift = sample("drift", dist.Normal(0, 0.03 * AGES).expand([populations]))
    scale = sample("scale", dist.HalfNormal(0.05 * AGES).expand([populations]))
    return summed(sample("steps", dist.Normal(drift, scale).expand([n - 1, populations])))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("function", "count", "kind"),
    [
        (drifts, 6, KroneckerSites),
        pytest.param(correlated, 6, KroneckerSites, marks=slow),
        pytest.param(volatile, 6, SeparateBlock, marks=slow),
        pytest.param(drifts, 2, DenseBlock, marks=slow),
    ],
)
def test_a_block_has_its_jacobian_and_if_exact_leaves_a_standard_normal(function, count, kind):
    group = populations(count, 3, 19)
    density = jm.preset("lee-carter", group, {"kappa": function}).density(group)
    block, scaled = find_structure(density, can_block=True, has_shared=False)
    assert isinstance(block, kind) and block.exact == (function is not correlated)
    rng = np.random.default_rng(0)
    shared = 2 * (kind is DenseBlock)
    leak = 0.01 * rng.normal(size=(count, shared, 19)), rng.normal(size=shared)
    observations = PseudoObservations(rng.normal(size=(count, 19, 19)), rng.normal(size=(count, 19)), *leak)
    centring = SiteCentring(block.given(observations), scaled)

    def log_density(standard):
        coordinates = centring(density, standard)[0]
        return sum(density.generate(coordinates)[1].values()) + observations.log_density(
            effects_of(density, coordinates)
        )

    @jax.jit
    def at(standard):
        jacobian = jax.jacfwd(lambda standard: centring(density, standard)[0])(standard)
        stated = jnp.log(centring(density, standard)[1]).sum()
        return jnp.linalg.slogdet(jacobian)[1], stated, jax.grad(log_density)(standard)

    standard = rng.normal(size=sum(site.size for site in density.sites))
    true, stated, gradient = jax.device_get(at(standard))
    assert stated == pytest.approx(true, abs=1e-8)
    if block.exact:
        np.testing.assert_allclose(gradient[block.places], -standard[block.places], atol=1e-7)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda group: Generative("kappa", walk, joint=True), "needs two arguments"),
        (lambda group: jm.fit(group["a"], "lee-carter", settings={"kappa": drifts}), "two or more populations"),
        (lambda group: jm.fit(group, "lee-carter", settings={"kappa": walk}), "joint=True"),
        (lambda group: jm.fit(group, "li-lee", settings={"K": drifts}), "K is shared"),
        (lambda group: jm.fit(group, "pooled-trend", settings={"trend": walk}), "terms have keys"),
        (
            lambda group: jm.fit(group, "lee-carter", settings={"kappa": lambda n, populations: walk(n)}),
            r"\(n, populations\) = \(6, 2\)",
        ),
    ],
)
def test_what_cannot_be_joint_is_told_what_to_change(build, words):
    with pytest.raises(jm.InputError, match=words):
        build(populations(2, 3, 6))


@pytest.fixture(scope="module")
def group():
    """With as many populations as steps, so that no shape tells which axis is theirs."""
    return populations(5, 6, 6)


@pytest.fixture(scope="module")
def fitted(group):
    kappa = Generative("kappa", drifts, sums_to=0, joint=True)
    return jm.fit(group, "lee-carter", settings={"kappa": kappa}, progress=False)


def test_a_joint_prior_is_fitted_and_labelled(fitted):
    assert (fitted.converged, fitted.run["sampler"]) == (True, "generative-hmc")
    posterior = fitted.posterior
    assert posterior["kappa"].dims == ("chain", "draw", "population", "year")
    assert posterior["kappa_steps"].dims == ("chain", "draw", "kappa_steps_dim_0", "population")
    assert posterior["kappa_mean"].dims == ("chain", "draw")
    own = posterior.sel(population="c")
    np.testing.assert_allclose(own["kappa"].diff("year"), own["kappa_steps"], atol=1e-9)
    np.testing.assert_allclose(own["kappa"].sum("year"), 0, atol=1e-9)
    rows = fitted.summary().query("parameter == 'kappa_steps' and population == 'c'")
    np.testing.assert_allclose(rows["mean"], own["kappa_steps"].mean(("chain", "draw")))


def test_each_population_continues_its_own_column_also_after_saving(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    future = jm.forecast(jm.load(tmp_path / "fit.nc"), 2, draws=1000)
    steps = []
    for label in "ad":
        draws = fitted.parts[label].draws(1000)
        index = future.parts[label].indexes["kappa"].values
        drift = draws["kappa_drift"][:, list(fitted.data).index(label)]
        steps.append((index[:, -1] - index[:, -2] - drift) / draws["kappa_scale"])
        assert stats.kstest(steps[-1], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(*steps)[0, 1]) < 4 / np.sqrt(1000)
    fitted.parts["d"].save(tmp_path / "d.nc")
    xr.testing.assert_equal(jm.forecast(jm.load(tmp_path / "d.nc"), 2, draws=1000).rates, future.parts["d"].rates)


@slow
def test_it_agrees_with_plain_nuts_on_a_model_written_by_hand(agree):
    group = populations(6, 5, 20)
    deaths, exposures = (np.array([getattr(data, name) for data in group.values()]) for name in ("deaths", "exposures"))

    def by_hand():
        alpha = sample("alpha", dist.Normal(-5, 3).expand([6, 5]))
        beta = 1 / 5 + sample("bends", dist.ZeroSumNormal(0.02, (5,)).expand([6]))
        kappa = drifts(20, 6).T
        log_rates = alpha[..., None] + beta[..., None] * (kappa - kappa.mean(axis=1, keepdims=True))[:, None]
        sample("deaths", dist.Poisson(exposures * jnp.exp(log_rates)), obs=deaths)

    fit = jm.fit(group, "lee-carter", settings={"kappa": drifts, "likelihood": "poisson", "beta.scale": 0.02})
    with jax.enable_x64():
        chains = infer.MCMC(infer.NUTS(by_hand), num_warmup=1000, num_samples=1000, num_chains=2, progress_bar=False)
        chains.run(jax.random.key(0))
        draws = jax.device_get(chains.get_samples(group_by_chain=True))
    named = {f"kappa_{name}": draws[name] for name in ("mean", "spread", "drift", "scale", "steps")}
    named |= {"alpha": draws["alpha"], "beta": 1 / 5 + draws["bends"]}
    theirs = xr.Dataset({name: (fit.posterior[name].dims, values) for name, values in named.items()})
    assert fit.converged
    agree(fit, dataclasses.replace(fit, posterior=theirs), list(named))


@slow
def test_independent_columns_give_the_separate_fits_and_the_sum_of_their_evidence(agree):
    group = populations(6, AGES, 20)
    fit = jm.fit(group, "lee-carter", settings={"kappa": independent}, progress=False)
    apart = [jm.fit(data, "lee-carter", progress=False) for data in group.values()]
    assert fit.converged
    agree(fit.parts["b"], apart[1], ["alpha", "beta", "kappa", "phi", "beta_scale"])
    ours, *theirs = map(jm.evidence, [fit, *apart])
    error = np.hypot.reduce([each.standard_error for each in (ours, *theirs)])
    print(ours, sum(each.log_evidence for each in theirs), error)
    assert ours.reliable and abs(ours.log_evidence - sum(each.log_evidence for each in theirs)) < 4 * error


@slow
def test_a_shared_walk_and_one_for_each_population_are_those_of_the_presets(agree):
    group = populations(2, AGES, 15)
    preset = jm.fit(group, "li-lee", progress=False)
    shared = jm.fit(group, "li-lee", settings={"K": walk}, progress=False)
    assert shared.converged and shared.posterior["K_steps"].dims == ("chain", "draw", "K_steps_dim_0")
    agree(shared, preset, list(preset.posterior))
    first, second = jm.forecast(shared, 5, draws=250).parts.values()
    xr.testing.assert_equal(first.indexes["K"], second.indexes["K"])

    base = jm.preset("lee-carter", group["a"])
    common_ages = base.replace(terms=(base.terms[0], base.terms[1].replace(shared="age")))
    own = jm.fit(group, common_ages, settings={"kappa": walk}, progress=False)
    preset = jm.fit(group, common_ages, progress=False)
    assert own.converged and own.posterior["kappa_scale"].dims == ("chain", "draw", "population")
    agree(own, preset, list(preset.posterior))
    ours, theirs = jm.evidence(own), jm.evidence(preset)
    assert abs(ours.log_evidence - theirs.log_evidence) < 4 * np.hypot(ours.standard_error, theirs.standard_error)


@slow
@pytest.mark.filterwarnings("ignore::jaxmort.ConvergenceWarning")
def test_the_last_resort_serves_a_group(fitted, group, agree):
    """As written, `spread` has a funnel, and a short run does not converge in it."""
    other = jm.fit(group, fitted.model, "nuts-as-written", draws=500, progress=False)
    agree(fitted, other, ["alpha", "beta", "kappa", "kappa_mean"])


@slow
def test_it_is_checked_and_backtested(fitted, group):
    assert np.isfinite(jm.criteria(fitted).elpd_loo) and 0 < jm.check(fitted).chi_squared.p_value < 1
    longer = populations(3, 6, 16)
    result = jm.backtest(
        longer, "lee-carter", settings={"kappa": drifts}, origins=[2012], baseline=None, progress=False
    )
    assert result.fits["status"].tolist() == ["converged"] * 3
    assert set(result.scores["population"]) == set(longer)
