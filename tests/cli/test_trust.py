"""Nothing wrong leaves a command with status 0 and no word."""

import json
import warnings
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.checking.misfit import misfits
from jaxmort.cli import execute

LEE_CARTER = ["--model", "lee-carter"]
SHAPE = {"ages": (60, 89), "years": (1990, 2019)}


def table(path, *populations):
    frames = [each.to_dataset().to_dataframe().assign(sex=each.sex) for each in populations]
    pd.concat(frames).dropna(axis=1, how="all").to_csv(path)
    return str(path)


def changed(data, factors):
    return replace(data, deaths=np.round(data.deaths * factors))


def record(folder):
    return json.loads((folder / "run.json").read_text())


def test_a_sound_fit_has_no_warning(tmp_path, capsys):
    source = table(tmp_path / "a.csv", jm.synthetic(**SHAPE))
    assert execute(["fit", source, *LEE_CARTER, "--quiet", "--out", str(tmp_path)]) == 0
    assert (record(tmp_path)["warnings"], capsys.readouterr().err) == ([], "")
    page = (tmp_path / "report.html").read_text()
    assert "does not suit" not in page
    assert "tend to be too narrow" in page


def test_a_crisis_at_the_end_is_named_everywhere_and_its_remedy_works(tmp_path, capsys):
    data = jm.synthetic(**SHAPE)
    line = [
        table(tmp_path / "a.csv", changed(data, np.where(data.years > 2017, 1.3, 1))),
        *LEE_CARTER,
        "--quiet",
        "--out",
    ]
    assert execute(["fit", *line, str(tmp_path / "fit")]) == 0
    (warning,) = record(tmp_path / "fit")["warnings"]
    assert "--exclude 2018-2019" in warning
    assert warning in capsys.readouterr().err
    page = (tmp_path / "fit" / "report.html").read_text()
    assert page.index("end in a crisis") < page.index('class="lead"')
    for _ in range(2):
        assert execute(["batch", *line, str(tmp_path / "batch")]) == 0
        printed = capsys.readouterr()
        assert warning in printed.err
        assert "Life expectancy at age 60 in 20" in printed.out
        assert warning in pd.read_csv(tmp_path / "batch" / "summary.csv")["message"].item()
    assert "end in a crisis" in (tmp_path / "batch" / "report.html").read_text()
    assert execute(["fit", *line, str(tmp_path / "mended"), "--exclude", "2018-2019"]) == 0
    assert record(tmp_path / "mended")["warnings"] == []


def test_a_fit_that_misses_the_last_years_says_by_how_much():
    data = jm.synthetic(**SHAPE)
    # The young improve in the first years, and the old in the last only: no one index can follow both.
    young, time = (data.ages < 78)[:, None], np.linspace(0, 1, len(data.years))
    data = changed(data, np.exp(np.where(young, 3.5 * (1 - time) ** 4, -1.5 * time**6)))
    fit = jm.fit(data, "lee-carter", progress=False)
    fitted, observed = (jm.life_table(each)["ex"].sel(age=60, year=[2017, 2018, 2019]).mean() for each in (fit, data))
    assert observed - fitted > 0.5
    assert misfits(fit)[0].startswith("In 2017-2019 the fitted life expectancy at age 60 is")
    assert "years below the observed" in misfits(fit)[0]
    assert not any("wrong level" in sentence for sentence in misfits(fit, "observed"))


def test_poisson_deaths_are_contradicted_by_overdispersed_data():
    fit = jm.fit(jm.synthetic(**SHAPE, size=5e7), "lee-carter", settings={"likelihood": "poisson"}, progress=False)
    (warning,) = misfits(fit)
    assert "contradict the likelihood" in warning


def test_divergences_count_against_convergence(small_fit):
    diverging = replace(small_fit, run=small_fit.run | {"divergences": 517})
    assert small_fit.converged
    assert not diverging.converged
    with pytest.raises(jm.InputError, match="517 transitions diverged"):
        jm.evidence(diverging)


@pytest.mark.parametrize("spoilt", ["kappa", "beta_scale"])
@pytest.mark.parametrize("draws", [slice(None), 1])
def test_a_posterior_with_nan_gives_status_3_and_files(small, small_fit, tmp_path, monkeypatch, spoilt, draws):
    posterior = small_fit.posterior.copy(deep=True)
    posterior[spoilt].values[0, draws] = np.nan
    broken = jm.Fit(small_fit.model, small, posterior, run=small_fit.run | {"converged": False})
    for room in ("jaxmort.fitting.fit", "jaxmort.batch.work"):
        monkeypatch.setattr(f"{room}.fit_order", lambda *_, **__: broken)
    source = table(tmp_path / "a.csv", small)
    for command, options in (("fit", []), ("batch", ["--processes", "1"])):
        assert (
            execute([command, source, *LEE_CARTER, "--horizon", "3", "--out", str(tmp_path / command), *options]) == 3
        )
        (saved,) = (tmp_path / command).rglob("fit.nc")
        assert record(saved.parent)["warnings"]
    for command in ("forecast", "report"):
        assert execute([command, str(saved), "--horizon", "3", "--out", str(tmp_path / command)]) == 3


def test_sexes_fitted_apart_are_independent_in_their_draws_and_their_futures():
    fits = [jm.fit(jm.synthetic(**SHAPE, sex=sex), "lee-carter", progress=False) for sex in ("female", "male")]
    drifts = [fit.draws()["kappa_drift"] for fit in fits]
    ends = [np.log(jm.forecast(fit, 10).rates.isel(year=-1)).mean("age") for fit in fits]
    for first, second in (drifts, ends):
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))


def test_a_data_file_is_forecast_for_each_sex_from_before_the_pandemic(tmp_path, capsys):
    sexes = [jm.synthetic(ages=(80, 104), years=(1980, 2021), sex=sex) for sex in ("female", "male")]
    source = table(tmp_path / "a.csv", *(changed(each, np.where(each.years > 2019, 1.25, 1)) for each in sexes))
    line = [
        "forecast",
        source,
        "--model",
        "local-trend",
        "--ages=80-99",
        "--last=30",
        "--horizon",
        "5",
        "--annuity",
        "80",
        "--quantiles",
        "0.995",
        "--out",
        str(tmp_path / "out"),
    ]
    assert execute(line) == 0
    assert "Chose" not in "".join(capsys.readouterr())
    for data in sexes:
        (folder,) = (tmp_path / "out").glob(f"*-{data.sex}-local-trend*")
        expectancy = pd.read_csv(folder / "life_expectancy.csv").query("kind == 'period'").set_index("year")["q50"]
        # The pandemic's loss fades, and is gone in five years.
        assert expectancy[2021] < expectancy[2022] < expectancy[2019]
        assert abs(expectancy[2026] - expectancy[2019]) < 0.5 < expectancy[2026] - expectancy[2021]
        assert record(folder)["warnings"] == []
        assert "q99.5" in pd.read_csv(folder / "annuities.csv")
    assert execute(["forecast", str(folder), "--last", "10", "--out", str(tmp_path / "again")]) == 2
    assert "is a saved fit" in capsys.readouterr().err


def test_rates_without_counts_get_the_trend_model_and_its_passing_crises(tmp_path, capsys):
    data = jm.synthetic(ages=(80, 94), years=(1980, 2021))
    rates = jm.Population.from_rates(
        data.rates * np.where(data.years > 2019, 1.25, 1), data.ages, data.years, sex="male"
    )
    assert execute(["forecast", table(tmp_path / "a.csv", rates), "--last", "20", "--out", str(tmp_path)]) == 0
    assert "Chose local-trend for ages 80-94 in 2002-2021, with 2020-2021 as passing crises." in capsys.readouterr().out
    fit = jm.load(tmp_path / "fit.nc")
    assert not fit.data.has_counts
    assert (fit.run["warnings"], fit.run["forecast"]["jump_off"]) == ([], "fitted")


def test_arviz_gets_the_groups_for_loo_and_predictive_checks(small_fit):
    converted, cells = small_fit.to_arviz(), small_fit.data.observed
    with warnings.catch_warnings(action="ignore"):
        loo = arviz.loo(converted)
    ours = jm.criteria(small_fit, bic=False)
    # The two differ only in the relative efficiency, which sets the length of the smoothed tail.
    assert (getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(ours.elpd_loo, abs=0.1)
    assert converted.observed_data["deaths"].values.tolist() == small_fit.data.deaths[cells].tolist()
    totals = converted.posterior_predictive["deaths"].sum("cell")
    assert abs(totals.mean() - small_fit.data.deaths[cells].sum()) < totals.std()
    assert small_fit.to_arviz(draws=10).log_likelihood["deaths"].shape == (4, 10, cells.sum())


@pytest.mark.validation
@pytest.mark.parametrize("code", ["FRATNP", "GBR_NP", "JPN"])
def test_lee_carter_on_a_whole_history_warns(data_dir, tmp_path, code):
    source = str(data_dir / "hmd" / f"{code}.Deaths_1x1.txt")
    assert execute(["fit", source, *LEE_CARTER, "--sex", "male", "--out", str(tmp_path)]) == 0
    assert "below the observed" in record(tmp_path)["warnings"][0]


@pytest.mark.validation
@pytest.mark.papers
def test_france_is_forecast_from_its_last_level_twice(data_dir, tmp_path):
    source = data_dir / "hmd" / "FRATNP.Deaths_1x1.txt"
    assert [execute(["forecast", str(source), "--out", str(tmp_path), "--overwrite"]) for _ in "12"] == [0, 0]
    table = pd.read_csv(tmp_path / "life_expectancy.csv").query("kind == 'period' and age == 0 and year > 2023")
    assert (record(tmp_path)["model"], record(tmp_path)["warnings"]) == ("pooled-trend", [])
    for sex, rows in table.groupby("sex"):
        observed = jm.life_table(jm.read(source, sex=sex, last=1))["ex"].sel(age=0).item()
        assert abs(rows["q50"].iloc[0] - observed) < 1
        assert (np.diff(rows["mean"].values[::5]) > 0).all()
