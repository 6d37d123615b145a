import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxmort.runtime import compilation, executables, memory

CODE = """
import numpy as np
from jaxmort.runtime.compilation import Program
from jaxmort.models.arithmetic import log1p, total
print(Program(total)(np.ones((3, 4))), Program(lambda x: log1p(x))(np.zeros(())))
"""


def test_programs_are_reused_and_a_lost_or_damaged_one_costs_only_time(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        done = subprocess.run([sys.executable, "-c", CODE], env=os.environ | cache, capture_output=True, text=True)
        assert done.stdout == "12.0 0.0\n", done.stderr

    run()
    (program,) = tmp_path.glob("*.program")
    assert program.name.startswith("total-")
    program.write_bytes(program.read_bytes()[:-10])
    run()
    run()


def test_the_key_holds_the_version_of_every_library_that_is_traced():
    assert {"jax", "jaxlib", "equinox", "blackjax", "numpyro", "optax"} <= set(executables.LIBRARIES)


def test_an_option_that_another_thread_dropped_first_costs_no_fit(monkeypatch):
    monkeypatch.setitem(compilation.CPU_OPTIONS, "xla_unheard_of", True)

    class Overtaken:
        def as_text(self):
            return ""

        def compile(self, options):
            if "xla_unheard_of" in options:
                del compilation.CPU_OPTIONS["xla_unheard_of"]
                raise jax.errors.JaxRuntimeError("No such compile option: 'xla_unheard_of'")
            return "compiled"

    assert compilation._compile(Overtaken()) == "compiled"


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits memory maps.")
def test_programs_are_dropped_before_memory_maps_run_out(monkeypatch):
    # The other tests keep their programs.
    monkeypatch.setattr(compilation, "_programs", set())
    double, start = compilation.Program(lambda x: 2 * x.sum()), memory.share_of_maps()

    def growth(sizes, share):
        monkeypatch.setattr(compilation, "share_of_maps", lambda: share)
        assert [float(double(np.ones(size))) for size in sizes] == [2 * size for size in sizes]
        return memory.share_of_maps() - start

    kept = growth(range(1, 65), 0.4)
    assert kept > 0
    assert growth(range(65, 81), 0.6) < kept / 2


def test_code_is_shared_across_counts_of_devices_and_edits_of_the_source_but_not_compiler_options(tmp_path):
    def stored_after(devices, preamble=""):
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_NUM_CPU_DEVICES": str(devices)}
        done = subprocess.run([sys.executable, "-c", preamble + CODE], env=os.environ | settings, capture_output=True)
        assert done.stdout == b"12.0 0.0\n", done.stderr
        return len(list(tmp_path.glob("*.index"))), len(list(tmp_path.glob("*.program")))

    edited = "from jaxmort.runtime import executables; executables._source_digest = lambda: 'edited'"
    assert [stored_after(2), stored_after(1), stored_after(1, edited)] == [(1, 1), (1, 1), (2, 1)]
    other_options = f"{edited} 'again'; from jaxmort.runtime import compilation; compilation._OPTIONS_AS_WRITTEN = ''"
    assert stored_after(1, other_options) == (3, 2)


def test_the_text_that_keys_a_program_holds_its_large_constants():
    def text(last):
        constant = np.append(np.arange(200_000, dtype=np.float32), np.float32(last))
        return jax.jit(lambda x: x * constant).lower(np.float32(1)).as_text()

    assert text(1) != text(2)
