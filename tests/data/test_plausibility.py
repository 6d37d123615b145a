"""Mortality that no country has stops a fit, unless the user explains it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.data.plausibility import check_plausible, implausibility, implausible_members

SOUND = jm.synthetic(years=(2005, 2019))


def thinned(data, share):
    return replace(data, deaths=np.random.default_rng(0).binomial(data.deaths.astype(int), share))


def frame(data, **labels):
    return data.to_dataset().to_dataframe().reset_index().assign(**labels)


@pytest.mark.parametrize("ages", [(0, 99), (0, 74), (60, 89), (20, 49)])
@pytest.mark.parametrize("as_rates", [False, True])
def test_few_deaths_or_exposures_in_months_stop_a_fit(ages, as_rates):
    for data in (thinned(SOUND, 0.07), replace(SOUND, exposures=12 * SOUND.exposures)):
        data = jm.Population.from_rates(data.rates, data.ages, data.years) if as_rates else data
        with pytest.raises(jm.InputError, match=r"far below.*incomplete registration.*another unit.*--completeness"):
            jm.fit(data.select(ages=ages), progress=False)


def test_exposures_in_hundreds_stop_a_fit():
    with pytest.raises(jm.InputError, match=r"far above.*another unit"):
        jm.fit(replace(SOUND, exposures=SOUND.exposures / 100), "lee-carter", progress=False)


def test_an_incomplete_year_is_named_and_can_be_left_out():
    data = replace(SOUND, deaths=np.where(SOUND.years == 2019, SOUND.deaths // 12, SOUND.deaths))
    assert "--exclude 2019." in implausibility(data)
    assert implausibility(data.excluding(2019)) is None


@given(st.floats(1, 7), st.integers(0, 10_000), st.sampled_from([None, 80, 85]))
def test_a_sound_population_of_any_size_passes(power, seed, open_from):
    data = jm.synthetic(ages=(0, 110), size=10**power, seed=seed)
    if open_from:
        data = replace(data.group_ages([0, 1, *range(5, open_from + 1, 5)]), last_age_width=np.inf)
    assert implausibility(data) is None


def test_an_open_group_of_mostly_young_pensioners_is_named():
    data = jm.synthetic(ages=(0, 110))
    growth = np.exp(-0.1 * np.maximum(data.ages - 65, 0))[:, None]
    data = replace(data, deaths=data.deaths * growth, exposures=data.exposures * growth)
    assert implausibility(data) is None
    data = replace(data.group_ages([0, 1, *range(5, 66, 5)]), last_age_width=np.inf)
    assert "--ages 0-64" in implausibility(data)
    assert implausibility(data.select(ages=(0, 64))) is None


def test_completeness_restores_the_rates_and_keeps_the_deaths():
    few = thinned(SOUND, 0.07)
    data = jm.read(frame(few), completeness=0.07)
    np.testing.assert_array_equal(data.deaths, few.deaths)
    crude = [each.deaths.sum() / each.exposures.sum() for each in (data, SOUND)]
    assert crude[0] == pytest.approx(crude[1], rel=4 / np.sqrt(few.deaths.sum()))
    check_plausible({"": data})
    (member,) = jm.read_many(frame(few, region="a"), by="region", completeness=0.07).values()
    np.testing.assert_allclose(member.rates, data.rates)
    rates = jm.read(jm.Population.from_rates(few.rates, few.ages, few.years), completeness=0.07)
    np.testing.assert_allclose(rates.rates, data.rates)


@pytest.mark.parametrize("keywords", [{"completeness": 55}, {"completeness": 0}, {"completeness": "x"}, {"scope": "x"}])
def test_a_statement_that_makes_no_sense_is_refused(keywords):
    with pytest.raises(jm.InputError, match=next(iter(keywords))):
        jm.read(SOUND, **keywords)


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
@pytest.mark.parametrize("keywords", [{"scope": "cause"}, {"scope": "select"}, {"trust": True}])
def test_a_stated_scope_is_believed_and_stored(keywords):
    data = jm.read(frame(thinned(SOUND, 0.07)), **keywords)
    check_plausible({"": jm.Population.from_dataset(data.to_dataset()).select(last=5)})


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_causes_are_judged_by_their_sum():
    def causes(data):
        rare = thinned(data, 0.02)
        rest = replace(data, deaths=data.deaths - rare.deaths)
        return jm.read_many(pd.concat([frame(rare, cause="rare"), frame(rest, cause="rest")]), by="cause")

    group = causes(SOUND)
    check_plausible({"": group["rare"]})
    check_plausible({label: replace(data, scope=None) for label, data in group.items()})
    with pytest.raises(jm.InputError, match="In the sum of rare"):
        check_plausible(causes(thinned(SOUND, 0.07)))


def test_in_a_batch_the_impossible_population_fails_alone(tmp_path, capsys):
    sound = jm.synthetic(ages=(60, 89), years=(2005, 2019))
    pd.concat([frame(sound, country="a"), frame(thinned(sound, 0.07), country="b")]).to_csv(
        tmp_path / "all.csv", index=False
    )
    assert execute(["batch", str(tmp_path / "all.csv"), "--processes=1", "--quiet", f"--out={tmp_path / 'out'}"]) != 0
    summary = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert summary["status"].tolist() == ["converged", "failed"]
    assert "incomplete registration" in summary["message"][1]
    assert execute(["forecast", str(tmp_path / "all.csv"), "--population=b", f"--out={tmp_path / 'one'}"]) == 2
    capsys.readouterr()
    assert execute(["inspect", str(tmp_path / "all.csv"), "--population=b"]) == 0
    assert "far below any country's" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::jaxmort.DataWarning")
def test_real_populations_pass_unless_few_of_their_deaths_are_registered(data_dir):
    groups = {"bavaria_districts": "region", "england_imd_deciles": "imd10", "portugal_causes": "cause"}
    for name, by in groups.items():
        assert not implausible_members(jm.read_many(data_dir / "groups" / f"{name}.csv", by=by))
    assert not implausible_members(jm.read_many(data_dir / "hmd", population=["ISL", "JPN", "LUX", "FRATNP"]))
    countries = ["Haiti", "Solomon Islands", "Chile", "Japan"]
    world = jm.read_many(data_dir / "world/registered_deaths.csv.gz", by="country", population=countries, sex="male")
    assert set(implausible_members(world)) == {"Haiti", "Solomon Islands"}


def test_one_cause_of_death_gets_rates_but_no_life_expectancy():
    data = replace(thinned(jm.synthetic(ages=(60, 89), years=(2005, 2019)), 0.07), scope="cause")
    future = jm.forecast(jm.fit(data, progress=False), 5)
    assert np.isfinite(future.rates).all()
    assert future.life_expectancy().summary().empty
