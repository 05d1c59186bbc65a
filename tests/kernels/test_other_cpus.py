"""The kernels compiled for other processors than this one."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 compiler target")
DOT = """
import numba
from annsvc.kernels.simd import four_dots
dot = numba.njit("void(UniTuple(intp, 4), intp, intp, intp)")(lambda a, b, c, d: four_dots(a, b, c, d))
print(dot.inspect_asm(dot.signatures[0]))
"""


def run_for(cpu, features, *arguments):
    env = {**os.environ, "NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(900)  # It compiles every kernel.
@pytest.mark.parametrize("cpu", [pytest.param("haswell", marks=x86), "generic"])
def test_search_is_right(cpu):
    files = "kernels/test_arithmetic.py", "index/test_search.py", "index/test_graph.py"
    assert " passed" in run_for(cpu, "", "-m", "pytest", *(TESTS / name for name in files))


@x86
@pytest.mark.parametrize("cpu, features, register", [("haswell", "", "%ymm"), ("skylake-avx512", "+avx512bw", "%zmm")])
def test_codes_are_multiplied_in_the_widest_registers(cpu, features, register):
    lines = run_for(cpu, features, "-c", DOT).splitlines()
    assert any("vpmaddubsw" in line and register in line for line in lines)
