"""An option that is given twice is used twice, or refused."""

import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.cli import application, execute

COMMANDS = application().commands


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_drops_its_first_value(name, capsys):
    options = [each for each in COMMANDS[name].params if each.param_type_name == "option"]
    for option in (each.opts[0] for each in options if not (each.multiple or each.is_flag)):
        assert execute([name, option, "1", f"{option}=2"]) == 2
        assert f"{option} is given more than once" in capsys.readouterr().err


def test_every_population_that_is_named_is_forecast(tmp_path):
    frames = [
        jm.synthetic(ages=(80, 91), years=(2005, 2019), seed=seed).to_dataset().to_dataframe().assign(population=name)
        for seed, name in enumerate("ABD")
    ]
    pd.concat(frames).to_csv(tmp_path / "a.csv")
    named = ["--population", "D", "--population", "A", "--population", "D"]
    options = ["--model", "lee-carter", "--horizon", "3", "--device", "cpu", "--precision", "float32", "--quiet"]
    assert (
        execute(["forecast", str(tmp_path / "a.csv"), *named, *options, "--quiet", "--out", str(tmp_path / "o")]) == 0
    )
    assert pd.read_csv(tmp_path / "o" / "forecasts.csv")["population"].unique().tolist() == ["A", "D"]
    assert jm.load(tmp_path / "o" / "A-lee-carter" / "fit.nc").run["precision"] == "float32"
