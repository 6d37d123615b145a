"""Rows that are absent because nobody died, and age groups whose widths stand in a column. Numbers are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmort import InputError, read, read_many

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")

INPUTS = Path(__file__).parent / "inputs"
WHOLE = pd.read_csv(INPUTS / "town_whole.csv")
PEOPLE = INPUTS / "town_population.csv"


@pytest.mark.parametrize("file", ["town_deaths_only.csv", "town_without_zero_rows.csv"])
def test_a_tally_gets_its_zeros_from_the_exposures(file):
    data = read(INPUTS / file, exposures=PEOPLE)
    assert (data.observed.sum(), np.sum(data.deaths == 0)) == (270, 158)
    assert data.fingerprint() == read(WHOLE).fingerprint()


@pytest.mark.parametrize("mark", ["", "-"])
def test_a_pivoted_tally_has_blanks_or_dashes_for_zeros(write, mark):
    wide = WHOLE.query("deaths > 0").pivot(index="age", columns="year", values="deaths")
    data = read(write(wide.to_csv(na_rep=mark)), exposures=PEOPLE, sex="male")
    assert data.fingerprint() == read(WHOLE).fingerprint()
    assert "as missing" not in " ".join(data.notes)


def test_a_tally_joined_to_its_exposures_is_refused():
    with pytest.raises(InputError, match="no cell has 0 deaths, many have 1, and many are absent"):
        read(INPUTS / "town_without_zero_rows.csv")


def test_a_joined_tally_of_one_year_is_refused(parse):
    rows = (f"2017,{age},{1 + age // 80},20" for age in (41, 57, 58, 66, 73, 80, 81))
    with pytest.raises(InputError, match="no cell has 0 deaths"):
        parse("year,age,deaths,exposure|" + "|".join(rows))


def test_a_tally_has_gaps_where_many_deaths_are_expected():
    people = pd.read_csv(PEOPLE)
    tally = WHOLE.query("deaths > 0 and year != 2010").drop(columns="exposure")
    is_old = tally["age"].str[:2].str.rstrip("-").astype(int) >= 75
    assert not read(tally, exposures=people, years=(2009, 2011)).observed[:, 1].any()
    assert read(tally[is_old], exposures=people).ages[0] == 75


def test_absent_rows_are_gaps_where_zeros_are_written():
    data = read(WHOLE.drop(index=40, columns="exposure"), exposures=PEOPLE)
    assert np.isnan(data.deaths).sum() == 1


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([1, 5]), st.sampled_from([1, 5]), st.booleans())
def test_any_tally_gives_the_whole_table(seed, tally_width, people_width, bare):
    ages, years = np.meshgrid(np.arange(90), np.arange(2000, 2008))
    cells = pd.DataFrame({"age": ages.ravel(), "year": years.ravel(), "exposure": 15.0})
    cells["deaths"] = np.random.default_rng(seed).poisson(15 * (3e-4 + 4e-5 * np.exp(0.095 * cells["age"])))

    def grouped(column, width):
        first = cells["age"] // width * width
        labels = first if bare or width == 1 else first.astype(str) + "-" + (first + width - 1).astype(str)
        return cells.assign(age=labels).groupby(["year", "age"], as_index=False)[column].sum()

    tally = grouped("deaths", tally_width)
    assume(np.sum(tally["deaths"] == 1) >= 3)
    data = read(tally.query("deaths > 0"), exposures=grouped("exposure", people_width))
    assert data.fingerprint() == read(tally, exposures=grouped("exposure", people_width)).fingerprint()


def test_each_member_of_a_tally_gets_its_zeros():
    both = pd.concat([WHOLE.assign(region="a"), WHOLE.assign(region="b", deaths=WHOLE["deaths"] // 2)])
    tally = both.query("deaths > 0").drop(columns="exposure")
    group = read_many(tally, "region", exposures=both.drop(columns="deaths"))
    assert_array_equal(group["b"].deaths, read(WHOLE).deaths // 2)


def test_a_column_of_widths_marks_the_open_group():
    path = INPUTS / "age_width.csv"
    data = read(path)
    assert (data.ages[-1], data.age_widths[-1], data.observed.all()) == (75, np.inf, True)
    assert (data.deaths[-1, 5], data.exposures[-1, 5]) == (3288, 44944)
    early = read(path, years=(2012, 2016))
    assert (early.ages[-1], early.age_widths[-1]) == (85, np.inf)
    assert_array_equal(early.deaths[-3:].sum(axis=0), data.deaths[-1, :5])


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("AgeGrpSpan", "1 4 5 -1"),
        ("n", "1 4 5 NA"),
        ("AgeInt", "1.0 4.0 5.0 Inf"),
        ("age_end", "0 4 9 999"),
        ("Age to", "1 5 10 NA"),
    ],
)
def test_ways_to_write_widths(parse, heading, cells):
    rows = (f"2017,{age},{cell},3,100" for age, cell in zip((0, 1, 5, 10), cells.split(), strict=True))
    assert list(parse(f"year,age,{heading},deaths,exposure|" + "|".join(rows)).age_widths) == [1, 4, 5, np.inf]


def test_lesotho_ends_in_an_open_group(data_dir):
    data = read(data_dir / "world/registered_deaths.csv.gz", population="Lesotho", sex="female")
    assert (data.ages[-1], data.age_widths[-1]) == (75, np.inf)
