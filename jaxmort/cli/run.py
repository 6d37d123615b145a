"""`jaxmort run`: any of the other commands, from a TOML file."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.cli.config import command_lines


def command(
    context: typer.Context,
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")],
    out: options.Out,
    data_folder: Annotated[
        Path | None, typer.Option(metavar="DIR", envvar="JAXMORT_DATA", help="Where the data files that it names are.")
    ] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run the commands that a TOML file describes."""
    commands = {name: each for name, each in context.find_root().command.commands.items() if name != "run"}  # type: ignore[attr-defined]
    worst = 0
    for each, line in command_lines(config, commands, out, data_folder, overwrite=overwrite, quiet=quiet):
        worst = max(worst, each.main(line, standalone_mode=False) or 0)
        if worst not in (0, options.NOT_CONVERGED):
            break
    raise typer.Exit(worst)
