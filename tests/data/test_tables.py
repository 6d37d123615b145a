"""Tables as people and offices write them, and the refusals that name the option which settles them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxmort import InputError, read

NAN = np.nan
PEOPLE = {"year": [2000, 2001] * 4, "age": [0, 0, 1, 1, 2, 2, "3+", "3+"], "exposure": 1e6}
HEAD = "year,age,deaths,exposure|"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("# year age Dx Ex|2000 60 1 100|2000 61 2 200|2001 60 3 300|2001 61 4 400|Made on 5 May 2020 by us", {}),
        (",2000,,2001,|Age,Deaths,Population,Deaths,Population|60,1,100,3,300|61,2,200,4,400", {}),
        ("Years covered,2000,2001|" + HEAD + "2000,60,1,100|2000,61,2,200|2001,60,3,300|2001,61,4,400", {}),
        (
            "LocID,Time,AgeGrp,DeathTotal,PopTotal|4,2000,60,.001,.1|4,2000,61,.002,.2|4,2001,60,.003,.3|4,2001,61,.004,.4",
            {},
        ),
        ("t,x,D,E|2000,60,1,100|2000,61,2,200|2001,60,3,300|2001,61,4,400", {}),
        ('"year" "age" "deaths" "pop"|"1" 2000 60 1 100|"2" 2000 61 2 200|"3" 2001 60 3 300|"4" 2001 61 4 400', {}),
        (",year,age,deaths,pop|0,2000,60,1,100|1,2000,61,2,200|2,2001,60,3,300|3,2001,61,4,400", {}),
        (HEAD + "2000,60,1,100|,61,2,200|2001,60,3,300|,61,4,400|,,10,1000", {}),
        (HEAD + "2000,60,1,100|2000,61,2,200|" + HEAD + "2001,60,3,300|2001,61,4,400|Last updated,2024", {}),
        ("sep=;|Jahr;Alter;Gestorbene;Bev\u00f6lkerung|2000;60;1;100|2000;61;2;200|2001;60;3;300|2001;61;4;400", {}),
        ("year,age,mx,exposure|2000,60,.01,100|2000,61,.01,200|2001,60,.01,300|2001,61,.01,400", {}),
        ("year,age,deaths,rate per 1000|2000,60,1,10|2000,61,2,10|2001,60,3,10|2001,61,4,10", {}),
        ("year,age,deaths,rate|2000,60,1,10|2000,61,2,10|2001,60,3,10|2001,61,4,10", {"rates_per": 1000}),
        ("year,age,deaths,initial exposure|2000,60,1,100.5|2000,61,2,201|2001,60,3,301.5|2001,61,4,402", {}),
        (HEAD + "2000,60,1,100.5|2000,61,2,201|2001,60,3,301.5|2001,61,4,402", {"exposure_type": "initial"}),
        ("age,deaths_2000,deaths_2001,pop_2000,pop_2001|60,1,3,100,300|61,2,4,200,400", {}),
        (",Deaths,,Population,|Age,2000,2001,2000,2001|60,1,3,100,300|61,2,4,200,400", {}),
        ("measure,age,X2000,X2001,Total|deaths,60,1,3,4|deaths,61,2,4,6|pop,60,100,300,400|pop,61,200,400,600", {}),
        ("year,variable,60,61|2000,Deaths,1,2|2001,Deaths,3,4|2000,Exposure,100,200|2001,Exposure,300,400", {}),
        (
            "year,age,deaths_m,deaths_f,MalePop,FemalePop|2000,60,9,1,9,100|2000,61,9,2,9,200|2001,60,9,3,9,300|"
            "2001,61,9,4,9,400",
            {"sex": "F"},
        ),
        (
            "2000,60,1,100|2000,61,2,200|2001,60,3,300|2001,61,4,400",
            {"columns": {"year": 1, "age": 2, "deaths": 3, "exposure": 4}},
        ),
        (
            "when,old,gone,alive|2000,60,1,100|2000,61,2,200|2001,60,3,300|2001,61,4,400",
            {"columns": ["year=when", "age=old", "deaths=gone", "exposure=Alive"]},
        ),
        (
            "year,age,sex,deaths,pop|2000,60,2,1,100|2000,61,2,2,200|2001,60,2,3,300|2001,61,2,4,400|2001,61,1,9,99",
            {"where": "sex=2", "sex": "female"},
        ),
        (
            "population,year,age,deaths,exposure|A,2000,60,1,100|A,2000,61,2,200|A,2001,60,3,300|A,2001,61,4,400|"
            "B,2000,60,-1,x",
            {"population": "a"},
        ),
        (
            "year,age,sex,deaths,pop|2000,60,f,1,50|2000,61,f,1,100|2001,60,f,1,100|2001,61,f,1,100|"
            "2000,60,m,0,50|2000,61,m,1,100|2001,60,m,2,200|2001,61,m,3,300",
            {"sex": "total"},
        ),
    ],
)
def test_forms_of_one_table(parse, text, options):
    data = parse(text, **options)
    assert (list(data.ages), list(data.years)) == ([60, 61], [2000, 2001])
    assert data.deaths == pytest.approx(np.array([[1, 3], [2, 4]]))
    assert data.exposures == pytest.approx(100 * data.deaths)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        (HEAD, {}, "no rows"),
        ("<!DOCTYPE html><html>Log in</html>", {}, "login page"),
        ("year,age,sex,deaths,pop|2000,0,f,1,99|2000,0,m,1,99", {}, "female, male.*--sex"),
        ("year,age,sex,deaths,pop|2000,0,f,1,99", {"sex": "male"}, "no data for the sex 'male'"),
        ("year,age,sex,deaths,pop|2000,0,1,1,99|2000,0,2,1,99", {"sex": "male"}, "--where sex=2"),
        (HEAD + "2000,0,1,99", {"sex": "femal"}, "Unknown sex.*'female'"),
        (HEAD + "2000,0,1,99|2000,0,1,99", {}, "line 2 and 3 are duplicates"),
        ("year,age,cause,deaths,pop|2000,0,All,2,99|2000,0,Flu,1,99", {}, "--where 'cause=All'"),
        ("country,year,age,deaths,pop|A,2000,0,2,99|B,2001,0,1,99", {}, "--population"),
        (HEAD + "2000,0,1,99", {"population": "A"}, "--column population="),
        (HEAD + "2000,0,1,99", {"where": "cause=All"}, "Unknown column 'cause'"),
        (HEAD + "2000,0,1,99", {"sheet": "A"}, "no sheets"),
        ("year,age,deaths,Dx,pop|2000,0,1,2,99", {}, "--column deaths=3"),
        ("year,age,deaths,people at risk|2000,0,1,99", {}, "--column exposure=NAME"),
        ("cohort,age,deaths,pop|1900,0,1,99", {}, "calendar years"),
        (HEAD + "2000,0,1,99|2000,01-Apr,1,99|2000,5-9,1,99", {}, "line 3.*date.*--column"),
        (HEAD + "2000,0,1,99|2000,Oct-14,1,99", {}, "line 3.*date"),
        ("year,0,4-Jan,5-9|2000,.1,.1,.1", {"holds": "rate"}, "date"),
        (HEAD + '2000,0,12,"1,234"', {}, "'1,234' is ambiguous.*--decimal"),
        ("year;age;deaths;pop|2000;0;12;1.234", {}, "'1.234' is ambiguous"),
        ("year;age;deaths;pop|2000;0;1,5;99,5|2000;1;1.5;99,5", {}, "line [23].*decimal mark"),
        (HEAD + "2000,0,12,1,234|2000,1,1,99", {}, "line 2 has 5 fields"),
        ("sex," + HEAD + "f,2000,0,1,99|m,2000,0,12,1,234", {"sex": "m"}, "line 3 has 6 fields"),
        (HEAD + "2000,0,1.230,99.5|2000,1,2.000,99|2000,2,1.100,99|2000,3,449,99", {}, "'1.100' is ambiguous"),
        ("year,about 0,1,2|2000,.1,.1,.1", {"holds": "rate"}, "heading 'about 0'"),
        ("age,2000,2OO1,2002|0,.1,.1,.1", {"holds": "rate"}, "heading '2OO1'"),
        (HEAD + "2000,0,12,99|2000,1,1", {}, "line 3 has fewer fields"),
        (HEAD + '2000,0,1,99|"2000,1,1,99|2000,2,1,99|', {}, "line 3 opens a quote"),
        (HEAD + "2000,0,-1,99", {}, "line 2, column 'deaths'.*negative"),
        (HEAD + "2000,0,1,inf", {}, "infinite"),
        (HEAD + "2000,0,l2,99", {}, "'l2' is not a number"),
        (HEAD + "2000,0,1,99|200,1,1,99|2000,2,1,99", {}, "line 3.*'200' as a year"),
        (HEAD + "2000,0-4,1,99|2000,3-9,1,99", {}, "0-4 and 3-9 overlap"),
        (HEAD + "2000-2002,0,1,99|2001-2003,0,1,99", {}, "periods.*overlap"),
        (HEAD + "2000,0,1,99|2901,0,1,99", {}, "jump from 2000 to 2901"),
        (HEAD + "2000,0,.,99", {}, "selection is empty"),
        (HEAD + "2000,0,1,99|2001,0,1,99", {"years": (2000, 2002)}, "reach outside"),
        (HEAD + "2000,0,1,99", {"ages": (5, 9)}, "selection is empty"),
        (HEAD + "2000,0-4,1,99|2000,5-9,1,99", {"ages": (0, 7)}, "split the group 5-9"),
        ("age,2000,2001|0,1,2|1,1,2", {}, "--holds"),
        (
            "2000 0 1 99 7|2000 1 1 99 7",
            {"holds": "deaths", "sex": "f", "exposures": {"year": [2000], "age": [0], "pop": [9]}},
            "no header",
        ),
        ("year,age,sex,mx|2000,0,f,.1|2000,0,m,.1", {"sex": "total"}, "cannot be summed"),
    ],
)
def test_refusals(parse, text, options, message):
    with pytest.raises(InputError, match=message):
        parse(text, **options)


@pytest.mark.parametrize(("decimal", "exposure"), [(".", 1234), (",", 1.234)])
def test_decimal_option_settles_a_comma(parse, decimal, exposure):
    assert parse(HEAD + '2000,90,1,"1,234"', decimal=decimal).exposures.item() == exposure


def test_thousands_parted_by_spaces_are_no_age_groups(parse):
    data = parse("year,0,1,2,3+|2000,1 200,1 300,1 400,1 500|2001,1 200,1 300,1 400,1 600", exposures=PEOPLE)
    assert (list(data.ages), list(data.deaths[-1])) == ([0, 1, 2, 3], [1500, 1600])


def test_trailing_zeros_beside_bare_integers_are_thousands(parse):
    data = parse(HEAD + '2000,0,1,"1,230"|2000,1,1,"4,500"|2000,2,1,"2,000"|2000,3,1,449')
    assert list(data.exposures[:, 0]) == [1230, 4500, 2000, 449]


@pytest.mark.parametrize(
    ("labels", "ages", "widths"),
    [
        ("0 1 5 10", [0, 1, 5, 10], [1, 4, 5, 5]),
        ("0 1 5 10+", [0, 1, 5, 10], [1, 4, 5, np.inf]),
        ("60 61 63", [60, 61, 62, 63], [1, 1, 1, 1]),
        ("0-4 10-14", [0, 5, 10], [5, 5, 5]),
        ("0 1-4 0-4 5-9", [0, 1, 5], [1, 4, 5]),
        ("0-1 1-5 5-10 10+", [0, 1, 5, 10], [1, 4, 5, np.inf]),
        ("0 1 UNK TOTAL", [0, 1], [1, 1]),
    ],
)
def test_age_axes(parse, labels, ages, widths):
    data = parse(HEAD + "|".join(f"2000,{age},1,99" for age in labels.split()))
    assert (list(data.ages), list(data.age_widths)) == (ages, widths)


@pytest.mark.parametrize(
    ("labels", "years", "observed"),
    [
        ("2000 2001 2004", range(2000, 2005), [1, 1, 0, 0, 1]),
        ("2000 2002 2004", [2000, 2002, 2004], [1, 1, 1]),
        ("1950-1954 1960-64", [1950, 1955, 1960], [1, 0, 1]),
        ("1950-1955 1955-1960", [1950, 1955], [1, 1]),
        ("1999/00 2000/01", [1999, 2000], [1, 1]),
        ("1921-1924 1925-1929 1930-1931", [1920, 1925, 1930], [1, 1, 1]),
    ],
)
def test_years_stay_on_the_calendar(parse, labels, years, observed):
    data = parse(HEAD + "|".join(f"{year},0,1,99" for year in labels.split()))
    assert (list(data.years), list(data.observed[0])) == (list(years), observed)


def test_an_open_group_that_moves_is_summed_or_selected_away(parse):
    text = HEAD + "2000,84,1,99|2000,85+,1,99|2001,84,2,99|2001,85,1,99|2001,86+,1,99"
    assert parse(text).deaths.tolist() == [[1, 2], [1, 2]]
    assert list(parse(text, ages=(84, 84)).deaths[0]) == [1, 2]
    assert list(parse(text, years=2001).ages) == [84, 85, 86]


def test_zeros_fractions_and_gaps(parse):
    data = parse(HEAD + "2000,0,0,9|2000,1,0.5,9|2000,2,0,0|2001,0,-,9|2001,1,1,9")
    assert_array_equal(data.deaths, [[0, NAN], [0.5, 1], [0, NAN]])
    assert_array_equal(data.observed, [[1, 0], [1, 1], [0, 0]])
    assert "If a dash means zero" in " ".join(data.notes)
    assert "1 cell has no row" in " ".join(data.notes)


def test_sources(parse):
    data = parse("year,age,mx,source|2000,0,.1,census|2000,1,.1,|2002,0,.1,survey|2002,1,.1,survey")
    assert data.sources.tolist() == [["census", "", "survey"], ["", "", "survey"]]


def test_a_life_table_gives_rates_and_never_counts(parse):
    data = parse("PopName,Sex,Year,Age,mx,qx,ax,lx,dx,Lx,Tx,ex|CA,f,2000,0,.01,.0099,.1,100000,990,99100,8e6,80")
    assert (data.has_counts, data.rates.item(), data.name, data.sex) == (False, 0.01, "CA", "female")
    data = parse("year,age,qx,lx,dx,ex|2000,60-64,.1,1000,100,20|2000,65+,1,900,900,16")
    assert data.rates[:, 0] == pytest.approx([-np.log1p(-0.1) / 5, 1 / 16])


def test_eurostat(write):
    head = "freq,unit,sex,age,geo\\TIME_PERIOD\t"
    rows = "A,NR,F,Y_LT1,AT\t{}\nA,NR,F,Y1,AT\t{}\nA,NR,F,TOTAL,AT\t{}\nA,NR,F,Y_OPEN,AT\t{}\nA,NR,F,Y1,BE\t{}\n"
    deaths = write(head + "2000 \t2001 \n" + rows.format("1 \t: ", "3 \t2 p", *["9\t9"] * 3), "demo_magec.tsv")
    counts = head + "2000\t2001\t2002\n" + rows.format("100\t200\t400", "100 b\t100\t100", *["9\t9\t9"] * 3)
    data = read(deaths, exposures=write(counts, "demo_pjan.tsv"), population="AT")
    assert_array_equal(data.deaths, [[1, NAN], [3, 2], [9, 9]])
    assert_array_equal(data.exposures, [[150, 300], [100, 100], [9, 9]])


WONDER = (
    '"Notes","Year","Year Code","Ten-Year Age Groups","Ten-Year Age Groups Code","{0}","{0} Code",'
    "Deaths,Population,Crude Rate|"
    ',"2020","2020","< 1 year","1","A","1",10,1000,Unreliable|'
    ',"2020","2020","< 1 year","1","Not Stated","NS",20,{1},1.5|'
    '"Total","2020","2020","< 1 year","1",,,30,1000,3000.0|'
    ',"2021 (provisional)","2021","< 1 year","1","A","1",Suppressed,1000,Suppressed|'
    ',"2021 (provisional)","2021","< 1 year","1","Not Stated","NS",20,{1},1.5|'
    ',"2022 (provisional and partial)","2022","< 1 year","1","A","1",10,1000,Unreliable|'
    '"Total",,,,,,,99,9999,1.0|"---"|"Dataset: Underlying Cause of Death, 1999-2020"'
)


def test_wonder_csv_with_totals_and_suppression(parse):
    data = parse(WONDER.format("Hispanic Origin", "Not Applicable"))
    assert_array_equal(data.deaths, [[30, NAN]])
    assert_array_equal(data.exposures, [[1000, 1000]])
    assert "not a whole year" in " ".join(data.notes)


def test_wonder_causes_share_a_population_and_are_not_summed(parse):
    with pytest.raises(InputError, match="--where 'ICD Chapter=A'"):
        parse(WONDER.format("ICD Chapter", 1000))


def test_legacy_code_pages(write):
    text = "country;year;age;deaths;pop\n\u0141\u00f3d\u017a;2000;0;1;99\n"
    assert "--encoding" in read(write(text.encode("cp1250"))).notes[0]
    assert read(write(text.encode("cp1250")), encoding="cp1250").name == "\u0141\u00f3d\u017a"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["\u00a3", "\u00c5r", "d\u00e9c\u00e8s", "C\u00f4te", "*.?*.?*.?*.?*.?*.?*.?"])
def test_a_lone_sign_is_read_as_written(write, name, encoding):
    assert read(write(f"country,year,age,deaths,pop\n{name},2000,0,1,99\n".encode(encoding))).name == name


def test_covariates_of_periods_are_means(parse, write):
    covariates = write("Year;GDP\n1999;\n2000;1,5\n\n2001;2,5\n2002;3\n2003;5\nSource: none\n", "c.csv")
    assert list(parse(HEAD + "2000-01,0,1,99|2002-03,0,1,99", covariates=covariates).covariates["GDP"]) == [2, 4]
    with pytest.raises(InputError, match="Unknown covariate 'CPI'"):
        parse(HEAD + "2000,0,1,99", covariates=covariates, covariate_columns="CPI")
