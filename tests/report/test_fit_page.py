import re
from dataclasses import replace

import pandas as pd
import pytest

from jaxmort.report.verdict import verdict

SECTIONS = ["Life expectancy", "Assumptions", "In detail", "Data", "Model", "Diagnostics"]
HOSTILE = "<script>alert(1)</script>\"'><img src=x>{{7*7}}"
EXPECTED = {
    "gaps": [
        "no data for 2004, 2011",
        "No death was seen at age 60,",
        "Grey cells",
        "A year without deaths has no point",
    ],
    "rates": ["without counts", "Life expectancy at age 60"],
    "wild": ["Not converged: do not rely"],
    "average": ["an average of age-period, other", "Traces: other (member 1)", "kappa_1", "The fit has converged"],
    "unusual": ["loading[1]", "index[0]", "gamma[cohort]", "index_correlation", "Age 95+", "years in 2015-2019"],
    "one age": ["The death rate at age 40 is forecast", "There is no life expectancy"],
}


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def test_the_page_starts_with_the_figures_of_the_table(folder):
    row = pd.read_csv(folder / "life_expectancy.csv").query("year == 2019 and age == 60 and kind == 'period'").iloc[0]
    text = page(folder)
    lead = f"{row['q50']:.1f} years in 2019 (95% interval {row['q2.5']:.1f} to {row['q97.5']:.1f})"
    assert text.index(lead) < text.index("<figure") < text.index("<h2>Diagnostics") < text.index("R-hat is")
    assert re.findall("<h2>(.*)</h2>", text) == SECTIONS
    for fact in ("alpha[age] + kappa[year]", "HalfNormal(0.1)", "-23729.46", "Kannisto"):
        assert fact in text


@pytest.mark.parametrize("case", EXPECTED)
def test_any_fit_gets_a_whole_page(cases, written, case):
    text = page(written(cases[case]))
    assert re.findall("<h2>(.*)</h2>", text) == SECTIONS
    assert [phrase for phrase in EXPECTED[case] if phrase not in text] == []
    assert all(text.count(note) == 1 for note in cases[case].data.notes)
    assert (text.index("R-hat is") < text.index('class="lead"')) == (case == "wild")
    assert not re.search(r"\bnan\b", re.sub('base64,[^"]*', "", text))
    assert all(re.fullmatch(r"[Mhvz\dH ]+", outline) for outline in re.findall(' d="([^"]*)"', text))


@pytest.mark.parametrize(
    ("run", "tone", "said"),
    [
        ({}, "good", "R-hat is 1.00"),
        ({"notes": ["NUTS took over."]}, "good", "NUTS took over."),
        ({"divergences": 3}, "caution", "Divergent transitions: 3"),
        ({"divergences": 517}, "bad", "517 transitions diverged"),
        ({"approximate": True}, "caution", "approximation"),
        ({"problems": ["Pareto k is 1.2."], "approximate": True}, "bad", "Pareto k is 1.2."),
    ],
)
def test_the_verdict_tells_all_that_the_run_found(fit, cases, run, tone, said):
    member = replace(fit, run=fit.run | run)
    average = replace(cases["average"], members=((0.5, fit), (0.5, member)), converged=member.converged)
    for notice in (verdict(member), verdict(average)):
        assert notice.tone == tone
        assert said in " ".join(notice.details)


def test_partial_uncertainty_is_flagged(fit, written):
    assert "too narrow" in page(written(fit, uncertainty="shocks"))


@pytest.fixture(scope="module")
def hostile(fit, written):
    data = replace(fit.data, name=HOSTILE + "W" * 80, notes=(HOSTILE,))
    return written(replace(fit, data=data, model=fit.model.replace(name=HOSTILE), run={HOSTILE: 1, "notes": [HOSTILE]}))


def test_a_users_text_stays_text(hostile):
    assert not re.search("<script|<img", page(hostile))
    assert page(hostile).count("&lt;script&gt;") >= 6


@pytest.mark.parametrize(("width", "columns"), [(1300, 3), (380, 1)])
def test_in_a_browser(browser, folder, hostile, width, columns):
    tab, requests, complaints = browser.new_page(viewport={"width": width, "height": 800}, offline=True), [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("console", lambda message: complaints.append(message.text))
    pages = [(path / "report.html").as_uri() for path in (hostile, folder)]

    tab.goto(pages[0])
    assert tab.inner_text("h1").startswith(HOSTILE)
    assert tab.evaluate("document.documentElement.scrollWidth") == width

    tab.goto(pages[1])
    assert tab.evaluate("document.documentElement.scrollWidth") == width
    first_figures = tab.locator("tbody tr").first.bounding_box()
    assert first_figures["y"] + first_figures["height"] < 800
    boxes = "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"
    fans = tab.locator("#section-3 .chart").nth(1).locator(".panel").evaluate_all(boxes)
    assert len({box["left"] for box in fans}) == columns
    labels = tab.locator(".plot text").evaluate_all(boxes)
    assert len(labels) > 100
    assert all(box["left"] >= 0 and box["right"] <= width and box["height"] >= 11 for box in labels)
    assert [url for url in requests if not url.startswith("data:")] == pages
    assert complaints == []
