"""HMD's files and their partners, and the checks on deaths against exposures."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxmort import DataWarning, InputError, read, synthetic

FEMALES = np.array([[0, 3], [1, 4], [2, 5]])


@pytest.mark.parametrize(
    ("deaths", "exposures"),
    [
        ("UTO.Deaths_1x1.txt", "UTO.Exposures_1x1.txt"),
        ("UTO/STATS/Deaths_1x1.txt", "UTO/STATS/Exposures_1x1.txt"),
        ("deaths/Deaths_1x1/UTO.Deaths_1x1.txt", "exposures/Exposures_1x1/UTO.Exposures_1x1.txt"),
        ("uto_death.txt", "uto_EXPOSURE.txt"),
    ],
)
def test_partner_is_found_by_name(write, hmd, deaths, exposures):
    write(hmd("Exposure to risk", 1000), exposures)
    data = read(write(hmd(), deaths), sex="male")
    assert_array_equal(data.deaths, 2 * (10 + FEMALES))
    assert_array_equal(data.exposures, 2 * (1000 + FEMALES))
    assert (data.name, data.notes) == ("Utopia", ())


def test_populations_on_1_january_with_a_border_change(write, hmd):
    write(hmd("Population size", 1000, years=(2000, "2001-", "2001+", 2002)), "UTO.Population.txt")
    data = read(write(hmd(), "UTO.Deaths_1x1.txt"), sex="female")
    assert list(data.exposures[0]) == [(1000 + 1003) / 2, (1006 + 1009) / 2]


def test_lexis_triangles_are_summed(write, hmd):
    rows = [(2000, 0, 2000, 3), (2000, 0, 1999, 1), (2000, 1, 1999, 2), (2000, 1, 1998, 5), (2000, "2+", ".", 7)]
    text = "Year Age Cohort Female Male Total\n" + "".join(f"{y} {a} {c} {d} 0 {d}\n" for y, a, c, d in rows)
    data = read(write(text, "Deaths_lexis.txt"), exposures=write(hmd("Exposure to risk", 999), "e.txt"), sex="female")
    assert list(data.deaths[:, 0]) == [4, 7, 7]


def test_finer_exposures_are_summed_to_the_groups_of_the_deaths(write, hmd):
    exposures = write(hmd("Exposure to risk", 1000, ages=("0", "1", "2", "3+")), "e.txt")
    data = read(write(hmd(ages=("0", "1-2", "3+"))), exposures=exposures, sex="female")
    assert list(data.exposures[:, 0]) == [1000, 2003, 1003]


@pytest.mark.parametrize(
    ("partner", "message"),
    [
        ({"grid": "cohort 1x1"}, "birth cohort"),
        ({"name": "Erewhon"}, "different populations: Utopia and Erewhon"),
        ({"years": (1990, 1991)}, "no year in common"),
        ({"years": ("2000-2004",)}, "same periods"),
        ({"kind": "Deaths"}, "both hold deaths"),
        ({"base": 10}, "identical"),
        ({"base": 1}, "swapped"),
    ],
)
def test_mismatched_pairs_are_refused(write, hmd, partner, message):
    exposures = write(hmd(**{"kind": "Exposure to risk", "base": 1000} | partner), "other.txt")
    with pytest.raises(InputError, match=message):
        read(write(hmd()), exposures=exposures, sex="female")


def test_files_of_different_sexes(write):
    deaths, exposures = write("age,2000\n0,1\n", "deaths_women.csv"), write("age,2000\n0,99\n", "pop_men.csv")
    with pytest.raises(InputError, match="different sexes"):
        read(deaths, exposures=exposures)


def test_titles_put_swapped_files_right(write, hmd):
    with pytest.warns(DataWarning, match="swapped"):
        data = read(write(hmd("Exposure to risk", 1000), "a.txt"), exposures=write(hmd(), "b.txt"), sex="female")
    assert_array_equal(data.deaths, 10 + FEMALES)


def test_trust_turns_a_refusal_into_a_note():
    data = synthetic()
    swapped = replace(data, deaths=data.exposures, exposures=data.deaths).to_dataset().to_dataframe()
    with pytest.raises(InputError, match=r"swapped.*--trust"):
        read(swapped)
    with pytest.warns(DataWarning):
        assert "swapped" in read(swapped, trust=True).notes[0]


@pytest.mark.parametrize("per", [1000, 100_000])
def test_scaled_rates_are_noticed(per):
    data = synthetic()
    given = {"source": data.rates * per, "ages": data.ages, "years": data.years, "holds": "rate"}
    with pytest.raises(InputError, match=f"--rates-per {per};"):
        read(**given)
    assert read(**given, rates_per=per).rates == pytest.approx(data.rates)


def test_unlabelled_rates_are_known_by_their_size():
    data = synthetic()
    axes = {"ages": data.ages, "years": data.years}
    with pytest.raises(InputError, match="--holds rate"):
        read(data.rates, exposures=data.exposures, holds="deaths", **axes)
    assert read(data.rates, exposures=data.exposures, **axes).deaths == pytest.approx(data.deaths)
    found = read(data.deaths, exposures=data.rates, **axes)
    assert found.exposures[data.deaths > 0] == pytest.approx(data.exposures[data.deaths > 0])
    assert "By their size" in found.notes[0]


@pytest.mark.parametrize(
    "title", ["", "Utopia, Deaths (1x1)  Last modified: 26 Sep 2012, MPv5\n\n", "Deaths by year and age 2000 2001\n\n"]
)
@pytest.mark.parametrize("first_line", [2, 3])
def test_with_and_without_title_and_header(write, hmd, title, first_line):
    deaths, exposures = ("".join(hmd(base=base).splitlines(keepends=True)[first_line:]) for base in (10, 1000))
    data = read(write(title + deaths, "a.txt"), exposures=write(exposures, "b.txt"), sex="female")
    assert_array_equal(data.deaths, 10 + FEMALES)
    assert_array_equal(data.exposures, 1000 + FEMALES)


def test_rates_above_one_at_the_oldest_ages_are_accepted(parse):
    data = parse("year,age,deaths,exposure|2000,108,3,1.5|2000,109,2,0.5|2000,110+,1,0.4")
    assert (list(data.rates[:, 0]), data.notes) == ([2, 4, 2.5], ())
