"""Escalation, on a kernel whose mixing is known."""

import jax
import numpy as np
import pytest
from jaxtyping import Array

from jaxmort.engine.escalation import sample
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.progress import silent
from jaxmort.samplers.chains import Chains, Info, Kernel, Trace
from jaxmort.samplers.sampler import FIRST_DRAWS, Attempt, Job, Sampler


class Autoregressive(Kernel):
    rho: Array

    def run(self, key, position, length):
        def step(x, shock):
            return (self.rho * x + (1 - self.rho**2) ** 0.5 * shock,) * 2

        last, draws = jax.lax.scan(step, position, jax.random.normal(key, (length,)))
        return last, Trace({"x": draws}, Info(draws * 0 + 1, draws > np.inf, np.ones(length, int)))


class Unchecked(Job):
    def check(self, trace):
        """There is no model to ask."""


class Diverging(Autoregressive):
    """Diverges in one draw of 20 until it has been refined this often."""

    needs: int

    def run(self, key, position, length):
        last, trace = super().run(key, position, length)
        return last, trace._replace(
            info=trace.info._replace(diverging=(np.arange(length) % 20 == 0) & (self.needs > 0))
        )

    def refined(self):
        return Diverging(self.rho, self.needs - 1)


@pytest.mark.parametrize(("needs", "converged"), [(2, True), (3, False)])
def test_a_run_that_diverges_is_repeated_with_shorter_steps_and_else_fails(needs, converged):
    def attempts(job):
        job.chains.positions = job.chains.normal()
        yield Attempt(Diverging(np.array(0.0), needs), limit=4_000)

    job = Unchecked(None, None, Chains(4, np.random.SeedSequence(0), silent), Stopwatch())
    outcome = sample(job, [Sampler("mine", "", attempts)], None, {})
    assert (outcome.verdict.converged, outcome.converged) == (True, converged)
    assert "shorter steps" in outcome.record["notes"][0]


def run(*rhos, draws=None):
    def sampler(rho):
        def attempts(job):
            job.chains.positions = job.chains.normal()
            yield Attempt(Autoregressive(np.array(rho)), limit=32_000)

        return Sampler(str(rho), "", attempts)

    job = Unchecked(None, None, Chains(4, np.random.SeedSequence(0), silent), Stopwatch())
    return sample(job, [sampler(rho) for rho in rhos], draws, {})


def test_slow_chains_run_longer_and_are_thinned_evenly():
    outcome = run(0.985)
    draws, thin = outcome.trace.parameters["x"], outcome.record["thin"]
    assert outcome.verdict.converged
    assert thin > 1
    assert draws.shape == (4, FIRST_DRAWS) == (4, outcome.record["iterations"] / thin)
    for half in np.split(draws, 2, axis=1):
        expected = 2 * (1 - 0.985**thin)
        assert abs(np.mean(np.diff(half) ** 2) / expected - 1) < 4 * np.sqrt(2 / half.size)


def test_a_stuck_sampler_gives_way_to_the_next():
    outcome = run(0.99999, 0.0)
    assert outcome.verdict.converged
    assert outcome.record["sampler"] == "0.0"
    assert "did not converge" in outcome.record["notes"][0]
    assert "later run converged" in outcome.record["notes"][-1]


def test_failure_is_reported_and_given_draws_are_not_extended():
    assert not run(0.99999).verdict.converged
    outcome = run(0.985, 0.0, draws=250)
    assert outcome.trace.parameters["x"].shape == (4, 250)
    assert not outcome.verdict.converged
