"""The default models' forecasts in the long run, and the world's constants behind them."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.models.long_run import long_runs, without_long_run
from jaxmort.models.presets.local_trend import basis_on
from jaxmort.models.world import SHIPPED, shipped
from jaxmort.priors.profiles.life_course import middles
from jaxmort.priors.series.long_run import Origin

AGES = np.arange(100)


def usual_rates(ages, level, sex=0):
    world = shipped()
    return world.at(world.standard + level * world.response + sex * world.gap / 2, middles(ages))


def future_of(data, settings=None):
    return long_runs(jm.preset("local-trend", data, settings)).get("trend")


def test_the_options_choose_the_long_run_and_its_crises(tmp_path):
    data = jm.synthetic()
    assert future_of(data).crises is not None
    assert future_of(data, {"crises": 1990}).crises is not None
    assert future_of(data, {"crises": "none"}).crises is None
    assert future_of(data, {"future_crises": "false"}).crises is None
    assert not long_runs(without_long_run(jm.preset("local-trend", data)))
    assert future_of(data, {"long_run": "false"}) is None

    path = tmp_path / "world.json"
    path.write_text(shipped()._replace(crisis_persistence=0.25).to_json())
    assert future_of(data, {"long_run": str(path)}).crisis_persistence == 0.25
    path.write_text('{"ages": [0]}')
    for bad in (str(path), "sometimes", 3):
        with pytest.raises(jm.InputError, match="long_run cannot be"):
            future_of(data, {"long_run": bad})


def test_causes_of_death_keep_their_own_pace():
    data = jm.synthetic()
    causes = {f"cause {n}": replace(data, deaths=data.deaths * n / 3, by={"cause": str(n)}) for n in (1, 2)}
    assert not long_runs(jm.preset("pooled-trend", causes))
    assert long_runs(jm.preset("pooled-trend", causes, {"long_run": True}))


def test_only_a_leap_that_the_data_show_may_prove_to_last():
    assert future_of(jm.synthetic()).lasting > 0
    assert future_of(jm.synthetic(years=(1990, 2021))).lasting == 0
    assert future_of(jm.synthetic(), {"crises": 2019}).lasting == 0


@pytest.mark.parametrize("ages", [AGES, np.arange(60, 90), np.array([0, 1, *range(5, 101, 5)])])
@pytest.mark.parametrize("sex", ["female", "total"])
def test_any_ages_of_a_usual_population_get_the_pace_of_its_level(ages, sex, float64):
    world = shipped()
    logs = usual_rates(ages, world.levels[1], -(sex == "female"))
    data = jm.Population.from_rates(np.exp(logs)[:, None] * np.ones(5), ages, np.arange(2000, 2005), sex=sex)
    waves = basis_on(ages).waves
    pace = waves @ future_of(data).pace.at(logs, np.zeros(waves.shape[1])).pace
    # The basis functions round off the corners of the curve.
    np.testing.assert_allclose(pace, world.at(world.pace[1], middles(ages)), atol=0.002)


@pytest.mark.parametrize("order", [["female", "male"], ["male", "female"]])
def test_the_sexes_move_towards_their_usual_gap_in_whichever_order_they_come(order, float64):
    data = jm.synthetic(ages=(0, 99))
    future = long_runs(jm.preset("pooled-trend", {sex: replace(data, sex=sex) for sex in order}))["drift"]
    alike = Origin(*np.zeros((4, 8)), sd=np.zeros((4, 8)), profile=np.zeros(100), place=order.index("male"))
    males = basis_on(AGES, 8).waves @ future.follow(alike, None, 80, 1.0)[-1]
    assert np.all(males > 0)
    assert np.all(2 * males < shipped().at(shipped().gap, AGES) + 0.05)


def test_a_sex_less_the_mean_of_both_is_as_volatile_as_was_estimated():
    data = jm.synthetic(ages=(0, 99))
    futures = long_runs(jm.preset("pooled-trend", {sex: replace(data, sex=sex) for sex in ("female", "male")}))
    less_the_mean = np.linalg.norm([1 / 2, -1 / 2]) * futures["drift"].usual_sd[0, 0]
    assert less_the_mean / futures["trend"].usual_sd[0, 0] == pytest.approx(shipped().gap_volatility)


@pytest.mark.parametrize("start", [75, 80, 85])
def test_the_open_group_of_a_usual_population_is_near_its_usual_rate(start):
    single = np.arange(111)
    rates = np.exp(usual_rates(single, 0.0))
    lives = np.exp(-np.cumsum(rates) + rates / 2)[:, None] * np.full(5, 1e6)
    data = jm.Population(rates[:, None] * lives, lives, single, np.arange(2000, 2005), last_age_width=np.inf)
    grouped = data.group_ages([0, 1, *range(5, start + 1, 5)])
    usual = future_of(grouped).target.usual[0]
    assert np.log(grouped.rates[-1, 0]) == pytest.approx(usual[-1], abs=0.15)


@pytest.mark.validation
def test_the_shipped_constants_are_the_scripts(data_dir, tmp_path):
    script = Path(__file__).parents[2] / "benchmarks" / "world_priors.py"
    subprocess.run([sys.executable, script, "--out", tmp_path / "world.json"], check=True, capture_output=True)
    for found, expected in zip(
        type(shipped()).read(tmp_path / "world.json"), type(shipped()).read(SHIPPED), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.validation
@pytest.mark.parametrize("code", ["JPN", "USA"])
def test_the_sexes_stay_in_order_and_rates_rise_with_age_in_2100(data_dir, code):
    path = data_dir / "hmd" / f"{code}.Deaths_1x1.txt"
    fit = jm.fit({sex: jm.read(path, sex=sex) for sex in ("female", "male")}, progress=False)
    future = jm.forecast(fit, to=2100)
    female, male = (future.parts[sex].rates.sel(year=2100).median("draw").values for sex in ("female", "male"))
    assert np.all(male[1:90] >= female[1:90])
    assert np.diff([female[40:], male[40:]]).min() > 0
