"""The examples of the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import jaxmort as jm
from jaxmort.cli import application, execute

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, slow):
    """A block marked `slow` runs under `make validate` only."""
    for language, code in re.findall(
        rf"^```(python|sh){'(?: slow)?' * slow}\n(.*?)^```", page.read_text(), re.S | re.M
    ):
        if language == "python":
            yield code
        else:
            lines = code.replace("\\\n", " ").splitlines()
            yield from (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxmort "))


QUICK = [pytest.param(page, False, id=page.name) for page in PAGES if any(examples(page, False))]
SLOW = [
    pytest.param(page, True, id=f"all of {page.name}", marks=pytest.mark.validation)
    for page in PAGES
    if re.search("^```\\w+ slow", page.read_text(), re.M)
]


@pytest.mark.parametrize(("page", "slow"), QUICK + SLOW)
def test_examples_run(page, slow, data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMORT_DATA", str(data_dir))
    (tmp_path / "data").symlink_to(data_dir)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    namespace = {"__name__": "__main__"}
    for example in examples(page, slow):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), namespace)
        else:
            assert execute(example) == 0, example


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name_and_no_other():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "api.md").read_text(), re.M)
    listed = {name for row in rows for name in re.findall("`(.*?)`", row)}
    rooms = ("models", "priors", "plots")
    public = {*jm.__all__, *(f"{room}.{name}" for room in rooms for name in getattr(jm, room).__all__)}
    assert listed == public - set(rooms) | set(application().commands)
