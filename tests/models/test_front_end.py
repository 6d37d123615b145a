"""A model as a pytree for plain JAX, and as a NumPyro model: of one population, and of each kind of group."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn
from scipy import stats
from support import numpyro_priors
from support.numpyro_priors import drifts, walk

import jaxmort as jm

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.validation
GROUP = {name: jm.synthetic(ages=(60, 64), years=(2000, 2005), seed=seed) for seed, name in enumerate("abc")}
ONE = GROUP["a"]
KEY = jax.random.key(0)


def stepwise(n):
    scale = sample("scale", dist.HalfNormal(1))
    return scan(lambda last, _: (sample("x", dist.Normal(last, scale)),) * 2, 0.0, None, length=n)[1]


def somewhere(density):
    return 0.3 * np.random.default_rng(0).standard_normal(density.size)


def test_densities_are_arguments_of_jit_and_vmap():
    densities = [jm.preset("lee-carter", data).density(data) for data in GROUP.values()]
    position = somewhere(densities[0])
    traces = []

    @jax.jit
    def at(density, position):
        traces.append(density)
        return density.log_density(position)

    apart = [at(density, position) for density in densities]
    assert len(traces) == 1 and len(set(map(float, apart))) == 3
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *densities)
    np.testing.assert_allclose(jax.vmap(at, (0, None))(stacked, position), apart, rtol=1e-12)


# With a number for the drift nothing is integrated out, so both forms have the same parameters.
@pytest.mark.parametrize(
    ("name", "data", "settings"),
    [
        ("lee-carter", ONE, {"kappa.drift": -0.1}),
        ("lee-carter", GROUP, {"kappa": drifts}),
        pytest.param("lee-carter", ONE, {"kappa": stepwise}, marks=slow),
        pytest.param("m7", ONE, {"kappa.drift": 0.0}, marks=slow),
        pytest.param("local-trend", ONE, {}, marks=slow),
        pytest.param("li-lee", GROUP, {"K.drift": -0.1}, marks=slow),
        pytest.param("li-lee", GROUP, {"K": stepwise, "kappa": walk}, marks=slow),
        pytest.param("pooled-trend", GROUP, {}, marks=slow),
        pytest.param(numpyro_priors.lee_carter, jm.synthetic(ages=(60, 64), years=(2000, 2014)), {}, marks=slow),
    ],
)
def test_the_density_is_that_of_the_numpyro_model(name, data, settings):
    model = jm.preset(name, data, settings)
    density = model.density(data)
    front_end = model.numpyro(data)
    position = somewhere(density)
    names = jax.eval_shape(lambda: _sampled(front_end))

    def free(position):
        parameters = density.parameters(KEY, position)
        values = {name: parameters[name].astype(float) for name in names}
        return unconstrain_fn(front_end, (), {}, values)

    @jax.jit
    def both(density, position):
        jacobian = jax.jacfwd(lambda position: jax.flatten_util.ravel_pytree(free(position))[0])(position)
        theirs = jnp.linalg.slogdet(jacobian)[1] - potential_energy(front_end, (), {}, free(position))
        return density.log_density(position), theirs, density.position(density.parameters(KEY, position))

    ours, theirs, back = jax.device_get(both(density, position))
    # A pooled model's parameters are in float32.
    assert ours == pytest.approx(theirs, rel=1e-5 if model.pooled else 1e-11)
    np.testing.assert_allclose(back, position, atol=1e-5 if model.pooled else 1e-9)


def _sampled(front_end):
    trace = handlers.trace(handlers.seed(front_end, 0)).get_trace()
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}


def test_the_drift_as_a_site_integrates_to_the_density():
    model = jm.preset("lee-carter", ONE)
    density = model.density(ONE)
    position = somewhere(density)
    parameters = jax.jit(density.parameters)(KEY, position)
    grid = np.linspace(-1.5, 1.5, 601)
    joint = jax.vmap(lambda drift: log_density(model.numpyro(ONE), (), {}, parameters | {"kappa_drift": drift})[0])
    integral = jax.nn.logsumexp(jax.jit(joint)(grid)) + np.log(grid[1] - grid[0])
    # The density is of the logs of the two scales and of phi^(-1/2).
    jacobian = np.log(parameters["kappa_scale"] * parameters["beta_scale"] * 2 * parameters["phi"])
    assert float(integral + jacobian) == pytest.approx(float(jax.jit(density.log_density)(position)), abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"kappa": walk}])
def test_predictive_simulates_deaths_given_the_conditioned_sites(settings):
    given = {"kappa_drift": -0.4, "kappa_scale": 0.05, "phi": 100.0, "alpha": np.full(5, -4.0), "beta_scale": 0.01}
    front_end = handlers.condition(jm.preset("lee-carter", ONE, settings).numpyro(ONE), given)
    drawn = jax.device_get(jax.jit(Predictive(front_end, num_samples=200))(KEY))
    assert drawn["deaths"].shape == (200, 5, 6)
    assert stats.kstest(np.diff(drawn["kappa"]).ravel(), stats.norm(-0.4, 0.05).cdf).pvalue > 1e-3
    mean = ONE.exposures * np.exp(-4 + drawn["beta"][:, :, None] * drawn["kappa"][:, None])
    residuals = (drawn["deaths"] - mean) / np.sqrt(mean * (1 + mean / 100))
    assert abs(residuals.mean()) < 4 / np.sqrt(residuals.size)
    assert abs(residuals.std() - 1) < 4 / np.sqrt(residuals.size)


@slow
@pytest.mark.parametrize(
    ("name", "settings"), [("li-lee", {"kappa": walk}), ("lee-carter", {"kappa": drifts}), ("pooled-trend", {})]
)
def test_predictive_replicates_a_group_from_its_parameters(name, settings):
    model = jm.preset(name, GROUP, settings)
    density = model.density(GROUP)
    draws = jax.vmap(density.parameters, (0, None))(jax.random.split(KEY, 4), somewhere(density))
    drawn = Predictive(model.numpyro(GROUP), draws)(KEY)
    assert drawn["deaths"].shape == (4, 3, 5, 6) and np.isfinite(drawn["deaths"]).all()
    assert drawn.keys() <= {"deaths", "kappa"}
    np.testing.assert_allclose(drawn.get("kappa", 0), draws.get("kappa", 0), atol=1e-12)


def test_a_model_of_one_population_has_no_density_of_a_group():
    with pytest.raises(jm.InputError, match="fits one population at a time"):
        jm.preset("lee-carter", ONE).density(GROUP)
