"""The backtests behind what `jaxmort forecast DATA` chooses, and behind the reports' notes on narrow intervals.

    python benchmarks/defaults.py STUDY ...

Every fit runs until it converges. One that does not is counted, and its forecast is left out for every variant.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
from forecast_skill import CODES, HMD, SEXES, TUNED_ON

import jaxmort as jm

Case = tuple[str, str, dict[str, Any], dict[str, Any]]
"""A variant's name, its model, the keywords of `read` with the population's code, and those of `backtest`."""

HELD_OUT = [code for code in CODES if code not in TUNED_ON]
ALL_AGES = ("lee-carter", "log-linear", "apc", "apci", "renshaw-haberman", "plat", "czado", "wong-nblc", "pedroza")
OLD_AGES = ("cbd", "m6", "m7")


def windows() -> Iterator[Case]:
    """The years that local-trend is given."""
    for window, code in itertools.product((20, 30, 40), HELD_OUT[::2]):
        options = {"origins": [1999, 2009], "window": window}
        yield f"{window} years", "local-trend", {"code": code, "ages": (0, 99)}, options


def intervals() -> Iterator[Case]:
    """The coverage of the other models."""
    for model, code in itertools.product((*ALL_AGES, *OLD_AGES), ("HUN", "SWE")):
        ages = (55, 89) if model in OLD_AGES else (0, 89)
        yield model, model, {"code": code, "ages": ages}, {"origins": [1989, 1999, 2009], "window": 30}


def run(cases: Iterator[Case]) -> Iterator[jm.Backtest]:
    for (name, model, selection, options), sex in itertools.product(cases, SEXES):
        data = jm.read(HMD / f"{selection['code']}.Deaths_1x1.txt", sex=sex, ages=selection["ages"])
        yield jm.backtest(data, {name: model}, baseline=None, progress=False, **options)


def main() -> None:
    studies = {study.__name__: study for study in (windows, intervals)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=studies)
    warnings.simplefilter("ignore")
    for study in parser.parse_args().studies:
        found, keys = list(run(studies[study]())), ["population", "sex", "origin"]
        scores, fits = (pd.concat([getattr(each, table) for each in found]) for table in ("scores", "fits"))
        failed = pd.MultiIndex.from_frame(fits.loc[fits["status"] != "converged", keys])
        scores = scores[~pd.MultiIndex.from_frame(scores[keys]).isin(failed)]
        print(f"\n{study}\n{jm.Backtest(scores, fits, fits['model'].iloc[0])!r}", flush=True)
        print(fits[fits["status"] != "converged"].to_string())


if __name__ == "__main__":
    main()
