"""Each way of installing gives a package that works away from the checkout. Nothing is downloaded."""

import json
import shutil
import sys

import pytest

from launch import ROOT, mpiexec, run

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def succeed(*command, **options):
    done = run(command, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in files if path.suffix != ".so"}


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


@pytest.mark.parametrize("package", [wheel_from_the_source_archive, git_address])
def test_an_installed_package_solves_its_own_example(package, source, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    succeed(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, package(source))
    python_files = {path for path in files_in(source / "lambert_hpc") if path.suffix not in (".c", ".h")}
    assert python_files <= files_in(site / "lambert_hpc")

    work.mkdir()
    away = {"cwd": work, "env": {"PYTHONPATH": site}}
    find_kernels = "import lambert_hpc.kernels._native as library; print(library.__file__)"
    assert succeed(sys.executable, "-c", find_kernels, **away).startswith(str(site))
    succeed(site / "bin/lambert-hpc", "examples", ".", **away)
    for folder in ("run/scenarios", "meshes"):
        assert files_in(work / folder) == files_in(source / folder)

    succeed(
        mpiexec(), "-n", 2, site / "bin/lambert-hpc", "solve", "run/scenarios/transfer.toml", "--out", "out", **away
    )
    summary = json.loads((work / "out/summary.json").read_text())
    assert (summary["status"], summary["ranks"]) == ("converged", 2)
