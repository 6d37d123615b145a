"""`jaxmort forecast` values a scheme as the library does, and no text in its files is a formula."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.valuation.schedule import NEGLIGIBLE

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
FORMULA = "=1+1"
JOINT = Path(__file__).parents[1] / "released" / "4232370" / "joint.nc"


@pytest.fixture
def saved(small_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_fit.save("fit.nc")
    Path("members.csv").write_text("age,amount\n85,9000\n92.5,4000\n")
    return small_fit


def test_every_file_agrees_with_the_library(saved, capsys):
    line = "forecast fit.nc --out out --horizon 5 --paths 100 --long-term-rate 60=0.02,90=0 --scale 0.8 --interest 0.02"
    line += " --members members.csv --frequency 12 --timing due --idiosyncratic --annuity 65 --excel"
    assert execute(line.split()) == 0
    future = jm.forecast(saved, 5, draws=100, long_term_rate={60: 0.02, 90: 0}).scaled(0.8)
    terms, sheets = {"frequency": 12, "timing": "due"}, pd.read_excel("out/results.xlsx", None, engine="openpyxl")
    values = [
        jm.value(future, "members.csv", 0.02, idiosyncratic=each, **terms).values.mean() for each in (False, True)
    ]
    assert pd.read_csv("out/value.csv")["mean"].tolist() == pytest.approx(values)
    said, annuity = capsys.readouterr().out, pd.read_csv("out/annuities.csv")["mean"][0]
    assert f"who dies when, the interval is {pd.read_csv('out/value.csv')['q2.5'][1]:,.0f} to" in said
    assert f"The annuity at age 65 in 2015 is worth {annuity:.4g} " in said
    assert "Every future rate is multiplied by 0.8." in said
    assert list(sheets) == ["Assumptions", "Value", "Cash flows", "Annuities", "q", "Life expectancy"]
    flows = jm.cash_flows(future, "members.csv", **terms).mean("draw").values
    # At 2% a payment becomes negligible sooner than at none, so the two follow a few centuries-old lives differently.
    dropped = NEGLIGIBLE * values[0] * 1.02 ** np.arange(len(flows))
    assert np.all(np.abs(sheets["Cash flows"]["mean"] - flows) <= 1e-6 * flows + dropped)
    assert sheets["q"].set_index("age").loc[70, 2019] == pytest.approx(future.q_table().loc[70, 2019])
    assert "Every future rate is multiplied by 0.8." in sheets["Assumptions"]["value"].tolist()
    assert json.loads(Path("out/valuation.json").read_text())["forecast"]["long_term_rate"] == {"60": 0.02, "90": 0}
    assert json.loads(Path("out/forecast.json").read_text())["scale"] == 0.8
    assert execute(line.split()) == 2


def test_a_saved_group_is_valued_and_its_labels_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = jm.load(JOINT)
    labels = [FORMULA, "https://example.org"]
    renamed = {name: dict(zip(labels, getattr(fit, name).values(), strict=True)) for name in ("models", "data")}
    renamed |= {name: getattr(fit, name).assign_coords(population=labels) for name in ("posterior", "diagnostics")}
    replace(fit, **renamed, run=fit.run | {"populations": labels}).save("fit.nc")
    age = next(iter(fit.data.values())).ages[-1]
    Path("members.csv").write_text(f"population,age,amount\n{FORMULA},{age},1\n")
    line = f"forecast fit.nc --out out --horizon 2 --paths 20 --members members.csv --annuity {age} --save-paths csv"
    assert execute([*line.split(), "--excel"]) in (0, 3)
    assert pd.read_csv("out/value.csv")["mean"].item() == pytest.approx(pd.read_csv("out/annuities.csv")["mean"][0])
    said = capsys.readouterr().out
    assert all(f"{label}: The annuity at age {age} " in said for label in labels)
    for name in ("annuities", "forecast", "life_expectancy", "paths"):
        assert pd.read_csv(f"out/{name}.csv").iloc[0, 0] == f"'{FORMULA}"
    cells = [cell for sheet in openpyxl.load_workbook("out/results.xlsx") for row in sheet.rows for cell in row]
    assert {cell.data_type for cell in cells if cell.value in labels} == {"s"}
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--long-term-rate 1.5", "Write 0.015"),
        ("--long-term-rate 1.5%", "Cannot read --long-term-rate"),
        ("--one-year-risk", "--members"),
        ("--members absent.csv", "absent.csv"),
        ("--members members.csv --frequency 5", "5 payments a year"),
        ("--members members.csv --term 5", "a column of their file"),
        ("--members members.csv --one-year-risk --year 2010", "Leave --year out"),
        ("--members members.csv --year 1900", "out of reach"),
        ("--lives members.csv", "data file of a nation"),
    ],
)
def test_bad_requests_write_nothing(saved, capsys, line, message):
    assert execute(["forecast", "fit.nc", *line.split(), "--paths", "5", "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.validation
def test_from_records_to_capital(data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("members.csv").write_text("age,amount\n65,9000\n72.5,4000\n")
    line = f"forecast {data_dir}/hmd/USA.Deaths_1x1.txt --sex male --years 1979-1993 --ages 55-95 --quiet --out out"
    line += f" --lives {data_dir}/groups/canada_annuitants.csv --lives-start 1988-12-29 --members members.csv"
    assert execute([*line.split(), "--one-year-risk", "--excel", "--annuity", "65"]) == 0
    whole, annuities = pd.read_csv("out/actual_over_expected.csv").iloc[-1], pd.read_csv("out/annuities.csv")
    assert whole["low"] < whole["ratio"] < whole["high"] < 1
    assert annuities["mean"][0] > annuities["mean"][1]
    assert "Actual over expected deaths" in Path("out/report.html").read_text()
    assert pd.read_csv("out/one_year_risk.csv")["capital"].is_monotonic_increasing
