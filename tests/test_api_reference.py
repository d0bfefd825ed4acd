"""docs/api.md, run as it is written, and the import paths that release 0.1.0 documented."""

import inspect
import re
from importlib import import_module

import pytest

import lambert_hpc
from launch import ROOT, run_script

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")

RELEASED = {
    "lambert_hpc": (
        "LambertError InputError UntrustedResult Interrupted Gravity Gaussian Mixture UniformBox UniformEllipsoid "
        "SampleCloud GriddedDensity LogDensity Scenario GridSettings SolverSettings OutputSettings CheckpointSettings "
        "load_scenario solve open_solution Solution OutsideGridWarning"
    ),
    "lambert_hpc.physics.gaussian": "Gaussian Mixture",
    "lambert_hpc.physics.uniform": "UniformBox UniformEllipsoid",
    "lambert_hpc.physics.cloud": "SampleCloud",
    "lambert_hpc.physics.gridded": "GriddedDensity",
    "lambert_hpc.physics.log_density": "LogDensity",
}


def test_the_examples_run_as_one_program(tmp_path):
    examples = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    result = run_script("\n".join(examples), cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "warning" not in result.stderr.lower()
    assert "on request" in result.stdout
    assert {path.parent.name for path in tmp_path.glob("*/solution.h5")} == {"out", "stopped"}


@pytest.mark.parametrize("name", lambert_hpc.__all__)
def test_every_public_name_is_on_the_page_with_its_own_arguments(name):
    assert re.search(rf"`{name}[`(]", PAGE)
    for arguments in re.findall(rf"`{name}\((.*?)\)`", PAGE):
        documented = re.findall(r"(?:^|, )(\w+)", arguments)
        actual = [each for each in inspect.signature(getattr(lambert_hpc, name)).parameters if each[0] != "_"]
        assert documented == (actual[: len(documented)] if arguments.endswith(", ...") else actual)


@pytest.mark.parametrize("module", RELEASED)
def test_the_released_import_paths_give_the_public_objects(module):
    assert f"`{module}`" in PAGE
    for name in RELEASED[module].split():
        assert name in lambert_hpc.__all__
        assert getattr(import_module(module), name) is getattr(lambert_hpc, name)
