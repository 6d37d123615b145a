"""Listing populations, and the limits on what is opened."""

import gzip
import pickle
import tracemalloc
import zipfile

import openpyxl
import pytest

from jaxmort import InputError, read
from jaxmort.data import limits
from jaxmort.data.catalogue import catalogue


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("pattern", ["{code}.{kind}.txt", "{code}/STATS/{kind}.txt", "x/{kind}/{code}.{kind}.txt"])
def test_folder_layouts_and_a_bad_population(tmp_path, write, hmd, pattern, packed):
    kinds = {"Deaths_1x1": hmd(), "Exposures_1x1": hmd("Exposure to risk", 1000), "Deaths_5x1": "", "cMx_1x1": ""}
    files = {pattern.format(code=code, kind=kind): text for code in ("AAA", "B_NP") for kind, text in kinds.items()}
    files[pattern.format(code="AAA", kind="Deaths_1x1")] = "damaged"
    for name, text in () if packed else files.items():
        write(text, name)
    source = zipped(tmp_path / "hmd.zip", files) if packed else tmp_path
    bad, good = pickle.loads(pickle.dumps(catalogue(source)))
    assert (bad.name, good.name, good.sexes) == ("AAA", "B_NP", ("female", "male", "total"))
    data = good.read(sex="male", ages=(0, 1), years=(2001, 2001))
    assert (data.name, data.deaths.tolist(), data.exposures.tolist()) == ("B_NP", [[26], [28]], [[2006], [2008]])
    assert read(source, population="b_np", sex="male").deaths[0, 0] == 20
    with pytest.raises(InputError, match="AAA"):
        bad.read(sex="male")
    with pytest.raises(InputError, match="--population"):
        read(source, sex="male")
    assert not packed or list(tmp_path.iterdir()) == [source]


def test_table_entries_carry_only_their_own_rows(write):
    rows = [f"C{code},{sex},{year},0,{code},99" for code in range(30) for sex in "fm" for year in range(2000, 2010)]
    path = write("\n".join(["country,sex,year,age,deaths,exposure", *rows, "Bad,f,2000,0,-1,99", "Source: none"]))
    entries = {entry.name: pickle.dumps(entry) for entry in catalogue(path)}
    assert len(entries) == 31
    assert len(entries["C7"]) < path.stat().st_size / 4
    path.unlink()
    assert pickle.loads(entries["C7"]).read(sex="total").deaths.tolist() == [[14] * 10]
    bad = pickle.loads(entries["Bad"])
    assert bad.sexes == ("female",)
    with pytest.raises(InputError, match=r"line 602.*negative"):
        bad.read(sex="female")


def test_folder_of_tables(tmp_path, write):
    with pytest.raises(InputError, match="holds no tables"):
        catalogue(tmp_path)
    write("year,age,deaths,pop\n2000,0,1,99\n", "north.csv")
    write("nonsense", "south.csv")
    north, south = catalogue(tmp_path)
    assert (north.name, north.sexes, north.read().deaths.item()) == ("north", (), 1)
    with pytest.raises(InputError, match="south"):
        south.read()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="above the limit"):
        read(tmp_path / "huge.csv")


def test_unpacked_size_is_limited_before_memory_is_spent(write, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 30_000_000)
    for path in (write(gzip.compress(b"0" * 10**6) * 100), zipped(tmp_path / "a.zip", {"a.csv": b"0" * 31_000_000})):
        tracemalloc.start()
        with pytest.raises(InputError, match="limit of 30,000,000"):
            read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 20_000_000


def test_a_stray_cell_far_out_in_a_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="16,384,000,000, above the limit"):
        read(tmp_path / "book.xlsx")


def test_files_that_state_no_sex_are_not_listed_under_every_sex(tmp_path, write):
    write("Deaths by age\nage,2000\n0,1\n", "north_deaths.csv")
    write("Deaths by age\nage,2000\n0,99\n", "north_exposures.csv")
    (north,) = catalogue(tmp_path)
    assert (north.name, north.sexes, north.read().exposures.item()) == ("north", (), 99)


def test_a_population_whose_code_also_marks_missing_numbers_is_read(tmp_path):
    rows = [
        f"{name},{year},{age},{deaths},1000"
        for deaths, name in enumerate("ACX", 5)
        for year in (2000, 2001)
        for age in (60, 61)
    ]
    (tmp_path / "long.csv").write_text("\n".join(["population,year,age,deaths,exposure", *rows]))
    found = {entry.name: entry.read().deaths.sum() for entry in catalogue(tmp_path / "long.csv")}
    assert found == {"A": 20, "C": 24, "X": 28}
