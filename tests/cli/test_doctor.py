import h5py
from mpi4py import MPI

from lambert_hpc import kernels
from lambert_hpc.cli import doctor
from lambert_hpc.cli.main import main
from launch import run_cli


def test_it_reports_the_stack_and_solves_on_two_ranks(tmp_path):
    done = run_cli("doctor", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for fact in (MPI.get_vendor()[0], "ranks: 2", "PETSc", h5py.__version__, kernels.instruction_set(), "passed"):
        assert fact in done.stdout
    assert not any(tmp_path.iterdir())


def test_a_wrong_answer_fails_it(monkeypatch, capsys):
    exact = doctor._exact_cost_km2_s()
    monkeypatch.setattr(doctor, "_exact_cost_km2_s", lambda: 1.001 * exact)
    assert main(["doctor"]) == 3
    assert "do not trust" in capsys.readouterr().err
