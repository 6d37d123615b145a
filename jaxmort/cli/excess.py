"""`jaxmort excess`: deaths from some year on, against a baseline that is forecast from the years before."""

from typing import Annotated, Any

from jaxmort.cli import options, selection
from jaxmort.workflows.requests import Destination, Fitting, Selection

Start = Annotated[int, options.option("--from", "YEAR", "The first year of the excess.", "Excess")]
End = Annotated[int | None, options.option("--to", "YEAR", "Its last year. By default that of the data.", "Excess")]
Paths = Annotated[int | None, options.option("--paths", "N", "Simulated baselines. By default 2000.", "Excess")]


@selection.selects_data
def command(
    source: selection.Data,
    start: Start,
    out: options.Out,
    selected: dict[str, Any],
    end: End = None,
    by: selection.By = None,
    sex: selection.Sexes = None,
    population: selection.PopulationNames = None,
    model: options.ChosenModel = None,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    paths: Paths = None,
    device: options.Device = "auto",
    precision: options.Precision = "auto",
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate excess deaths by year, age and sex. The years before --from are fitted, or the --last N of them."""
    from jaxmort.runtime.hardware import computing
    from jaxmort.workflows.excess import estimate_excess

    with computing(device, precision):
        is_trusted = estimate_excess(
            Selection(source, selected | options.given(by=by, population=population), sex or ()),
            Fitting(model=model, settings=options.parse_settings(settings), seed=seed),
            Destination(out, overwrite),
            options.terminal(quiet=quiet),
            start=start,
            end=end,
            paths=paths,
        )
    options.finish(is_trusted)
