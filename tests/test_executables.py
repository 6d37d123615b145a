import os
import subprocess
import sys

CODE = """
import numpy as np
from jaxmort.compilation import Program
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
