"""Workbooks, R files and objects in memory."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_array_equal

from jaxmort import InputError, read, synthetic

DATA = synthetic(ages=(60, 64), years=(2000, 2003))
LONG = DATA.to_dataset().to_dataframe()
AXES = {"ages": DATA.ages * 1.0, "years": DATA.years * 1.0}


def wide(values):
    return pd.DataFrame(values, index=DATA.ages, columns=DATA.years)


def labelled(values):
    return xr.DataArray(values, {"age": DATA.ages, "year": DATA.years}, ("age", "year"))


def workbook(sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes on the tables"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def assert_same(data, factor=1):
    assert (list(data.ages), list(data.years)) == (list(DATA.ages), list(DATA.years))
    assert data.deaths == pytest.approx(factor * DATA.deaths)
    assert data.exposures == pytest.approx(factor * DATA.exposures)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (DATA, {}),
        (LONG, {}),
        (LONG.reset_index().sample(frac=1, random_state=0).convert_dtypes(), {}),
        (LONG.reset_index().to_dict("list"), {}),
        (LONG["deaths"], {"exposures": LONG["exposures"]}),
        (LONG.unstack(), {}),
        (io.StringIO(LONG.to_csv()), {}),
        (wide(DATA.deaths), {"exposures": wide(DATA.exposures)}),
        (wide(DATA.deaths).T, {"exposures": wide(DATA.exposures).rename_axis(index="age", columns="year")}),
        (DATA.to_dataset(), {}),
        (xr.Dataset({"Dx": labelled(DATA.deaths), "Ex": labelled(DATA.exposures).T}), {}),
        (labelled(DATA.deaths), {"exposures": labelled(DATA.exposures)}),
        (labelled(DATA.rates).rename("mx"), {"exposures": labelled(DATA.exposures)}),
        (DATA.deaths, {"exposures": DATA.exposures, "ages": (60, 64), "years": "2000-2003"}),
        (DATA.deaths.tolist(), {"exposures": DATA.exposures, "ages": DATA.ages, "years": range(2000, 2004)}),
    ],
)
def test_objects(source, options):
    assert_same(read(source, **options))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (DATA.deaths, {"exposures": DATA.exposures}, "ages= and years="),
        (DATA.deaths.T, {"exposures": DATA.exposures.T} | AXES, "ages in rows"),
        (xr.DataArray(DATA.rates, dims=("age", "year")), {}, "no coordinates"),
        (pd.DataFrame(), {}, "no rows"),
        (None, {}, "Give a path"),
        ("no/such/file.csv", {}, "does not exist"),
    ],
)
def test_unusable_objects(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)


def test_sheets_are_paired_by_name_and_summed(write):
    def rows(values):
        return [["A title"], [], ["Age", *DATA.years.tolist()], *wide(values).reset_index().to_numpy().tolist()]

    kinds = {"deaths": DATA.deaths, "pop": DATA.exposures}
    sheets = {f"{sex} {kind}": rows(n * kinds[kind]) for n, sex in ((1, "Female"), (2, "Male")) for kind in kinds}
    path = write(workbook(sheets), "book.bin")
    assert_same(read(path, sheet="female deaths"))
    assert_same(read(path, sex="male"), 2)
    assert_same(read(path, sex="total"), 3)
    with pytest.raises(InputError, match="--sheet"):
        read(path)
    with pytest.raises(InputError, match="Did you mean 'Male deaths'"):
        read(path, sheet="Male death")


def test_an_age_that_became_a_date(write):
    rows = [["year", "age", "deaths", "pop"], [2000, 0, 1, 99], [2000, datetime.date(2020, 1, 4), 1, 99]]
    with pytest.raises(InputError, match=r"row 3.*turned into a date"):
        read(write(workbook({"Data": rows}), "book.xlsx"))


def test_initial_exposures_of_stmomo(tmp_path):
    initial = DATA.exposures + DATA.deaths / 2
    stmomo = {"Dxt": DATA.deaths.copy(), "Ext": initial, "type": "initial", "series": "male", "label": "Utopia"} | AXES
    rdata.write_rds(tmp_path / "x.rds", stmomo)
    data = read(tmp_path / "x.rds")
    assert_same(data)
    assert (data.sex, data.name) == ("male", "Utopia")
    assert "Initial exposures were converted" in data.notes[0]


def test_demogdata_among_other_objects(tmp_path):
    series = {
        "rate": {"female": DATA.rates, "male": 2 * DATA.rates},
        "pop": dict.fromkeys(("female", "male"), 1 * DATA.exposures),
    }
    demogdata = {"type": "mortality", "age": AXES["ages"], "year": AXES["years"]} | series
    rdata.write_rda(tmp_path / "x.rda", {"n": np.ones(2), "mort": demogdata, "fert": demogdata | {"type": "fertility"}})
    assert_same(read(tmp_path / "x.rda", sex="female"))
    assert_array_equal(read(tmp_path / "x.rda", sex="male").deaths.round(), 2 * DATA.deaths)
    with pytest.raises(InputError, match="fertility"):
        read(tmp_path / "x.rda", sheet="fert")
