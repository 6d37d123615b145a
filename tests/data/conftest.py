"""Small synthetic tables for the tests of reading."""

import pytest

from jaxmort import read


@pytest.fixture
def write(tmp_path):
    """Write a file, and return its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def parse(write):
    """Read a table in which `|` ends a line."""
    return lambda text, name="table.csv", **options: read(write(text.replace("|", "\n"), name), **options)


@pytest.fixture
def hmd():
    """The text of a file in HMD's layout. Females have `base + row`, males twice that."""

    def hmd(kind="Deaths", base=10, *, name="Utopia", years=(2000, 2001), ages=("0", "1", "2+"), grid="period 1x1"):
        cells = [(year, age) for year in years for age in ages]
        rows = (
            f"  {year} {age:>10} {base + row:14.2f} {2 * (base + row):14.2f} {3 * (base + row):14.2f}\n"
            for row, (year, age) in enumerate(cells)
        )
        title = f"{name}, {kind} ({grid}), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)\n\n"
        return title + "  Year   Age   Female   Male   Total\n" + "".join(rows)

    return hmd
