import os
from types import SimpleNamespace

import pytest
from mpi4py import MPI

from lambert_hpc.errors import InputError
from lambert_hpc.parallel import launcher
from launch import run, run_cli, run_script

needs_open_mpi_4 = pytest.mark.skipif(
    MPI.get_vendor()[0] != "Open MPI" or MPI.get_vendor()[1][0] >= 5, reason="other MPIs start under any srun"
)


def job_step(tasks, plugin):
    """What Slurm 22.05 sets for task 0 of `srun --ntasks=TASKS --mpi=PLUGIN`, as far as Open MPI reads it."""
    step = {"SLURM_JOBID": 7, "SLURM_NODELIST": "localhost", "SLURM_STEP_ID": 0, "SLURM_PROCID": 0}
    pmi = {"PMI_SIZE": tasks, "PMI_RANK": 0} if plugin == "pmi2" else {}
    return step | pmi | {"SLURM_STEP_NUM_TASKS": tasks, "OMPI_MCA_ess_singleton_isolated": None}


@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_SIZE": "4"},
        {"PMI_SIZE": "4"},
        {"MV2_COMM_WORLD_SIZE": "4"},
        {"SLURM_STEP_NUM_TASKS": "4"},
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(os.getpid())},
    ],
)
def test_a_launcher_of_another_mpi_is_refused(variables, monkeypatch):
    monkeypatch.setattr(launcher.os, "environ", variables)
    with pytest.raises(InputError, match="started 4 processes"):
        launcher.check_launcher()


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"SLURM_NTASKS": "64"},
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000"},
        {"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"},
        {"PMI_SIZE": ""},
    ],
)
def test_one_rank_may_run_inside_a_larger_allocation(variables, monkeypatch):
    monkeypatch.setattr(launcher.os, "environ", variables)
    launcher.check_launcher()
    assert launcher.launched_as() == (0, 1)


def test_mpich_under_the_launcher_of_open_mpi_is_refused_before_it_starts(monkeypatch):
    mpich = SimpleNamespace(
        Is_initialized=lambda: False, get_vendor=lambda: ("MPICH", (4, 3, 0)), Get_library_version=lambda: "MPICH 4.3.0"
    )
    monkeypatch.setattr(launcher, "MPI", mpich)
    monkeypatch.setattr(launcher.os, "environ", {"OMPI_COMM_WORLD_SIZE": "2"})
    with pytest.raises(InputError, match="does not belong to MPICH"):
        launcher.start_mpi()


@pytest.mark.parametrize(
    ("build", "sees_pmix"), [("MPICH 5.0", False), ("MPICH 5.0 --with-pmix", True), ("CRAY MPICH 8.1", True)]
)
def test_slurms_pmix_is_hidden_from_an_mpich_that_would_die_of_it(build, sees_pmix, monkeypatch):
    variables, seen = {"PMIX_NAMESPACE": "slurm.pmix.19.0", "PMIX_RANK": "0", "PMI_SIZE": "2"}, {}
    mpich = SimpleNamespace(
        Is_initialized=lambda: False,
        get_vendor=lambda: ("MPICH", (5, 0, 2)),
        Get_library_version=lambda: build,
        Init_thread=lambda level: seen.update(launcher.os.environ),
        THREAD_FUNNELED=1,
        COMM_WORLD=SimpleNamespace(size=2),
    )
    monkeypatch.setattr(launcher, "MPI", mpich)
    monkeypatch.setattr(launcher.os, "environ", dict(variables))
    launcher.start_mpi()
    assert seen == (variables if sees_pmix else {"PMI_SIZE": "2"})


@needs_open_mpi_4
@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_srun_without_pmix_gets_one_message(plugin):
    if " pmix: s" in run(["ompi_info"]).stdout:
        pytest.skip("this Open MPI was built with Slurm's PMI")
    done = run_cli("--version", env=job_step(2, plugin))
    assert done.returncode == 2
    assert done.stderr.count("--mpi=pmix") == len(done.stderr.splitlines()) == 1


@needs_open_mpi_4
@pytest.mark.parametrize("step", [job_step(1, "none"), job_step(4, "none") | {"SLURM_PTY_PORT": 40000}])
def test_one_process_runs_under_srun_without_pmix(step):
    done = run_cli("--version", env=step)
    assert (done.returncode, done.stderr) == (0, "")


@needs_open_mpi_4
def test_an_open_mpi_that_has_a_component_for_the_protocol_is_not_refused():
    source = """
        import mpi4py
        mpi4py.rc(initialize=False)
        from lambert_hpc.parallel import launcher

        for launcher._PMI_COMPONENTS in ["absent"], ["absent", "isolated"]:  # Every build has the last one.
            print(launcher._is_open_mpi_cut_off_by_srun())
    """
    assert run_script(source, env=job_step(2, "pmi2")).stdout.split() == ["True", "False"]
