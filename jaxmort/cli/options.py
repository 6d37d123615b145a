"""The options that several commands share, other than those that select data."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort.errors import InputError
from jaxmort.workflows.telling import Voice

NOT_CONVERGED = 3


def option(name: str, metavar: str | None, text: str, panel: str | None, *, show_default: bool = True) -> Any:
    """An option that `--help` lists under the heading `panel`."""
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=show_default)


ModelName = Annotated[str, option("--model", "NAME", "A model that `jaxmort models` lists.", "Model")]
ModelNames = Annotated[list[str] | None, option("--model", "NAME", "Repeatable. By default lee-carter.", "Model")]
ChosenModel = Annotated[
    str | None,
    option("--model", "NAME", "One that `jaxmort models` lists. By default the best, on the last 30 years.", "Model"),
]
ChosenModels = Annotated[
    list[str] | None, option("--model", "NAME", "Repeatable. By default the best, on the last 30 years.", "Model")
]
Settings = Annotated[
    list[str] | None, option("--set", "KEY=VALUE", "A setting that `jaxmort models NAME` lists. Repeatable.", "Model")
]
SamplerName = Annotated[str, option("--sampler", "NAME", "auto, or one that `jaxmort models NAME` lists.", "Sampling")]
ChainCount = Annotated[int, option("--chains", "N", "The number of chains.", "Sampling")]
Draws = Annotated[int | None, option("--draws", "N", "Draws a chain. By default, until converged.", "Sampling")]
Seed = Annotated[int, option("--seed", "N", "One seed gives one result.", "Sampling")]
Horizon = Annotated[int | None, option("--horizon", "YEARS", "Years to forecast. By default 30.", "Forecast")]
To = Annotated[int | None, option("--to", "YEAR", "The last year to forecast, in place of --horizon.", "Forecast")]
TestedHorizon = Annotated[int | None, option("--horizon", "YEARS", "Years to forecast. By default 10.", "Forecast")]
TestedTo = Annotated[int | None, option("--to", "YEAR", "The last year to forecast and score.", "Forecast")]
Uncertainty = Annotated[str, option("--uncertainty", "KIND", "both, parameters or shocks.", "Forecast")]
JumpOff = Annotated[str, option("--jump-off", "KIND", "fitted, observed, census, or years: 2017-2019.", "Forecast")]
Quantiles = Annotated[str | None, option("--quantiles", "LIST", "Further quantiles, as in 0.005,0.995.", "Forecast")]
Device = Annotated[str, option("--device", "KIND", "auto, cpu, gpu or tpu.", "Hardware")]
Precision = Annotated[str, option("--precision", "KIND", "auto, float64, or float32 as on a TPU.", "Hardware")]
WithEvidence = Annotated[bool, option("--evidence", None, "Estimate the log evidence too.", "Results")]
Out = Annotated[Path, option("--out", "DIR", "The folder for the results.", "Results")]
Overwrite = Annotated[bool, option("--overwrite", None, "Replace earlier results.", "Results")]
Quiet = Annotated[bool, option("--quiet", None, "Show no progress.", "Results")]


def finish(trusted: bool) -> None:
    """End a command whose results are written, with the status that says if they cannot be trusted."""
    if not trusted:
        raise typer.Exit(NOT_CONVERGED)


def terminal(*, quiet: bool = False) -> Voice:
    """Results go to standard output, and notes to standard error."""
    return Voice(
        say=lambda text: print(text, flush=True),
        note=lambda text: print(f"Note: {text}", file=sys.stderr),
        progress=not quiet,
    )


def given(**values: Any) -> dict[str, Any]:
    """Those options that the user gave, so that the library's defaults hold for the rest."""
    return {name: value for name, value in values.items() if value}


def parse_quantiles(text: str | None) -> list[float]:
    """The values of `--quantiles`."""
    from jaxmort.forecasting.summaries import as_levels

    return as_levels(text.split(",")) if text else []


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


def is_default(context: typer.Context, name: str) -> bool:
    """Whether the user left an option out."""
    return getattr(context.get_parameter_source(name), "name", "") == "DEFAULT"
