"""Whatever options PETSc is given, a solve ends in the right answer or in one message."""

import json

import pytest

from launch import TESTS, run_cli, run_script
from problems import reference, solve_alone

SETTINGS = '[grid]\npoints = 17\ntime_steps = 10\n[solver]\nmethod = "pde"\noperator = "{}"\n[output]\nsnapshots = 3\n'
CASES = {
    "matrix_free": {
        "-ksp_type bcgs -pc_type none": None,
        "-ksp_type pipecg -ksp_rtol 1e-9": None,
        "-pc_type mg": None,
        "-pc_type mg -ksp_type gmres": None,
        "-pc_type mg -ksp_type richardson": None,
        "-ksp_max_it 1": "Krylov solve failed",
        "-ksp_max_it 1 -ksp_error_if_not_converged": "has not converged",
        "-ksp_type nonsense": "nonsense",
        "-ksp_rtol tight": "tight",
        "-ksp_rtol 0.1": "relative residual",
        "-ksp_type preonly": "relative residual",
        "-ksp_convergence_test skip -ksp_max_it 1": "relative residual",
        "-ksp_monitor :/no/such/folder/file": "/no/such/folder/file",
        **{f"-pc_type {kind}": 'operator = "assembled"' for kind in ("sor", "bjacobi", "gamg")},
    },
    "assembled": {
        "-pc_type sor": None,
        "-pc_type bjacobi": None,
        "-pc_type mg -pc_mg_levels 2": "PETSc failed",
        "-pc_type fieldsplit": "PETSc failed",
    },
}
EACH_IN_TURN = """
import json, sys
from mpi4py import MPI
from lambert_hpc import LambertError, load_scenario, solve
from lambert_hpc.parallel.startup import petsc

outcomes, database = [], petsc().Options()
for path, options, _ in json.loads(sys.argv[1]):
    database.insertString(options)
    try:
        outcomes.append(solve(load_scenario(path))["cost_km2_s"])
    except LambertError as error:
        outcomes.append(str(error))
    for name in database.getAll():
        database.delValue(name)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(outcomes))
"""


def scenario(folder, operator):
    path = folder / f"{operator}.toml"
    path.write_text((TESTS / "reference/curtis_eps100.toml").read_text() + SETTINGS.format(operator))
    return path


def test_options_give_the_answer_or_name_the_cause(tmp_path):
    cases = [(str(scenario(tmp_path, operator)), *case) for operator in CASES for case in CASES[operator].items()]
    done = run_script(EACH_IN_TURN, json.dumps(cases))
    assert done.returncode == 0, done.stderr
    cost, outcomes = solve_alone(reference("curtis_eps100", 17, 10))["cost_km2_s"], json.loads(done.stdout)
    for (_, options, words), outcome in zip(cases, outcomes, strict=True):
        if words is None:
            assert outcome == pytest.approx(cost, abs=1e-2), options
        else:
            assert words in outcome, options


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [("-ksp_type bcgs -ksp_view", 0, "type: bcgs"), ("-ksp_max_it 1 -ksp_error_if_not_converged", 2, "not converged")],
)
def test_the_command_passes_options_on_and_speaks_once(tmp_path, options, status, words):
    done = run_cli("solve", scenario(tmp_path, "matrix_free"), "--out", tmp_path / "o", "--", *options.split(), ranks=2)
    assert done.returncode == status, done.stderr
    assert words in done.stdout + done.stderr
    assert len(done.stderr.splitlines()) == (status != 0)
