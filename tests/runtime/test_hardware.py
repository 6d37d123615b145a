"""What can be checked of accelerators without one."""

import os

import jax
import pytest

from jaxmort.cli import execute, process
from jaxmort.fitting.processes import worker_environment
from jaxmort.runtime import hardware


@pytest.mark.parametrize("device", ["gpu", "tpu"])
def test_an_absent_device_is_an_error(device, capsys):
    if jax.default_backend() == device:
        pytest.skip(f"This machine has a {device}.")
    assert execute(["devices", "--device", device]) == 2
    assert f"finds no {device.upper()}" in capsys.readouterr().err


@pytest.mark.validation
def test_devices_checks_a_fit_against_the_cpu(capsys):
    assert execute(["devices", "--precision", "float32", "--chunks", "2"]) == 0
    printed = capsys.readouterr().out
    assert "They agree" in printed
    assert printed.splitlines()[-1].split()[:2] == ["2", "2"]


def test_small_jobs_stay_on_the_cpu_and_large_ones_go_to_the_best_device():
    assert hardware.quicker_device(1, 6_000) == "cpu"
    assert hardware.quicker_device(10_000, 6_000) == "auto"
    assert hardware.quicker_device(1, 10_000_000) == "auto"


def test_the_command_keeps_the_cpu_beside_a_platform_that_is_named_alone(monkeypatch):
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": "cuda", "JAX_COMPILATION_CACHE_DIR": ""})
    monkeypatch.setattr(process, "tune_memory", lambda: None)
    process.configure_process()
    assert os.environ["JAX_PLATFORMS"] == "cuda,cpu"


def test_workers_on_the_cpu_do_not_open_an_accelerator():
    with worker_environment(on_cpu=True) as environment:
        assert environment["JAX_PLATFORMS"] == "cpu"
