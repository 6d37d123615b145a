"""Published life tables and tables of one year, in the forms that agencies give them. All numbers are made up."""

import csv
import io
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmort import InputError, life_table, read, read_many

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning", "error::DeprecationWarning")

INPUTS = Path(__file__).parent / "inputs"
F = {"sex": "female"}


def cell(data, age=65, year=2017):
    at = list(data.ages).index(age), list(data.years).index(year)
    return (data.deaths[at], data.exposures[at]) if data.has_counts else data.rates[at]


def expectancy(data, year=2017):
    return float(life_table(data)["ex"].sel(year=year)[0])


@pytest.mark.parametrize(
    ("file", "partner", "options", "expected"),
    [
        ("commutation_life_table.csv", None, {}, 0.011246),
        ("sheets_by_year_sex_codes.xlsx", None, F | {"where": "sex=2"}, 0.011246),
        ("sheets_by_year_sex_codes.xlsx", None, F | {"where": "sex=2", "sheet": "2017"}, 0.011246),
        ("sheets_by_year_sex_codes.xlsx", None, F | {"where": "1=2", "columns": "sex=1"}, 0.011246),
        ("rates_mxF.csv", None, F, 0.01124603),
        ("tabua_2017.xlsx", None, {}, 0.011246),
        ("tavole_2017.csv", None, F, 0.011246),
        ("actuarial_table.csv", None, {}, 0.011246),
        ("deaths_plain.csv", "dotstat_population.xlsx", F, (50, 4478)),
        ("deaths_plain.csv", "undata_population.csv", F, (50, 4478)),
        ("deaths_plain.csv", "undata_population.csv", F | {"population": "Veloria"}, (50, 4478)),
        ("tabnet_deaths_plain.csv", "tabnet_populacao.csv", F, (295, 21680)),
        ("rates_mxF.csv", "exposure_thousands_unlabelled.csv", F | {"thousands": "exposure"}, (50.36, 4478)),
    ],
)
def test_check_values(file, partner, options, expected):
    data = read(INPUTS / file, exposures=partner and INPUTS / partner, **options)
    assert cell(data) == pytest.approx(expected, rel=5e-5)
    assert data.sex == "female"


@pytest.mark.parametrize(
    ("file", "options", "ages", "years_left"),
    [
        ("commutation_life_table.csv", {}, "0-101+", 80.57),
        ("abridged_last_qx_1.csv", {}, "0-80+", 80.57),
        ("tabua_2017.xlsx", {}, "0-80+", 80.57),
        ("tavole_2017.csv", F, "60-80+", 24.09),
        ("sheets_by_year_sex_codes.xlsx", F | {"where": "sex=2"}, "60-80+", 24.09),
    ],
)
def test_a_table_keeps_its_own_life_expectancy(file, options, ages, years_left):
    data = read(INPUTS / file, **options)
    assert data.describe()["Ages"].split()[0] == ages
    assert expectancy(data) == pytest.approx(years_left, abs=0.05)


def test_a_table_gives_back_its_probabilities():
    path = INPUTS / "abridged_qx_only.csv"
    assert life_table(read(path, sex="male"))["qx"].values[:, 0] == pytest.approx(pd.read_csv(path)["qx"], rel=1e-9)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from(["female", "male", None]), st.sampled_from(["qx", "lx"]))
def test_any_abridged_table_gives_back_its_probabilities(seed, sex, column):
    random = np.random.default_rng(seed)
    ages = np.array([0, 1, *range(5, 105, 5)])
    force = random.uniform(2e-5, 2e-4) * np.exp(0.09 * ages + random.normal(0, 0.1, len(ages))) + 2e-4
    qx = np.array([random.uniform(0.002, 0.25), *-np.expm1(-np.diff(ages) * force[:-1])[1:], 1])
    values = qx if column == "qx" else 1e5 * np.cumprod([1, *1 - qx[:-1]])
    data = read({"age": ages, column: values}, years=2017, sex=sex)
    assert life_table(data)["qx"].values[:, 0] == pytest.approx(qx, rel=1e-8)


def test_a_sheet_for_each_year_is_one_table():
    path = INPUTS / "sheets_by_year_sex_codes.xlsx"
    with pytest.raises(InputError, match="--where sex=2 --sex female"):
        read(path)
    assert list(read(path, where="sex=2", **F).years) == [2015, 2016, 2017]


def test_sheets_of_years_are_joined_for_each_sex_and_measure(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for year, sex, measure in product((2016, 2017), ("Men", "Women"), ("Deaths", "Population")):
            value = (year - 2014 + 5 * (sex == "Men")) * (1 if measure == "Deaths" else 100)
            table = pd.DataFrame({"Age": [64, 65], "Number": value})
            table.to_excel(book, sheet_name=f"{measure} {sex} {year}", index=False)
    data = read(tmp_path / "book.xlsx", **F)
    assert (cell(data, year=2016), cell(data)) == ((2, 200), (3, 300))


def test_counts_in_unstated_thousands_are_refused():
    with pytest.raises(InputError, match=r"look like thousands.*--thousands exposure"):
        read(INPUTS / "rates_mxF.csv", exposures=INPUTS / "exposure_thousands_unlabelled.csv", **F)


def made_up(level=1.0, last=100):
    """A life table by the textbook's rule, with an open last group."""
    age = np.arange(last + 1)
    mx = level * (3e-4 + 2.5e-5 * np.exp(0.095 * age) + 0.004 * (age == 0))
    qx = np.append((mx / (1 + mx / 2))[:-1], 1)
    lx = 1e5 * np.cumprod([1, *1 - qx[:-1]])
    lived = lx * qx / mx
    ahead = lived[::-1].cumsum()[::-1]
    table = {"x": age, "mx": mx, "qx": qx, "px": 1 - qx, "lx": lx, "dx": lx * qx, "Lx": lived, "Tx": ahead}
    digits = {"mx": 6, "qx": 6, "px": 6, "lx": 0, "dx": 0, "Lx": 0, "Tx": 0, "ex": 2}
    return pd.DataFrame(table | {"ex": ahead / lx, "q1000": (1000 * qx).round(3)}).round(digits)


WOMEN = made_up()
MEN = made_up(1.5)


def rows(table, columns, age="{}", last=None, before=()):
    labels = [*(age.format(x, x + 1) for x in table["x"][:-1]), (last or age).format(table["x"].iloc[-1])]
    return [[*before, label, *row] for label, row in zip(labels, table[columns.split()].values.tolist(), strict=True)]


def beside(left, right):
    return [[*one, *other] for one, other in zip(left, right, strict=True)]


def lines(text):
    return [line.split(";") for line in text.split("|")]


FULL = "qx lx dx Lx Tx ex"
LAYOUTS = {
    "sentences over symbols": [
        *lines(
            "Table 3. Life table for females: Veloria, 2017|;Probability of dying\nbetween ages x and x + 1;Number "
            "surviving to age x;Number dying between ages x and x + 1;Person-years lived between ages x and x + 1;"
            "Total number of person-years lived above age x;Expectation of life at age x|Age (years);qx;lx;dx;Lx;Tx;ex"
        ),
        *rows(WOMEN, FULL, "{}\u2013{}", "{} and over"),
        ["SOURCE: An office, Mortality, 2019."],
    ],
    "sexes side by side, with units": [
        *lines("Life tables 2017|Released at 11.30am 30 October 2018||;Males;;;;Females;;;|;lx;qx;Lx;ex;lx;qx;Lx;ex"),
        *lines("Age;no.;rate;no.;years;no.;rate;no.;years"),
        *beside(rows(MEN, "lx qx Lx ex"), WOMEN[["lx", "qx", "Lx", "ex"]].values.tolist()),
        ["\u00a9 Veloria 2018"],
    ],
    "an unknown language": [
        *lines("Halandósági tábla, 2017|Életkor;Halálozás;Továbbélők;Meghaltak;Élettartam|1;2;3;4;5"),
        *rows(WOMEN, "q1000 lx dx ex"),
    ],
    "misleading words": [["Year", "Age", "Lives", "Deaths", "Person-years"], *rows(WOMEN, "lx dx Lx", before=[2017])],
    "survivors alone": [["Veloria 2017"], ["Age", "lx"], *rows(WOMEN, "lx")],
    "capitals": [["2017"], ["X", "LX", "DX", "QX", "LX", "TX", "EX"], *rows(WOMEN, "lx dx qx Lx Tx ex")],
    "blocks of sexes": [
        *lines("Sterbetafel 2017|Männlich|Alter;Sterbe-;Überlebende;Gestorbene;Lebenserwartung|;wahrscheinlichkeit;;;"),
        *rows(MEN, "qx lx dx ex"),
        *lines("|Weiblich|Alter;Sterbe-;Überlebende;Gestorbene;Lebenserwartung"),
        *rows(WOMEN, "qx lx dx ex"),
    ],
    "blocks of years": [["Age", "qx", "ex"], ["2016"], *rows(MEN, "qx ex"), ["2017"], *rows(WOMEN, "qx ex")],
    "years over measures": [
        *lines(";2016;;;2017;;|Age;lx;qx;ex;lx;qx;ex"),
        *beside(rows(MEN, "lx q1000 ex"), WOMEN[["lx", "q1000", "ex"]].values.tolist()),
    ],
    "Japanese": [
        *lines("平成29年簡易生命表(女)|年 齢;死亡率;生存数;死亡数;定常人口;;平均余命|x;nqx;lx;ndx;nLx;Tx;ex"),
        *lines(
            "0週;0.0007;100000;70;1917;8000000;80.1|1;0.0001;99930;10;1916;7998083;80.1|2月;0.0001;99920;9;8300;7990000;80"
        ),
        *rows(WOMEN, FULL, "{}年", "{}\uff5e"),
    ],
    "Japanese, units in a column": [
        *lines("2017|年齢;;生存数;死亡率;平均余命|x;;lx;nqx;ex"),
        *[[0, "週", 1e5, 0.0007, 79.9], [1, "", 99930.0, 0.0001, 79.9], [2, "月", 99920.0, 0.0001, 79.9]],
        *([age, "年" * (age == "0"), *rest] for age, *rest in rows(WOMEN, "lx qx ex")),
    ],
    "sexes centred over their columns": [
        *lines("Life table 2017|;;Males;;;Females;|Age;lx;qx;ex;lx;qx;ex"),
        *beside(rows(MEN, "lx qx ex"), WOMEN[["lx", "qx", "ex"]].values.tolist()),
    ],
    "x for men and y for women": [["2017"], ["x", "qx", "qy"], *beside(rows(MEN, "qx"), WOMEN[["qx"]].values.tolist())],
    "ages across": [
        ["Life table 2017"],
        ["", *WOMEN["x"]],
        *([name, *WOMEN[name]] for name in ("qx", "lx", "dx", "ex")),
    ],
    "select and ultimate": [
        *lines("Table Name:;Veloria 2017, Female|Table Identity:;9|Content Type:;Insured Lives Mortality"),
        *lines("Table Reference:;A report of 2019||Table # ;1|Row\\Column;1;2"),
        *rows(MEN, "qx qx"),
        *lines("|Table # ;2|Scaling Factor:;0||Row\\Column;1"),
        *rows(WOMEN, "qx"),
    ],
    "Japanese without symbols": [
        ["2017年 女"],
        ["年齢", "死亡率", "生存数", "死亡数", "平均余命"],
        *rows(WOMEN, "qx lx dx ex", "{}歳", "{}歳以上"),
    ],
    "Korean": [
        *lines(
            "연령별;2017;2017;2017;2017|연령별;기대여명(남자) (년);기대여명(여자) (년);사망확률(남자);사망확률(여자)"
        ),
        *beside(rows(MEN, "ex", "{}세", "{}세 이상"), np.column_stack([WOMEN["ex"], MEN["qx"], WOMEN["qx"]]).tolist()),
    ],
    "Korean, measures in rows": [
        ["항목", "연령별", "2017 년"],
        *rows(MEN, "qx", "{}세", "{}세이상", ["사망확률(남자)"]),
        *rows(WOMEN, "qx", "{}세", "{}세이상", ["사망확률(여자)"]),
        *rows(WOMEN, "dx", "{}세", "{}세이상", ["사망자(여자)"]),
        *rows(WOMEN, "lx", "{}세", "{}세이상", ["생존자(여자)"]),
        *rows(WOMEN, "ex", "{}세", "{}세이상", ["기대여명(여자)"]),
    ],
    "Chinese": [
        ["民國106年簡易生命表 女性"],
        ["年齡", "死亡機率", "生存數", "死亡數", "定常人口", "", "平均餘命"],
        *rows(WOMEN, FULL, last="{}+"),
    ],
    "Spanish, measures in rows": [
        ["Sexo", "Funciones", "Periodo", "Edad", "Total"],
        *(
            row
            for name, column in {"Riesgo de muerte": "q1000", "Supervivientes": "lx", "Esperanza de vida": "ex"}.items()
            for row in rows(WOMEN, column, "{} años", "{} y más años", ["Mujeres", name, 2017])
        ),
    ],
}


def saved(table, form):
    """As a workbook whose table begins at B2, or as text with a delimiter and the decimal mark that goes with it."""
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in [[], *([None, *row] for row in table)]:
            book.active.append(row)
        book.save(content := io.BytesIO())
        return io.BytesIO(content.getvalue())
    width = max(map(len, table))

    def written(cell):
        return f"{cell:.10g}".replace(".", "," if form == ";" else ".") if isinstance(cell, float) else cell

    text = io.StringIO()
    csv.writer(text, delimiter=form).writerows(
        [*map(written, row), *[""] * (width - len(row)) * (form != ",")] for row in table
    )
    return io.BytesIO(text.getvalue().encode())


@pytest.mark.parametrize("form", [",", ";", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_a_life_table(layout, form):
    data = read(saved(LAYOUTS[layout], form), **F)
    from_survivors = layout in ("misleading words", "survivors alone")
    assert cell(data) == pytest.approx(WOMEN["mx"][65], rel=1e-3 if from_survivors else 1e-4)
    assert (data.has_counts, data.ages[-1], data.age_widths[-1]) == (False, 100, np.inf)
    assert expectancy(data) == pytest.approx(WOMEN["ex"][0], abs=0.05)


def test_observed_counts_beside_a_life_table_are_read():
    people = np.random.default_rng(1).integers(4000, 6000, len(WOMEN))
    table = WOMEN.assign(Deaths=(people * WOMEN["mx"]).round(), Population=people).drop(columns="q1000")
    assert cell(read(table, years=2017)) == (table["Deaths"][65], people[65])


def test_commutation_columns_without_survivors_are_not_read():
    table = pd.read_csv(INPUTS / "commutation_life_table.csv", skiprows=2)
    assert cell(read(table[["Year", "x", "q(x)", "D(x)", "M(x)", "N(x)"]])) == pytest.approx(0.011246, rel=5e-5)
    with pytest.raises(InputError) as refusal:
        read(table[["Year", "x", "M(x)"]])
    assert "--rates-per" not in str(refusal.value)


@pytest.mark.parametrize("per", [100, 1000, 10_000, 100_000])
@pytest.mark.parametrize("measure", ["qx", "mx"])
def test_the_advice_on_a_base_gives_the_rates(measure, per):
    table = {"age": WOMEN["x"][:-1], measure: WOMEN[measure][:-1] * per}
    with pytest.raises(InputError, match=f"--rates-per {per};"):
        read(table, years=2017)
    assert cell(read(table, years=2017, rates_per=per)) == pytest.approx(WOMEN["mx"][65], rel=1e-4)


def test_a_last_probability_shows_the_base():
    assert cell(read({"age": WOMEN["x"], "qx": WOMEN["q1000"]}, years=2017)) == pytest.approx(WOMEN["mx"][65], rel=1e-4)


ONE_YEAR = "age,deaths,population|64,2,100|65,3,100"


@pytest.mark.parametrize(
    ("title", "name", "options", "source"),
    [
        ("Veloria 2017|", "table.csv", {}, "its title"),
        ("Year:,2017|", "table.csv", {}, "its title"),
        ("Veloria 2017|Last updated: 5 May 2020|", "made_2020.csv", {}, "its title"),
        ("Population on 30.06.2017 (table 12411-0005)|", "table.csv", {}, "its title"),
        ("2017, on the census of 2011|", "veloria2017.csv", {}, "its file's name"),
        ("", "veloria_2017.csv", {}, "its file's name"),
        ("", "made_2020.csv", {"years": 2017}, "--years"),
        ("2016-2018|", "table.csv", {"years": "2017"}, "--years"),
        ("2011 or 2017|", "table.csv", {"years": 2017}, "--years"),
    ],
)
def test_the_year_of_a_table_of_one(parse, title, name, options, source):
    data = parse(title + ONE_YEAR, name, **options)
    assert cell(data) == (3, 100)
    assert f"of 2017, by {source}" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ONE_YEAR, {}, "names none.*--years 2017"),
        ("2011 or 2017|" + ONE_YEAR, {}, "several: 2011, 2017.*--years"),
        ("Veloria 2016|" + ONE_YEAR, {"years": 2017}, "the data hold years 2016"),
        ("Made in 2020|when,age,deaths,pop|2016,65,3,100|2017,65,3,100", {"years": 2017}, "--column year=when"),
        ("year,week,deaths,pop|" + "|".join(f"2017,{week},3,100" for week in range(1, 53)), {}, "no age column"),
    ],
)
def test_a_year_or_an_age_is_never_made_up(parse, text, options, message):
    with pytest.raises(InputError, match=message):
        parse(text, **options)


@pytest.mark.parametrize("title", ["", "Veloria 2017-2019|"])
def test_a_period_may_be_given_whole(parse, title):
    assert cell(parse(title + ONE_YEAR, years="2017-2019")) == (3, 100)


@pytest.mark.parametrize(
    "text",
    [
        "Óbitos por Ano do Óbito|Ano do Óbito;Menor 1 ano;1 a 64 anos;65 anos e mais;Idade ignorada;Total|"
        "2016;1;2;4;2;9|2017;2;2;3;2;9|Total;3;4;7;4;18",
        "Consulta de: Defunciones Por: Año de ocurrencia Según: Edad||,Total,Menores de 1 año,1-64 años,65 años y más|"
        "Total,15,3,4,8|2016,7,1,2,4|2017,7,2,2,3|No especificado,1,0,0,1",
        "Defunciones|,Total,2016,2017,No especificado|Total,15,7,7,1|0-64 años,7,3,4,0|65 años y más,8,4,3,1",
        ",0,1,2,3,4,5,65+|2016,2,2,2,2,2,2,4|2017,2,2,2,2,2,2,3",
    ],
)
def test_cross_tables_with_totals_and_unstated_labels(parse, text):
    people = {"year": 2017, "age": [*range(65), "65+"], "exposure": 100}
    assert cell(parse(text, exposures=people)) == (3, 100)


def test_a_group_of_one_year_is_dated_by_the_selection():
    table = {"region": ["a", "b"], "age": 65, "deaths": [3, 4], "exposure": 100}
    assert cell(read_many(table, "region", years=2017)["b"]) == (4, 100)


def test_the_advice_on_an_unheaded_column_gives_its_number_in_the_file():
    table = [
        ["Veloria 2017"],
        ["", "x", "qx", "lx"],
        *rows(MEN, "qx lx", before=[1]),
        *rows(WOMEN, "qx lx", before=[2]),
    ]
    with pytest.raises(InputError, match="--where '2=2' --sex female") as refusal:
        read(saved(table, "xlsx"))
    where = shlex.split(re.search(r"--where (\S+)", str(refusal.value))[1])
    assert cell(read(saved(table, "xlsx"), where=where, **F)) == pytest.approx(WOMEN["mx"][65], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "시점,성별,연령별,사망자수,연앙인구|2017,여자,65세,3,100|2017,남자,65세,9,100|2017,여자,연령미상,1,0",
            "euc_kr",
        ),
        (
            "年次,性別,年齢(5歳階級),死亡数,人口|2017年,女,65\uff5e69歳,3,100|2017年,女,総数,9,900|2017年,女,不詳,1,0",
            "cp932",
        ),
        (
            "全国分年龄、性别的死亡人口状况(2017)|年龄,平均人口,,,死亡人口,,|,合计,男,女,合计,男,女|总计,9,9,9,9,9,9|65岁,300,200,100,9,6,3",
            "utf-8",
        ),
        (
            "Ano;Sexo;Faixa etária;Óbitos;População|2017;Mulheres;65 a 69 anos;3;100|2017;Mulheres;Idade ignorada;1;0",
            "cp1252",
        ),
        (
            "Anno;Sesso;Età;Decessi;Popolazione|2017;femmine;65 anni e più;3;100|2017;maschi;65 anni e più;4;90",
            "cp1252",
        ),
        (
            "Año,Edad,Defunciones,Población|2017,65,3,100|2017,No especificado,1,0|No especificado,65,1,0|2017,66,1,9",
            "cp1252",
        ),
        (
            "Year,,2017,,,|Measure,,Deaths,,Population,|Sex,,Male,Female,Male,Female|Area,Age,,,,|All,65,9,3,90,100",
            "utf-8",
        ),
        ("Veloria 2017|Age,Deaths,,,Population,|,Male,Female,Female (%),Male,Female|65,9,3,25,90,100", "utf-8"),
    ],
)
def test_headings_of_counts(write, text, encoding):
    assert cell(read(write(text.replace("|", "\n").encode(encoding)), **F)) == (3, 100)


@pytest.mark.parametrize(("divided", "option"), [(["deaths", "exposure"], "both"), (["deaths"], "deaths")])
def test_the_advice_on_thousands_gives_the_counts(divided, option):
    people = np.random.default_rng(1).integers(400_000, 600_000, len(WOMEN))
    whole = pd.DataFrame(
        {"year": 2017, "age": WOMEN["x"], "deaths": (people * WOMEN["mx"]).round(), "exposure": people}
    )
    table = whole.assign(**{name: whole[name] / 1000 for name in divided})
    with pytest.raises(InputError, match=f"--thousands {option}"):
        read(table)
    assert cell(read(table, thousands=option)) == pytest.approx(cell(read(whole)))


def test_totals_count_only_cells_with_deaths_and_exposure(parse):
    facts = parse("year,age,deaths,exposure|2016,65,5,|2017,65,3,100|2018,65,,100").describe()
    assert (facts["Deaths"], facts["Exposure"]) == ("3", "100 person-years")
