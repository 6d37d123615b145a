"""The real files against their published check values, and against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmort
from jaxmort import InputError, read
from jaxmort.data.catalogue import catalogue

ONS = "layouts/ons_deaths_population.xlsx"
WONDER = "layouts/cdc_wonder_allcause.txt"


@pytest.mark.parametrize(
    ("file", "options", "year", "deaths", "exposure"),
    [
        ("layouts/ewmaledata.rda", {}, 2000, 4167, 231349.9),
        ("layouts/ew_male_deaths_wide.csv", {}, 2000, 4167, 231349.9),
        (ONS, {"sheet": "EW male deaths"}, 2000, 4192, 231989),
        (ONS, {"population": "EW", "sex": "male"}, 2000, 4192, 231989),
        ("layouts/can_deaths_5x1.txt", {"sex": "female"}, 2000, 6792, 6792 / 0.011464),
        (WONDER, {"sex": "female", "where": {"race": "white"}}, 1990, 174036, 9047655),
    ],
)
def test_check_values_of_counts(data_dir, file, options, year, deaths, exposure):
    data = read(data_dir / file, ages=(65, 65), years=(year, year), **options)
    assert (data.deaths.item(), data.exposures.item()) == (deaths, pytest.approx(exposure))


@pytest.mark.parametrize(("file", "rate"), [("aus_fltper_1x1.txt", 0.00769), ("lux_mx_1x1.txt", 0.008398)])
def test_check_values_of_rates(data_dir, file, rate):
    data = read(data_dir / "layouts" / file, sex="female", ages=65, years=2000)
    assert data.rates.item() == rate
    assert not data.has_counts


def test_marks_and_zeros_of_luxembourg(data_dir):
    rates = np.array([read(data_dir / "layouts/lux_mx_1x1.txt", sex=sex).rates for sex in ("female", "male", "total")])
    assert (np.isnan(rates).sum(), (rates == 0).sum()) == (1367, 2173)
    assert np.nanmax(rates) > 1


def test_population_becomes_exposure_within_each_border(data_dir):
    counts = data_dir / "layouts/bel_population.txt"
    data = read(data_dir / "hmd/BEL.Deaths_1x1.txt", exposures=counts, sex="female", ages=65, years=(1924, 1925))
    assert data.exposures[0] == pytest.approx([(26552.08 + 27943.79) / 2, (28167.34 + 27960.09) / 2])


def test_wonder_is_summed_over_races(data_dir):
    table = pd.read_csv(data_dir / WONDER, sep="\t").query("Gender == 'Male' and `Age Group` == '< 1 year'")
    data = read(data_dir / WONDER, sex="male")
    assert_array_equal(data.ages, [0, 1, 5, 10, 15, 20, 25, 35, 45, 55, 65, 75, 85])
    assert_array_equal(data.deaths[0], table.groupby("Year")["Deaths"].sum())
    assert_array_equal(data.exposures[0], table.astype({"Population": int}).groupby("Year")["Population"].sum())


@pytest.mark.parametrize("code", ["BEL", "ISL"])
def test_hmd_agrees_with_pandas(data_dir, code):
    data = read(data_dir / f"hmd/{code}.Deaths_1x1.txt", sex="male")
    for kind, values in (("Deaths", data.deaths), ("Exposures", data.exposures)):
        table = pd.read_csv(data_dir / f"hmd/{code}.{kind}_1x1.txt", sep=r"\s+", skiprows=2, na_values=".")
        assert_array_equal(values.T.ravel(), table["Male"])
    assert np.isinf(data.age_widths[-1])


def test_headerless_files_give_the_long_table(data_dir):
    folder, selection = data_dir / "england-wales", {"sex": "female", "years": (1961, 2002)}
    early = read(folder / "deaths_1841_2013.txt", exposures=folder / "exposures_1841_2011.txt", **selection)
    assert early.fingerprint() == read(data_dir / "england_wales.csv", **selection).fingerprint()
    late = read(folder / "deaths_2003_2016.txt", sex="male")
    assert late.fingerprint() == read(data_dir / "england_wales.csv", sex="male", years="2003-").fingerprint()


def test_covariates_must_cover_the_years(data_dir):
    usa, options = data_dir / "hmd/USA.Deaths_1x1.txt", {"sex": "male", "covariates": data_dir / "us_covariates.csv"}
    with pytest.raises(InputError, match=r"log_real_gdp_per_capita.*no value for 1946"):
        read(usa, years=(1946, 2000), **options)
    data = read(usa, years=(1946, 1949), covariate_columns=["Unemployment rate"], **options)
    assert {name: list(values) for name, values in data.covariates.items()} == {
        "unemployment_rate": [3.9, 3.9, 3.8, 5.9]
    }


def test_ambiguous_workbook_names_the_option(data_dir):
    with pytest.raises(InputError, match=r"'UK male deaths', 'EW male deaths'.*--sheet"):
        read(data_dir / ONS, sex="male")


def test_folder_lists_twenty_populations(data_dir):
    entries = {entry.name: entry for entry in catalogue(data_dir / "hmd")}
    assert len(entries) == 20
    assert entries["GBR_NP"].read(sex="female", ages=(0, 99), years=(1970, 2019)).shape == (100, 50)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("layouts/ewmaledata.rda", {}),
        ("layouts/ew_male_deaths_wide.csv", {}),
        (ONS, {"sheet": "EW male deaths"}),
        (WONDER, {"sex": "female"}),
        ("layouts/can_deaths_5x1.txt", {"sex": "female", "ages": (0, 99), "years": (1970, 2011)}),
        ("layouts/aus_fltper_1x1.txt", {"exposures": "hmd/AUS.Exposures_1x1.txt", "ages": (0, 99)}),
        (
            "hmd/BEL.Deaths_1x1.txt",
            {"exposures": "layouts/bel_population.txt", "sex": "female", "ages": (0, 95), "years": (1919, 1929)},
        ),
        ("england-wales/deaths_2003_2016.txt", {"sex": "male", "ages": (0, 99)}),
    ],
)
def test_a_fit_from_each_layout_converges(data_dir, monkeypatch, file, options):
    monkeypatch.chdir(data_dir)
    assert jaxmort.fit(read(file, **options), model="lee-carter", seed=0).converged
