"""What can be checked of accelerators without one."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmort as jm
from jaxmort.cli import execute
from jaxmort.runtime.compilation import Stopwatch
from jaxmort.runtime.hardware import arithmetic
from jaxmort.runtime.progress import silent
from jaxmort.samplers.chains import Chains, advance
from jaxmort.samplers.kernels.split_hmc import SplitHMC
from jaxmort.samplers.sampler import Job
from jaxmort.samplers.schemes.fast import QUARTER_TURN


@pytest.mark.parametrize(("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")])
def test_the_sampler_lowers_for_accelerators(small, platform, precision):
    chains = Chains(4, np.random.SeedSequence(0), silent)
    job = Job(jm.preset("lee-carter", small).density(small), small, chains, Stopwatch())
    job.disperse()
    arguments = SplitHMC(job.target, 2, QUARTER_TURN), None, 100, np.zeros((4, 2), np.uint32), chains.positions
    arrays, constants = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def block(*leaves):
        return jax.tree.leaves(advance(*eqx.combine(jax.tree.unflatten(structure, leaves), constants)))

    with jm.computing(precision=precision), arithmetic():
        text = jax.export.export(jax.jit(block), platforms=[platform])(*leaves).mlir_module()
    assert "callback" not in text
    assert ("f64" in text) == (precision == "float64")


@pytest.mark.parametrize("device", ["gpu", "tpu"])
def test_an_absent_device_is_an_error(device, capsys):
    if jax.default_backend() == device:
        pytest.skip(f"This machine has a {device}.")
    assert execute(["devices", "--device", device]) == 2
    assert f"finds no {device.upper()}" in capsys.readouterr().err


@pytest.mark.validation
def test_devices_checks_a_fit_against_the_cpu(capsys):
    assert execute(["devices", "--precision", "float32"]) == 0
    assert "They agree" in capsys.readouterr().out
