"""Stan through rstan: hands the problem to R and takes the draws back. Arguments: problem, output, form."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from problem import REPORTED, SCALED, load, report, starts

problem_path, output, form = sys.argv[1:]
p, centred, here = load(problem_path), form == "centred", Path(__file__).parent

data = {"A": len(p.deaths), "T": len(p.t), "K": len(p.distinct), "B": len(p.beta.start), "L": len(p.kappa.start)}
data |= {"linear": int(p.linear), "centred": int(centred), "cohorts": p.cohorts.T}
data |= {name: getattr(p, name) for name in ("deaths", "log_exposures", "observed", "distinct", "repeats", "t")}
initial = {f"{name}_shift": [] for name in SCALED} | dict.fromkeys(("gamma_raw", "gamma_spread", "gamma_share"), ())
initial |= {name: np.ravel(v) if name in initial else v for name, v in starts(p, centred=centred).items()}
for name in SCALED:
    effect = getattr(p, name)
    data |= {f"{name}_{field}": getattr(effect, field) for field in ("offset", "mean_sd", "scale_sd")}
    data |= {f"{name}_map": effect.unit * effect.basis if centred else effect.colour}
    data |= {f"{name}_whiten": effect.unit * effect.whiten, f"{name}_means": int(effect.mean_sd > 0)}
basis, lagged, sd = (p.gamma.basis, p.gamma.lagged, p.gamma.scale_sd) if p.cohort else (np.eye(0), np.eye(0, 4), 0)
data |= {"C": len(basis), "G": basis.shape[1], "gamma_basis": basis, "lagged": lagged, "gamma_scale_sd": sd}


def for_r(entries: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {"shape": np.shape(value), "values": np.ravel(value, "F").tolist() if np.ndim(value) else float(value)}
        for name, value in entries.items()
    }


reported = [name for name in REPORTED if p.cohort or not name.startswith("gamma")]
job = {"data": for_r(data), "starts": for_r(initial), "reported": reported}
job |= {name: getattr(p, name) for name in ("chains", "cores", "warmup", "draws")}
# Debian's rstan takes Boost from the system.
job |= {"boost": "/usr/include"} if Path("/usr/include/boost").is_dir() else {}
with tempfile.TemporaryDirectory() as scratch:
    (Path(scratch) / "job.json").write_text(json.dumps(job))
    subprocess.run(["Rscript", here / "in_stan.R", here / "mortality.stan", f"{scratch}/job.json", scratch], check=True)
    record = json.loads((Path(scratch) / "record.json").read_text())
    values = np.fromfile(f"{scratch}/draws.bin").reshape(-1, p.chains, p.draws).transpose(1, 2, 0)
names = np.array([name.split("[")[0] for name in record.pop("names")])
report(output, {name: values[..., names == name] for name in reported}, **record)
