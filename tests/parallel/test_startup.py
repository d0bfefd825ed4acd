import sys
from types import SimpleNamespace

import numpy as np
import pytest

from lambert_hpc.errors import InputError
from lambert_hpc.parallel import startup
from launch import run_script


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_complex_or_single_precision_petsc_is_refused(scalar, monkeypatch):
    build = SimpleNamespace(init=lambda options: None, PETSc=SimpleNamespace(ScalarType=scalar))
    monkeypatch.setitem(sys.modules, "petsc4py", build)
    with pytest.raises(InputError, match=f"{scalar.__name__}.*--with-scalar-type=real"):
        startup.petsc.__wrapped__()


def test_petsc_gets_its_options_and_leaves_signals_alone():
    done = run_script("""
        import os, signal
        from lambert_hpc.parallel.startup import petsc, set_petsc_options

        for number in signal.SIGTERM, signal.SIGUSR1:
            signal.signal(number, lambda number, _: print(signal.Signals(number).name))
        set_petsc_options(["-ksp_type", "gmres"])
        print(petsc().Options().getString("ksp_type"))
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGUSR1)
    """)
    assert (done.stdout.split(), done.stderr) == (["gmres", "SIGTERM", "SIGUSR1"], "")


def test_a_petsc_that_the_caller_started_is_used_as_it_is():
    done = run_script("""
        import petsc4py
        petsc4py.init(["-ksp_type", "minres"])
        from petsc4py import PETSc
        from lambert_hpc.parallel.startup import petsc

        print(petsc() is PETSc, petsc().Options().getString("ksp_type"))
    """)
    assert done.stdout.split() == ["True", "minres"], done.stderr


def test_an_object_that_outlives_its_twin_on_another_rank_leaves_no_rank_waiting():
    script = """
        import numpy as np
        from mpi4py import MPI
        from lambert_hpc.grids.box import Box
        from lambert_hpc.grids.grid import Grid
        box = Box(-np.ones(3), np.ones(3), (8, 8, 8))
        for comm in MPI.COMM_WORLD, MPI.COMM_WORLD.Dup():
            grid = Grid(box, comm)
            forgotten = grid.dmda.getLGMap()
            if comm.rank:
                forgotten.destroy()
            grid.destroy()
            Grid(box, comm).destroy()
            forgotten.destroy()
        comm.Free()
        Grid(box, MPI.COMM_WORLD).destroy()
    """
    done = run_script(script, ranks=2)
    assert done.returncode == 0, done.stderr
