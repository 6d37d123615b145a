"""`jaxmort excess`: deaths from some year on, against a baseline that is forecast from the years before."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from jaxmort.cli import options, selection
from jaxmort.cli.fit import PATHS, as_one_fit
from jaxmort.data.population import Population
from jaxmort.errors import DataWarning, InputError
from jaxmort.runtime.files import check_destination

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
    from jaxmort.report.excess_page import FILES, Excess
    from jaxmort.runtime.hardware import computing
    from jaxmort.valuation.excess import fit_baseline

    check_destination(out, FILES, overwrite=overwrite)
    years: dict[str, Any] = {"start": start, "end": end, "last": selected.pop("last", None)}
    selected |= {name: given for name, given in (("by", by), ("population", population)) if given}
    groups, left_out = _groups(source, list(dict.fromkeys(sex or ())), selected, model, years)
    fitting: dict[str, Any] = {"model": model, "settings": options.parse_settings(settings), "seed": seed}
    fitting["progress"] = not quiet
    baselines = []
    # Each warning stays with its baseline, and is given at the end with the name of that.
    with computing(device, precision), warnings.catch_warnings(action="ignore", category=DataWarning):
        for name, group in groups:
            usual = next(count for most, count in PATHS if len(group) <= most)
            baselines.append((name, fit_baseline(group, paths=usual if paths is None else paths, **years, **fitting)))
        excess = Excess(baselines, left_out)
        excess.write(out, overwrite=overwrite)
    options.show_warnings(excess.warnings)
    print(f"{excess.text()}\nResults are in {out}; open {out / 'report.html'}")
    options.finish(excess.converged and not left_out)


def _groups(
    source: Path, sexes: list[str], selected: dict[str, Any], model: str | None, years: dict[str, Any]
) -> tuple[list[tuple[str, dict[str, Population]]], dict[str, str]]:
    """What is fitted together, after its name; and why any other series cannot be. If none can, that is an error."""
    from jaxmort.batch.tasks import gather
    from jaxmort.data.groups import as_group, label
    from jaxmort.models.defaults import fitted_together
    from jaxmort.models.presets import example
    from jaxmort.valuation.excess import split

    series = {each[:2]: each for each in gather(source, sexes, selected)}
    readable = [each.data for each in series.values() if isinstance(each.data, Population)]
    if model and readable and not example(model, readable[0], None).shared:
        together = [[key] for key in series]
    else:
        together = [list(series)] if "by" in selected else fitted_together(series)
    groups = []
    left_out = {}
    for keys in together:
        names = {name for name, _ in keys}
        name = keys[0][0] if len(names) == 1 or "by" not in selected else ""
        try:
            group = as_group(as_one_fit([series[key] for key in keys]))
            split(group, **years)
            groups.append((name, group))
        except InputError as error:
            left_out[label(*keys[0]) if len(keys) == 1 else name] = str(error)
    if not groups:
        raise InputError(next(iter(left_out.values())))
    return groups, left_out
