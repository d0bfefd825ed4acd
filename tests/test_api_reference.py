"""docs/api.md, run as it is written."""

import ast
import inspect
import re

import pytest

import lambert_hpc
from launch import ROOT, run_script

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")

RELEASED = (
    "LambertError InputError UntrustedResult Interrupted Gravity Gaussian Mixture UniformBox UniformEllipsoid "
    "SampleCloud GriddedDensity LogDensity Scenario Waypoint GridSettings SolverSettings OutputSettings "
    "CheckpointSettings load_scenario solve open_solution Solution OutsideGridWarning"
)


def test_the_examples_run_as_one_program(tmp_path):
    examples = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    result = run_script("\n".join(examples), cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "warning" not in result.stderr.lower()
    assert "on request" in result.stdout
    assert (tmp_path / "out/solution.h5").exists()


@pytest.mark.parametrize("name", lambert_hpc.__all__)
def test_every_public_name_is_on_the_page_with_its_own_arguments(name):
    assert re.search(rf"`{name}[`(]", PAGE)
    for arguments in re.findall(rf"`{name}\((.*?)\)`", PAGE):
        documented = re.findall(r"(?:^|, )(\w+)", arguments)
        actual = [each for each in inspect.signature(getattr(lambert_hpc, name)).parameters if each[0] != "_"]
        assert documented == (actual[: len(documented)] if arguments.endswith(", ...") else actual)


def test_the_stub_has_every_public_name():
    stub = ast.parse((ROOT / "lambert_hpc/__init__.pyi").read_text())
    imported = {(node.module, node.names[0].asname) for node in stub.body if isinstance(node, ast.ImportFrom)}
    assert imported == {(getattr(lambert_hpc, name).__module__, name) for name in lambert_hpc.__all__}


def test_the_released_names_are_still_public():
    assert set(RELEASED.split()) <= set(lambert_hpc.__all__)
