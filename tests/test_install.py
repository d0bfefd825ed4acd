"""Each way of installing gives a package that works away from the checkout.

The test over Debian's PETSc resolves the dependencies, and so needs a package index.
"""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from launch import ROOT, mpiexec, run

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]
DEBIAN_PETSC = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-real/lib/python3/dist-packages/petsc4py"))


def succeed(*command, **options):
    done = run(command, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in files if path.suffix != ".so"}


@pytest.fixture(autouse=True)
def quick_builds(tmp_path, monkeypatch):
    """The last -O wins. Optimising is most of a build's time, and the other tests run the optimised kernels."""
    (path := tmp_path / "cc").write_text(f'#!/bin/sh\nexec {os.environ.get("CC", "cc")} "$@" -O0\n')
    path.chmod(0o755)
    monkeypatch.setenv("CC", str(path))
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # Each start would compile the new install again.


@pytest.fixture
def source(tmp_path):
    """A copy of the sources, as a build leaves litter."""
    copy = tmp_path / "source"
    for name in ("lambert_hpc", "run", "meshes"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    for file in ROOT.iterdir():
        if file.name in ("pyproject.toml", "README.md", ".gitignore"):
            shutil.copy(file, copy)
    return copy


def wheel_from_the_source_archive(source):
    succeed(sys.executable, "-c", "from setuptools import build_meta; build_meta.build_sdist('dist')", cwd=source)
    succeed(*PIP, "wheel", *OFFLINE, "--wheel-dir", source / "dist", *source.glob("dist/*.tar.gz"))
    return next(source.glob("dist/*.whl"))


def git_address(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "--message=Sources"]):
        succeed(*git, *words)
    return f"git+{source.as_uri()}"


def solve_an_example(command, work, env):
    work.mkdir()
    succeed(command, "examples", ".", cwd=work, env=env)
    with (work / "run/scenarios/transfer.toml").open("a") as file:
        file.write("[grid]\npoints = 20\ntime_steps = 16\n[output]\nsnapshots = 3\n")
    succeed(mpiexec(), "-n", 2, command, "solve", "run/scenarios/transfer.toml", "--out", "out", cwd=work, env=env)
    summary = json.loads((work / "out/summary.json").read_text())
    assert (summary["status"], summary["ranks"]) == ("converged", 2)


def test_a_wheel_holds_the_whole_package_and_solves_its_own_example(source, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    succeed(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, wheel_from_the_source_archive(source))
    python_files = {path for path in files_in(source / "lambert_hpc") if path.suffix not in (".c", ".h")}
    assert python_files <= files_in(site / "lambert_hpc")

    env = {"PYTHONPATH": site}
    find_kernels = "import lambert_hpc.kernels._native as library; print(library.__file__)"
    assert succeed(sys.executable, "-c", find_kernels, cwd=tmp_path, env=env).startswith(str(site))
    solve_an_example(site / "bin/lambert-hpc", work, env)
    for folder in ("run/scenarios", "meshes"):
        assert files_in(work / folder) == files_in(source / folder)


@pytest.mark.skipif(not DEBIAN_PETSC or sys.base_prefix != "/usr", reason="this is not Debian's Python and PETSc")
def test_plain_pip_install_works_over_debians_petsc(source, tmp_path):
    venv, env = tmp_path / "venv", {"PETSC_DIR": DEBIAN_PETSC[-1].parents[3], "PYTHONPATH": None}
    command = venv / "bin/lambert-hpc"
    succeed("/usr/bin/python3", "-m", "venv", "--system-site-packages", "--without-pip", venv)
    install = [sys.executable, "-m", "pip", "--python", venv, "install", "--no-compile"]
    succeed(*install, git_address(source), env=env)
    solve_an_example(command, tmp_path / "work", env)

    if succeed("/usr/bin/python3", "-sc", "import numpy; print(numpy.__version__)").startswith("1."):
        succeed(*install, "numpy>=2", env=env)
        for words, ranks in (["examples"], 1), (["doctor"], 2):
            done = run([mpiexec(), "-n", ranks, command, *words], env=env)
            assert done.returncode == 2
            assert done.stderr.count("numpy<2") == len(done.stderr.splitlines()) == 1
