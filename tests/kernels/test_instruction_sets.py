"""Every compiler builds kernels that use the processor's widest vectors, and every build gives the same values."""

import json
import os
import platform
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lambert_hpc import kernels
from launch import ROOT, TESTS, run, run_script

KERNELS = ROOT / "lambert_hpc/kernels"
(EXTENSION,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]
ARM_TOOLS = "aarch64-linux-gnu-gcc", "aarch64-linux-gnu-objdump", "qemu-aarch64"
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="this processor is not x86-64")

COSTS = """
    import json
    from lambert_hpc import kernels
    from problems import reference, solve_alone

    cases = reference("curtis_eps100", 17, 10, "pde"), reference("curtis_eps30", 20, method="green")
    costs = []
    for lanes in kernels.lane_counts():
        kernels.lane_counts = lambda: [lanes]
        kernels._function.cache_clear()
        costs.append([solve_alone(case)["cost_km2_s"] for case in cases])
    print(json.dumps(costs))
"""


def processors_widest():
    if platform.machine() == "aarch64":
        return "NEON"
    flags = set(re.search(r"^flags\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[1].split())
    return "AVX-512" if {"avx512f", "avx512vl"} <= flags else "AVX2" if {"avx2", "fma"} <= flags else "SSE2"


def other_compilers():
    """The oldest GCC and the oldest Clang on the path, if they are not the compiler that set-up takes."""
    programs = [path for folder in os.get_exec_path() for path in Path(folder).glob("*")]
    chosen = []
    for family in "gcc", "clang":
        numbered = {int(found[1]): path for path in programs if (found := re.fullmatch(rf"{family}-(\d+)", path.name))}
        oldest = [numbered[version] for version in sorted(numbered) if version >= 8] or [shutil.which(family)]
        if oldest[0] and Path(oldest[0]).resolve() != Path(shutil.which("cc") or "").resolve():
            chosen.append(Path(oldest[0]).name)
    return chosen


def succeed(*command, **options):
    done = run(command, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def code_of(kernel, listing):
    return listing.partition(f"<{kernel}>:")[2].partition("\n\n")[0]


def test_the_widest_vectors_of_this_processor_are_chosen():
    assert kernels.instruction_set() == processors_widest()


def test_every_build_that_this_processor_runs_solves_alike():
    done = run_script(COSTS)
    assert done.returncode == 0, done.stderr
    costs = json.loads(done.stdout)
    assert len(costs) == {"AVX-512": 3, "AVX2": 2}.get(processors_widest(), 1)
    for others in costs[1:]:
        assert others == pytest.approx(costs[0], rel=1e-8)


@on_x86
@pytest.mark.parametrize("compiler", other_compilers())
def test_another_compiler_builds_kernels_that_use_them(compiler, tmp_path):
    for name in ("lambert_hpc", "run/scenarios", "meshes"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    build = "import setuptools; setuptools.setup()", "build_ext", "--inplace"
    succeed(sys.executable, "-c", *build, cwd=tmp_path, env={"CC": compiler})
    report = "from lambert_hpc import kernels; print(kernels.__file__, kernels.instruction_set(), sep='\\n')"
    file, chosen = succeed(sys.executable, "-c", report, cwd=tmp_path).splitlines()
    assert (Path(file).parents[2], chosen) == (tmp_path, processors_widest())

    for library, register in ("_avx2", "ymm"), ("_avx512", "zmm"):
        listing = succeed("objdump", "-d", *tmp_path.glob(f"lambert_hpc/kernels/{library}.*.so"))
        for kernel, instruction in ("stencil", "vfm"), ("begin_step", "vsqrtpd"), ("coast_swarm", "vsqrtpd"):
            assert re.search(rf"{instruction}.*%{register}", code_of(kernel, listing)), (library, kernel)
    costs = [json.loads(run_script(COSTS, cwd=folder).stdout) for folder in (tmp_path, ROOT)]
    np.testing.assert_allclose(*costs, rtol=1e-8)


@on_x86
@pytest.mark.skipif(not all(map(shutil.which, ARM_TOOLS)), reason="this needs a cross compiler for Arm, and QEMU")
def test_on_arm_they_use_its_vectors_and_give_the_same_values(tmp_path):
    sources = [ROOT / name for name in EXTENSION["sources"]]
    program = [f"-I{KERNELS}", *EXTENSION["extra-compile-args"], TESTS / "kernels/probe.c"]
    succeed(ARM_TOOLS[0], *program, *sources, "-static", "-lm", "-o", tmp_path / "arm")
    listing = succeed(ARM_TOOLS[1], "-d", tmp_path / "arm")
    for kernel, vector in ("stencil", "2d"), ("single_stencil", "4s"), ("begin_step", "2d"), ("soft_lines", "2d"):
        assert re.search(rf"fml[as]\s+v\d+\.{vector}", code_of(kernel, listing)), kernel

    succeed("cc", *program, *sources, "-lm", "-o", tmp_path / "here")
    arm, here = (json.loads(succeed(*command)) for command in ([ARM_TOOLS[2], tmp_path / "arm"], [tmp_path / "here"]))
    assert arm["denormals"] == here["denormals"] == [1, 0, 0, 1]
    for name, tolerance in ("stencil", 1e-13), ("single_stencil", 1e-5), ("soft_lines", 1e-13), ("coast_swarm", 1e-11):
        assert np.abs(np.subtract(arm[name], here[name])).max() < tolerance * np.abs(here[name]).max(), name
