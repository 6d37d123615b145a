"""`jaxmort thin`: a real population as China's censuses and surveys would have seen it."""

from typing import Annotated

import typer

from jaxmort.cli import options
from jaxmort.cli.selection import reads_data
from jaxmort.data.population import Population
from jaxmort.workflows.requests import Destination


@reads_data
def command(
    data: Population,
    out: options.Out,
    people: Annotated[
        float | None, typer.Option(metavar="N", help="Make the surveys 1% and 0.1% of this many people.")
    ] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Thin a population to the Chinese pattern of censuses, surveys and gaps."""
    from jaxmort.workflows.thin import write_thinned

    write_thinned(data, seed, people, Destination(out, overwrite), options.terminal())
