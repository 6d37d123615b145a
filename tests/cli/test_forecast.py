"""`jaxmort forecast` writes what the library computes."""

import json
from pathlib import Path

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute


@pytest.fixture
def saved(small_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_fit.save("fit.nc")
    Path("lives.csv").write_text("year,age,sex,exposure\n2016,65,female,1e6\n2016,66,female,0\n2016,65,male,5\n")
    Path("men.csv").write_text("year,age,sex,exposure\n2016,65,male,5\n")
    return small_fit


@pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
def test_every_file_agrees_with_the_library(saved):
    line = (
        "forecast . --out out --horizon 5 --paths 100 --seed 3 --quantiles 0.995 --q-table --improvement --exposures "
        "lives.csv --save-paths csv --annuity 60,65 --endowment 61 --term 4 --timing due --interest 1=0.01,3=0.02"
        " --cohort 1950"
    )
    assert execute(line.split()) == 0
    future, curve = jm.forecast(saved, 5, 3, draws=100), {1: 0.01, 3: 0.02}
    tables = {path.stem: pd.read_csv(path) for path in Path("out").glob("*.csv")}
    assert tables["forecast"]["q99.5"].tolist() == pytest.approx(future.summary(0.995)["q99.5"].tolist())
    value = jm.annuity(future, 65, interest=curve, timing="due", term=4).mean().item()
    assert tables["annuities"].iloc[1, :3].tolist() == pytest.approx([2015, 65, value])
    assert 0.9 < tables["endowments"]["mean"].item() * 1.02**4 < 1
    assert tables["deaths"]["mean"].tolist() == pytest.approx([1e6 * future.rates[:, 5, 1].mean().item(), 0], rel=0.005)
    assert tables["cohorts"]["age"].tolist() == list(range(60, 70))
    assert tables["cohorts"]["mean"].iloc[-1] == pytest.approx(future.rates.sel(age=69, year=2019).mean().item())
    assert tables["q"].set_index("age").loc[70, "2019"] == pytest.approx(future.q_table().loc[70, 2019])
    assert (len(tables["paths"]), len(tables["improvement"]), len(tables["life_expectancy"])) == (500, 60, 80)
    assert json.loads(Path("out/forecast.json").read_text())["valuation"]["timing"] == "due"
    assert execute(line.split()) == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.nc", "absent.nc"),
        ("fit.nc --annuity 40", "Age 40 is out of reach"),
        ("fit.nc --annuity 65 --year 2100", "longer horizon"),
        ("fit.nc --annuity 65 --interest 3%", "Cannot read --interest"),
        ("fit.nc --to 2014", "The data run to 2014"),
        ("fit.nc --to 2030 --horizon 5", "Give one of them"),
        ("fit.nc --to 9999", "fewer years"),
        ("fit.nc --cohort 1800", "born in 1800"),
        ("fit.nc --endowment 65", "--term"),
        ("fit.nc --interest 0.02", "Add --annuity"),
        ("fit.nc --save-paths xlsx", "nc, csv, csv.gz"),
        ("fit.nc --exposures men.csv", "sex of the fit (female)"),
    ],
)
def test_bad_requests_write_nothing(saved, capsys, line, message):
    assert execute(["forecast", *line.split(), "--paths", "5", "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
