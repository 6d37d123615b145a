"""The samplers of NumPyro and BlackJAX, each as a warm-up and a run of some chains of one series.

All are pure functions, so `jax.vmap` takes them over series.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import optax
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc.dynamic_hmc import halton_sequence
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import hmc

from contenders.problem import Peer

Positions = Float[Array, "chain size"]
Run = tuple[Float[Array, "chain draw size"], Int[Array, ""]]
"""The draws, and the gradients that they took."""
MOST_STEPS = 1024


@dataclass(frozen=True)
class Sampler:
    """`over_chains` maps a function over chains that go their own ways: `jax.vmap`, or on a CPU a loop."""

    log_density: Callable[[Array], Array]
    peer: Peer
    over_chains: Callable[[Callable[..., Any]], Callable[..., Any]]

    @property
    def adapts_metric(self) -> bool:
        return self.peer.metric != "laplace"

    def warm_up(self, key: PRNGKeyArray, positions: Positions) -> Any:
        raise NotImplementedError

    def run(self, key: PRNGKeyArray, warmed: Any) -> Run:
        raise NotImplementedError


class NumPyroNUTS(Sampler):
    """Through NumPyro's functional interface, since `MCMC` cannot be mapped over series."""

    def warm_up(self, key: PRNGKeyArray, positions: Positions) -> Any:
        def one_chain(key: PRNGKeyArray, position: Array) -> Any:
            state, step = self._started(key, position)
            return jax.lax.fori_loop(0, self.peer.warmup, lambda _, state: step(state), state)

        return self.over_chains(one_chain)(jax.random.split(key, len(positions)), positions)

    def run(self, key: PRNGKeyArray, warmed: Any) -> Run:
        def one_chain(state: Any) -> tuple[Array, Array]:
            _, step = self._started(key, state.z)

            def iterate(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
                state = step(state)
                return state, (state.z, state.num_steps)

            return jax.lax.scan(iterate, state, length=self.peer.draws)[1]

        draws, steps = self.over_chains(one_chain)(warmed)
        return draws, steps.sum()

    def _started(self, key: PRNGKeyArray, position: Array) -> tuple[Any, Callable[[Any], Any]]:
        init, step = hmc(lambda z: -self.log_density(z), algo="NUTS")
        state = init(
            position,
            self.peer.warmup,
            step_size=0.2,
            adapt_mass_matrix=self.adapts_metric,
            dense_mass=self.peer.metric == "dense",
            target_accept_prob=self.peer.acceptance,
            rng_key=key,
        )
        return state, step


class BlackJAXNUTS(Sampler):
    """Its warm-up always adapts a metric."""

    def warm_up(self, key: PRNGKeyArray, positions: Positions) -> Any:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            self.log_density,
            is_mass_matrix_diagonal=self.peer.metric != "dense",
            target_acceptance_rate=self.peer.acceptance,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        keys = jax.random.split(key, len(positions))
        return self.over_chains(lambda key, z: adaptation.run(key, z, self.peer.warmup)[0])(keys, positions)

    def run(self, key: PRNGKeyArray, warmed: Any) -> Run:
        def one_chain(key: PRNGKeyArray, state: Any, tuning: dict[str, Array]) -> tuple[Array, Array]:
            def iterate(state: Any, key: PRNGKeyArray) -> tuple[Any, tuple[Array, Array]]:
                state, info = blackjax.nuts(self.log_density, **tuning).step(key, state)
                return state, (state.position, info.num_integration_steps)

            return jax.lax.scan(iterate, state, jax.random.split(key, self.peer.draws))[1]

        keys = jax.random.split(key, len(warmed.state.position))
        draws, steps = self.over_chains(one_chain)(keys, *warmed)
        return draws, steps.sum()


class Tuned(NamedTuple):
    """Chains that all take the same steps. A trajectory's length is jittered between 0 and `longest`."""

    states: blackjax.mcmc.hmc.HMCState
    step_size: Float[Array, ""]
    longest: Float[Array, ""]
    inverse_mass_matrix: Float[Array, " size"]


class Jittered(Sampler):
    gradients_a_step = 1

    def algorithm(self, tuned: Tuned, steps: Array) -> Any:
        raise NotImplementedError

    def iterate(self, tuned: Tuned, key: PRNGKeyArray, number: Array) -> tuple[Tuned, Array, Array]:
        """One trajectory of every chain; their mean acceptance rate; and the steps of each."""
        steps = jnp.ceil(halton_sequence(number, max_bits=16) * tuned.longest / tuned.step_size)
        steps = jnp.clip(steps, 1, MOST_STEPS).astype(int)
        keys = jax.random.split(key, len(tuned.states.position))
        states, info = jax.vmap(self.algorithm(tuned, steps).step)(keys, tuned.states)
        return tuned._replace(states=states), jnp.nan_to_num(info.acceptance_rate).mean(), steps

    def run(self, key: PRNGKeyArray, warmed: Tuned) -> Run:
        def iterate(tuned: Tuned, number: Array) -> tuple[Tuned, tuple[Array, Array]]:
            tuned, _, steps = self.iterate(tuned, jax.random.fold_in(key, number), number)
            return tuned, (tuned.states.position, steps)

        draws, steps = jax.lax.scan(iterate, warmed, jnp.arange(self.peer.draws))[1]
        return draws.swapaxes(0, 1), self.gradients_a_step * draws.shape[1] * steps.sum()

    def states_at(self, positions: Positions) -> blackjax.mcmc.hmc.HMCState:
        return jax.vmap(partial(blackjax.mcmc.hmc.init, logdensity_fn=self.log_density))(positions)


class ChEES(Jittered):
    """HMC whose trajectories are tuned across the chains (Hoffman, Radul and Sountsov 2021)."""

    def algorithm(self, tuned: Tuned, steps: Array) -> Any:
        return blackjax.hmc(self.log_density, tuned.step_size, tuned.inverse_mass_matrix, steps)

    def warm_up(self, key: PRNGKeyArray, positions: Positions) -> Tuned:
        adaptation = blackjax.chees_adaptation(
            self.log_density,
            len(positions),
            target_acceptance_rate=self.peer.acceptance,
            max_leapfrog_steps=MOST_STEPS,
            adaptation_info_fn=get_filter_adapt_info_fn(),
            mass_matrix_estimation="diagonal" if self.adapts_metric else None,
        )
        # A faster rate than the paper's 0.025, for a shorter warm-up.
        optimiser = optax.adam(0.15, b1=0, b2=0.95)
        (states, found), _ = adaptation.run(key, positions, 0.2, optimiser, self.peer.warmup)
        longest = self.peer.length * found["step_size"] * found["integration_steps_params"][0]
        return Tuned(self.states_at(states.position), found["step_size"], longest, found["inverse_mass_matrix"])


class Microcanonical(Jittered):
    """The Metropolis-adjusted microcanonical sampler (Robnik, Cohn-Gordon and Seljak 2025).

    BlackJAX tunes it one chain at a time, for a given number of steps. Here all chains tune one step size and one
    diagonal together, by its dual averaging, which takes fewer iterations and keeps them in step.
    """

    gradients_a_step = 2

    def algorithm(self, tuned: Tuned, steps: Array) -> Any:
        return blackjax.adjusted_mclmc(
            self.log_density,
            tuned.step_size,
            inverse_mass_matrix=tuned.inverse_mass_matrix,
            num_integration_steps=steps,
        )

    def warm_up(self, key: PRNGKeyArray, positions: Positions) -> Tuned:
        size = positions.shape[1]
        windows = 3 if self.adapts_metric else 1
        length = self.peer.warmup // windows
        init, update, final = dual_averaging_adaptation(self.peer.acceptance)

        def window(tuned: Tuned, given: tuple[PRNGKeyArray, Array]) -> tuple[Tuned, None]:
            key, is_last = given

            def iterate(carry: tuple[Tuned, Any], number: Array) -> tuple[tuple[Tuned, Any], Array]:
                tuned, averaging = carry
                tuned = tuned._replace(step_size=jnp.exp(averaging.log_step_size))
                tuned, acceptance, _ = self.iterate(tuned, jax.random.fold_in(key, number), number)
                return (tuned, update(averaging, acceptance)), tuned.states.position

            # Dual averaging aims at ten times its first step size.
            (tuned, averaging), draws = jax.lax.scan(iterate, (tuned, init(tuned.step_size / 3)), jnp.arange(length))
            variances = jnp.where(is_last, tuned.inverse_mass_matrix, draws[length // 4 :].var(axis=(0, 1)))
            return tuned._replace(step_size=final(averaging), inverse_mass_matrix=variances), None

        # It moves at speed 1, so a standard normal takes it the root of the dimension to cross.
        unit = jnp.sqrt(size * 1.0)
        first = Tuned(self.states_at(positions), unit / 5, self.peer.length * unit, jnp.ones(size))
        return jax.lax.scan(window, first, (jax.random.split(key, windows), jnp.arange(windows) == windows - 1))[0]


SAMPLERS = {"numpyro": NumPyroNUTS, "blackjax": BlackJAXNUTS, "chees": ChEES, "mclmc": Microcanonical}
