"""jaxmort with its defaults, set up as its command is. Arguments: problem, output, seed."""

import sys

from problem import load, report

import jaxmort as jm
from jaxmort.cli.process import configure_process

configure_process()
p = load(sys.argv[1])
fit = jm.fit(
    jm.Population(p.given_deaths, p.given_exposures, p.ages, p.years),
    p.model,
    seed=int(sys.argv[3]),
    chains=p.chains,
    progress=False,
)
report(sys.argv[2], fit.posterior, sampling=fit.run["seconds"]["sample"], compiling=fit.run["seconds"]["compile"])
