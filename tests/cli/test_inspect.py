"""`jaxmort inspect` and the data options."""

import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from jaxmort.cli.inspect import command
from jaxmort.cli.selection import reads_data

TABLE = "year,age,sex,gone,exposure\n2000,0,f,1.5,100\n2000,1+,f,,200\n2002,0,f,3,300\n2002,1+,f,0,400\n2000,0,m,9,99\n"
OPTIONS = ["--sex", "female", "--column", "deaths=gone"]


@pytest.fixture
def table(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    return str(tmp_path / "table.csv")


def run(function, *arguments):
    app = typer.Typer()
    app.command()(function)
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_summary_shows_the_checks(table):
    shown = run(command, table, *OPTIONS).stdout
    assert "0-1+" in shown
    assert "no data for 2001" in shown


def test_csv_is_alone_on_standard_output(table):
    result = run(command, table, *OPTIONS, "--years", "2000-2001", "--csv")
    assert result.stdout.split() == [
        "year,age,deaths,exposure",
        "2000,0,1.5,100",
        "2000,1,,200",
        "2001,0,,",
        "2001,1,,",
    ]
    assert "no data for 2001" in result.stderr


def test_a_command_keeps_its_own_options(table):
    @reads_data
    def own(data, times: int = 1):
        print(times * data.deaths[0, 0])

    result = run(own, table, *OPTIONS, "--times", "2")
    assert result.stdout == "3.0\n"
    assert "no data for 2001" in result.stderr


@pytest.mark.parametrize(("options", "status"), [(OPTIONS, 0), (OPTIONS[2:], 2)])
def test_the_program_inspects_without_jax(table, options, status):
    program = "import sys, jaxmort.cli\ntry: jaxmort.cli.main()\nfinally: print('jax' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", program, "inspect", table, *options], capture_output=True, text=True)
    assert (result.returncode, result.stdout.split()[-1]) == (status, "False")
    assert "Traceback" not in result.stderr
