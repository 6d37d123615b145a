"""Annuities against closed forms, and the exports that a valuation system would repeat them from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxmort as jm
from jaxmort.valuation.annuity import endowment


def constant(force):
    return xr.DataArray(np.full((51, 60), force), {"age": np.arange(60, 111), "year": np.arange(2020, 2080)})


@pytest.fixture(scope="module")
def future(lee_carter_fit):
    return jm.forecast(lee_carter_fit(), 15, draws=260)


@given(st.floats(0.02, 1.5), st.floats(-0.01, 0.2), st.integers(60, 89), st.integers(0, 70), st.integers(1, 70))
def test_closed_forms_under_a_constant_force(force, interest, age, deferred, term):
    r, start = np.exp(-force) / (1 + interest), (constant(force), age, 2025, interest)
    for found, exact in [
        (jm.annuity(*start), r / (1 - r)),
        (jm.annuity(*start, timing="due", deferred=deferred), r**deferred / (1 - r)),
        (jm.annuity(*start, deferred=deferred, term=term), r ** (deferred + 1) * (1 - r**term) / (1 - r)),
        (jm.annuity(*start, timing="due", term=term), (1 - r**term) / (1 - r)),
        (endowment(*start, term=term), r**term),
    ]:
        assert found.item() == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_forecast_of_a_constant_force_has_the_closed_form(lee_carter_fit, population):
    constants = {"alpha": np.full(51, np.log(0.05)), "kappa": np.zeros(12), "kappa_drift": 0.0}
    fit = lee_carter_fit(population(range(60, 111), last_age_width=np.inf), constants)
    value = jm.annuity(jm.forecast(fit, 2, draws=3, uncertainty="parameters"), age=65, year=2005, interest=0.03)
    assert value.dims == ("draw",)
    np.testing.assert_allclose(value, 1 / (1.03 * np.exp(0.05) - 1))


def test_yield_curves():
    times = np.arange(1, 3000)
    for curve, spot in [
        ([0.01, 0.02, 0.04], np.append([0.01, 0.02], np.full(2997, 0.04))),
        (pd.Series({101: 0.03, 1: 0.01}), np.minimum(0.01 + 0.0002 * (times - 1), 0.03)),
    ]:
        exact = np.sum(np.exp(-0.02 * times) * (1 + spot) ** -times)
        assert jm.annuity(constant(0.02), interest=curve).item() == pytest.approx(exact)


def test_the_simulation_is_extended_as_a_longer_forecast_would_be(lee_carter_fit, future):
    longer = jm.forecast(lee_carter_fit(), 60, draws=260)
    value = jm.annuity(future, 65, 2020)
    np.testing.assert_allclose(value, jm.annuity(longer.rates, 65, 2020), rtol=1e-12)
    assert value.std() > 0.1
    assert "Kannisto" in value.attrs["closure"]


def test_the_q_table_reprices_an_annuity(lee_carter_fit):
    future = jm.forecast(lee_carter_fit(), 60, draws=1)
    q = future.q_table()
    assert (q.index[0], q.index[-1], q.columns[0]) == (60, 110, 2012)
    alive = np.cumprod([1 - q.loc[70 + k, 2015 + k] for k in range(40)])
    assert jm.annuity(future, 70, 2015, 0.02, term=40).item() == pytest.approx(alive @ 1.02 ** -np.arange(1, 41))


def test_q_table_quantiles(future):
    q = -np.expm1(-future.rates.sel(age=70, year=2020).values)
    assert future.q_table().loc[70, 2020] == pytest.approx(q.mean())
    assert future.q_table(0.005).loc[70, 2020] == pytest.approx(np.quantile(q, 0.005))


def test_groups_and_periods_are_spread_over_their_years():
    rates = xr.DataArray([[0.01, 0.02], [0.1, 0.2]], {"age": ["60-64", "65-69"], "year": [2020, 2025]})
    assert endowment(rates, 63, 2022, 0, term=5).item() == pytest.approx(np.exp(-(2 * 0.01 + 0.1 + 2 * 0.2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 40}, "Age 40 is out of reach: the rates cover ages 60-89"),
        ({"age": 90}, "Age 90 is out of reach"),
        ({"age": 65.5}, "whole number"),
        ({"year": 1999}, "1999 is out of reach: the rates cover 2000-2026. Fit earlier"),
        ({"year": 2027}, "longer horizon"),
        ({"interest": 3}, "Write 0.03 for 3%"),
        ({"interest": "high"}, "spot rates"),
        ({"timing": "advance"}, "immediate, due"),
        ({"term": 0}, "1 or more"),
        ({"deferred": 10**9}, "above the limit"),
    ],
)
def test_what_cannot_be_valued(future, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.annuity(future, **options)


def test_plain_rates_are_never_cut_short(future):
    with pytest.raises(jm.InputError, match="needs rates up to 2057, but they end in 2026"):
        jm.annuity(future.rates)
    with pytest.raises(jm.InputError, match="age 70 in 2025 is missing"):
        jm.annuity(constant(0.1).where(lambda rates: rates["age"] != 70))
    young = constant(0.1)[:30].assign_coords(age=np.arange(30))
    assert endowment(young, 20, interest=0, term=10).item() == pytest.approx(np.exp(-1))
    with pytest.raises(jm.InputError, match="survival past age 30"):
        endowment(young, 20, term=11)


@pytest.mark.parametrize("name", ["paths.csv", "paths.csv.gz", "paths.nc"])
def test_saved_paths_read_back(future, tmp_path, name):
    future.save_paths(path := tmp_path / name)
    if name.endswith(".nc"):
        xr.testing.assert_identical(xr.load_dataset(path)["rate"], future.rates)
    else:
        table = pd.read_csv(path, index_col=["draw", "year"])
        assert len(table) == 260 * 15
        np.testing.assert_allclose(table.loc[259, 2020], future.rates.sel(draw=259, year=2020), rtol=1e-7)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(jm.InputError, match="overwrite=True"):
        future.save_paths(path)


def test_paths_need_a_format_and_a_place(future, tmp_path):
    (tmp_path / "a file").touch()
    with pytest.raises(jm.InputError, match="Cannot tell the format"):
        future.save_paths(tmp_path / "paths.xlsx")
    with pytest.raises(jm.InputError, match="Cannot write"):
        future.save_paths(tmp_path / "a file" / "paths.csv")
