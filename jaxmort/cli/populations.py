"""Reading many populations, for the commands that need every one of them."""

from pathlib import Path
from typing import Any

import typer

from jaxmort.errors import InputError


def read_populations(source: Path, sexes: list[str] | None, selected: dict[str, Any]) -> dict[str, Any]:
    """Each series by its label. Their notes go to standard error."""
    from jaxmort.batch.tasks import gather
    from jaxmort.data.groups import label
    from jaxmort.data.many import notes_of

    populations = {}
    for series in gather(source, list(dict.fromkeys(sexes or ())), selected):
        name = label(series.population, series.sex)
        if isinstance(series.data, str):
            raise InputError(f"{name}: {series.data}")
        populations[name] = series.data
    for note in notes_of(populations):
        typer.echo(f"Note: {note}", err=True)
    return populations
