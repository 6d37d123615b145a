"""Time each Kalman method on synthetic systems, and see how far the default is from the fastest.

    python benchmarks/kalman.py [--quick] [--shape STATESxCELLS ...] [--steps N] [--task sample|likelihood|gradient]

Calls are repeated inside one compiled loop, as in a sampler. Times are process CPU time in float64.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxmort import kalman
from jaxmort.kalman.filtering import fastest

SHAPES = ("1x24", "1x110", "2x110", "4x1", "4x91", "10x4", "10x24", "16x91", "50x100", "112x100")
METHODS = ("collapsed", "sequential", "vector")


def measure(states: int, cells: int, steps: int, method: str, task: str, seconds: float) -> tuple[float, float]:
    """Seconds to compile, and for one call."""
    rng = np.random.default_rng(0)
    values = np.where(rng.random((steps, cells)) < 0.1, np.nan, rng.normal(size=(steps, cells)))
    identity = np.eye(states)
    model = kalman.StateSpace(0.9 * identity, identity, initial_covariance=identity)
    data = kalman.Observations(values, rng.normal(size=(cells, states)), rng.uniform(0.5, 2, (steps, cells)))

    def once(scale: jax.Array, turn: jax.Array, inputs: tuple) -> jax.Array:
        # Every input depends on the last result, so that no work can be moved out of the loop.
        run = kalman.forward(*jax.tree.map(lambda leaf: leaf * (1 + 1e-12 * scale), inputs), method)
        return kalman.sample(jax.random.key(turn), run).mean() if task == "sample" else run.log_likelihood

    def repeat(count: int, inputs: tuple) -> jax.Array:
        call = jax.grad(once) if task == "gradient" else once
        return jax.lax.fori_loop(0, count, lambda turn, last: call(last, turn, inputs), jnp.zeros(()))

    inputs = jax.device_put((model, data))
    start = time.process_time()
    program = jax.jit(repeat).lower(1, inputs).compile()
    compiling = time.process_time() - start

    def timed(count: int) -> float:
        start = time.process_time()
        if not np.isfinite(program(count, inputs)):
            raise SystemExit(f"The {method} filter gave no finite result for {states}x{cells}.")
        return (time.process_time() - start) / count

    timed(1)
    count = max(1, int(seconds / timed(2)))
    return compiling, min(timed(count) for _ in range(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one shape, briefly")
    parser.add_argument("--shape", nargs="+", metavar="STATESxCELLS")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--task", choices=("sample", "likelihood", "gradient"), default="sample")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{options.task}, {options.steps} steps: microseconds a call (seconds to compile)")
    print(f"{'shape':>8}", *(f"{method:>17}" for method in METHODS), "  default / fastest")
    for shape in options.shape or (SHAPES[:1] if options.quick else SHAPES):
        states, cells = map(int, shape.split("x"))
        seconds = 0.02 if options.quick else 0.3
        times = {method: measure(states, cells, options.steps, method, options.task, seconds) for method in METHODS}
        default = fastest(states, cells)
        ratio = times[default][1] / min(call for _, call in times.values())
        columns = (f"{1e6 * call:11.1f} ({compiling:3.1f})" for compiling, call in times.values())
        print(f"{shape:>8}", *columns, f"  {ratio:.2f} ({default})", flush=True)


if __name__ == "__main__":
    main()
