"""pooled-trend as users meet it: fitted, saved, forecast, written, compared and backtested."""

import json

import numpy as np
import pandas as pd
import pytest
from jax._src.config import enable_compilation_cache
from scipy import special, stats
from support import groups

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.forecasting import forecast as forecasting
from jaxmort.priors import GaussianPrior, HalfNormal
from jaxmort.runtime.compilation import forget_programs
from jaxmort.samplers.kernels import split_hmc
from jaxmort.samplers.schemes import fast

TABLE = groups.table().query("region != '02' or (year >= 2011 and age >= 65)")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four regions by two sexes, of which one region has fewer ages and years."""
    path = tmp_path_factory.mktemp("areas")
    TABLE.to_csv(path / "areas.csv", index=False)
    options = ["--by", "region", "--by", "sex", "--set", "drifting=false", "--horizon", "10", "--paths", "250"]
    assert execute(["forecast", str(path / "areas.csv"), *options, "--out", str(path / "out"), "--quiet"]) == 0
    return path / "out"


@pytest.fixture(scope="module")
def fit(folder):
    return jm.load(folder / "fit.nc")


@pytest.fixture(scope="module")
def future(fit):
    return jm.forecast(fit, 10, draws=250)


def test_the_planted_ratios_are_found_and_the_data_are_kept(fit, future):
    assert (fit.converged, fit.run["sampler"]) == (True, "trend-hmc")
    (warning,) = fit.run["warnings"]
    assert warning.startswith("02/female, 02/male: ") and "no data below age 65" in warning
    assert fit.posterior["region_walk"].dims == ("chain", "draw", "region", "year")
    logs = np.log(jm.fitted_rates(fit, 250)).sel(age=70, year=2013)
    for first, second, ratio in (("11/male", "01/male", 1.15**3), ("02/male", "02/female", 1.5)):
        gap = logs.sel(population=first) - logs.sel(population=second)
        assert abs(gap.mean() - np.log(ratio)) < 3.5 * gap.std() < 0.2
    read = jm.read_many(TABLE)["02/male"]
    np.testing.assert_array_equal(fit.data["02/male"].deaths[1:, 3:], read.deaths)
    assert (fit.data["02/male"].by, fit.data["02/male"].observed.sum()) == (read.by, read.deaths.size)


def test_members_share_the_shocks_of_what_they_share_and_no_others(future):
    paths = {label: part.indexes.sel(year=2027) for label, part in future.parts.items()}
    one, same_region, same_sex = paths["01/male"], paths["01/female"], paths["10/male"]
    np.testing.assert_array_equal(one["region_walk"], same_region["region_walk"])
    assert abs(np.corrcoef(one["region_walk"], same_sex["region_walk"])[0, 1]) < 0.6
    np.testing.assert_array_equal(one["sex_walk"], same_sex["sex_walk"])
    np.testing.assert_allclose(one["sex_walk"], -same_region["sex_walk"], atol=1e-6)
    # Each of two contrasts has half the variance of a walk.
    steps = future.parts["01/male"].indexes["sex_walk"].sel(year=slice(2017, None)).diff("year")
    scales = future.parts["01/male"]._paths[0].parameters["sex_walk_scale"][:, None]
    assert float(np.var(steps / scales)) == pytest.approx(0.5, abs=4 * 0.5 * np.sqrt(2 / steps.size))
    np.testing.assert_array_equal(one["trend"], same_sex["trend"])


def test_a_part_on_demand_or_on_its_own_has_the_same_paths(fit, future, monkeypatch):
    monkeypatch.setattr(forecasting, "HELD", 0)
    lazy = jm.forecast(fit, 10, draws=250)
    assert not isinstance(lazy.parts, dict)
    np.testing.assert_array_equal(lazy.rates, future.rates)
    np.testing.assert_array_equal(jm.forecast(fit.parts["10/male"], 10, draws=250).rates, future.parts["10/male"].rates)


def test_a_total_is_weighted_by_the_last_exposures(future):
    sizes = TABLE.query("year == 2017 and sex == 'male' and age == 70 and region != '10'").set_index("region")[
        "exposure"
    ]
    expected = sum(size * future.parts[f"{region}/male"].rates.sel(age=70) for region, size in sizes.items())
    np.testing.assert_allclose(future.total(sex="male", without="10").sel(age=70), expected / sizes.sum(), rtol=1e-6)
    with pytest.raises(jm.InputError, match="mael"):
        future.total(sex="mael")


def test_the_tables_have_a_column_for_each_key_and_agree_with_the_forecast(folder, future):
    read = {
        name: pd.read_csv(folder / f"{name}.csv", dtype={"region": str})
        for name in ("forecast", "gaps", "life_expectancy", "total_life_expectancy")
    }
    rows = read["forecast"].query("region == '02' and sex == 'male'")
    np.testing.assert_allclose(rows["q50"], future.parts["02/male"].summary()["q50"], rtol=1e-6)
    assert list(read["life_expectancy"].columns[:5]) == ["region", "sex", "year", "age", "kind"]
    assert read["life_expectancy"].query("region == '02'")["age"].min() == 65
    gap = read["gaps"].query("first == '01/female' and second == '11/male' and year == 2027").iloc[0]
    draws = future.gap("01/female", "11/male").sel(year=2027)
    np.testing.assert_allclose(gap[["q2.5", "q97.5"]].astype(float), draws.quantile([0.025, 0.975]), atol=1e-3)
    total = read["total_life_expectancy"].query("sex == 'male' and year == 2027 and age == 60")["mean"].item()
    assert total == pytest.approx(
        jm.life_table(future.total(sex="male"))["ex"].sel(age=60, year=2027).values.mean(), abs=1e-3
    )
    assert json.loads((folder / "run.json").read_text())["keys"] == ["region", "sex"]
    page = (folder / "report.html").read_text()
    assert "In the 4 populations together, life expectancy at age 60 is forecast" in page
    assert "the row&#39;s less the column&#39;s" in page
    assert "At age 65" in page.partition("<h2>In detail")[2]
    assert execute(["report", str(folder), "--overwrite"]) == 0
    assert (folder / "report.html").read_text().count("<figure") == page.count("<figure") >= 3


def test_the_criteria_of_a_group_cover_every_cell(fit):
    found, part = jm.criteria(fit, draws=400), fit.parts["10/male"]
    assert int(found.pointwise["elpd_loo"].count()) == len(TABLE)
    mean, phi = jm.fitted_rates(part, 400).values * part.data.exposures, part.draws(400)["phi"][:, None, None]
    logs = stats.nbinom.logpmf(part.data.deaths, phi, phi / (phi + mean))
    waic = special.logsumexp(logs, axis=0) - np.log(400) - logs.var(axis=0)
    np.testing.assert_allclose(found.pointwise["elpd_waic"].sel(population="10/male"), waic, atol=1e-3)


def test_inspect_lists_the_members(folder, capsys):
    assert execute(["inspect", str(folder.parent / "areas.csv"), "--by", "region"]) == 0
    printed = capsys.readouterr().out
    assert "8, by region (4) and sex (2)" in printed
    assert "02/male     ages 65-89, 2011-2017" in printed


@pytest.mark.validation
def test_causes_add_up_and_one_can_be_removed(tmp_path):
    fit = jm.fit(jm.read_many(groups.causes(), "cause"), "pooled-trend", progress=False)
    future = jm.forecast(fit, 10, draws=250)
    np.testing.assert_allclose(future.total(), future.rates.sum("population"), rtol=1e-6)
    np.testing.assert_allclose(
        future.total(without="c"), future.rates.sel(population=["a", "b"]).sum("population"), rtol=1e-6
    )
    jm.write_results(fit, future, tmp_path)
    table = pd.read_csv(tmp_path / "life_expectancy.csv").query("year == 2017 and age == 60").set_index("cause")["q50"]
    assert fit.converged
    assert table["total"] < table["without a"] < table["without b"] < table["without c"]


@pytest.mark.validation
def test_the_way_of_a_large_group_agrees(fit, agree, monkeypatch):
    monkeypatch.setattr(split_hmc, "IN_BULK", 0)
    monkeypatch.setattr(fast, "LARGE", 0)
    forget_programs()
    with enable_compilation_cache(False):
        other = jm.fit(fit.data, fit.model, progress=False)
    forget_programs()
    assert other.converged
    assert other.run["draws"] == fast.LARGE_DRAWS
    agree(fit, other)


@pytest.mark.validation
def test_nuts_agrees(fit, agree):
    other = jm.fit(fit.data, fit.model, "nuts", progress=False)
    assert other.converged
    agree(fit, other)


@pytest.mark.validation
def test_groups_are_backtested_batched_and_compared(folder, fit, tmp_path):
    data, quiet = str(folder.parent / "areas.csv"), ["--by", "region", "--quiet", "--out"]
    assert execute(["backtest", data, "--sex", "male", "--origins", "2015", *quiet, str(tmp_path / "past")]) == 0
    summary = pd.read_csv(tmp_path / "past" / "summary.csv").query("quantity == 'rate'").set_index("model")
    assert summary.loc["pooled-trend", "crps"] < 0.6 * summary.loc["ml-lee-carter-of-sum", "crps"]
    assert (
        execute(
            [
                "batch",
                data,
                "--model",
                "lee-carter",
                "--sex",
                "male",
                "--processes",
                "1",
                *quiet,
                str(tmp_path / "each"),
            ]
        )
        == 0
    )
    assert (tmp_path / "each" / "01-male-lee-carter" / "fit.nc").exists()
    alike = fit.model.replace(terms=[term for term in fit.model.terms if term.by != "region"], name="alike")
    jm.fit(fit.data, alike, progress=False).save(tmp_path / "alike.nc")
    assert (
        execute(["compare", str(folder), str(tmp_path / "alike.nc"), "--quiet", "--out", str(tmp_path / "both")]) == 0
    )
    assert json.loads((tmp_path / "both" / "comparison.json").read_text())["best"] == "pooled-trend"


@pytest.mark.validation
@pytest.mark.parametrize("pooled", [True, False])
def test_the_evidence_is_that_of_importance_sampling(pooled):
    """Deaths are Poisson at exp(a[age] + k[member, year]). k has one scale for all, or a scale for each member."""
    group = jm.read_many(groups.table(("01", "02", "10"), ["male"]).query("year < 2012 and age < 75"))
    own = jm.Term(period=GaussianPrior("k", scale=HalfNormal(0.3)), by="*" if pooled else None)
    model = jm.Model(
        jm.models.Poisson(), [jm.Term(age=GaussianPrior("a", scale=5.0), shared=True), own], identified_by_priors=True
    )
    found = jm.evidence(fit := jm.fit(group, model, draws=4000, progress=False))
    deaths, exposures = (np.array([getattr(data, name) for data in group.values()]) for name in ("deaths", "exposures"))

    def log_joint(x, scales):
        a, k = x[..., :3], x[..., 3:].reshape(*x.shape[:-1], 3, 4)
        cells = stats.poisson.logpmf(deaths, exposures * np.exp(a[..., None, :, None] + k[..., None, :]))
        return (
            cells.sum((-3, -2, -1)) + stats.norm.logpdf(a, 0, 5).sum(-1) + stats.norm.logpdf(k, 0, scales).sum((-2, -1))
        )

    # Scales from their prior, and the effects from the normal approximation given them.
    rng, design = (
        np.random.default_rng(0),
        np.hstack(
            [
                np.kron(np.ones((3, 1)), np.kron(np.eye(3), np.ones((4, 1)))),
                np.kron(np.eye(3), np.kron(np.ones((3, 1)), np.eye(4))),
            ]
        ),
    )
    information, readings, weights = design.T * deaths.ravel() @ design, np.log(deaths / exposures).ravel(), []
    for scales in np.abs(rng.normal(0, 0.3, (20_000, 1 if pooled else 3, 1))) * np.ones((3, 4)):
        root = np.linalg.cholesky(information + np.diag(np.append(np.full(3, 5.0), scales) ** -2))
        noise = rng.normal(size=15)
        x = np.linalg.solve(root.T, np.linalg.solve(root, design.T @ (deaths.ravel() * readings)) + noise)
        weights.append(log_joint(x, scales) - stats.norm.logpdf(noise).sum() - np.log(np.diag(root)).sum())
    ratios = np.exp(weights - np.max(weights))
    error = np.hypot(found.standard_error, stats.sem(ratios) / ratios.mean())
    assert (fit.converged, found.reliable, error < 0.1) == (True, True, True)
    assert found.log_evidence == pytest.approx(np.max(weights) + np.log(ratios.mean()), abs=4 * error)


@pytest.mark.validation
def test_the_deciles_keep_their_order(data_dir):
    deciles = jm.read_many(data_dir / "groups" / "england_imd_deciles.csv", "imd10", sex="male", age_groups="abridged")
    fit = jm.fit(deciles, "pooled-trend", progress=False)
    ends = jm.life_table(jm.forecast(fit, 30, draws=500))["ex"].sel(age=0).isel(year=[0, -1]).median("draw")
    steps = ends.diff("population").values
    assert fit.converged
    assert (steps * steps[0, 0] > 0).all()


def test_a_member_s_slope_cannot_cancel_a_drift_into_another_shape():
    regions = {f"{region}/{sex}": (seed, sex) for seed, region in enumerate("abcd") for sex in ("female", "male")}
    group = {
        label: jm.synthetic(ages=(0, 89), years=(2010, 2019), seed=n, sex=sex) for label, (n, sex) in regions.items()
    }
    density = jm.preset("pooled-trend", group).density(group["a/male"])
    waves = min((known["age"] for known in density.known if np.ndim(known.get("age")) == 2), key=np.size)
    basis = density.spaces["slope"].basis
    assert (waves.shape[1], basis.shape[1]) == (5, 4)
    np.testing.assert_allclose(waves @ np.linalg.lstsq(waves, basis)[0], basis, atol=1e-10)


@pytest.mark.validation
@pytest.mark.parametrize("country", ["DEUTW", "LUX", "ISL"])
def test_the_two_sexes_of_the_hardest_countries_converge_by_default(data_dir, country):
    path = data_dir / "hmd" / f"{country}.Deaths_1x1.txt"
    fit = jm.fit([jm.read(path, sex=sex) for sex in ("female", "male")], progress=False)
    assert fit.model.pooled
    assert fit.converged
