"""There is one list of warnings, and every output shows it."""

import html
import json
import warnings
from dataclasses import replace

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.errors import collecting

# A warning from each stage: reading, building the model, forecasting, and the life tables.
OF_DATA = "multiples of 100"
OF_MODEL = "Of the model."
OF_FORECAST = "no excess to fade"
OF_LIFE_TABLES = "Of the life tables."
QUICK = ["--model", "lee-carter", "--horizon", "3", "--quiet"]


def rounded(sex):
    data = jm.synthetic(ages=(80, 91), years=(2005, 2019), sex=sex, size=1e9)
    return replace(data, deaths=data.deaths.round(-2))


def warning_too(function, text):
    def wrapped(*arguments, **keywords):
        warnings.warn(text, jm.DataWarning, stacklevel=1)
        return function(*arguments, **keywords)

    return wrapped


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [rounded(sex).to_dataset().to_dataframe().assign(sex=sex) for sex in ("female", "male")]
    pd.concat(frames).to_csv("data.csv")
    members = {"age": [82, 85], "sex": "female", "amount": [1000, 500]}
    pd.concat([pd.DataFrame(members), pd.DataFrame({"age": ["Total"]})]).to_csv("members.csv", index=False)
    monkeypatch.setattr(jm.Forecast, "life_expectancy", warning_too(jm.Forecast.life_expectancy, OF_LIFE_TABLES))
    monkeypatch.setattr("jaxmort.models.presets._built", warning_too(jm.models.presets._built, OF_MODEL))
    return tmp_path


def listed(path):
    return json.loads(path.read_text())["warnings"]


def has_all(found, *wanted):
    return all(any(words in text for text in found) for words in wanted)


def shows(page, found):
    text = html.unescape(page.read_text())
    return all(sentence in text for sentence in found) and "converged, but there are warnings" in text


def in_workbook(path):
    sheet = pd.read_excel(path, sheet_name="Assumptions", engine="calamine")
    return sheet.loc[sheet["item"] == "warning", "value"].tolist()


def printed(capsys):
    lines = capsys.readouterr().err.splitlines()
    return sorted(line.removeprefix("Warning: ") for line in lines if line.startswith("Warning: "))


def test_the_terminal_the_records_the_page_and_the_workbook_agree(folder, capsys):
    valued = ["--members", "members.csv", "--excel", "--q-table", "--excess-half-life", "2"]
    assert execute(["forecast", "data.csv", "--sex", "female", *QUICK, *valued, "--out", "new"]) == 0
    found = listed(folder / "new/run.json")
    assert has_all(found, OF_DATA, OF_MODEL, OF_FORECAST, OF_LIFE_TABLES)
    assert listed(folder / "new/forecast.json") == found
    assert shows(folder / "new/report.html", found)
    *of_forecast, of_members = everything = listed(folder / "new/valuation.json")
    assert (of_forecast, "not among the members" in of_members) == (found, True)
    assert in_workbook("new/results.xlsx") == everything
    assert printed(capsys) == sorted(everything)

    assert execute(["forecast", "new", "--horizon", "3", *valued, "--out", "again"]) == 0
    assert listed(folder / "again/valuation.json") == everything
    assert printed(capsys) == sorted(everything)
    assert execute(["report", "new", "--out", "page.html"]) == 0
    assert shows(folder / "page.html", found)
    assert printed(capsys) == sorted(found)

    # What concerned one forecast does not stay with the fit, and Python's filters hide nothing from the files.
    with warnings.catch_warnings(action="ignore"):
        fit = jm.load("new/fit.nc")
        future = jm.forecast(fit, 3)
        jm.write_results(fit, future, "python")
        jm.write_workbook(future, "python.xlsx")
    assert listed(folder / "python/run.json") == [text for text in found if OF_FORECAST not in text]
    assert in_workbook("python.xlsx") == listed(folder / "python/run.json")


def test_a_batch_shows_them_also_when_it_is_resumed(folder, capsys):
    for _ in range(2):
        assert execute(["batch", "data.csv", *QUICK, "--processes", "1", "--out", "out"]) == 0
        said = " ".join(printed(capsys))
        for row in pd.read_csv("out/summary.csv").itertuples():
            found = listed(folder / f"out/{row.population}-{row.sex}-{row.model}/run.json")
            assert has_all(found, OF_DATA, OF_MODEL, OF_LIFE_TABLES)
            assert row.message.startswith(" ".join(found))
            assert all(text in said for text in found)
            assert shows(folder / "out/report.html", found)


def test_a_group_names_the_members_that_a_warning_concerns(folder, capsys):
    table = pd.read_csv("data.csv")
    table.assign(deaths=table["deaths"] + (table["sex"] == "male")).to_csv("data.csv", index=False)
    execute(["forecast", "data.csv", "--model", "li-lee", "--horizon", "3", "--out", "out"])
    found = listed(folder / "out/run.json")
    assert has_all(found, f"female: All deaths are {OF_DATA}", OF_MODEL)
    assert OF_LIFE_TABLES in found
    assert shows(folder / "out/report.html", found)
    assert printed(capsys) == sorted(found)


def test_an_inner_block_keeps_its_own_warnings():
    with warnings.catch_warnings(action="ignore"), collecting() as outer:
        for text in "aba":
            warnings.warn(text, jm.DataWarning, stacklevel=1)
        with collecting() as inner:
            warnings.warn("c", jm.MisfitWarning, stacklevel=1)
        warnings.warn("of another library", stacklevel=1)
    assert (outer, inner) == (["a", "b"], ["c"])


def test_the_warnings_of_data_are_stored_with_them():
    with pytest.warns(jm.DataWarning, match=OF_DATA):
        data = jm.read("data.csv", sex="male")
    assert has_all(data.warnings, OF_DATA)
    assert jm.Population.from_dataset(data.to_dataset()).warnings == data.warnings
