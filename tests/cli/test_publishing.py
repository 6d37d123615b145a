"""What an office publishes: from data, from a saved fit and from a batch, under the same key columns."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.report.exports import location_id

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxmort.errors.DataWarning", "ignore::jaxmort.errors.ConvergenceWarning"
)
ASKED = "--life-table --variants --cohort 2000 --survival-ratios 5 --trajectories 4 --q-table --excel"
FORMULA = "=1+1"


def run(line):
    return execute(line.split())


def period_medians(path):
    return pd.read_csv(path).query("kind == 'period'")


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    """Two places, with both sexes, in age groups and five-year periods. The chains are too short to converge."""
    folder = tmp_path_factory.mktemp("publishing")
    ages = np.array([0, 1, 15, 40, 55, 65, 75, 85])
    years = np.arange(1980, 2020, 5)
    rates = (3e-4 + np.exp(-9.5 + 0.09 * ages) + 0.01 * (ages == 0))[:, None] * np.exp(-0.02 * (years - 2000))
    rng = np.random.default_rng(0)
    populations = [
        jm.Population(
            rng.poisson(1e6 * factor * rates),
            np.full(rates.shape, 1e6),
            ages,
            years,
            sex=sex,
            name=name,
            last_age_width=np.inf,
        )
        for name in ("Poland", FORMULA)
        for sex, factor in (("female", 1), ("male", 1.5))
    ]
    options = {"out": folder / "batch", "to": 2040, "chains": 2, "draws": 20, "processes": 1, "progress": False}
    jm.fit_many(populations, **options)
    return folder, populations, options


@pytest.fixture(autouse=True)
def _without_fitting(batch, monkeypatch):
    monkeypatch.chdir(batch[0])
    monkeypatch.setattr("jaxmort.batch.work.fit_order", None)
    monkeypatch.setattr("jaxmort.batch.dispatch.cpu_count", lambda: 1)


def test_a_saved_fit_of_two_sexes_gives_tables_a_workbook_and_a_report(capsys):
    line = f"forecast batch/Poland-pooled-trend.nc --to 2040 --paths 250 --target-e0 2035=80 {ASKED} --out both"
    assert run(line) == 3
    tables = {path.stem: pd.read_csv(path) for path in Path("both").glob("*.csv")}
    assert ",".join(tables["life_table"]) == "sex,year,age,mx,qx,lx,dx,Lx,Tx,ex"
    unkeyed = {name for name, table in tables.items() if table.columns[0] != "sex"}
    assert unkeyed == {"gaps", "trajectories_female", "trajectories_male"}
    both = tables["life_table"].merge(period_medians("both/life_expectancy.csv"))
    assert len(both) == 2 * 2 * 21
    assert (both["ex"] - both["q50"]).abs().max() < 0.1
    whole = period_medians("both/total_life_expectancy.csv").query("age == 0 and 2035 <= year < 2040")
    assert whole["q50"].mean() == pytest.approx(80, abs=0.01)

    males = tables["trajectories"].query("sex == 'male'").drop(columns="sex").reset_index(drop=True)
    assert males.equals(tables["trajectories_male"])
    assert (",".join(males), set(males["LocID"])) == ("LocID,Period,Year,Trajectory,e0", {616})
    sheets = pd.read_excel("both/results.xlsx", None, engine="calamine")
    for name in ("Life table", "Cohort life table low", "Survival ratios", "Life expectancy"):
        pd.testing.assert_frame_equal(sheets[name], tables[name.lower().replace(" ", "_")], check_dtype=False)
    assert sheets["Assumptions"].set_index("item").loc["sheet q", "value"].startswith("Mean death probabilities")
    assert "is made to reach" in Path("both/report.html").read_text()
    assert "Life expectancy at birth is forecast to be" in capsys.readouterr().out
    assert run(line) == 2


def test_an_unchanged_folder_is_exported_without_paths_and_to_the_same_numbers(monkeypatch, capsys):
    with pytest.warns(jm.ConvergenceWarning):
        fit = jm.load("batch/Poland-pooled-trend.nc")
        jm.write_results(fit, jm.forecast(fit, to=2040), "own")
    with monkeypatch.context() as patch:
        patch.setattr("jaxmort.forecasting.forecast.mix", None)
        assert run("forecast own --variants --out read") == 3
        assert run("forecast batch --variants --out read-batch") == 3
    assert "Life expectancy at birth is forecast to be" in capsys.readouterr().out
    assert run("forecast own --variants --q-table --trajectories 2 --out mixed") == 3
    edited = Path("own/forecast.csv")
    edited.write_text(edited.read_text().replace(",0.0", ",0.1"))
    assert run("forecast own --variants --q-table --trajectories 2 --out simulated") == 3
    for path in (*Path("read").glob("*.csv"), *Path("mixed").glob("*.csv")):
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(Path("simulated", path.name)), rtol=1e-4)


def test_a_batch_is_forecast_again_on_the_same_paths_to_the_same_year():
    line = "forecast batch --scale 0.5 --life-table --trajectories 4 --excel --out halved"
    assert run(line) == 3
    before, after = (pd.read_csv(f"{name}/forecasts.csv") for name in ("batch", "halved"))
    np.testing.assert_allclose(after["q50"], 0.5 * before["q50"], rtol=1e-5)
    both = pd.read_csv("halved/life_table.csv").merge(period_medians("halved/life_expectancies.csv"))
    assert list(both)[:4] == ["population", "sex", "model", "year"]
    assert (len(both), both["year"].max()) == (4 * 2 * 21, 2040)
    assert (both["ex"] - both["q50"]).abs().max() < 0.1
    assert set(pd.read_csv("halved/trajectories_male.csv")["LocID"]) == {616, location_id(FORMULA)}
    assert set(pd.read_excel("halved/results.xlsx", "Life table", engine="calamine")["population"]) == {
        "Poland",
        FORMULA,
    }

    table = Path("halved/Poland-male-pooled-trend/life_table.csv")
    whole = table.read_bytes()
    table.write_bytes(whole[:100])
    assert run(line) == 3
    assert table.read_bytes() == whole


def test_a_rerun_keeps_the_fits_and_brings_the_tables_of_earlier_runs_up_to_date(batch):
    _, populations, options = batch
    first = jm.fit_many(populations, **options).forecast("rerun", population="Poland", progress=False, processes=1)
    again = options | {"out": first.folder, "to": 2030}
    assert jm.fit_many(populations[:2], exports={"single": True, "life_table": True}, **again).forecast_again == 2
    assert pd.read_csv("rerun/forecasts.csv").groupby(["sex", "year"]).size().tolist() == [86] * 22
    assert len(list(Path("rerun").rglob("life_table.csv"))) == 3
    failed = jm.fit_many(populations[:2], exports={"cohort": 2200}, **again).summary
    assert set(failed["status"]) == {"failed"}
    assert "born in 2200" in failed["message"][0]
    assert jm.fit_many(populations[:2], **again | {"to": 2025}).forecast_again == 2
    assert jm.fit_many(populations[:2], **again | {"to": 2025}).reused == 2
    assert [pd.read_csv(path)["year"].max() for path in Path("rerun").rglob("life_table.csv")] == [2025] * 3
    assert json.loads(Path("rerun/Poland-male-pooled-trend/run.json").read_text())["to"] == 2025


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("batch --out batch", "would replace the forecasts"),
        ("batch --population Polen --out out", "Did you mean 'Poland'"),
        ("batch --model lee-carter --out out", "saved batch"),
        ("batch --to 2000 --out out", "cannot end in 2000"),
        ("batch --trajectories 2001 --out out", "Raise --paths"),
        ("batch --trajectories 0 --out out", "1 or more"),
        ("batch --survival-ratios 2 --out out", "1 or 5"),
        ("batch --target-e0 88 --out out", "Write 2070=88"),
        ("batch --target-e0 2030=80,2030=81 --out out", "twice"),
        ("batch --target-e0 2030=80 --target-e0 male:2040=81 --out out", "some targets only"),
        ("batch/Poland-pooled-trend.nc --target-e0 men:2040=81 --out out", "Unknown sex or member"),
    ],
)
def test_bad_requests_write_nothing(capsys, line, message):
    assert run(f"forecast {line}") == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_places_get_the_numbers_that_bayespop_knows_them_by():
    assert [location_id(name) for name in ("USA", "FRATNP", "Viet Nam", "09161")] == [840, 250, 704, 9161]
    assert all(1000 < location_id(name) < 2**31 for name in ("CA", "Bavaria", ""))
