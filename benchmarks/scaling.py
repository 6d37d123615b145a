"""How a draw's time grows with the cells, and how far the sampler is from one bare gradient for each effective draw."""

import time

from jaxmort.cli.process import configure_process

configure_process()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from measuring import DATA, peak_gigabytes  # noqa: E402

import jaxmort as jm  # noqa: E402
from jaxmort.models.density import Density  # noqa: E402
from jaxmort.runtime.compilation import Program  # noqa: E402
from jaxmort.samplers.kernels.split_hmc import single_precision  # noqa: E402

GRADIENTS = 5000


@Program
def bare_gradients(density: Density, effects: dict, free: jax.Array) -> dict:
    """The likelihood's gradient alone, in float32, again and again."""

    def step(_: int, point: tuple) -> tuple:
        gradient = jax.grad(lambda point: density.log_likelihood(*point))(point)
        return jax.tree.map(lambda value, slope: value + 1e-20 * slope, point, gradient)

    return jax.lax.fori_loop(0, GRADIENTS, step, (effects, free))[0]


def gradient_seconds(fit: jm.Fit) -> float:
    density = fit.model.density(fit.data)
    with jax.enable_x64(True):
        point = density.unpack(density.position({name: draws[0] for name, draws in fit.draws().items()}))
        arguments = single_precision((density, *jax.device_get(point)))
    times = []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(bare_gradients(*arguments))
        times.append(time.perf_counter() - began)
    return min(times) / GRADIENTS


def main() -> None:
    tables = {
        "England and Wales": jm.read(DATA / "england_wales.csv", sex="female", ages=(0, 99), years=(1961, 2002)),
        "Sweden, all years": jm.read(DATA / "hmd" / "SWE.Deaths_1x1.txt", sex="female", ages=(0, 99)),
        "synthetic": jm.synthetic(ages=(0, 99), years=(1600, 2019)),
    }
    first = None
    for name, data in tables.items():
        fit = jm.fit(data, "lee-carter", progress=False)
        run, cells = fit.run, np.prod(data.shape)
        draw = run["seconds"]["sample"] / (run["chains"] * run["iterations"])
        first = first or (cells, draw)
        limit = run["seconds"]["sample"] * run["devices"] / run["min_ess_bulk"] / gradient_seconds(fit)
        print(
            f"{name}: {cells / first[0]:.1f} times the cells, {draw / first[1]:.1f} times the time a draw "
            f"({1e6 * draw:.0f} microseconds), converged: {fit.converged}; an effective draw costs {limit:.1f} bare "
            f"gradients; peak memory {peak_gigabytes():.2f} GB"
        )


if __name__ == "__main__":
    main()
