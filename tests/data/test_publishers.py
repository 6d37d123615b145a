"""The layouts of statistical agencies, insurers and R packages. All files and numbers are synthetic."""

import csv
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxmort import InputError, read, synthetic
from jaxmort.data.expectancy import crude_expectancy

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")

INPUTS = Path(__file__).parent / "inputs"
F = {"sex": "female"}
WPP = {"sheet": "Estimates", "exposures_sheet": "Estimates", "population": "Veloria"}
# The file, its partner, the options, an age, its deaths and exposure or its rate in 2017, and the ages read.
CASES = [
    ("wonder_single_ages.txt", None, {}, 65, (303, 27311), "0-84"),
    ("who_database_deaths.csv", "who_database_population.csv", F, 65, (1977, 132807), "0-95+"),
    ("who_database_deaths.csv", "who_database_population.csv", F | {"where": "Sex=2"}, 65, (1977, 132807), "0-95+"),
    ("lexis_triangles.txt", None, {}, 85, (1071, 11109.5), "80-99"),
    ("quotients_mortalite.xlsx", None, F, 100, 0.4413, "0-100"),
    ("eurostat_life_table.tsv", None, {"where": "indic_de=PROBDEATH"}, 84, 0.08381, "0-85+"),
    ("eurostat_demo_magec.tsv", "eurostat_demo_pjan.tsv", {}, 100, (478, 895), "0-100+"),
    ("d100p_deaths.csv", "d100p_population.csv", F, 100, (478, 894), "0-100+"),
    ("r_demogdata_open_age.rda", None, F, 90, (6925, 30845), "0-90+"),
    ("janvier_deces.csv", "janvier_population.csv", {}, 65, (303, 27312.5), "50-99"),
    ("population_1er_janvier.csv", None, {}, 65, (303, 27312.5), "50-99"),
    ("insurer_durations.csv", None, {"sum_over": "Duration"}, 65, (96, 4980.2), "50-79"),
    ("statcan_table.csv", None, {}, 65, 0.0149, "0-90+"),
    ("statcan_long.csv", None, {}, 65, (1977, 1977 / 0.0149), "0-90+"),
    ("genesis_gestorbene.csv", "genesis_bevoelkerung.csv", F, 65, (303, 27312.5), "0-100+"),
    ("wpp_deaths_female.xlsx", "wpp_population_female.xlsx", WPP, 65, (303, 27311), "0-100+"),
    (
        "wpp_deaths_female.xlsx",
        "wpp_population_female.xlsx",
        WPP | {"columns": "population=3"},
        65,
        (303, 27311),
        "0-100+",
    ),
    ("stmf_weekly.csv", None, {}, 65, (4716, 253374), "0-85+"),
    ("life_tables_by_sheet.xlsx", None, F | {"sheet": "2017-2019"}, 65, 0.01152, "0-100"),
    ("r_list_dxt_ext.RData", None, {}, 65, (303, 27311), "0-99"),
    ("r_list_of_frames.rda", None, {}, 65, (303, 27311), "0-99"),
    ("pxweb_deaths.csv", "pxweb_population.csv", F, 0, (124, 31160), "0-99"),
    ("who_portal.csv", None, F, 65, (1977, 132807), "0-85+"),
    ("who_portal.csv", None, F | {"columns": "deaths=Number"}, 65, (1977, 132807), "0-85+"),
]


def cell(data, age, year=2017):
    at = list(data.ages).index(age), list(data.years).index(year)
    return (data.deaths[at], data.exposures[at]) if data.has_counts else data.rates[at]


@pytest.mark.parametrize(("file", "partner", "options", "age", "expected", "ages"), CASES)
def test_check_values(file, partner, options, age, expected, ages):
    data = read(INPUTS / file, exposures=partner and INPUTS / partner, **options)
    assert cell(data, age) == pytest.approx(expected, rel=1e-5 if data.has_counts else 4e-4)
    assert data.describe()["Ages"].split()[0] == ages


@pytest.mark.parametrize(("file", "partner", "options"), [case[:3] for case in CASES if case[0].endswith("sv")])
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(
    delimiter=st.sampled_from(";\t,"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\r\n", "\r", "\n"]),
    case=st.sampled_from([str.upper, str.lower, str]),
    top=st.sampled_from([[["My copy"], []], [[]], []]),
)
def test_saved_again(tmp_path_factory, file, partner, options, delimiter, encoding, end, case, top):
    text = (INPUTS / file).read_text("cp1252" if "genesis" in file else "utf-8-sig")
    rows = list(csv.reader(io.StringIO(text), delimiter=next(mark for mark in "\t;," if text.count(mark) > 20)))
    rows.insert(len(rows) // 2, [])
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter, lineterminator=end).writerows([*top, *([*map(case, row)] for row in rows)])
    (path := tmp_path_factory.mktemp("saved") / file).write_bytes(saved.getvalue().encode(encoding))
    first, again = (read(own, exposures=partner and INPUTS / partner, **options) for own in (INPUTS / file, path))
    assert again.fingerprint() == first.fingerprint()


def following_advice(path):
    options = {"where": [], "sum_over": []}
    for _ in range(3):
        try:
            return read(path, **options)
        except InputError as error:
            option, value = shlex.split(re.search(r"--(sum|where) .*(?=\. The first rows)", str(error))[0])
            options["where" if option == "--where" else "sum_over"].append(value)
    raise AssertionError(options)


def test_the_advice_on_durations_gives_the_check_value():
    assert cell(following_advice(INPUTS / "insurer_durations.csv"), 65) == pytest.approx((96, 4980.2))


@pytest.mark.parametrize(
    ("heads", "rows"),
    [
        ("cause", "flu,1,100|other,2,100"),
        ("cause", "flu,1,100|All causes,3,100|other,2,100"),
        ("basis", "Amounts,9000,700000|Lives,3,100"),
        ("Policy year,smoker", "0,y,1,10|0,n,0,20|1,y,1,30|1,n,1,40"),
        ("cause,smoker", "a,y,1,30|a,n,0,70|b,y,1,30|b,n,1,70"),
    ],
)
def test_the_advice_on_duplicates_gives_the_whole(write, heads, rows):
    text = f"year,age,{heads},deaths,exposure\n" + "".join(f"2017,65,{row}\n" for row in rows.split("|"))
    assert cell(following_advice(write(text)), 65) == (3, 100)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("insurer_amounts.csv", {}, "amounts.*counts of lives"),
        ("lexis_triangles.txt", {"where": "Triangle=1"}, "half of a year's deaths"),
        ("insurer_durations.csv", {"sum_over": "Age"}, "cannot add up the ages"),
        ("insurer_durations.csv", {"sum_over": "Term"}, "Unknown column 'Term'"),
    ],
)
def test_refusals(file, options, message):
    with pytest.raises(InputError, match=message):
        read(INPUTS / file, **options)


def test_a_refusal_shows_the_first_rows(parse):
    with pytest.raises(InputError, match=r"no year column(.|\n)*when \| age \| deaths\n  x \| 60 \| 1"):
        parse("when,age,deaths|x,60,1|y,61,2")


def test_sheets_of_overlapping_periods_are_joined_at_their_middle_years():
    data = read(INPUTS / "life_tables_by_sheet.xlsx", **F)
    assert (list(data.years), cell(data, 65, 2018)) == ([2016, 2017, 2018], pytest.approx(0.01152, rel=4e-4))
    assert "overlap" in " ".join(data.notes)


def test_a_part_of_a_year_is_left_out_with_a_note():
    data = read(INPUTS / "stmf_weekly.csv")
    assert (data.years[-1], "2019 with 10 weeks" in " ".join(data.notes)) == (2018, True)


def test_who_formats_that_change_are_summed_to_shared_groups(write):
    def table(stem, scale, causes):
        head = "Country,Admin1,SubDiv,Year,Cause,Sex,Frmat," + ",".join(f"{stem}{n}" for n in range(1, 27))
        fine, coarse = [24, *[1] * 24, 0], [24, 1, 4, "", "", "", *[1] * 16, 3, "", "", 0]
        years = (("2016", "02", coarse), ("2017", "00", fine))
        rows = (
            f"1,,,{y},{c},2,{f}," + ",".join(str(v and v * scale) for v in own) for y, f, own in years for c in causes
        )
        return write("\n".join([head, *rows]), stem)

    files = {"source": table("Deaths", 1, ["AAA", "A00"]), "exposures": table("Pop", 99, ["AAA"])}
    data = read(**files)
    assert (data.sex, list(data.ages)) == ("female", [0, 1, *range(5, 90, 5)])
    assert_array_equal(data.deaths.T, [[1, 4, *[1] * 16, 3]] * 2)
    assert len(read(**files, years=2017).ages) == 24


def test_sdmx_with_an_open_group_that_moves(write):
    def table(flow, years, scale):
        rows = [(y, a, 1) for y in years for a in ("Y_LT1", "Y1")] + [(2016, "Y_OPEN", 5)]
        rows += [(y, a, v) for y in years[1:] for a, v in (("Y2", 2), ("Y_OPEN", 3))]
        head = "DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        return write(
            head + "".join(f"ESTAT:{flow}(1.0),x,A,NR,F,{a},VL,{y},{v * scale},p\n" for y, a, v in rows), f"{scale}"
        )

    data = read(table("DEMO_MAGEC", (2016, 2017), 1), exposures=table("DEMO_PJAN", (2016, 2017, 2018), 99))
    assert (data.deaths.T.tolist(), data.age_widths[-1]) == ([[1, 1, 5]] * 2, np.inf)
    assert "1 January" in " ".join(data.notes)


AGES = ("unter 1 Jahr", "1-J\u00e4hrige", "2 Jahre und mehr")
FLAT = "{0}_Code;{1};1_{2}_Code;1_{2}_Label;1_{3}_Code;1_{3}_Label;{4}|"


@pytest.mark.parametrize(
    "text",
    [
        "Tabelle: 99913-0003|Gestorbene|"
        ";;m\u00e4nnlich;weiblich|" + "|".join(f"2017;{a};9;{d}" for a, d in zip(AGES, "4-6", strict=True)),
        FLAT.format("Statistik", "Zeit", "Merkmal", "Auspraegung", "BEV002__Gestorbene__Anzahl")
        + "|".join(f"9;2017;ALT;Altersjahre;A;{a};{d}" for a, d in zip(AGES, "4-6", strict=True)),
        FLAT.format("statistics", "time", "variable", "variable_attribute", "value;value_unit;value_variable_label")
        + "|".join(f"9;2017;ALT;Altersjahre;A;{a};{d};Anzahl;Gestorbene" for a, d in zip(AGES, "4-6", strict=True)),
        'CHARSET="ANSI";|CONTENTS="Deaths";|STUB="age";|HEADING="sex","year";|VALUES("age")="0","1",|"2+";|'
        'VALUES("sex")="men","women";|VALUES("year")="2017";|VALUES[sv]("ar")="1";|DATA=|9 4|9 "-"|9 6;',
        "A\u00f1o;Edad;Defunciones|2017;Menos de 1 a\u00f1o;4|2017;1 a\u00f1o;0|"
        "2017;2 y m\u00e1s a\u00f1os;6|2017;No consta;1",
    ],
)
def test_forms_of_deaths_beside_populations_on_31_december(parse, write, text):
    counts = write("Bev\u00f6lkerung\n;31.12.2016;31.12.2017\n" + "".join(f"{age};90;110\n" for age in AGES), "b.csv")
    data = parse(text, exposures=counts, **F)
    assert (data.deaths[:, 0].tolist(), data.exposures[:, 0].tolist()) == ([4, 0, 6], [100] * 3)


@pytest.mark.parametrize(
    "text",
    [
        "Life tables, based on data for the years 2017-2019|Males,,,,,,,Females,,,,,|"
        "age,mx,qx,lx,dx,ex,,age,mx,qx,lx,dx,ex|"
        "65,.2,.18,1000,180,9,,65,.105263,.1,1000,100,11|66,.2,.18,820,148,8,,66,.2,.18,900,162,10",
        "REF_DATE,GEO,DGUID,Age group,Sex,Element,VALUE|"
        "2017,V,1,65 years,Females,Number of deaths between age x and x+1 (dx),99|"
        "2017,V,1,65 years,Females,Death probability between age x and x+1 (qx),0.1",
        "Quotients pour 100 000 survivants|Ann\u00e9e;\u00c2ge;|;65 ans;66 ans|2017 (p);10000;11000",
        "Table: 99-99-0001-01||Sex,Males,,Females,|Characteristics,Mortality rate per 1000 population 6,,,|"
        "Age group 3,2016,2017,2016,2017|65 years,9,9,9,105.263|66 years,9,9,9,9.5",
        "Table: 99-99-0001-01||Sex,Males,,Females,|Characteristics,Rate per 1000 people 6,,Rate per 1000 people 6,|"
        "Age group 3,2016,2017,2016,2017|65 years,9,9,9,105.263|66 years,9,9,9,9.5",
        "Sterbewahrscheinlichkeiten je 1000|Alter;2017|65;100|66;110",
        "Probabilidades de muerte por mil|Edad;2017|65;100|66;110",
    ],
)
def test_probabilities_and_life_tables(parse, text):
    assert cell(parse(text, **F), 65) == pytest.approx(0.1 / (1 - 0.1 / 2), rel=1e-5)


def test_dates_in_words_and_a_heading_in_thousands(parse):
    rows = "2017;1 de enero de 2017;65;3;0,09|2018;1 de enero de 2018;65;3;0,11"
    options = {"columns": {"year": 2, "exposure": 5}, "exposure_type": "january"}
    assert cell(parse("n;Periodo;Edad;Defunciones;Poblaci\u00f3n (miles)|" + rows, **options), 65) == (3, 100)


def test_unlabelled_probabilities_are_asked_about(parse):
    text = "age,2016,2017|83,.1,.1|84,.1,.1|85+,1,1"
    with pytest.raises(InputError, match="--holds qx"):
        parse(text)
    assert cell(parse(text, holds="qx"), 84) == pytest.approx(0.1 / (1 - 0.1 / 2))


def test_life_expectancy_of_data_that_end_at_84_is_near_the_truth():
    shown = crude_expectancy(read(INPUTS / "wonder_single_ages.txt", years=2019))
    assert float(shown.split()[0]) == pytest.approx(80.2, abs=0.3)


def test_a_csv_of_many_blocks_reads_as_one_with_quotes(write):
    text = synthetic(years=(1900, 1999)).to_dataset().to_dataframe().to_csv()
    assert len(text) > 2**17
    quoted = re.sub(r"(?m)^(\d+),", r'"\1",', text)
    assert read(write(text)).fingerprint() == read(write(quoted, "quoted.csv")).fingerprint()
