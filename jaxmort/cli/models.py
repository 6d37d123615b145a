"""`jaxmort models`: the catalogue, or one model in full."""

import inspect
from typing import Annotated

import typer

from jaxmort.cli import options


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The model to describe.")] = None,
    settings: options.Settings = None,
) -> None:
    """List the models, or print one with its formula, priors, settings and samplers."""
    from jaxmort.data.synthetic import synthetic
    from jaxmort.models import presets
    from jaxmort.models.settings import list_settings
    from jaxmort.priors.part import show
    from jaxmort.samplers.schemes import suitable

    if name is None:
        _table(
            {key: (inspect.getdoc(build) or "Your own.").split("\n")[0] for key, build in presets.catalogue().items()}
        )
        return
    data = synthetic()
    model = presets.preset(name, data, options.parse_settings(settings))
    print(f"{name}\n\n{inspect.getdoc(presets.find(name)) or 'Your own.'}\n\nFormula")
    _table({"likelihood": repr(model.likelihood), "predictor": model.formula})
    print(f"\nPriors, with constants for the synthetic population of {data.shape[0]} ages x {data.shape[1]} years")
    _table({f"{prior.name}[{axis}]": repr(prior) for axis, prior in model.effects})
    print("\nSettings, for --set KEY=VALUE. A key can go on into a prior, as in KEY.sd=2")
    _table({key: show(value) for key, value in (*presets.options(name).items(), *list_settings(model))})
    print("\nSamplers, for --sampler NAME")
    _table({sampler.name: sampler.summary for sampler in suitable(model)})


def _table(rows: dict[str, str]) -> None:
    width = max(map(len, rows))
    for key, text in rows.items():
        print(f"  {key:{width}}  {text}")
