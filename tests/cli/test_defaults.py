"""With no model named, every route makes one choice of model, years and coupling of the sexes, and says so."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.fitting import setup as fitting
from jaxmort.models.defaults import choose

SEXES = ("female", "male")
CHOICE = "Chose pooled-trend for both sexes together, at ages 88-99 in 1990-2019."


def population(sex="female", seed=0):
    return jm.synthetic(ages=(88, 104), years=(1975, 2019), sex=sex, seed=seed)


def write_table(path, **populations):
    frames = [
        data.to_dataset().to_dataframe().assign(population=name, sex=data.sex)
        for name, sexes in populations.items()
        for data in sexes
    ]
    pd.concat(frames).to_csv(path)
    return str(path)


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "a.csv", A=[population(sex) for sex in SEXES])


@pytest.fixture
def asked(monkeypatch):
    """The model, ages, years and sexes of each fit that is begun. None is carried out."""
    found = []

    def stop(model, group, settings):
        first = next(iter(group.values()))
        sexes = tuple(data.sex for data in group.values())
        found.append((model, (first.ages[0], first.ages[-1]), (first.years[0], first.years[-1]), sexes))
        raise jm.InputError("Stopped.")

    monkeypatch.setattr(fitting, "for_members", stop)
    return found


@pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("keywords", "model", "expected"),
    [
        ({}, None, ("pooled-trend", (88, 99), (1990, 2019), SEXES)),
        ({"sex": "male"}, None, ("local-trend", (88, 99), (1990, 2019), ("male",))),
        ({"years": "1975-2019"}, None, ("pooled-trend", (88, 99), (1975, 2019), SEXES)),
        ({"last": 35, "ages": "88-104"}, None, ("pooled-trend", (88, 104), (1985, 2019), SEXES)),
        ({"sex": "male"}, "lee-carter", ("lee-carter", (88, 104), (1975, 2019), ("male",))),
    ],
)
def test_every_route_makes_the_same_fit(table, tmp_path, asked, capsys, keywords, model, expected):
    options = [f"--{name}={value}" for name, value in (keywords | {"model": model}).items() if value]
    said = []
    for command in (["fit"], ["forecast"], ["batch", "--processes", "1"], ["fit", "--by", "population"]):
        if "--by" not in command or "sex" not in keywords:
            execute([*command, table, *options, "--out", str(tmp_path / command[0])])
            said.append("".join(capsys.readouterr()))
    jm.fit_many(table, model, processes=1, **keywords)
    said.append(capsys.readouterr().err)
    sexes = [jm.read(table, **{"sex": sex} | keywords) for sex in expected[3]]
    with pytest.raises(jm.InputError, match="Stopped"):
        jm.fit(sexes if len(sexes) > 1 else sexes[0], model)
    said.append(capsys.readouterr().err)
    assert asked == [expected] * len(said)
    assert [f"Chose {expected[0]} for" in text for text in said] == [model is None] * len(said)


@pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")
def test_each_population_of_a_batch_is_a_fit_that_fails_alone(asked):
    lone = population("male", 2)
    outdated = replace(lone, deaths=np.where(lone.years < 1985, lone.deaths, np.nan))
    sexes = {"A": [population(sex) for sex in (*SEXES, "total")], "B": [lone], "C": [population(seed=3), outdated]}
    source = [replace(data, name=name) for name, members in sexes.items() for data in members]
    summary = jm.fit_many(source, processes=1, progress=False).summary.set_index(["population", "sex"])
    assert [(model, sexes) for model, _, _, sexes in asked] == [
        ("local-trend", ("total",)),
        ("pooled-trend", SEXES),
        ("local-trend", ("male",)),
    ]
    assert "no data for male in 1990-2019" in summary.loc[("C", "female"), "message"]


@pytest.mark.filterwarnings("ignore::jaxmort.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("names", "together"),
    [
        (None, True),
        (SEXES, True),
        (("Peru/female", "Peru/male"), True),
        (("FRA women", "FRA men"), True),
        (("north", "south"), False),
        (("Peru/female", "Chile/male"), False),
    ],
)
def test_two_sexes_are_coupled_however_their_population_is_named(asked, names, together):
    sexes = [replace(population(sex), name="") for sex in SEXES]
    jm.fit_many(dict(zip(names, sexes, strict=True)) if names else sexes, processes=1, progress=False)
    assert [tuple(sorted(found[3])) for found in asked] == ([SEXES] if together else [("female",), ("male",)])


@pytest.mark.parametrize("setting", ["kappa.scale=HalfNormal(3)", "likelihood=poisson", "beta.scale=0.1"])
@pytest.mark.parametrize("command", ["fit", "forecast", "batch"])
def test_a_setting_of_lee_carter_needs_its_name(table, tmp_path, capsys, command, setting):
    assert execute([command, table, "--set", "cohort=false", "--set", setting, "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert f"{setting.split('=')[0]} is a setting of lee-carter" in error
    assert "--model lee-carter" in error
    assert not (tmp_path / "out").exists()


def test_other_settings_get_no_such_advice():
    assert choose({"": population()}, {"likelihood.dispersion": "HalfNormal(1)", "crises": 2003}).model == "local-trend"
    for route in (jm.fit, jm.fit_many):
        with pytest.raises(jm.InputError, match="Unknown setting 'nonsense'"):
            route(population(), settings={"nonsense": 1})


@given(
    period=st.sampled_from([1, 2, 5]), count=st.integers(3, 45), empty=st.integers(0, 3), oldest=st.integers(80, 110)
)
def test_the_choice_is_the_latest_data_and_is_made_once(period, count, empty, oldest):
    ages = np.arange(75, oldest + 1)
    years = 1800 + period * np.arange(count + empty)
    deaths = np.where(np.arange(len(years)) < count, 50.0, np.nan) * np.ones((len(ages), 1))
    data = jm.Population(deaths, np.full(deaths.shape, 1e3), ages, years, last_age_width=np.inf)
    first = choose({"": data})
    chosen = first.group[""]
    assert chosen.years.tolist() == years[:count][-max(30 // period, 10) :].tolist()
    assert (chosen.ages[-1], chosen.age_widths[-1]) == ((oldest, np.inf) if oldest <= 100 else (99, 1))
    assert choose(first.group).group[""].fingerprint() == chosen.fingerprint()


@pytest.mark.parametrize("sexes", [SEXES[:1], SEXES])
def test_the_last_years_stay_on_the_calendar_if_they_are_excluded(sexes, tmp_path):
    table = write_table(tmp_path / "a.csv", A=[population(sex) for sex in sexes])
    read = {sex: jm.read(table, sex=sex, exclude="2018-2019") for sex in sexes}
    stored = {sex: jm.Population.from_dataset(data.to_dataset()) for sex, data in read.items()}
    for group in (read, stored, jm.read_many(table, "sex", exclude="2018-2019")):
        for chosen in choose(group).group.values():
            assert chosen.years.tolist() == list(range(1990, 2020))
            assert chosen.years[~chosen.observed.any(axis=0)].tolist() == [2018, 2019]


def test_a_gap_in_years_that_are_not_fitted_is_not_reported():
    data = jm.read(population().excluding([1980, 2000]))
    gaps = [note for note in choose({"": data}).group[""].notes if note.startswith("A gap")]
    assert gaps == ["A gap in the years: no data for 2000, kept on the calendar as missing."]


def test_a_batch_writes_each_sex_and_their_joint_fit(tmp_path):
    table = write_table(tmp_path / "a.csv", **{name: [population(sex, ord(name)) for sex in SEXES] for name in "AB"})
    out = tmp_path / "out"
    batch = jm.fit_many(table, out=out, horizon=5, processes=1, progress=False)
    assert batch.converged
    assert list(batch) == [(name, sex, "pooled-trend") for name in "AB" for sex in SEXES]
    for name in "AB":
        joint = jm.load(out / f"{name}-pooled-trend.nc")
        assert [(data.name, data.sex) for data in joint.data.values()] == [(name, sex) for sex in SEXES]
        assert json.loads((out / f"{name}-male-pooled-trend" / "run.json").read_text())["choice"] == CHOICE
    assert batch.summary["message"].str.contains(CHOICE).all()
    assert jm.fit_many(table, out=out, horizon=5, processes=1, progress=False).reused == 4


@pytest.mark.validation
def test_every_command_forecasts_french_men_alike(data_dir, tmp_path):
    """Lee-Carter from 1816 put their life expectancy in 2053 below the 80.0 years of 2023."""
    ends = []
    for command in ("fit", "batch", "forecast"):
        out = tmp_path / command
        assert execute([command, str(data_dir / "hmd"), "--population", "FRATNP", "--out", str(out)]) == 0
        table = pd.read_csv(out / ("life_expectancies.csv" if command == "batch" else "life_expectancy.csv"))
        ends.append(table.query("sex == 'male' and kind == 'period' and age == 0 and year == 2053").iloc[0])
    spread = (ends[0]["q97.5"] - ends[0]["q2.5"]) / 3.92
    # Each mean has the error of at least 400 effective draws.
    assert np.ptp([end["mean"] for end in ends]) < 4 * spread * np.sqrt(2 / 400)
    assert min(end["mean"] for end in ends) > 83
