"""Tables that divide their people or their deaths: merged labels, sums, and partners of other populations."""

import gzip
import itertools

import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.data.catalogue import catalogue

TRUTH = {
    name: jm.synthetic(ages=(60, 69), years=(2000, 2005), seed=seed, size=size)
    for seed, (name, size) in enumerate({"north": 4e6, "south": 5e6, "west": 6e6}.items())
}
NORTH = TRUTH["north"]


def long(column="region", names=("north", "south")):
    frames = {name: TRUTH[name].to_dataset().to_dataframe(["year", "age"]) for name in names}
    return pd.concat(frames, names=[column]).reset_index().rename(columns={"exposures": "exposure"})


def assert_same(data, deaths, exposures):
    np.testing.assert_allclose(data.deaths, deaths)
    np.testing.assert_allclose(data.exposures, exposures, rtol=1e-3)


@pytest.fixture
def causes():
    table = long("cause")
    return table.assign(exposure=np.tile(table["exposure"][:60], 2))


@pytest.mark.parametrize("change", [np.nan, 1])
def test_one_blank_or_rounded_exposure_does_not_have_the_others_added(causes, change):
    causes.loc[119, "exposure"] += change
    assert_same(jm.read(causes, sum_over="cause"), NORTH.deaths + TRUTH["south"].deaths, NORTH.exposures)


def test_exposures_that_are_shared_in_most_cells_are_refused(causes):
    causes.loc[119, "exposure"] *= 2
    with pytest.raises(jm.InputError, match="same exposure in most cells"):
        jm.read(causes, sum_over="cause")


def test_a_label_that_is_written_once_holds_for_its_block(causes, tmp_path):
    causes.assign(cause=causes["cause"].mask(causes["cause"].duplicated(), "")).to_csv(tmp_path / "a.csv", index=False)
    assert_same(jm.read(tmp_path / "a.csv", where={"cause": "south"}), TRUTH["south"].deaths, NORTH.exposures)


def test_a_blank_beside_repeated_labels_is_no_merged_cell(tmp_path):
    table = long("kind", TRUTH)
    table.assign(kind=table["kind"].where(table["kind"] == "north", "")).to_csv(tmp_path / "a.csv", index=False)
    assert_same(jm.read(tmp_path / "a.csv", where={"kind": "north"}), NORTH.deaths, NORTH.exposures)


@pytest.mark.parametrize("footer", ["", "Source: made up,,,,,,,\n"])
def test_a_footer_does_not_hide_the_second_row_of_a_merged_age(tmp_path, footer):
    lines = ["Death rates", "age,sex," + ",".join(map(str, NORTH.years))]
    for (row, age), (sex, name) in itertools.product(
        enumerate(NORTH.ages), {"Female": "north", "Male": "south"}.items()
    ):
        lines.append(",".join(map(str, [age if sex == "Female" else "", sex, *TRUTH[name].rates[row]])))
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n" + footer)
    np.testing.assert_allclose(jm.read(tmp_path / "a.csv", sex="male").rates, TRUTH["south"].rates)


def test_deaths_and_exposures_are_summed_over_the_same_people():
    deaths = long().drop(columns="exposure")
    with pytest.raises(jm.InputError, match="has rows for west"):
        jm.read(deaths, exposures=long(names=TRUTH).drop(columns="deaths"), sum_over="region")
    both = jm.read(deaths, exposures=long().drop(columns="deaths"), sum_over="region")
    assert_same(both, NORTH.deaths + TRUTH["south"].deaths, NORTH.exposures + TRUTH["south"].exposures)


def test_exposures_that_name_no_population_are_doubted():
    exposures = long(names=["south"])[["year", "age", "exposure"]]
    with pytest.warns(jm.DataWarning, match="does not state its population. It was taken to be north"):
        jm.read(long().drop(columns="exposure"), exposures=exposures, population="north")


@pytest.mark.parametrize("heading", ["Population (thousands)", "Population in thousands", "Pop (000s)"])
@pytest.mark.parametrize("in_rows", [False, True])
def test_populations_in_thousands(heading, in_rows):
    table = long(names=["north"]).drop(columns="region")
    table[heading] = table.pop("exposure") / 1000
    table = table.melt(["year", "age"], var_name="measure") if in_rows else table
    assert_same(jm.read(table), NORTH.deaths, NORTH.exposures)


def test_a_folder_gives_every_table_and_passes_over_a_note(tmp_path):
    text = long(names=["north"]).drop(columns="region").to_csv(index=False)
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "b.txt").write_text(text)
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(text.encode()))
    (tmp_path / "README.txt").write_text("These data are made up.\n")
    assert list(jm.read_many(tmp_path)) == ["a", "b", "c"]


def write_sheets(path, **sheets):
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name.replace("_", " "), index=False)
    return path


def test_a_workbook_of_deaths_and_exposures_lists_its_countries(tmp_path):
    table = long("country")
    path = write_sheets(
        tmp_path / "a.xlsx", deaths=table.drop(columns="exposure"), exposures=table.drop(columns="deaths")
    )
    entries = catalogue(path)
    assert [entry.name for entry in entries] == ["north", "south"]
    for entry in entries:
        assert_same(entry.read(), TRUTH[entry.name].deaths, TRUTH[entry.name].exposures)


def test_each_sex_of_a_group_gets_its_own_sheet_of_exposures(tmp_path):
    table = long("sex").replace({"north": "female", "south": "male"})
    sheets = {f"{sex}_pops": own[["year", "age", "exposure"]] for sex, own in table.groupby("sex")}
    group = jm.read_many(table.drop(columns="exposure"), exposures=write_sheets(tmp_path / "a.xlsx", **sheets))
    assert_same(group["male"], TRUTH["south"].deaths, TRUTH["south"].exposures)
