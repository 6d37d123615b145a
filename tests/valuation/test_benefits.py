"""Increases, retirement ages, frequencies, statuses, spouses' pensions and guarantees, against sums written by hand."""

from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.valuation.members import read_members

FILE = Path(__file__).parent / "inputs" / "members_more_columns.csv"
AGES = np.arange(40, 111)
YEARS = np.arange(2020, 2100)
LEVELS = {"female": -10.4, "male": -9.9}
OTHER = {"female": "male", "male": "female"}
V = 1 / 1.03
T = np.arange(1, 120)


def force(sex, age, time):
    return np.exp(LEVELS[sex] + 0.095 * age - 0.01 * time)


RATES = {
    sex: xr.DataArray(force(sex, AGES[:, None], YEARS - 2020), {"age": AGES, "year": YEARS}, attrs={"sex": sex})
    for sex in LEVELS
}


def alive(sex, age, times):
    """The chance of living so many years. From 110 on the force stays as it is."""

    def hazard(whole):
        steps = np.minimum(np.arange(200), 110 - whole)
        return np.interp(times, np.arange(201), np.append(0, np.cumsum(force(sex, whole + steps, steps))))

    return np.exp(-(1 - age % 1) * hazard(int(age)) - age % 1 * hazard(int(age) + 1))


def value(text, **terms):
    return jm.value(RATES, pd.read_csv(StringIO(text), dtype=str), **terms).item()


def annuity(sex, age, times=T):
    return 1000 * np.sum(V**times * alive(sex, age, times))


def test_each_member_of_a_schemes_file():
    months = np.arange(1, 1400)
    by_hand = [
        np.sum(1000 / 12 * 1.03 ** ((months - 1) // 12) * V ** (months / 12) * alive("female", 65, months / 12)),
        annuity("female", 60, 7 + T),
        annuity("male", 70) + 500 * np.sum(V**T * (1 - alive("male", 70, T)) * alive("female", 67, T)),
        1000 * np.sum(V ** T[:10]) + annuity("male", 66, T[10:]),
        0,
    ]
    members = pd.read_csv(FILE).drop(columns="member")
    for row, expected in enumerate(by_hand):
        assert jm.value(RATES, members.iloc[[row]]).item() == pytest.approx(expected, rel=1e-10)
    with pytest.warns(jm.DataWarning, match="The column 'member' of .* is not used"):
        assert jm.value(RATES, FILE).item() == pytest.approx(sum(by_hand), rel=1e-10)


MEMBERS = st.fixed_dictionaries(
    {
        "sex": st.sampled_from(list(LEVELS)),
        "age": st.integers(50, 80) | st.floats(50, 80),
        "amount": st.floats(100, 1e5),
        "deferment": st.integers(0, 8) | st.floats(0.01, 8),
        "term": st.none() | st.integers(1, 40),
        "escalation": st.floats(0, 0.03),
        "frequency": st.sampled_from([1, 4, 12]),
        "guarantee": st.integers(0, 10),
        "spouse share": st.sampled_from([0, 0.5, 1]),
        "spouse age": st.integers(45, 80) | st.floats(45, 80),
    }
)


@given(st.lists(MEMBERS, min_size=1, max_size=4), st.sampled_from(["due", "immediate"]))
def test_against_a_sum_over_each_payment(members, timing):
    total = 0
    for member in members:
        sex, frequency = member["sex"], member["frequency"]
        number = np.arange((member["term"] or 120) * frequency)
        times = member["deferment"] + (number + (timing == "immediate")) / frequency
        amounts = member["amount"] / frequency * (1 + member["escalation"]) ** (number // frequency)
        own = alive(sex, member["age"], times)
        paid = np.where(number < member["guarantee"] * frequency, alive(sex, member["age"], member["deferment"]), own)
        widowed = (1 - own) * alive(OTHER[sex], member["spouse age"], times)
        total += np.sum(amounts * V**times * (paid + member["spouse share"] * widowed))
    # A payment between two months errs by up to (force + interest)^2 / (8 x 12^2), as in test_portfolio.py.
    assert jm.value(RATES, pd.DataFrame(members), timing=timing).item() == pytest.approx(total, rel=2e-5)


@pytest.mark.parametrize(
    ("columns", "cells", "by_hand"),
    [
        ("status,NRA", "Pensioner,65", annuity("male", 62)),
        ("status,NRA", "Deferred,65", annuity("male", 62, 3 + T)),
        ("status,NRA", "Deferred,60", annuity("male", 62)),
        ("status", "Active", annuity("male", 62)),
        ("Date of retirement", "2023-01-01", annuity("male", 62, 3 + T)),
        ("Retirement age,Revaluation", "65,2%", 1.02**3 * annuity("male", 62, 3 + T)),
        ("Payments per year", "2", annuity("male", 62, np.arange(1, 240) / 2) / 2),
        ("Retirement age,Guarantee (years)", "60,5", 1000 * sum(V ** T[:3]) + annuity("male", 62, T[3:])),
        ("Retirement age,Guarantee left", "60,5", 1000 * sum(V ** T[:5]) + annuity("male", 62, T[5:])),
        ("status,Retirement age,guarantee", "Deceased,60,5", 1000 * sum(V ** T[:3])),
        ("status,Retirement age,guarantee", "Deceased,65,5", 0),
        ("Date of death,Retirement age,guarantee", "2018-06-01,60,5", 1000 * sum(V ** T[:3])),
        ("status,Date of death,Retirement age,guarantee", "Deferred,2018-06-01,50,5", 0),
        ("Date of death,Retirement age,guarantee", "2017-06-01,60,5", 0),
        ("status,Spouse's pension,Age of spouse", "Dead,50%,58", annuity("female", 58) / 2),
        ("status,Spouse's pension,Age of spouse", "Transferred out,50%,58", 0),
        (
            "Date of death,Spouse percentage,Spouse DOB,Spouse sex",
            "2019-05-01,50,1962-01-01,M",
            annuity("male", 58) / 2,
        ),
        ("status,frequency,spouse pension,spouse age,spouse sex,guarantee", ",,,,,", annuity("male", 62)),
    ],
)
def test_what_the_columns_mean(columns, cells, by_hand, recwarn):
    assert value(f"sex,age,pension,{columns}\nmale,62,1000,{cells}\n") == pytest.approx(by_hand, rel=1e-10)
    assert not recwarn


def test_the_dead_need_no_age_amount_or_forecast():
    members = {"age": [62, None], "amount": [1000, None], "sex": ["m", "f"], "status": ["alive", "dead"]}
    assert jm.value(RATES["male"], members).item() == pytest.approx(annuity("male", 62))
    assert jm.cash_flows(RATES["male"], pd.DataFrame(members)[1:]).values.tolist() == [0]


def test_a_widow_whose_pension_is_stated_needs_no_amount():
    found = value("sex,age,pension,status,spouse pension,spouse share,spouse age\nmale,,,dead,500,50,58\n")
    assert found == pytest.approx(annuity("female", 58) / 2)


def test_the_index_of_a_data_frame_is_no_unused_column(recwarn):
    members = pd.DataFrame({"birth": ["1950-01-01", "1958-01-01"], "amount": [1, 1000]})[1:]
    assert jm.value(RATES["male"], members).item() == pytest.approx(annuity("male", 62))
    assert not recwarn


def test_a_frequency_in_the_table_goes_before_the_option():
    found = value("sex,age,pension,frequency\nmale,62,1000,annual\nmale,70,1000,\n", frequency=4)
    assert found == pytest.approx(annuity("male", 62) + annuity("male", 70, np.arange(1, 400) / 4) / 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("status\n62,1,m,D", "row.*Write pensioner, deferred"),
        ("status\n62,1,m,deferred", "does not say when"),
        ("status\n70,1,m,retired\n50,1,m,active", "does not say when"),
        ("frequency\n62,1,m,weekly", "quarterly or monthly"),
        ("inflation\n62,1,m,CPI", "not a number|no finite number"),
        ("retirement age\n62,1,m,2030", "from 0 to 125"),
        ("retirement age,deferment\n62,1,m,65,10", "another deferment"),
        ("guarantee\n62,1,m,120", "in years"),
        ("status,spouse share,spouse age\n72,,m,dead,50%,70", "amount of the dead member's pension"),
        ("status,guarantee left\n72,,m,dead,3", "amount of the dead member's pension"),
        ("spouse pension\n62,1000,m,500", "spouse age is missing"),
        ("spouse pension,spouse age\n62,1000,m,500,35", "'spouse age'.*rates begin at age 40"),
        ("spouse pension,spouse share,spouse age\n62,1000,m,500,2/3,60", "not a number|no finite number"),
        ("spouse pension,spouse share,spouse age\n62,1000,m,500,60%,60", "another pension"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(jm.InputError, match=message):
        value(f"age,pension,sex,{text}\n")


def test_a_spouse_needs_a_forecast_of_their_sex():
    couple = {"age": [70], "amount": [1000], "spouse pension": [500], "spouse age": [67]}
    with pytest.raises(jm.InputError, match="spouse's sex has no forecast"):
        jm.value(RATES["male"], couple | {"sex": ["male"]})
    with pytest.warns(jm.DataWarning, match="spouses are given the members' own male death rates"):
        found = jm.value(RATES["male"], couple)
    assert found == jm.value(RATES["male"].assign_attrs(sex="total"), couple | {"sex": ["male"]})
    regions = {
        f"{region}/{sex}": (factor * RATES[sex]).assign_attrs(sex=sex)
        for region, factor in (("north", 2), ("south", 1))
        for sex in RATES
    }
    couple |= {"sex": ["male"]}
    assert jm.value(regions, couple | {"region": ["south"]}) == jm.value(RATES, couple)


def test_every_unused_column_is_named():
    with pytest.warns(jm.DataWarning, match="columns 'id', 'lump sum', 'guarantie' of the members are not") as caught:
        read_members({"id": [1], "age": [65], "amount": [1], "lump sum": [5], "guarantie": [5]})
    assert "To use 'guarantie', head it 'guarantee'" in str(caught[0].message)


def test_drawn_deaths_average_to_the_expected_value():
    rates = {sex: each.expand_dims(draw=400) for sex, each in RATES.items()}
    members = pd.concat([pd.read_csv(FILE).drop(columns="member")] * 40, ignore_index=True)
    members.loc[members["age"] == 60, ["guarantee", "spouse pension", "spouse age"]] = 20, 900, 50.5
    members.loc[members["age"] == 81, ["guarantee", "spouse pension", "spouse age"]] = 20, 900, 70
    drawn = jm.value(rates, members, idiosyncratic=True)
    assert abs(drawn.mean() - jm.value(RATES, members)) < 4 * drawn.std() / np.sqrt(len(drawn))


def test_the_parts_of_a_joint_fit_are_on_common_paths(recwarn):
    fit = jm.load(Path(__file__).parents[1] / "released" / "4232370" / "joint.nc")
    age = next(iter(fit.data.values())).ages[-1]
    members = {"population": list(fit.data), "age": [age] * len(fit.data), "amount": [1] * len(fit.data)}
    joint = jm.forecast(fit, 2, draws=10)
    value = jm.value(joint, members)
    assert value.equals(jm.value({label: jm.forecast(part, 2, draws=10) for label, part in fit.parts.items()}, members))
    assert value.equals(jm.value({"nation": joint}, members | {"population": [f"nation/{own}" for own in fit.data]}))
    assert not [warning for warning in recwarn if "fitted apart" in str(warning.message)]


@pytest.mark.filterwarnings("ignore::jaxmort.ConvergenceWarning")
def test_two_joint_fits_with_the_same_labels_are_independent():
    fit = jm.load(Path(__file__).parents[1] / "released" / "ffbc5ff" / "joint.nc")
    other = replace(fit, run=fit.run | {"data_hash": "of another country"})
    futures = {"A": jm.forecast(fit, 2, draws=10), "B": jm.forecast(other, 2, draws=10)}
    with pytest.warns(jm.MisfitWarning, match="fitted apart"):
        jm.value(futures, {"population": ["A/male", "B/male"], "age": [85, 85], "amount": [1, 1]})


def test_a_couple_meets_the_same_path_and_separate_fits_are_named(lee_carter_fit, population):
    futures = {sex: jm.forecast(lee_carter_fit(population(sex=sex)), 50, draws=260) for sex in LEVELS}
    couple = {"sex": ["male"], "age": [70], "amount": [0], "spouse pension": [500], "spouse age": [67], "term": [20]}
    with pytest.warns(jm.MisfitWarning, match="fitted apart"):
        found = jm.value(futures, couple)
    his, hers = (
        np.exp(-np.cumsum([futures[sex].rates.sel(age=age + t, year=2012 + t) for t in range(20)], axis=0))
        for sex, age in (("male", 70), ("female", 67))
    )
    np.testing.assert_allclose(found, 500 * V ** T[:20] @ ((1 - his) * hers), rtol=1e-9)
