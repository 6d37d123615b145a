from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from support.conjugate import NOISE

import jaxmort as jm
from jaxmort.checking.plug_in import likelihood_draws
from jaxmort.comparison import criteria
from jaxmort.comparison.evidence import estimate
from jaxmort.engine import predictive
from jaxmort.geometry.mode import find_mode
from jaxmort.priors.hyperpriors.improper import Flat, Jeffreys


@pytest.mark.parametrize("options", [{}, {"method": "warp"}, {"split": 0.25, "allocation": 0.5}])
def test_a_conjugate_model_over_seeds(conjugate, calibrated, options):
    found = [jm.evidence(conjugate(seed=seed).fit, seed=seed, **options) for seed in range(15)]
    calibrated([(each.log_evidence - conjugate().log_evidence) / each.standard_error for each in found])


@pytest.mark.parametrize("options", [{"method": "laplace"}, {"proposal": "mode"}])
def test_the_curvature_is_exact_for_a_normal_posterior(conjugate, options):
    found = jm.evidence(conjugate().fit, **options)
    assert found.log_evidence == pytest.approx(conjugate().log_evidence, abs=1e-6)
    assert found.reliable


def test_every_form_agrees_on_a_hierarchical_model(small_fit):
    first = jm.evidence(small_fit)
    assert first == jm.evidence(small_fit) != jm.evidence(small_fit, seed=1)
    for options in ({"method": "warp"}, {"proposal": "mode"}):
        other = jm.evidence(small_fit, seed=1, **options)
        assert abs(other.log_evidence - first.log_evidence) < 4 * np.hypot(first.standard_error, other.standard_error)
    assert jm.evidence(small_fit, "laplace").log_evidence == pytest.approx(first.log_evidence, abs=1)


def test_a_poor_proposal_is_not_passed_off(conjugate, monkeypatch):
    def too_narrow(density, data):
        mode = find_mode(density, data)
        return mode._replace(curvature=400 * mode.curvature)

    monkeypatch.setattr(estimate, "find_mode", too_narrow)
    with pytest.warns(jm.ConvergenceWarning, match="overlaps the posterior poorly"):
        found = jm.evidence(conjugate().fit, proposal="mode")
    assert not found.reliable
    assert "NOT RELIABLE" in repr(found)


def test_empirical_priors_are_labelled(conjugate):
    fit = conjugate().fit
    assert not jm.evidence(fit).empirical
    fit = replace(fit, model=fit.model.replace(empirical=True))
    assert "empirical Bayes" in repr(jm.evidence(fit, "laplace"))


def test_refusals_name_their_cause(conjugate):
    fit = conjugate().fit
    improper = jm.preset(fit.model, fit.data, {"alpha.distribution": Flat(), "kappa.scale": Jeffreys()})
    apart = fit.posterior + fit.posterior["chain"]
    for given, options, message in (
        (replace(fit, model=improper), {}, r"improper priors: alpha.distribution \(Flat\), kappa.scale \(Jeffreys\)"),
        (replace(fit, posterior=apart), {}, "has not converged. The largest R-hat is"),
        (replace(fit, run={"problems": ["The scales collapsed."]}), {}, "The scales collapsed"),
        (conjugate(draws=50).fit, {}, "too few draws to have converged: 200"),
        (replace(fit, run={"approximate": True}), {}, "come from an approximation"),
        (replace(fit, run={"joint": {"population": "a"}}), {}, "of a joint fit"),
        (fit, {"split": 0.99}, "Too few draws enter the estimate: 20"),
        (fit, {"split": 0.0001}, "Too few draws fit the proposal: 0"),
        (fit, {"allocation": 0.01}, "Too few draws come from the proposal: 10"),
        (fit, {"allocation": 1e9}, "above the limit"),
        (fit, {"split": 1}, "split cannot be 1"),
        (fit, {"allocation": float("nan")}, "allocation cannot be nan"),
        (fit, {"method": "brige"}, "Did you mean 'bridge'"),
        (fit, {"seed": -1}, "The seed must be 0 or more"),
        (fit.data, {}, "needs one fit"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.evidence(given, **options)


def test_the_kernels_lower_for_accelerators_in_float32(small_fit):
    density, draws = small_fit.model.density(small_fit.data), likelihood_draws(small_fit, 4)
    measures = (predictive.chi_squared,)
    for kernel, arguments in (
        (lambda draws: criteria.pointwise(density, draws), (draws,)),
        (lambda *block: predictive.discrepancies(density, measures, block), (draws, np.zeros((4, 2), np.uint32))),
    ):
        text = jax.export.export(jax.jit(kernel), platforms=["cuda", "tpu"])(*arguments).mlir_module()
        assert "callback" not in text
        assert "f64" not in text


def test_the_stages_are_exact_under_a_users_vmap_and_lower_for_a_gpu(conjugate):
    known = [conjugate(mean=mean) for mean in (-4.0, -3.0)]
    problems = jm.engine.stack([jm.engine.problem(each.fit.data, each.fit.model) for each in known])
    draws = {name: np.stack([each.fit.posterior[name] for each in known]) for name in known[0].fit.posterior}

    def judge(key, problem, draws):
        return jm.engine.evidence(key, problem, draws), jm.engine.check(key, problem, draws).p_value

    arguments = jax.random.split(jax.random.key(0), 2), problems, draws
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(judge)).trace(*arguments)
        found, p_values = jax.device_get(traced.lower().compile()(*arguments))
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert found.reliable.all()
    assert (np.abs(found.log_evidence - [each.log_evidence for each in known]) < 4 * found.standard_error).all()

    # Given a draw, a replicate's statistic is chi-squared on the 59 cells.
    fit = known[0].fit
    residuals = np.log(fit.data.rates) - fit.draws()["alpha"][:, :, None] - fit.draws()["kappa"][:, None]
    exact = stats.chi2.sf(np.nansum((residuals / NOISE) ** 2, axis=(1, 2)), 59).mean()
    assert p_values[0] == pytest.approx(exact, abs=4 * np.sqrt(0.25 / 2000))


def test_the_stages_refuse_what_they_cannot_take(conjugate):
    fit, key = conjugate().fit, jax.random.key(0)
    draws = {name: values.values for name, values in fit.posterior.items()}
    proper = jm.engine.problem(fit.data, fit.model)
    improper = jm.engine.problem(fit.data, fit.model, settings={"alpha.distribution": Flat()})
    with pytest.raises(jm.InputError, match="needs float64"):
        jm.engine.evidence(key, proper, draws)
    for problem, message in ((improper, "improper priors"), (jm.engine.stack([proper] * 2), "are stacked")):
        with jax.enable_x64(), pytest.raises(jm.InputError, match=message):
            jm.engine.evidence(key, problem, draws)
