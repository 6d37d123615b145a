"""nutpie on the density as PyMC compiles it with Numba. Arguments: the problem's file, and that of the result."""

import sys
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from contenders import posterior
from contenders.problem import Problem, Result, Timer, load, save


def sample(problem: Problem) -> Result:
    peer = problem.peer
    (series,) = problem.series
    size = posterior.size_of(series)
    with pm.Model() as model:
        z = pm.Flat("z", shape=size)
        pm.Potential("posterior", posterior.log_density(pt, pt.gammaln, z, series, peer.form))
    with Timer() as compiling:
        compiled = nutpie.compile_pymc_model(model, initial_points={"z": np.zeros(size)}, jitter_rvs=set())

    def timed(**options: Any) -> tuple[Any, Timer, float]:
        """The trace, its time, and the seconds for each gradient."""
        with Timer() as timer:
            trace = nutpie.sample(
                compiled,
                chains=peer.chains,
                cores=problem.cores,
                seed=1,
                target_accept=peer.acceptance,
                progress_bar=False,
                **options,
            )
        steps = trace.sample_stats["n_steps"].sum() + trace.warmup_sample_stats["n_steps"].sum()
        return trace, timer, timer.seconds / float(steps)

    # A first call loads what nutpie and ArviZ need, which is not sampling.
    with Timer() as loading:
        timed(tune=2, draws=2, maxdepth=2)
    is_low_rank = peer.metric == "low-rank"
    trace, whole, each = timed(tune=peer.warmup, draws=peer.draws, low_rank_modified_mass_matrix=is_low_rank)
    # nutpie does not time its phases. Low-rank adaptation is costly, so a gradient is timed without it, off the clock.
    if is_low_rank:
        each = min(each, timed(tune=50, draws=10)[2])
    gradients = float(trace.sample_stats["n_steps"].sum())

    named = [posterior.parameters(np, z, series, peer.form) for z in trace.posterior["z"].values.reshape(-1, size)]
    shape = (1, peer.chains, peer.draws)
    draws = {name: np.reshape([draw[name] for draw in named], shape + np.shape(named[0][name])) for name in named[0]}
    sampling = each * gradients
    before = compiling.seconds + loading.seconds
    return Result(draws, whole.seconds - sampling, sampling, before, whole.finished, gradients, whole.cpu)


if __name__ == "__main__":
    save(sample(load(sys.argv[1])), sys.argv[2])
