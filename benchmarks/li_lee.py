"""li-lee on real groups: whether default fits converge, and how much of the common trend the own terms keep.

    python benchmarks/li_lee.py [GROUP ...] [--seeds N ...]

Each group has abridged ages and its last 30 years, up to 2019 at the latest.
"""

import argparse
import warnings
from collections.abc import Callable, Mapping

import numpy as np
from measuring import DATA

import jaxmort as jm

Group = Mapping[str, jm.Population]


def countries(codes: str, *sexes: str) -> Group:
    selection = {"years": (1990, 2019), "age_groups": "abridged", "ages": (0, 99)}
    files = {code: DATA / "hmd" / f"{code}.Deaths_1x1.txt" for code in codes.split()}
    return {f"{code}/{sex}": jm.read(file, sex=sex, **selection) for code, file in files.items() for sex in sexes}


GROUPS: dict[str, Callable[[], Group]] = {
    "sweden": lambda: countries("SWE", "female", "male"),
    "iceland": lambda: countries("ISL", "female", "male"),
    "women": lambda: countries("DNK FRATNP NLD ESP SWE", "female"),
    "men": lambda: countries("AUS ITA JPN POL GBR_NP USA", "male"),
    "deciles": lambda: jm.read_many(
        DATA / "groups/england_imd_deciles.csv", "imd10", sex="male", age_groups="abridged"
    ),
    "states": lambda: jm.read_many(
        DATA / "groups/australia_states.csv", "region", sex="female", last=30, age_groups="abridged"
    ),
}


def own_share(fit: jm.JointFit) -> float:
    """The trend in the populations' mean own term over that in the common one, as root mean squares over the ages."""
    means = fit.posterior.mean(("chain", "draw"))
    common, own = (means[a] * means[b].dot(means["year"]) for a, b in (("B", "K"), ("beta", "kappa")))
    return float(np.sqrt((own.mean("population") ** 2).mean() / (common**2).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.groups:
        group = GROUPS[name]()
        for seed in options.seeds:
            run = (fit := jm.fit(group, "li-lee", seed=seed, progress=False)).run
            print(
                f"{name}, seed {seed}: {'converged' if fit.converged else 'NOT CONVERGED'}, "
                f"R-hat {run['max_rhat']:.3f}, "
                f"ESS {min(run['min_ess_bulk'], run['min_ess_tail']):.0f}, {run['divergences']} divergences in "
                f"{run['chains'] * run['iterations']} iterations, own share of the trend {own_share(fit):.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
