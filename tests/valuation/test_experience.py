"""Actual over expected deaths, against sums by hand and tabulated Poisson limits."""

from dataclasses import replace

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.data.totals import nations_of
from jaxmort.workflows.requests import Scheme
from jaxmort.workflows.series import with_lives


def scheme_of(nation, deaths):
    return replace(nation, deaths=np.full(nation.shape, deaths), exposures=nation.exposures / 1000)


def test_sums_and_exact_limits(population, lee_carter_fit):
    nation = population(sex="female")
    scheme = scheme_of(nation, 1.0).select(ages=(63, 70), years=(2005, 2006))
    for standard in (nation, lee_carter_fit(), jm.forecast(lee_carter_fit(), 2, draws=3)):
        table = jm.actual_over_expected(scheme, standard).set_index("age")
        assert table["actual"].to_dict() == {"63-64": 4, "65-69": 10, "70": 2, "all": 16}
        expected, row = 100 * nation.rates[5:10, 5:7].sum(), table.loc["65-69"]
        assert (row["expected"], row["ratio"]) == pytest.approx((expected, 10 / expected))
        assert (row["low"] * expected, row["high"] * expected) == pytest.approx((4.795, 18.390), abs=5e-4)


def test_cells_without_a_standard_are_counted_in_a_warning(population):
    nation = population()
    with pytest.warns(jm.DataWarning, match="30 deaths in 3,000.0 years"):
        jm.actual_over_expected(scheme_of(nation, 1.0), nation.select(years=(2001, 2011)))
    assert jm.actual_over_expected(scheme_of(nation, 0.0), nation)["low"].eq(0).all()
    with pytest.raises(jm.InputError, match="No cell"):
        jm.actual_over_expected(nation.select(years=(2010, 2011)), nation.select(years=(2000, 2005)))


def test_only_a_dominant_member_is_a_nation(population):
    nation = population()
    assert nations_of({"ours": scheme_of(nation, 1.0), "all": nation}) == {"ours": "all"}
    assert nations_of({"north": nation, "south": replace(nation, exposures=nation.exposures * 2)}) == {}


def test_records_take_the_age_groups_of_their_nation(population, tmp_path):
    from jaxmort.batch.tasks import Series

    (path := tmp_path / "lives.csv").write_text("entry_age,exit_age,died\n64,66,0\n99,101.5,1\n")
    nation = Series("", "", population(ages=range(60, 90, 5), last_age_width=np.inf))
    records = Scheme(lives=path, lives_start="2010")
    scheme, whole = (each.data for each in with_lives([nation], records, {}, "pooled-trend"))
    assert (scheme.exposures.sum(axis=1).tolist(), scheme.deaths[-1, -1]) == ([1, 1, 0, 0, 0, 2.5], 1)
    assert scheme.age_widths.tolist() == whole.age_widths.tolist()
