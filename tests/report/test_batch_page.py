"""The page of a batch, on made-up life expectancies of real countries."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from jaxmort.report.batch_page import NAMES, Written, batch_page
from jaxmort.report.drawing import colours
from jaxmort.report.drawing.countries import countries, located

HOSTILE = "</script><img src=x onerror=alert(1)>\"'"
STATES = "AL AK AZ AR CA CO CT DE FL GA HI ID IL IN IA KS KY LA ME MD MA MI MN MS MO MT NE NV NH NJ NM NY NC ND"


def page_of(levels, *, last=None, period=1, failed=(), sexes=("female", "male")):
    """Life expectancy starts from each place's level in 2019, is 5 more for females, and gains 0.1 a year."""
    fits, rows = [], []
    for number, (place, level) in enumerate(levels.items()):
        end = (last or {}).get(place, 2020 - period)
        years = np.arange(1990, end + 82, period)
        for sex in sexes:
            median = level + 5 * (sex == "female") + 0.1 * (years - 2019)
            spread = {name: median + shift for name, shift in {"q2.5": -2, "q10": -1, "q90": 1, "q97.5": 2}.items()}
            table = pd.DataFrame({"year": years, "age": 0, "kind": "period", "q50": median} | spread)
            table = pd.concat([table, table.assign(age=65, q50=20.0), table.assign(kind="cohort", q50=0.0)])
            key = place, sex, "local-trend"
            fits.append(Written(key, f"{number}-{sex}", {"horizon": int(years[-1] - end)}, table))
            rows.append((*key, "not-converged" if place in failed else "converged", 900.0, 1.004, "The reason."))
    summary = pd.DataFrame(rows, columns=[*NAMES, "status", "min_ess_bulk", "max_rhat", "message"])
    page, headline = batch_page(summary, fits, [])
    assert html.unescape(lead(page)) == headline
    return page


def lead(page):
    return re.search('class="lead">(.*)</p>', page)[1]


@pytest.mark.parametrize(
    "names",
    [
        ["Republic of Korea", "South Korea", "Korea, Rep.", "KOR", "Südkorea"],
        ["Cote d'Ivoire", "CÔTE D\u2019IVOIRE", "Ivory Coast", "CIV"],
        ["United Kingdom", "GBR_NP"],
        ["St. Kitts & Nevis", "Saint Kitts and Nevis"],
        ["Reunion", "REU"],
    ],
)
def test_a_country_is_known_by_any_of_its_names(names):
    found = {located([name, "Peru", "Chad"])[name].names[0] for name in names}
    assert len(found) == 1


def test_like_names_are_kept_apart():
    names = ["Congo", "Democratic Republic of the Congo", "Niger", "Nigeria", "Guinea", "Sudan", "South Sudan"]
    assert list(located(names)) == names
    assert list(located(["FRATNP", "FRACNP", "SWE", "DEUTW"])) == ["FRATNP", "SWE"]


@pytest.mark.parametrize(
    "labels", [STATES.split(), ["Georgia", "Texas", "Ohio"], list(map(str, range(1, 97))), ["100", "300"], ["Peru"]]
)
def test_other_labels_make_no_map(labels):
    assert located(labels) == {}


def test_every_place_of_the_un_is_on_the_map_under_its_own_code(data_dir):
    places = pd.read_csv(data_dir / "world/locations.csv", dtype=str)
    by_name, by_code = located(list(places["country"])), located(list(places["country_code"]))
    assert [by_name[name] for name in places["country"]] == [by_code[code] for code in places["country_code"]]


def test_places_are_compared_in_a_year_that_they_reach():
    page = page_of({"north": 70, "south": 60, "war": 20}, last={"north": 2023}, failed=["war"])
    assert lead(page) == (
        "Life expectancy at birth in 2100 is forecast to range from 73.1 (south) to 83.1 years (north) for females, "
        "and from 68.1 (south) to 78.1 years (north) for males."
    )
    north, south, war = (re.sub("<.*?>", " ", row).split() for row in re.findall("<tr><td>.*", page)[:3])
    assert (north[:3], south[:3]) == (["north", "2023", "75.4"], ["south", "2019", "65.0"])
    assert not re.search(r"\d", " ".join(war))
    assert page.index("Of 6 fits, 2 not converged") < page.index(lead(page)) < page.index("The reason.")
    assert page.count("The reason.") == 2
    assert "<select" not in page


def test_periods_and_a_single_series_are_named_as_they_are():
    page = page_of({"north": 70}, period=5, sexes=[""])
    assert (
        lead(page) == "Life expectancy at birth in 2095-2099 is forecast to be 77.6 years (95% interval 75.6 to 79.6)."
    )
    assert "At birth,\n2015-2019" in page
    assert "no life expectancy" in lead(page_of({"north": 70}, failed=["north"]))


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    levels = {country.names[0]: 50 + (37 * number) % 240 / 8 for number, country in enumerate(countries()[:235])}
    levels |= {"Republic of Korea": levels.pop("South Korea"), "Japan": 95, "Chad": 20, HOSTILE: 60}
    path = tmp_path_factory.mktemp("world") / "report.html"
    path.write_text(page_of(levels, failed=["Peru"]), encoding="utf-8")
    return path


def test_the_world_is_small_enough_to_send(world):
    assert world.stat().st_size < 10e6
    assert world.read_text(encoding="utf-8").count("<script") == 1


def test_the_world_sorts_searches_and_recolours_offline(browser, world):
    tab, requests, complaints = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True), [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))
    tab.on("pageerror", complaints.append)
    tab.goto(world.as_uri())

    def names():
        return tab.locator(".searchable tbody tr:not([hidden]) td:first-child").all_text_contents()

    assert len(names()) == tab.locator(".small .panel").count() + 1 == 236
    heading = tab.locator("th button", has_text=re.compile(r"^Males at birth,\s2100"))
    heading.click()
    assert (names()[0], names()[-2:]) == ("Chad", ["Japan", "Peru"])
    heading.click()
    assert (names()[0], names()[-2:]) == ("Japan", ["Chad", "Peru"])

    tab.fill("input", "south korea, CURACAO,<img")
    assert set(names()) == {"Republic of Korea", "Curaçao", HOSTILE}
    assert tab.locator(".small .panel:not([hidden])").count() == 3
    assert (tab.locator(".marks .found").count(), tab.locator(".map .found").count()) == (6, 2)
    tab.fill("input", "")
    assert len(names()) == 236

    japan, chad = (tab.locator(f'.map [data-name="{name}"]') for name in ("Japan", "Chad"))
    assert japan.text_content() == "Japan: 108.1 (106.1 to 110.1)"
    tab.select_option("select", label="Males at birth, 2019")
    assert japan.text_content() == "Japan: 95.0 (93.0 to 97.0)"
    painted = chad.locator(".land").evaluate("node => getComputedStyle(node).fill")
    assert painted == f"rgb{tuple(bytes.fromhex(colours.MAP[0][1:]))}"
    assert "clipped: values run from 20 to 108" in tab.inner_text(".map .colours")
    assert re.fullmatch(r"\./\d+-female/report.html", japan.get_attribute("href"))
    assert japan.bounding_box()["x"] > chad.bounding_box()["x"]
    assert japan.bounding_box()["y"] < chad.bounding_box()["y"]

    tab.set_viewport_size({"width": 380, "height": 800})
    assert tab.evaluate("document.documentElement.scrollWidth") == 380
    assert [url for url in requests if not url.startswith("data:")] == [world.as_uri()]
    assert complaints == []
