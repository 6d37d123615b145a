"""Stan through rstan, for the Lee-Carter family. Arguments: the problem's file, and that of the result."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from contenders.lee_carter_family import SCALED
from contenders.problem import Problem, Result, Series, Values, load, save

HERE = Path(__file__).parent


def data_of(series: Series, *, centred: bool) -> Values:
    """The data block of `mortality.stan`."""
    ages, years = series["deaths"].shape
    data = {"A": ages, "T": years, "K": len(series["distinct"]), "centred": int(centred)}
    data |= {"B": len(series["beta"]["whiten"]), "L": len(series["kappa"]["whiten"])}
    data |= {"linear": int("t" in series), "t": series.get("t", np.zeros(years)), "cohorts": series["cohorts"].T + 1}
    data |= {name: series[name] for name in ("deaths", "log_exposures", "observed", "distinct", "repeats")}
    for name in SCALED:
        effect = series[name]
        data[f"{name}_offset"] = effect["offset"]
        data[f"{name}_scale_sd"] = effect["scale_sd"]
        data[f"{name}_mean_sd"] = effect.get("mean_sd", 0)
        data[f"{name}_means"] = int("mean_sd" in effect)
        data[f"{name}_map"] = effect["unit"] * effect["basis"] if centred else effect["colour"]
        data[f"{name}_whiten"] = effect["unit"] * effect["whiten"]
    gamma = series.get("gamma", {"basis": np.eye(0), "lagged": np.eye(0, 4), "scale_sd": 0})
    data |= {"C": gamma["basis"].shape[0], "G": gamma["basis"].shape[1], "gamma_basis": gamma["basis"]}
    return data | {"lagged": gamma["lagged"], "gamma_scale_sd": gamma["scale_sd"]}


def starts_of(start: Values) -> Values:
    """Its parameters block. What a model lacks has size 0."""
    found = {"alpha": start["alpha"], "dispersion": 0.2 * np.exp(start["log_dispersion"])}
    for name in SCALED:
        found[f"{name}_raw"] = start[f"{name}_raw"]
        found[f"{name}_spread"] = np.exp(start[f"{name}_log_spread"])
        found[f"{name}_shift"] = np.ravel(start.get(f"{name}_shift", ()))
    found["gamma_raw"] = np.ravel(start.get("gamma_raw", ()))
    found["gamma_spread"] = np.exp(np.ravel(start.get("gamma_log_spread", ())))
    found["gamma_share"] = (1 + np.tanh(np.ravel(start.get("gamma_arctanh_rho", ())))) / 2
    return found


def for_r(entries: Values) -> dict[str, Any]:
    return {
        name: {"shape": np.shape(value), "values": np.ravel(value, "F").tolist() if np.ndim(value) else float(value)}
        for name, value in entries.items()
    }


def sample(problem: Problem) -> Result:
    peer = problem.peer
    (series,) = problem.series
    reported = ["alpha", "beta", "kappa", "beta_scale", "kappa_scale", "phi"]
    if "gamma" in series:
        reported += ["gamma", "gamma_scale", "gamma_rho"]
    job = {
        "data": for_r(data_of(series, centred=peer.form == "centred")),
        "starts": for_r(starts_of(series["start"])),
        "reported": reported,
        "cores": problem.cores,
        **peer._asdict(),
    }
    # Debian's rstan takes Boost from the system.
    if Path("/usr/include/boost").is_dir():
        job["boost"] = "/usr/include"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "job.json").write_text(json.dumps(job))
        line = ["Rscript", HERE / "in_stan.R", HERE / "mortality.stan", scratch / "job.json", scratch]
        subprocess.run(line, check=True)
        record = json.loads((scratch / "record.json").read_text())
        values = np.fromfile(scratch / "draws.bin").reshape(-1, peer.chains, peer.draws).transpose(1, 2, 0)
    names = np.array([name.split("[")[0] for name in record.pop("names")])
    return Result({name: values[None, ..., names == name] for name in reported}, **record)


if __name__ == "__main__":
    save(sample(load(sys.argv[1])), sys.argv[2])
