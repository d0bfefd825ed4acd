"""Starts MPI, and refuses a launcher whose processes could not reach each other."""

import atexit
import ctypes
import gc
import os
import sys
import warnings

from mpi4py import MPI

from lambert_hpc.errors import InputError

# The variables in which launchers give the size and the rank. Slurm is last, as the others also run under it.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

# The components with which Open MPI, before version 5, speaks PMI-1, PMI-2 and Cray's PMI. Most builds have none.
_PMI_COMPONENTS = ("s1", "s2", "cray")


def mpi_library() -> str:
    """Return the name and version of the MPI that mpi4py is linked to."""
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as its launcher sees them; (0, 1) without a launcher."""
    for size_variable, rank_variable in _LAUNCHERS:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if size.isdecimal() and not (size_variable.startswith("SLURM") and _typed_in_slurm_shell()):
            return int(rank) if rank.isdecimal() else 0, int(size)
    return 0, 1


def _typed_in_slurm_shell() -> bool:
    """Whether this is a command of the shell of `srun --pty` or `salloc`, and not itself one of srun's tasks."""
    return "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())


def check_launcher() -> None:
    """Refuse a launcher of another MPI, under which every process is rank 0 and all write the same files."""
    if launched_as()[1] > 1 and MPI.COMM_WORLD.size == 1:
        raise _foreign_launcher()


def start_mpi() -> MPI.Intracomm:
    """Start MPI if mpi4py has not, check the launcher, and return COMM_WORLD."""
    if not MPI.Is_initialized():
        # These pairs of MPI and launcher would die inside MPI_Init, before `check_launcher` could refuse them.
        if _is_mpich_without_pmix():
            if "OMPI_COMM_WORLD_SIZE" in os.environ:  # Open MPI's launcher speaks PMIx alone.
                raise _foreign_launcher()
            _hide_slurms_pmix()
        elif _is_open_mpi_cut_off_by_srun():
            _start_alone_or_refuse()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI")  # mpi4py says on every rank what we say once.
            MPI.Init_thread(MPI.THREAD_FUNNELED)
        # The program would otherwise spend up to 0.1 s, as it exits, on collecting the objects of its libraries.
        atexit.register(gc.freeze)
    check_launcher()
    return MPI.COMM_WORLD


def _is_mpich_without_pmix() -> bool:
    if MPI.get_vendor()[0] != "MPICH":
        return False
    return "pmix" not in (MPI.Get_library_version() + os.environ.get("MPIR_CVAR_PMI_VERSION", "")).lower()


def _hide_slurms_pmix() -> None:
    """Keep MPICH from trying the PMIx that srun offers, as it also does to the ranks of MPICH's own mpiexec.

    Cray's MPICH is left alone, as it does not list the protocols that it was built with.
    """
    if os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.") and "CRAY" not in MPI.Get_library_version():
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]


def _is_open_mpi_cut_off_by_srun() -> bool:
    """Whether srun has started an Open MPI before version 5 without PMIx, and that build speaks no other protocol."""
    name, version = MPI.get_vendor()
    if name != "Open MPI" or version[0] >= 5 or "SLURM_STEP_ID" not in os.environ:
        return False
    if "PMIX_RANK" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return False
    return not _may_speak_pmi()


def _may_speak_pmi() -> bool:
    """Whether Open MPI has a component for PMI, as its tool interface tells before MPI_Init. True if it cannot tell.

    A child process asks, so that this one's MPI is left untouched.
    """
    if (child := os.fork()) == 0:
        has_none = False
        try:
            library, answer = ctypes.CDLL(MPI.__file__), ctypes.byref(ctypes.c_int())
            if library.MPI_T_init_thread(MPI.THREAD_SINGLE, answer) == MPI.SUCCESS:
                names = (f"opal_pmix_{component}".encode() for component in _PMI_COMPONENTS)
                has_none = all(library.MPI_T_category_get_index(name, answer) != MPI.SUCCESS for name in names)
        finally:
            os._exit(int(has_none))
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != 1


def _start_alone_or_refuse() -> None:
    """Refuse several processes. A single one needs nothing of srun, so hide the job step from Open MPI."""
    if (size := launched_as()[1]) > 1:
        raise InputError(
            f"the launcher started {size} processes that cannot reach each other, because this {mpi_library()} "
            "needs PMIx from srun. Use `srun --mpi=pmix`, or export SLURM_MPI_TYPE=pmix before sbatch; if "
            f"`srun --mpi=list` has no pmix, use `run/lambert -n {size}` or Open MPI's own mpiexec"
        )
    del os.environ["SLURM_STEP_ID"]
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


def _foreign_launcher() -> InputError:
    _, size = launched_as()
    return InputError(
        f"the launcher started {size} processes that cannot reach each other, because it does not belong to "
        f"{mpi_library()}, which mpi4py uses. Use `run/lambert -n {size}` or that MPI's own mpiexec; with srun, "
        "pick the --mpi option that suits it from `srun --mpi=list`"
    )


def output_is_terminal() -> bool:
    """Whether a person is watching standard output.

    A rank cannot tell: Open MPI always gives it a terminal, and MPICH never does. So run/lambert says.
    """
    if "LAMBERT_TERMINAL" in os.environ:
        return os.environ["LAMBERT_TERMINAL"] == "1"
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ
