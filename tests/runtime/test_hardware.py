"""What can be checked of accelerators without one."""

import jax
import pytest

from jaxmort.cli import execute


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
