"""The count models on real data: published values, and convergence on every population."""

import itertools

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.models.presets.czado import goodman

slow = pytest.mark.validation
STANDARD = ("apc", "renshaw-haberman", "cbd", "m6", "m7", "plat", "log-linear", "apci")
RANGES = [*((name, (55, 89)) for name in STANDARD), *((name, (0, 99)) for name in ("apc", "apci", "renshaw-haberman"))]


def hmd(data_dir, country, sex, ages, years=(1970, 2019)):
    return jm.read(data_dir / "hmd" / f"{country}.Deaths_1x1.txt", sex=sex, ages=ages, years=years)


@pytest.fixture(scope="module")
def males(data_dir):
    deaths, exposures = (data_dir / "layouts" / f"ew_male_{name}_wide.csv" for name in ("deaths", "exposures"))
    return jm.read(deaths, exposures=exposures, ages=(55, 89), years=(1961, 2011))


@pytest.mark.parametrize(
    ("name", "count", "aic", "bic", "rounding"),
    [
        pytest.param("lee-carter", 119, 29866, 30518, 0.5, marks=slow),
        pytest.param("cbd", 102, 34697.82, 35256.83, 0.005, marks=slow),
        pytest.param("apc", 162, 24469.24, 25357.07, 0.005, marks=slow),
        pytest.param("m6", 179, 22590.27, 23571.26, 0.005, marks=slow),
        ("m7", 229, 21406.18, 22661.20, 0.005),
        pytest.param("plat", 211, 21623.93, 22780.30, 0.005, marks=slow),
    ],
)
def test_stmomo_table(males, name, count, aic, bic, rounding):
    estimate = jm.maximum_likelihood(males, name, settings={"likelihood": "binomial", "likelihood.clip": 3})
    assert estimate.converged
    assert (estimate.n_parameters, estimate.predictor.attrs["cells"]) == (count, 1773)
    assert (estimate.aic, estimate.bic) == pytest.approx((aic, bic), abs=rounding)
    if "gamma" in estimate.parameters:
        gamma = estimate.parameters["gamma"]
        assert np.isnan(gamma).values.nonzero()[0].tolist() == [0, 1, 2, 82, 83, 84]
        assert (gamma.sum(), (gamma * gamma.cohort).sum()) == pytest.approx((0, 0), abs=1e-6)


@slow
def test_stmomo_renshaw_haberman(males):
    settings = {"likelihood": "binomial", "likelihood.clip": 3, "gamma.detrended": 0}
    estimate = jm.maximum_likelihood(males, "renshaw-haberman", settings=settings)
    assert estimate.converged
    assert estimate.n_parameters == 197
    assert estimate.aic < 21779.5
    assert estimate.bic < 22859.5


def test_czado_takes_its_constants_from_the_maximum_likelihood_fit(data_dir):
    data = hmd(data_dir, "FRATNP", "male", (0, 89), (1950, 2000))
    alpha, beta, kappa = goodman(data.deaths, data.exposures)
    assert alpha[0] == pytest.approx(-4.15041, abs=5e-6)
    assert beta[0] == pytest.approx(0.041255, abs=5e-7)
    assert kappa[[0, -1]] == pytest.approx([29.3692, -38.0386], abs=5e-5)
    priors = {prior.name: prior for _, prior in jm.preset("czado", data).effects}
    (slope, _), covariance = np.polyfit(data.years, kappa, 1, cov=True)
    assert (priors["kappa"].slope.mean, priors["kappa"].slope.sd) == pytest.approx((slope, covariance[0, 0] ** 0.5))
    assert priors["beta"].scale.base.rate == pytest.approx(1.1 * beta.var(ddof=1))
    assert priors["alpha"].distribution.concentration == pytest.approx(0.001 * np.exp(alpha))


@slow
def test_czado_on_france(data_dir):
    """The paper had older data, so its interval is compared by its width, and its mean by its distance from the MLE."""
    fit = jm.fit(hmd(data_dir, "FRATNP", "male", (0, 89), (1950, 2000)), "czado", progress=False)
    alpha = fit.posterior["alpha"].sel(age=0).values
    assert fit.converged
    assert alpha.mean() == pytest.approx(-4.15041, abs=4.14050 - 4.14004)
    assert np.ptp(np.quantile(alpha, [0.025, 0.975])) == pytest.approx(4.14448 - 4.13660, rel=0.15)


def test_posterior_mode_is_in_the_middle_of_the_posterior(small_fit):
    estimate = jm.posterior_mode(small_fit.data)
    assert estimate.converged
    for name, values in estimate.parameters.items():
        low, high = small_fit.posterior[name].quantile([0.15, 0.85], ("chain", "draw"))
        assert ((low < values) & (values < high)).all(), name


def test_a_cohort_model_converges_on_iceland_and_forecasts_new_cohorts(data_dir):
    fit = jm.fit(hmd(data_dir, "ISL", "female", (55, 89)), "renshaw-haberman", progress=False)
    assert fit.converged
    gamma = jm.forecast(fit, horizon=10, draws=500).indexes["gamma"]
    seen, spread = fit.posterior["gamma"], gamma.std("draw")
    assert gamma.cohort[-1] == seen.cohort[-1] + 10
    assert np.isclose(gamma.sel(cohort=1930).values[:, None], seen.sel(cohort=1930).values.ravel()).any(axis=1).all()
    assert spread[-1] > spread[-11]


@slow
@pytest.mark.parametrize(("name", "ages"), RANGES)
def test_standard_presets_converge_everywhere(data_dir, name, ages):
    countries = sorted(path.name.split(".")[0] for path in (data_dir / "hmd").glob("*.Deaths_1x1.txt"))
    series = list(itertools.product(countries, ("female", "male")))
    assert len(series) == 40
    assert [each for each in series if not jm.fit(hmd(data_dir, *each, ages), name, progress=False).converged] == []


@slow
@pytest.mark.parametrize(("name", "ages"), RANGES)
@pytest.mark.parametrize("country", ["LUX", "NOR", "USA"])
def test_three_seeds_agree(data_dir, agree, name, ages, country):
    fits = [jm.fit(hmd(data_dir, country, "female", ages), name, seed=seed, progress=False) for seed in range(3)]
    agree(fits[0], fits[1])
    agree(fits[0], fits[2])


@slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("lee-carter", {"factors": 2}),
        ("lee-carter", {"kappa": "StudentWalk(kappa, drift=Normal(0, 1), scale=HalfNormal(2), sums_to=0)"}),
        ("lee-carter", {"beta": "PSpline(beta, scale=HalfNormal(0.01), segments=6, sums_to=1)"}),
        ("lee-carter", {"beta": "GaussianProcess(beta, scale=HalfNormal(0.03), length=Gamma(4, 0.3), sums_to=1)"}),
        ("apc", {"kappa": "SecondOrderWalk(kappa, drift=Normal(0, 0.03), scale=HalfNormal(0.05), sums_to=0)"}),
        ("apc", {"gamma.order": (1, 1, 1)}),
    ],
)
def test_other_priors_fit_and_forecast(data_dir, name, settings):
    fit = jm.fit(hmd(data_dir, "NLD", "female", (55, 89)), name, settings=settings, progress=False)
    assert fit.converged
    first = jm.forecast(fit, horizon=5, draws=200).rates.isel(year=0).median("draw")
    assert np.abs(np.log(first / fit.data.rates[:, -1])).mean() < 0.15
