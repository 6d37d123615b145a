"""The options that several commands share, other than those that select data."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.errors import InputError

NOT_CONVERGED = 3


def _option(name: str, metavar: str | None, text: str, panel: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


ModelName = Annotated[str, _option("--model", "NAME", "A model that `jaxmort models` lists.", "Model")]
Settings = Annotated[
    list[str] | None, _option("--set", "KEY=VALUE", "A setting that `jaxmort models NAME` lists. Repeatable.", "Model")
]
SamplerName = Annotated[str, _option("--sampler", "NAME", "auto, or one that `jaxmort models NAME` lists.", "Sampling")]
ChainCount = Annotated[int, _option("--chains", "N", "The number of chains.", "Sampling")]
Draws = Annotated[int | None, _option("--draws", "N", "Draws a chain. By default, until converged.", "Sampling")]
Seed = Annotated[int, _option("--seed", "N", "One seed gives one result.", "Sampling")]
Horizon = Annotated[int, _option("--horizon", "YEARS", "Years to forecast.", "Forecast")]
Uncertainty = Annotated[str, _option("--uncertainty", "KIND", "both, parameters or shocks.", "Forecast")]
JumpOff = Annotated[str, _option("--jump-off", "KIND", "fitted, observed, or census: the last one.", "Forecast")]
Quantiles = Annotated[str | None, _option("--quantiles", "LIST", "Further quantiles, as in 0.005,0.995.", "Forecast")]
Device = Annotated[str, _option("--device", "KIND", "auto, cpu, gpu or tpu.", "Hardware")]
Precision = Annotated[str, _option("--precision", "KIND", "auto, float64, or float32 as on a TPU.", "Hardware")]
Evidence = Annotated[bool, _option("--evidence", None, "Estimate the log evidence too.", "Results")]
Out = Annotated[Path, _option("--out", "DIR", "The folder for the results.", "Results")]
Overwrite = Annotated[bool, _option("--overwrite", None, "Replace earlier results.", "Results")]
Quiet = Annotated[bool, _option("--quiet", None, "Show no progress.", "Results")]


def parse_settings(pairs: list[str] | None) -> dict[str, str]:
    """The values of `--set`, still as text."""
    settings: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals and value):
            raise InputError(f"Cannot read --set {pair!r}. Write KEY=VALUE, as in --set 'kappa.scale=HalfNormal(3)'.")
        if settings.setdefault(key, value) != value:
            raise InputError(f"--set gives {key} twice, as {settings[key]} and as {value}. Keep one.")
    return settings
