"""The examples of the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from jaxmort.cli import execute

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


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


QUICK = [pytest.param(page, False, id=name(page)) for page in PAGES if any(examples(page, False))]
SLOW = [
    pytest.param(page, True, id=f"all of {name(page)}", marks=pytest.mark.validation)
    for page in PAGES
    if re.search("^```\\w+ slow", page.read_text(), re.M)
]


@pytest.mark.parametrize(("page", "slow"), QUICK + SLOW)
def test_examples_run(page, slow, data_dir, tmp_path, monkeypatch):
    """A block with a title is a file of that name, which the reader is told to save."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXMORT_DATA", str(data_dir))
    (tmp_path / "data").symlink_to(data_dir)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    for file, content in re.findall(r'^```\w+ title="(.+?)"\n(.*?)^```', page.read_text(), re.S | re.M):
        (tmp_path / file).write_text(content)
    namespace = {"__name__": "__main__"}
    for example in examples(page, slow):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), namespace)
        else:
            assert execute(example) == 0, example


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
