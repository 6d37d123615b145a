"""Made-up numbers in the forms that publishers' downloads take. In each, 3 females of 100 die at age 1 in 2017."""

import numpy as np
import pandas as pd
import pytest

from jaxmort import InputError, read

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")

RATE = 0.1 / (1 - 0.1 / 2)
GENESIS = "Tabelle: 99913-0003|{}: Velorien, Jahre, Geschlecht, Altersjahre;;|Velorien;;|"
CANADA = '"Mortality rates, by age group 1 2"|"Table: 99-99-0001-01 (formerly 1)"||'
FOOTNOTES = '||Footnotes:|1,"They are "final" in 2015, 2016, 2017, and 2018."|2,"Invented."'
FLAT = (
    "statistics_code;time_label;time;1_variable_code;1_variable_label;1_variable_attribute_code;"
    "1_variable_attribute_label;value;value_unit;value_variable_label|"
)
PX = 'CHARSET="ANSI";|CONTENTS="{}";|STUB="age";|HEADING="what","year";|CONTVARIABLE="what";|VALUES("age")="1";|'
DEATHS = "year,age,deaths|2017,1,3"
POPULATION = "year,age,exposure|2017,1,100"


@pytest.fixture
def check(parse, write):
    """The deaths and exposure, or the rate, of females aged 1 in 2017."""

    def check(text, partner=None, **options):
        exposures = partner and write(partner.replace("|", "\n"), "other.csv")
        data = parse(text, exposures=exposures, sex="female", ages=1, years=2017, **options)
        return pytest.approx((data.deaths.item(), data.exposures.item()) if data.has_counts else data.rates.item())

    return check


@pytest.mark.parametrize(
    "text",
    [
        GENESIS.format("Gestorbene") + ";;2016;2017|männlich;1-Jährige;1950;1951|weiblich;1-Jährige;-;3|"
        'weiblich;Alter unbekannt;-;-|__________|"Ab 2016:|1;2;3"',
        GENESIS.format("Gestorbene") + ";2016;;2017;|männlich;;;;|1-Jährige;9;e;8;e|weiblich;;;;|1-Jährige;7;e;3;p",
        GENESIS.format("Gestorbene") + ";Gestorbene|2016|weiblich|1 Jahr;7|2017|männlich|1 Jahr;9|weiblich|1 Jahr;3",
        FLAT + "9;Jahr;2017;ALT;Altersjahre;1;1-Jährige;3;Anzahl;Gestorbene|9;Jahr;2017;ALT;Altersjahre;2;2-Jährige;4;"
        "Anzahl;Gestorbene",
        CANADA + "Sex,Males,,Females 3,|Characteristics 4,Number of deaths 5,,,|Age 6,2016,2017,2016,2017|,Number,,,|"
        '"Age at time of death, 1 year",9,8,7,3' + FOOTNOTES,
        CANADA + ",Characteristics,Number of deaths,|Age group,Sex,2016,2017|,,Number,|1 year,Males,9,8|,Females,7,3",
        '"sex";"age";"Deaths 2017"|"1 Males";"001 1 year";9|"2 Females";"001 1 year";3|"2 Females";"002 2 or older";4',
        'Deaths|" "," ","2016","2017"|"Men"|" ","Age, total",9,9|" ","0 years",9,9|" ","1 year",9,9|"Women"|'
        '" ","Age, total",9,9|" ","0 years",9,9|" ","1 year",7,3',
        "LOCID,TIME,AGEGRP,DEATHMALE,DEATHFEMALE|9,2017,1,0.009,0.003",
    ],
)
def test_deaths(check, text):
    assert check(text, POPULATION) == (3, 100)


@pytest.mark.parametrize(
    "text",
    [
        GENESIS.format("Bevölkerung") + ";Stichtag;;;|;31.12.2016;;31.12.2017;|;Geschlecht;;Geschlecht;|"
        ";männlich;weiblich;männlich;weiblich|1-Jährige;70;90;80;110",
        GENESIS.format("Bevölkerung") + ";männlich;weiblich|31.12.2016;;|1-Jährige;70;90|31.12.2017;;|1-Jährige;80;110",
        FLAT + "9;Stichtag;2016-12-31;ALT;Altersjahre;1;1-Jährige;90;Anzahl;Bevölkerungsstand|"
        "9;Stichtag;2017-12-31;ALT;Altersjahre;1;1-Jährige;110;Anzahl;Bevölkerungsstand",
        "Age;2016 Females Population 31 Dec;2017 Females Population 31 Dec|1;90;110",
        PX.format("Population") + 'VALUES("what")="All";|VALUES("year")="2016","2017";|REFPERIOD("All")="31 December";|'
        "DATA=90 110;",
        PX.format("People") + 'VALUES("what")="Growth","Population";|VALUES("year")="2016","2017";|'
        'REFPERIOD("Population")="31 December";|DATA=1 2 90 110;',
        "Population, last updated 1 January 2020|age,2016,2017|1,90,100",
    ],
)
def test_populations_and_their_dates(check, text):
    assert check(DEATHS, text) == (3, 100)


@pytest.mark.parametrize(
    ("top", "options"),
    [
        ("year,age,deaths,Jan 1 population", {}),
        ("Année,Âge,Décès,Population au 01/01", {}),
        ("year,age,deaths,Population au 1er janvier", {"columns": "exposure=4"}),
        ("Deaths and population at 1 January|year,age,deaths,population", {}),
    ],
)
def test_the_date_of_populations_beside_deaths(check, top, options):
    assert check(top + "|2017,1,3,90|2018,1,4,110", **options) == (3, 100)


@pytest.mark.parametrize(
    "text",
    [
        GENESIS.format("Sterbetafel") + ";weiblich;;;|;Sterbewahrscheinlichkeit [q(x)];;Gestorbene [d(x)];|"
        ";Ziffer;Ziffer;Anzahl;Anzahl|2016/18;;;;|1 Jahr;0,1;e;300;e|2017/19;;;;|1 Jahr;0,2;e;300;e",
        "Quotients pour 100 000|Année;Âge;Sexe féminin S(x);Sexe féminin Q(x, x+1);Sexe féminin E(x)|2017;1;9;10000;80",
        "year,age,variable,value|2017,1,qx,0.1|2017,1,lx,900|2017,1,dx,90|2017,1,ex,80",
        "year,age,qx (‰)|2017,1,100",
        "year,age,qx (%)|2017,1,10",
        "q(x)|age,2016,2017|1,0.2,0.1",
        "Quotients pour cent mille|age,2016,2017|1,9,10000",
    ],
)
def test_probabilities(check, text):
    assert check(text) == RATE


def test_a_measure_is_found_among_evenly_repeating_rows(check):
    elements = {"Number of survivors at age x (lx)": 900, "Death probability between age x and x+1 (qx)": 0.1}
    rows = (f"{y},{a},{e},{v}" for y in (2016, 2017) for a in range(100) for e, v in elements.items())
    assert check("year,age,Element,value|" + "|".join(rows)) == RATE


def test_a_place_of_residence_is_the_place_of_the_population(check):
    head = "REF_DATE,GEO,DGUID,Age group,VALUE|"
    deaths = head + '2017,"North, place of residence",x,1 year,9|2017,"South, place of residence",x,1 year,3'
    people = CANADA.replace("Mortality rates", "Population on July 1") + "Geography,North,South|Age group,2017,2017|"
    assert check(deaths, people + "1 year,70,100|,Years,|Median age,41.0,40.5", population="South") == (3, 100)


def test_the_advice_on_an_unnamed_variable_gives_the_whole(check):
    text = GENESIS.format("Gestorbene") + ";;Deutsche;Ausländer;Insgesamt|;;weiblich;;|2017;1-Jährige;2;1;3"
    with pytest.raises(InputError, match="--where 'Group=Insgesamt'"):
        check(text, POPULATION)
    assert check(text, POPULATION, where="Group=Insgesamt") == (3, 100)


def test_equal_exposures_of_durations_are_summed(check):
    assert check("year,age,Duration,deaths,exposure|2017,1,0,1,50|2017,1,1,2,50", sum_over="Duration") == (3, 100)


def test_rates_whose_open_group_moves(parse):
    rows = "|A,DEATHRATE,F,Y1,V\t.1\t.1|A,DEATHRATE,F,Y2,V\t:\t.2|A,DEATHRATE,F,Y_GE2,V\t.5\t:|"
    data = parse("freq,indic_de,sex,age,geo\\TIME_PERIOD\t2016\t2017" + rows + "A,DEATHRATE,F,Y_GE3,V\t:\t.6")
    np.testing.assert_array_equal(data.rates, [[0.1, 0.1], [np.nan, 0.2], [np.nan, 0.6]])


def test_coarse_groups_of_years_without_deaths_do_not_matter(parse, write):
    head = "freq,sex,age,geo\\time\t"
    people = head + "1960\t2017\t2018|A,F,Y0,V\t:\t80\t80|A,F,Y1,V\t:\t90\t110|A,F,Y_LT2,V\t99\t:\t:"
    data = parse(head + "2017|A,F,Y0,V\t2|A,F,Y1,V\t3", exposures=write(people.replace("|", "\n"), "other.tsv"))
    assert data.exposures.tolist() == [[80], [100]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CANADA + "Characteristics,Percentage of deaths|Age group,2017|1 year,0.1", "'Percentage of deaths', but no"),
        (GENESIS.format("Gestorbene") + ";;2016;2017|weiblich;1-Jährige;abc;3", "line 5.*'abc' is not a number"),
        ("year,age,Deaths (£),Exposure (£)|2017,1,3,100", "amounts"),
        ("Edad;Periodo;Defunciones|1;1 de enero de 2017;3|1;1 de julio de 2017;4", "julio de 2017. Keep one date"),
        ("ANNEE;SEXE;AGE;DECES|2017;F;1;3|2017;H;1;4", "--where SEXE=F --sex female"),
    ],
)
def test_a_refusal_names_the_cause(check, text, message):
    with pytest.raises(InputError, match=message):
        check(text, None if "Exposure" in text else POPULATION)


def test_cohort_rates_are_refused(parse):
    with pytest.raises(InputError, match="birth cohort"):
        parse("Cohort mortality rates (qx)|age,2016,2017|1,0.1,0.1")


@pytest.mark.parametrize("rows", ["2017,1,3,100|2017,1,3,100", "2017,1,3,-100", "2017,1,3,100,7|2017,2,3,100"])
def test_a_refusal_of_rows_shows_the_first_rows(parse, rows):
    with pytest.raises(InputError, match=r"as read:\n  year \| age \| deaths \| exposure\n  2017 \| 1 \| 3"):
        parse("year,age,deaths,exposure|" + rows)


def frame(value):
    return pd.DataFrame({"2016": [9, 9], "2017": [9, value]}, index=["0", "1"])


@pytest.mark.parametrize(
    "parts",
    [
        {"Dx": frame(3).to_numpy(), "Ex": frame(100).to_numpy(), "ages": [0, 1], "years": [2016, 2017]},
        {"Dxt": frame(3).to_numpy(), "Ext": frame(100).to_numpy(), "x": [0, 1], "t": [2016, 2017]},
        {"Dx": frame(3), "Ex": frame(101.5), "type": ["initial"]},
        {"Dx": {"male": frame(5), "female": frame(3)}, "Ex": {"male": frame(70), "female": frame(100)}},
        {"Male": {"Dxt": frame(5), "Ext": frame(70)}, "Female": {"Dxt": frame(3), "Ext": frame(100)}},
    ],
)
def test_lists_of_matrices(parts):
    data = read(parts, sex="female", trust=True)
    assert (data.deaths[1, 1], data.exposures[1, 1]) == (3, 100)


def test_the_series_of_a_list_is_its_sex():
    assert read({"Dx": frame(3), "Ex": 10 * frame(10), "series": ["male"]}).sex == "male"
