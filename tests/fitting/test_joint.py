"""li-lee: its density against SciPy, a known truth, the dependence in its forecasts, and its files."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special, stats

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.data.groups import as_group
from jaxmort.geometry.grouped import grouped_target
from jaxmort.geometry.target import Position, adapt
from jaxmort.models.common_trend import common_trend
from jaxmort.models.groups import group_density
from jaxmort.models.likelihoods.counts import Poisson
from jaxmort.models.specification import describe
from jaxmort.runtime.compilation import Program

AGES, YEARS = np.arange(60, 72), np.arange(2000, 2015)
TEN = ("AUS", "BEL", "DNK", "ESP", "FRATNP", "GBR_NP", "ITA", "NLD", "NOR", "SWE")


@pytest.fixture(scope="module")
def truth():
    """Synthetic log rates of three populations: a common trend, and a swing of its own for each."""
    rng = np.random.default_rng(0)
    common = np.outer(np.linspace(1.3, 0.7, 12), np.cumsum(rng.normal(-0.025, 0.02, 15)))
    swings = np.sin(np.outer([0.9, 0.5, 1.3], np.arange(15)) + rng.uniform(0, 6, (3, 1)))
    profiles = np.array([np.linspace(-1, 1, 12), np.linspace(1.5, -0.5, 12), np.linspace(-0.2, 1.5, 12)])
    levels = -4.5 + 0.1 * np.arange(12) + np.array([[0], [0.5], [0.2]])
    return levels[..., None] + common + 0.1 * profiles[..., None] * swings[:, None]


@pytest.fixture(scope="module")
def group(truth):
    rng, exposures = np.random.default_rng(1), np.full(truth.shape[1:], 1e5)
    deaths = rng.poisson(exposures * np.exp(truth) * rng.gamma(2500, 1 / 2500, truth.shape)) + 0.25
    deaths[1, :, 7] = deaths[2, 3, 4] = np.nan
    names = ("north", "south", "east/west")
    return {n: jm.Population(d, exposures, AGES, YEARS, name=n, sex="male") for n, d in zip(names, deaths, strict=True)}


@pytest.fixture(scope="module")
def joint_fit(group):
    return jm.fit(list(group.values()), "li-lee", progress=False)


@pytest.fixture(scope="module")
def future(joint_fit):
    return jm.forecast(joint_fit, 50, seed=3, draws=1000)


def hmd(data_dir, country, sex):
    files = [data_dir / "hmd" / f"{country}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
    return jm.read(files[0], exposures=files[1], sex=sex, ages=(0, 99), years=(1970, 2019))


def scipy_density(group, models, flat, free):
    """The preset's joint density, written out. Also the coordinates that it is a density of."""
    total, coordinates, pinned = 0.0, [], models[0].empirical
    centring = np.eye(15) - 1 / 15
    for place, (data, model) in enumerate(zip(group.values(), models, strict=True)):
        alpha, profile, index, beta, kappa = np.split(flat[place], np.cumsum([12, 12, 15, 12]))
        priors = {prior.name: prior for _, prior in model.effects}
        pins = {name: priors[name].pins.T if pinned else np.ones((1, 12)) for name in ("B", "beta")}
        logs = free[place] if pinned else np.insert(free[place], 2, np.log(0.3 / 12))
        scales, rho = np.exp(logs[[0, 1, 2, 3, 5]]), 2 * special.expit(logs[4]) - 1
        hyper = stats.halfnorm(scale=[2 / 12, 0.6, 0.3 / 12, 0.6, 0.2]).logpdf(scales) + np.log(scales)
        if not pinned:
            hyper[2:4] = 0, stats.norm(np.log(0.12), 0.5).logpdf(np.log(scales[3]))
        total += hyper[2:].sum() + stats.beta(2, 2).logpdf((rho + 1) / 2) + np.log(1 - rho**2)

        mean = (data.exposures * np.exp(alpha[:, None] + np.outer(profile, index) + np.outer(beta, kappa)))[
            data.observed
        ]
        deaths, phi = data.deaths[data.observed], scales[4] ** -2
        total += np.sum(special.gammaln(deaths + phi) - special.gammaln(phi) + phi * np.log(phi))
        total += np.sum(deaths * np.log(mean) - (deaths + phi) * np.log(mean + phi))
        series = scales[3] ** 2 / (1 - rho**2) * linalg.toeplitz(rho ** np.arange(15))
        if not pinned:
            standard = data.observed * data.exposures * np.exp(-10 + 0.09 * AGES[:, None])
            information, line = np.sum(standard / (1 + 0.03**2 * standard)) / 15 / 12**2, YEARS - 2007
            series = np.linalg.inv(np.linalg.inv(series) + 0.2 * information * np.outer(line, line) / (line @ line))
        series -= np.outer(series.sum(axis=0), series.sum(axis=0)) / series.sum()
        laws = [(alpha + 5, np.eye(12), 9 * np.eye(12)), (kappa, linalg.null_space(np.ones((1, 15))), series)]
        laws.append((beta, linalg.null_space(pins["beta"]), scales[2] ** 2 * np.eye(12)))
        coordinates.append(free[place, 2:])
        if place == 0:
            summed = centring @ np.tri(15, 14, -1)
            walk = summed @ (scales[1] ** 2 * np.eye(14) + 0.36**2) @ summed.T
            laws.append((index, linalg.null_space(np.ones((1, 15))), walk))
            if pinned:
                weights = priors["K"].precision
                total -= np.cov(index - priors["K"].path, aweights=weights, ddof=0) * weights.sum() / 2
            laws.append((profile, linalg.null_space(pins["B"]), scales[0] ** 2 * np.eye(12)))
            total += hyper[:2].sum()
            coordinates.append(free[0, :2])
        for values, basis, covariance in laws:
            total += stats.multivariate_normal(cov=basis.T @ covariance @ basis).logpdf(basis.T @ values)
            coordinates.append(basis.T @ values)
    return total, np.concatenate(coordinates)


def evaluate(target, position):
    total, point = target.evaluate(position)
    return total, point.flat, target.density.by_population(point.joint, target.density.shared_entries.free)


@pytest.mark.validation
@pytest.mark.parametrize("pinned", [False, True])
def test_the_target_is_the_joint_density_times_its_jacobian(group, pinned):
    populations = list(group.values())
    models = jm.preset("li-lee", group, {"pinned": pinned}).for_group(populations)
    rng, program = np.random.default_rng(0), Program(evaluate)
    laplace = grouped_target(group_density(models, populations), populations)
    pilot = Position(rng.gamma(4, 0.5, (2, 200, len(laplace.centre))) - 2, np.zeros((2, 200, 0)))
    before = Position(pilot.white[:, 0], pilot.alone[:, 0])
    target, after = adapt(laplace, pilot, before)
    assert target.skew.skew.any()

    gaps = []
    for chain in range(2):
        white, alone = after.white[chain], after.alone[chain]
        total, *point = map(np.asarray, program(target, Position(white, alone)))
        unadapted = program(laplace, Position(before.white[chain], before.alone[chain]))
        for new, old in zip(point, unadapted[1:], strict=True):
            np.testing.assert_allclose(new, old, atol=1e-8)
        np.testing.assert_allclose(point[0][1:, 12:39], point[0][:2, 12:39], atol=1e-12)
        expected, here = scipy_density(group, models, *point)
        moved = [program(target, Position(white + 1e-6 * unit, alone))[1:] for unit in np.eye(len(white))]
        jacobian = np.array([scipy_density(group, models, *map(np.asarray, each))[1] for each in moved]) - here
        gaps.append(total - expected - np.linalg.slogdet(jacobian)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-3)


def assert_true_rates(parts, truth):
    fitted = np.log([jm.fitted_rates(part, 1000) for part in parts])
    errors = (fitted.mean(axis=1) - truth) / fitted.std(axis=1)
    assert np.mean(np.abs(errors) < 2) > 0.85
    assert np.abs(fitted.mean(axis=1) - truth).mean() < 0.02


def test_a_joint_fit_converges_on_the_true_rates(joint_fit, truth):
    assert joint_fit.converged
    assert joint_fit.run["sampler"] == "split-hmc"
    posterior = joint_fit.posterior
    assert posterior["K"].dims == ("chain", "draw", "year")
    assert posterior["kappa"].dims == ("chain", "draw", "population", "year")
    np.testing.assert_allclose(posterior["B"].sum("age"), 1)
    # North's own profile sums to 0. Only a pinned beta can follow that.
    assert_true_rates([*joint_fit.parts.values()][1:], truth[1:])
    table = joint_fit.summary()
    assert table.groupby("parameter")["population"].nunique()[["K", "K_drift", "kappa", "phi"]].tolist() == [1, 1, 3, 3]


def test_only_pinned_priors_depend_on_the_deaths(group):
    other = {name: dataclasses.replace(data, deaths=2 * data.deaths) for name, data in group.items()}
    for pinned in (False, True):
        first, second = (jm.preset("li-lee", data, {"pinned": pinned}) for data in (group, other))
        assert first.empirical == (describe(first) != describe(second)) == pinned


def test_the_pinned_form_is_the_model_of_the_first_release():
    stored = jm.load(Path(__file__).parents[1] / "released" / "4232370" / "joint.nc")
    built, released = jm.preset("li-lee", stored.data, {"pinned": True}), stored.models["female"]
    assert (repr(built.effects), built.shared) == (repr(released.effects), released.shared)
    for new, old in zip(*(jax.tree.leaves(each.effects) for each in (built, released)), strict=True):
        assert new == pytest.approx(old)


def test_the_common_trend_is_not_flattened_where_deaths_are_few():
    rng, exposures = np.random.default_rng(0), np.full((40, 50), 1000.0)
    rates = 1e-3 * np.exp(-0.03 * (np.arange(50) - 25.0))
    group = [jm.Population(rng.poisson(exposures * rates), exposures, range(40), range(50)) for _ in range(2)]
    trend = common_trend(group, Poisson())
    slope = np.mean(trend.shapes @ trend.common) * np.polyfit(range(50), trend.path, 1, w=trend.precision**0.5)[0]
    assert slope == pytest.approx(-0.03, abs=3.5 / np.sqrt(sum(each.deaths.sum() for each in group)) / 14)


def test_forecasts_share_the_common_shocks_and_no_others(future):
    north, south, _ = future.parts.values()
    assert future.rates.dims == ("draw", "population", "age", "year")
    xr.testing.assert_equal(future.rates.sel(population="south", drop=True), south.rates)
    xr.testing.assert_equal(north.indexes["K"], south.indexes["K"])
    assert north.indexes["K"].sel(year=2064).std() > 1

    def own_noise(part):
        return part.indexes["kappa"].sel(year=2064), part.deaths(1e3).sel(year=2020, age=60) / 1e3 - part.rates[:, 0, 5]

    for first, second in zip(own_noise(north), own_noise(south), strict=True):
        assert abs(stats.spearmanr(first, second).statistic) < 4 / np.sqrt(1000)
    assert list(future.summary(iter([0.5])).columns) == ["population", "year", "age", "mean", "q50"]


def test_ratios_stay_bounded_while_rates_spread(future):
    logs = np.log(future.rates)
    spread = (logs.sel(population="north") - logs.sel(population="south")).quantile([0.1, 0.9], "draw").diff("quantile")
    assert spread.sel(year=2064).mean() < 1.1 * spread.sel(year=2039).mean()
    assert logs.sel(year=2064).std("draw").mean() > 1.3 * logs.sel(year=2039).std("draw").mean()


def test_the_whole_and_a_part_survive_a_file(joint_fit, future, tmp_path):
    joint_fit.save(tmp_path / "joint.nc")
    joint_fit.parts["east/west"].save(tmp_path / "part.nc")
    whole, part = jm.load(tmp_path / "joint.nc"), jm.load(tmp_path / "part.nc")
    xr.testing.assert_identical(whole.posterior, joint_fit.posterior)
    assert (whole.run, whole.converged) == (joint_fit.run, True)
    xr.testing.assert_equal(jm.forecast(whole, 50, seed=3, draws=1000).rates, future.rates)
    xr.testing.assert_equal(jm.forecast(part, 50, seed=3, draws=1000).rates, future.parts["east/west"].rates)
    with pytest.raises(jm.InputError, match="east/west's part of a joint fit"):
        jm.evidence(part)
    with pytest.raises(jm.InputError, match="Use the method bridge"):
        jm.evidence(whole, "laplace")
    assert execute(["forecast", str(tmp_path / "joint.nc"), "--paths", "250", "--out", str(tmp_path / "again")]) == 0
    assert set(pd.read_csv(tmp_path / "again" / "forecast.csv").iloc[:, 0]) == set(whole.data)


def test_no_part_is_converged_unless_all_are(joint_fit):
    diagnostics = joint_fit.diagnostics.copy(deep=True)
    diagnostics["rho"].loc["rhat", "south"] = 1.2
    assert not any(part.converged for part in dataclasses.replace(joint_fit, diagnostics=diagnostics).parts.values())


@pytest.mark.validation
def test_a_short_run_is_flagged(group):
    with pytest.warns(jm.ConvergenceWarning, match="not converged"):
        assert not jm.fit(group, "li-lee", draws=20, progress=False).run["converged"]


@pytest.mark.parametrize(
    ("names", "sexes", "expected"),
    [
        ("AA", ("female", "male"), ["female", "male"]),
        ("AB", ("male", "male"), ["A", "B"]),
        ("AB", ("female", "male"), ["A female", "B male"]),
        (("", ""), (None, None), ["1", "2"]),
    ],
)
def test_a_list_is_labelled_by_what_differs(group, names, sexes, expected):
    given = [dataclasses.replace(d, name=n, sex=s) for d, n, s in zip(group.values(), names, sexes, strict=False)]
    assert list(as_group(given)) == expected


@pytest.mark.parametrize(
    ("choose", "keywords", "message"),
    [
        (lambda a, b: a, {}, "jaxmort batch .* --model li-lee"),
        (lambda a, b: {"a": a}, {}, "two or more populations"),
        (lambda a, b: [], {}, "no population"),
        (lambda a, b: [a, "b.csv"], {}, "takes Populations, not a str"),
        (lambda a, b: [a, a], {}, "count twice"),
        (lambda a, b: {1: a, "1": b}, {}, "different name"),
        (lambda a, b: [a, b.select(ages=(60, 70))], {}, "north has 60-71 and south has 60-70"),
        (lambda a, b: [a, b.select(years=(2001, 2014))], {}, "same years"),
        (lambda a, b: [a, b.excluding("2000-2011")], {"settings": {"pinned": True}}, "in 4 years"),
        (lambda a, b: [each.select(last=1) for each in (a, b)], {}, "2 years or more"),
        (lambda a, b: [a, jm.Population.from_rates(b.rates, AGES, YEARS)], {}, "deaths and exposures"),
        (lambda a, b: [a, b], {"model": "lee-carter"}, "fit_many .* li-lee"),
        (lambda a, b: [a, b], {"model": "li-le"}, "Did you mean 'li-lee'"),
        (lambda a, b: [a, b], {"sampler": "gibbs"}, "auto, split-hmc, .*nuts"),
        (lambda a, b: [a, b], {"settings": {"pinned": True, "B.sums_to": 1}}, "pins of B"),
        (lambda a, b: [a, b], {"settings": {"kappa.detrended": 1}}, "set kappa itself"),
        (lambda a, b: [a, b], {"settings": {"kappa.penalty": 0}}, "positive number"),
    ],
)
def test_what_cannot_be_fitted_together_is_refused(group, choose, keywords, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(choose(group["north"], group["south"]), **{"model": "li-lee"} | keywords, progress=False)


def test_the_command_for_one_population_points_to_the_batch(data_dir, tmp_path, capsys):
    arguments = [str(data_dir / "england_wales.csv"), "--sex", "female", "--model", "li-lee", "--out", str(tmp_path)]
    assert execute(["fit", *arguments]) == 2
    assert "jaxmort batch" in capsys.readouterr().err
    assert execute(["models", "li-lee"]) == 0
    assert "B[age] * K[year]" in capsys.readouterr().out


@pytest.mark.validation
def test_nuts_finds_the_same_posterior(joint_fit, group, agree):
    agree(joint_fit, jm.fit(group, "li-lee", "nuts", seed=1, progress=False))


@pytest.mark.validation
def test_the_pinned_form_converges_on_the_true_rates(group, truth):
    fit = jm.fit(group, "li-lee", settings={"pinned": True}, progress=False)
    assert fit.converged
    assert_true_rates(fit.parts.values(), truth)


@pytest.mark.validation
@pytest.mark.parametrize("members", [[("USA", "female"), ("USA", "male")], [(country, "female") for country in TEN]])
def test_real_populations_converge_and_stay_together(data_dir, members):
    fit = jm.fit({" ".join(member): hmd(data_dir, *member) for member in members}, "li-lee", progress=False)
    assert fit.converged
    means = fit.posterior.mean(("chain", "draw"))
    common, own = (means[a] * means[b].dot(means["year"]) for a, b in (("B", "K"), ("beta", "kappa")))
    assert abs(own.mean() / common.mean()) < 0.1

    logs = np.log(jm.forecast(fit, 50, draws=500).rates.values)
    gaps = np.abs(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    fitted = np.log([jm.fitted_rates(part, 500).median("draw") for part in fit.parts.values()])
    widest = np.abs(fitted - fitted.mean(axis=0)).max(axis=2)
    # The median of 500 paths is within about 0.02 of that of all.
    assert np.all(gaps.max(axis=2) < widest + 0.08)
