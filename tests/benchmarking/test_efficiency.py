import json
from types import SimpleNamespace
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmort as jm
from jaxmort.benchmarking.agreement import FEATURES, Yardstick, difference
from jaxmort.cli import execute


def hmc(tilt):
    def algorithm(log_density):
        size = 12 + 11 + 14 + 3
        return blackjax.hmc(lambda x: log_density(x) + tilt * x[-1], 0.15, jnp.ones(size), 11)

    return algorithm


@pytest.mark.validation
def test_a_wrong_or_unconverged_kernel_gets_no_rank():
    data = jm.synthetic(ages=(60, 71), years=(2000, 2014), size=4e7)
    slow = jm.blackjax_sampler("slow", lambda f: blackjax.mala(f, 1e-5), gradients=1)
    samplers = ["split-hmc", jm.blackjax_sampler("right", hmc(0)), jm.blackjax_sampler("wrong", hmc(1)), slow]
    result = jm.bench(data, samplers=samplers, repeats=2, seconds=0, draws=2000, progress=False)
    table = result.table.set_index("sampler")
    assert table["converged"].tolist() == [True, True, True, False]
    assert table["agrees"].tolist() == [True, True, False, pd.NA]
    assert sorted(table["rank"].iloc[:2]) == [1, 2]
    assert table["rank"].iloc[2:].isna().all()
    assert not result.sound
    run = result.runs.query("sampler == 'right'").iloc[0]
    ess = run["min_ess_bulk_per_hour"] * run["seconds_sample"] / 3600
    assert run["min_ess_bulk_per_gradient"] == pytest.approx(ess / (4 * 2000 * 11))
    assert set(result.blocks["parameter"]) >= {"alpha", "beta", "kappa", "phi"}


def test_a_users_kernel_is_run_and_gets_no_rank_unconverged(small):
    slow = jm.blackjax_sampler("slow", lambda f: blackjax.mala(f, 1e-5), gradients=1, warmup=0)
    result = jm.bench(small, samplers=["split-hmc", slow], repeats=1, seconds=0, draws=1000, progress=False)
    table = result.table
    axes = jm.plots.bench(result).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["split-hmc", "slow"]
    assert table["converged"].tolist() == [True, False]
    assert table["rank"].tolist() == [1, pd.NA]


def test_the_command_writes_tables_json_and_a_page(small, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small.to_dataset()[["deaths", "exposures"]].to_dataframe()[["deaths", "exposures"]].to_csv("table.csv")
    line = ["bench", "table.csv", "--sampler", "split-hmc", "--repeats", "2", "--seconds", "0.1", "--out", "out"]
    assert execute([*line, "--sampler", "nonsense"]) == 2
    assert "Unknown sampler" in capsys.readouterr().err
    assert execute(line) == 0
    record = json.loads((tmp_path / "out/bench.json").read_text())
    (row,) = record["table"]
    rates = sorted(run["min_ess_bulk_per_hour"] for run in record["runs"])
    assert [row["min_ess_bulk_per_hour_low"], row["min_ess_bulk_per_hour_high"]] == rates
    rest = [run["seconds_total"] - run["seconds_compile"] for run in record["runs"]]
    assert row["seconds_total"] == pytest.approx(row["seconds_compile"] + sum(rest) / 2)
    for run in record["runs"]:
        assert run["seconds_timed"] == pytest.approx(run["fits"] * run["seconds_sample"])
        assert run["seconds_timed"] >= 0.1
        working = run["seconds_prepare"] + run["seconds_warmup"] + run["seconds_sample"]
        ess = run["min_ess_bulk_per_hour"] * run["seconds_sample"]
        assert run["min_ess_bulk_per_hour_with_warmup"] == pytest.approx(ess / working)
    assert pd.read_csv("out/bench.csv")["rank"].tolist() == [1]
    assert "<svg" in (tmp_path / "out/report.html").read_text()


class State(NamedTuple):
    position: Any


def unadjusted_langevin(log_density):
    """On a standard normal, its variance is 1 / (1 - 0.4 / 2)."""

    def step(key, state):
        noise = jax.random.normal(key, state.position.shape)
        return State(state.position + 0.4 * jax.grad(log_density)(state.position) + 0.8**0.5 * noise), None

    return SimpleNamespace(init=State, step=step)


def window_adaptation(log_density, key, position):
    (state, tuning), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(key, position, 500)
    return state.position, tuning


@pytest.mark.validation
def test_raw_samplers_with_their_own_warm_up_are_ranked_and_unadjusted_langevin_is_not():
    data = jm.synthetic(ages=(60, 89), years=(2000, 2019), size=4e7)
    own = jm.blackjax_sampler("own", blackjax.nuts, warmup=window_adaptation, coordinates="raw")
    samplers = [own, "numpyro-nuts", jm.blackjax_sampler("langevin", unadjusted_langevin)]
    table = jm.bench(data, samplers=samplers, repeats=1, seconds=0, progress=False).table
    assert table["converged"].all()
    assert table["agrees"].tolist() == [True, True, False]
    assert table["rank"].notna().tolist() == [True, True, False]


def test_a_warm_up_of_ones_own_tunes_each_chain_in_the_raw_coordinates(conjugate):
    known = conjugate().fit
    density = known.model.density(known.data)

    def laplace(log_density, key, position):
        covariance = jnp.linalg.inv(-jax.hessian(log_density)(position))
        mean = position + covariance @ jax.grad(log_density)(position)
        return mean, {"mean": mean, "root": jnp.linalg.cholesky(covariance)}

    def exact(log_density, mean, root):
        def step(key, state):
            return State(mean + root @ jax.random.normal(key, (density.size,))), None

        return SimpleNamespace(init=State, step=step)

    sampler = jm.blackjax_sampler("exact", exact, warmup=laplace, coordinates="raw")
    found = jm.fit(known.data, known.model, sampler, progress=False)
    yardstick = Yardstick.of([known])
    largest, allowed = difference(yardstick.features(found), yardstick.features(known))
    assert largest < allowed
    broken = jm.blackjax_sampler("broken", exact, warmup=lambda log_density, key, position: position)
    with pytest.raises(jm.InputError, match="must return the chain's last position and a dictionary"):
        jm.fit(known.data, known.model, broken, progress=False)


def test_right_draws_differ_by_standard_normal_errors(conjugate, calibrated):
    reference = conjugate(draws=4000).fit
    yardstick = Yardstick.of([reference])
    runs = [yardstick.features(conjugate(seed=seed).fit) for seed in range(1, 41)]
    scores = np.array(
        [(a.mean - b.mean) / np.hypot(a.error, b.error) for a, b in zip(runs[::2], runs[1::2], strict=True)]
    )
    for feature in FEATURES:
        calibrated(scores[:, yardstick.labels.index(f"{feature} of the log likelihood")])
    assert all(np.less(*difference(run, yardstick.features(reference))) for run in runs[:5])


def test_draws_with_the_right_means_and_the_wrong_shape_get_no_rank(small, small_fit):
    def changed(name, **functions):
        draws = {key: functions.get(key, np.asarray)(values.values) for key, values in small_fit.posterior.items()}
        seconds = {"warmup": 3.0, "sample": 1.0}
        return jm.from_draws(small, "lee-carter", draws, sampler=name, seconds=seconds, approximate=False)

    def wider(x):
        return x + 0.12 * (x - x.mean(axis=(0, 1)))

    def without_tails(x):
        uniform = (x.ravel().argsort().argsort().reshape(x.shape) + 0.5) / x.size
        return x.mean() + x.std() * np.sign(uniform - 0.5) * (0.6 + 0.7 * np.abs(2 * uniform - 1))

    def again(data, model, seed):
        return changed("ignored")

    wrong = [changed("wide", alpha=wider), changed("light", kappa_drift=without_tails)]
    result = jm.bench(small, samplers=[*wrong, changed("right"), again], repeats=2, seconds=2, progress=False)
    table = result.table.set_index("sampler")
    assert table["agrees"].tolist() == [False, False, True, True]
    assert table["rank"].tolist() == [pd.NA, pd.NA, 1, 1]
    assert "kappa_drift" in table.loc["light", "differs_in"]
    assert table["fits"].tolist() == [1, 1, 1, 2]
    assert result.runs["sampler"].tolist() == ["wide", "light", "right", "again", "again"]
    rates = table.loc["right", ["min_ess_bulk_per_hour", "min_ess_bulk_per_hour_with_warmup"]].tolist()
    assert rates == pytest.approx(small_fit.verdict.min_ess_bulk * np.array([3600, 900]), rel=0.01)
    assert "wide draws from another distribution" in repr(result)
    with pytest.raises(jm.InputError, match="not of lee-carter for these data"):
        jm.bench(small, samplers=wrong, settings={"kappa.scale": "HalfNormal(9)"})
    with pytest.raises(jm.InputError, match="do not say how long"):
        jm.bench(small, samplers=jm.from_draws(small, "lee-carter", small_fit.posterior, approximate=False))
