"""Life tables against the HMD's, closed forms and quadrature."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, special

import jaxmort as jm

ABRIDGED = np.array([0, 1, *range(5, 115, 5)])


def by_age(values, ages=None):
    return xr.DataArray(values, {"age": np.arange(len(values)) if ages is None else ages})


def logistic(ages):
    return special.expit(-11 + 0.105 * (np.asarray(ages) + 0.5))


@pytest.fixture(scope="module", params=["female", "male"])
def australia(request, data_dir):
    frame = pd.read_csv(data_dir / "layouts" / f"aus_{request.param[0]}ltper_1x1.txt", sep=r"\s+", skiprows=2)
    frame = frame.assign(year=frame.pop("Year"), age=frame.pop("Age").str.rstrip("+").astype(int))
    return frame.set_index(["year", "age"]).to_xarray(), request.param


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_australian_tables_are_reproduced(australia, dtype):
    published, sex = australia
    table = jm.life_table(published["mx"].astype(dtype), sex=sex)
    assert table["ex"].dims == ("year", "age")
    assert table["ex"].dtype == dtype
    assert abs(table["ex"] - published["ex"]).max() < 0.01
    # Half a unit of the last printed digit, in the column and in mx.
    assert abs(table["qx"] - published["qx"]).max() < 1.01e-5
    assert abs(table["ax"] - published["ax"]).max() < 0.00505
    for name in ("lx", "Lx", "Tx"):
        assert abs(table[name] - published[name]).max() < 2e-4 * published[name].max()
    assert "110+, is open" in table.attrs["closure"]


@pytest.mark.parametrize(("last", "error"), [(99, 0.01), (89, 0.1)])
def test_australian_tables_cut_short_are_extended(australia, last, error):
    published, sex = australia
    table = jm.life_table(published["mx"].sel(age=slice(last)), sex=sex)
    assert abs(table["ex"] - published["ex"]).sel(age=[0, 65]).max() < error
    assert f"Kannisto curve fitted to ages 80-{last}" in table.attrs["closure"]


def test_abridged_australian_tables_agree_with_the_full_ones(australia):
    published, sex = australia
    sums = (
        published[["dx", "Lx"]]
        .groupby(ABRIDGED[np.searchsorted(ABRIDGED, published["age"], "right") - 1] + 0 * published["age"])
        .sum()
    )
    rates = (sums["dx"] / sums["Lx"]).where(sums["age"] < 110, published["mx"].sel(age=110, drop=True))
    error = jm.life_table(rates.clip(1e-6), sex=sex)["ex"] - published["ex"]
    assert abs(error.sel(age=slice(85))).max() < 0.02


def test_a_kannisto_curve_is_continued_exactly():
    table = jm.life_table(by_age(logistic(range(90))), all_ages=True)
    np.testing.assert_allclose(table["mx"], logistic(range(111)), rtol=1e-9)
    assert table["age_width"][-1] == np.inf
    later = jm.life_table(by_age(logistic(range(111))).sel(age=slice(65, None)))
    np.testing.assert_allclose(later["ex"], table["ex"][65:], rtol=1e-9)
    assert later["lx"][0] == 100_000


def test_an_open_group_is_open():
    rates = by_age(logistic(range(86)))
    labelled = rates.assign_coords(age=[*map(str, range(85)), "85+"])
    widths = rates.assign_coords(age_width=("age", [1] * 85 + [np.inf]))
    for table in (jm.life_table(rates, last_open=True), jm.life_table(labelled), jm.life_table(widths)):
        assert table["qx"][-1] == 1
        assert table["ex"][-1] == pytest.approx(1 / logistic(85))
    assert jm.life_table(labelled)["age"][-1] == "85+"


@pytest.mark.parametrize("ages", [np.arange(111), ABRIDGED])
def test_a_constant_force_gives_its_inverse(ages):
    np.testing.assert_allclose(jm.life_table(by_age(np.full(len(ages), 0.3), ages))["ex"], 1 / 0.3)


def test_wide_groups_agree_with_quadrature():
    def alive(age):
        return np.exp(-5e-5 / 0.1 * np.expm1(0.1 * age))

    edges = np.array([*ABRIDGED[2:], 130])
    lived = np.array([integrate.quad(alive, *ends)[0] for ends in itertools.pairwise(edges)])
    table = jm.life_table(by_age(-np.diff(alive(edges)) / lived, edges[:-1]))
    exact = lived[::-1].cumsum()[::-1] / alive(edges[:-1])
    np.testing.assert_allclose(table["ex"][:-4], exact[:-4], atol=0.01)


@given(arrays(float, 24, elements=st.floats(0, 20, allow_subnormal=False)), st.floats(0.01, 20), st.booleans())
def test_columns_are_consistent_at_any_rates(rates, last, single):
    ages = np.arange(87, 111) if single else ABRIDGED
    table = jm.life_table(by_age(np.append(rates[:-1], last), ages))
    assert table.to_array().notnull().all()
    assert np.all((table["qx"] >= 0) & (table["qx"] <= 1) & (table["ax"] >= 0) & (table["ax"] <= table["age_width"]))
    assert table["dx"].sum() == pytest.approx(100_000)
    np.testing.assert_allclose(table["dx"], table["mx"] * table["Lx"], atol=1e-8)
    np.testing.assert_allclose(table["Tx"], table["Lx"].values[::-1].cumsum()[::-1], atol=1e-6)


@pytest.mark.parametrize(
    ("rule", "m0", "female", "male"),
    [
        ("andreev-kingkade", 0.01, 0.1284773, 0.1293355),
        ("andreev-kingkade", 0.05, 0.2407145, 0.1913305),
        ("andreev-kingkade", 0.2, 0.31411, 0.29915),
        ("coale-demeny", 0.05, 0.193, 0.1792),
        ("coale-demeny", 0.2, 0.35, 0.33),
    ],
)
def test_infant_rules(rule, m0, female, male):
    rates = by_age(np.full(111, m0))
    table = jm.life_table(rates.expand_dims(sex=["Female", "Male", "Total"]), infant_rule=rule)
    np.testing.assert_allclose(table["ax"].sel(age=0), [female, male, (female + male) / 2])
    assert jm.life_table(rates.assign_attrs(sex="male"), infant_rule=rule)["ax"][0] == pytest.approx(male)


def test_rates_that_stop_young_have_no_life_expectancy():
    with pytest.warns(jm.DataWarning, match="stop at age 39.*no life expectancy"):
        table = jm.life_table(by_age(logistic(range(40))))
    assert table["ex"].isnull().all()
    np.testing.assert_allclose(table["Lx"], jm.life_table(by_age(logistic(range(111))))["Lx"][:40])


@given(arrays(np.float32, 30, elements=st.integers(-69, 69)))
def test_any_positive_rates_can_be_extended(logs):
    assert np.isfinite(jm.life_table(by_age(np.exp(logs), np.arange(60, 90)))["ex"]).all()


def test_gaps_in_observed_rates():
    rates = by_age(logistic(range(111))).expand_dims(case=4).copy()
    rates[1, [104, 107]], rates[1, 110], rates[2, 30], rates[3, 10] = np.nan, 0, np.nan, 0
    with pytest.warns(jm.DataWarning) as caught:
        whole, old, young, zero = jm.life_table(rates)["ex"].values
    filled, left = (str(warning.message) for warning in caught)
    assert "3 rates at ages 104, 107, 110" in filled and "Kannisto" in filled and "ages 30 " in left
    np.testing.assert_allclose(old, whole)
    np.testing.assert_allclose(young, np.where(np.arange(111) > 30, whole, np.nan))
    assert zero[10] == pytest.approx(1 + whole[11])


def test_observed_rates_of_a_tiny_population(data_dir):
    files = [data_dir / "hmd" / f"ISL.{name}_1x1.txt" for name in ("Deaths", "Exposures")]
    data = jm.read(files[0], exposures=files[1], sex="male", years=(1970, 2019))
    with pytest.warns(jm.DataWarning, match="Kannisto"):
        at_birth = jm.life_table(data)["ex"].sel(age=0)
    assert np.all((at_birth > 69) & (at_birth < 83))


def test_a_cohort_table_follows_the_diagonal():
    years = np.arange(1950, 2070)
    rates = by_age(logistic(range(111))) * xr.DataArray(0.99 ** (years - 1950), {"year": years})
    table = jm.life_table(rates, "male", kind="cohort")
    assert table["ex"].dims == ("age", "cohort")
    diagonal = jm.life_table(by_age(np.diag(rates.values, 3)), "male")
    np.testing.assert_allclose(table.sel(cohort=1953).to_array(), diagonal.to_array())
    np.testing.assert_array_equal(table["ex"].sel(age=0).dropna("cohort")["cohort"], np.arange(1950, 1960))
    np.testing.assert_array_equal(table["ex"].sel(age=65).dropna("cohort")["cohort"], np.arange(1885, 1960))
    with pytest.warns(jm.DataWarning, match="No cohort reaches"):
        jm.life_table(rates.sel(age=slice(89), year=slice(1960)), kind="cohort")


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (np.ones(3), {}, "xarray.DataArray"),
        (xr.DataArray([0.1], dims="x"), {}, "dimension 'age'"),
        (by_age([0.1, -4.0]), {}, "at age 1 is -4"),
        (by_age([0.1, 0.2], [70, 60]), {}, "must increase"),
        (by_age([0.1, 0.2], [0.5, 1.5]), {}, "Cannot read 0.5 as an age"),
        (by_age([0.1, 0.2], ["0-4", "65+"]), {}, "jump from 0 to 65"),
        (by_age(np.ones(111)), {"sex": "women"}, "Unknown sex"),
        (by_age(np.ones(111)), {"infant_rule": "keyfitz"}, "coale-demeny"),
        (by_age(np.ones(111)), {"kind": "cohort"}, "dimension 'year'"),
    ],
)
def test_bad_input(rates, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.life_table(rates, **options)
