"""Whatever goes wrong, earlier results stay whole and the files of a folder belong together."""

import os
import resource
import shutil
import subprocess

import h5py
import pytest
from mpi4py import MPI

from lambert_hpc import InputError, Interrupted, UntrustedResult, open_solution
from lambert_hpc.analysis.verify.report import verify
from lambert_hpc.storage import files
from lambert_hpc.storage.claim import holding
from launch import python_command, run, run_cli, run_script
from small import RESULTS, Notes, contents, scenario_file, solve_small, summary_in

OTHER = {"epsilon": 0.2}


@pytest.fixture(scope="module")
def solved(once):
    return once("small_pde", solve_small)


@pytest.fixture
def out(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "out")


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]
    if not shutil.which("mount") or run(mount).returncode:
        pytest.skip("mounting a file system is not permitted")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True, timeout=30)  # Aborted ranks may linger.


def stop_at_once(out, **options):
    with pytest.raises(Interrupted):
        solve_small(out, should_stop=lambda: True, **options)


@pytest.mark.parametrize(
    ("changes", "resume", "message"),
    [
        ({}, False, "already holds a result.*--overwrite"),
        (OTHER, True, "result of another problem"),
        ({"method": "green"}, True, 'the method "pde"'),
        ({"snapshots": 5}, True, r"\[output\] snapshots = 3, and the scenario asks for 5"),
        ({"tolerance": 1e-8}, True, r"\[solver\] tolerance = 1e-07, and the scenario asks for 1e-08"),
        ({"operator": "assembled"}, True, r'\[solver\] operator = "matrix_free"'),
    ],
)
def test_results_are_not_replaced_without_leave(solved, out, changes, resume, message):
    with pytest.raises(InputError, match=message):
        solve_small(out, changes=changes, resume=resume)
    assert contents(out) == contents(solved)


@pytest.mark.parametrize(
    ("changes", "resume", "message"),
    [
        ({}, False, "already holds a checkpoint.*--resume"),
        (OTHER, True, "checkpoint of another problem"),
        ({"grid": "points = 16"}, True, "checkpoint of another problem"),
        ({"method": "green"}, True, 'the method "pde"'),
    ],
)
def test_nor_is_a_checkpoint(tmp_path, changes, resume, message):
    out = tmp_path / "out"
    stop_at_once(out)
    before = contents(out)
    with pytest.raises(InputError, match=message):
        solve_small(out, changes=changes, resume=resume)
    assert contents(out) == before


def test_resuming_a_finished_run_changes_nothing(solved, out):
    notes = Notes()
    assert solve_small(out, resume=True, reporter=notes) == summary_in(solved)
    assert "finished result" in notes.text
    assert contents(out) == contents(solved)


def test_small_files_that_a_kill_kept_from_appearing_are_restored(solved, out):
    (out / "summary.json").unlink()
    (out / "solution.xdmf").unlink()
    assert solve_small(out, resume=True)["cost_km2_s"] == summary_in(solved)["cost_km2_s"]
    assert set(contents(out)) == RESULTS
    assert contents(out)["solution.xdmf"] == contents(solved)["solution.xdmf"]


def test_a_damaged_solution_does_not_pass_for_a_finished_one(out):
    os.truncate(out / "solution.h5", 5000)
    with pytest.raises(InputError, match="missing or damaged"):
        solve_small(out, resume=True)


def test_nor_does_one_with_a_single_changed_value(out):
    with h5py.File(out / "solution.h5", "r+") as file:
        file["snapshots/0001/velocity"][3, 4, 5, 1] *= -1
    before = contents(out)
    with pytest.raises(InputError, match="missing or damaged"):
        solve_small(out, resume=True)
    assert contents(out) == before


def test_overwriting_keeps_the_old_results_until_the_new_are_whole(out):
    (out / "figures").mkdir()
    for name in ("flights.json", "flights.h5", "verification.json", "notes.txt", "figures/mine.png"):
        (out / name).write_text(name)
    before = contents(out)
    with pytest.raises(UntrustedResult, match=r"earlier results are kept.*failed_summary\.json"):
        solve_small(out, changes=OTHER | {"max_iterations": 2}, overwrite=True)
    assert contents(out).items() >= before.items()
    assert summary_in(out, "failed_summary.json")["status"] == "not_converged"

    assert solve_small(out, changes=OTHER, resume=True)["resumed_from_iteration"] == 2
    assert summary_in(out)["epsilon_km2_s"] == 0.2
    assert set(contents(out)) == RESULTS | {"notes.txt"}
    assert not (out / "figures").exists()
    assert (out / "figures.old/mine.png").exists()


def test_a_failed_run_does_not_block_its_folder(tmp_path):
    out = tmp_path / "out"
    with pytest.raises(UntrustedResult):
        solve_small(out, changes={"grid": "points = 8\nhalf_width_sigmas = 12"})
    assert set(contents(out)) == {"summary.json"}
    assert summary_in(out)["status"] == "unresolved"
    assert solve_small(out)["status"] == "converged"


def test_a_summary_that_is_not_ours_is_not_replaced(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.json").write_text("[]")
    with pytest.raises(InputError, match="already holds"):
        solve_small(tmp_path / "out")


def test_nor_are_flights_that_were_written_there_from_another_solution(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/flights.previous2.h5").touch()
    with pytest.raises(InputError, match="already holds"):
        solve_small(tmp_path / "out")


def test_a_converged_solve_whose_output_has_no_room_keeps_a_checkpoint(solved, small_disk):
    class Filling(Notes):
        def planned(self, plan):
            (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 600_000))

    with pytest.raises(InputError, match=r"disk is too full.*checkpoint keeps the work.*--resume"):
        solve_small(small_disk / "out", reporter=Filling())
    (small_disk / "ballast").unlink()
    summary = solve_small(small_disk / "out", resume=True)
    assert summary["resumed_from_iteration"] == summary["iterations"] == summary_in(solved)["iterations"]


def test_every_command_that_writes_to_a_folder_holds_it(out):
    script = """
    from lambert_hpc.cli.main import main
    export = ["--oem", "path.oem", "--epoch", "2027-01-01T00:00:00 UTC", "--frame", "EME2000"]
    print(main(["verify", "."]), main(["plot", "."]), main(["export", ".", *export]))
    """
    with holding(out, MPI.COMM_SELF):
        done = run_script(script, cwd=out)
    assert done.stdout.split()[-3:] == ["2"] * 3
    assert [line.count("another job is using") for line in done.stderr.splitlines()] == [1] * 3, done.stderr
    assert sorted(path.name for path in out.iterdir()) == sorted(RESULTS)


def test_nothing_is_made_from_a_solution_that_was_replaced_after_it_was_opened(out):
    with open_solution(out) as old:
        solve_small(out, changes=OTHER, overwrite=True)
        with pytest.raises(InputError, match="was replaced"):
            verify(old, MPI.COMM_SELF)
    assert set(contents(out)) == RESULTS


def test_refine_leaves_a_checkpoint_alone(tmp_path):
    stop_at_once(tmp_path / "out")
    done = run_cli("refine", tmp_path / "out.toml", "--out", tmp_path / "out")
    assert done.returncode == 2
    assert "already holds a checkpoint: go on with --resume, choose another folder" in done.stderr


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="not a folder"):
        solve_small(tmp_path / "out")


def test_a_read_only_folder_is_refused_before_any_work(solved, out, tmp_path):
    as_a_user = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if as_a_user and (not shutil.which("setpriv") or run([*as_a_user, "true"]).returncode):
        pytest.skip("root cannot give up its right to write everywhere")
    out.chmod(0o555)
    words = "-m", "lambert_hpc", "solve", scenario_file(tmp_path / "a.toml"), "--out", out, "--overwrite"
    done = run([*as_a_user, *python_command(*words)])
    out.chmod(0o755)
    assert (done.returncode, "grid" in done.stdout) == (2, False)
    assert f"cannot write to the folder {out}: Permission denied" in done.stderr
    assert contents(out) == contents(solved)


def test_a_disk_without_room_is_refused_before_any_work(solved, small_disk):
    out = shutil.copytree(solved, small_disk / "out")
    with pytest.raises(InputError, match="disk is too full"):
        solve_small(out, changes={"grid": "points = 32"}, overwrite=True, should_stop=lambda: pytest.fail("it began"))
    assert contents(out) == contents(solved)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_disk_that_fills_during_a_write_leaves_the_earlier_files_whole(solved, small_disk, tmp_path, ranks):
    """The disk fills before each step of writing a file in turn, where the check for room cannot foresee it."""
    script = """
    import contextlib, sys
    from pathlib import Path
    from mpi4py import MPI
    from lambert_hpc import InputError, load_scenario, solve
    from lambert_hpc.storage import array_file, field_file
    from lambert_hpc.storage.folder import Folder
    from small import contents

    out, comm = Path(sys.argv[2]), MPI.COMM_WORLD
    before, ballast, File = contents(out), out.with_name("ballast"), field_file.FieldFile
    steps = [(array_file, "editing_hdf5"), (File, "write_slabs"), (Folder, "install")]
    for owner, name in steps:
        def fill_first(*arguments, step=getattr(owner, name)):
            if comm.rank == 0:
                with contextlib.suppress(OSError), ballast.open("ab", buffering=0) as file:
                    while True:
                        file.write(bytes(1 << 16))
            if name != "editing_hdf5":
                comm.Barrier()
            return step(*arguments)

        original = getattr(owner, name)
        setattr(owner, name, fill_first)
        try:
            solve(load_scenario(sys.argv[1]), out, overwrite=True)
            raise AssertionError(f"{name} found room")
        except InputError as error:
            assert "space" in str(error) or "full" in str(error), (name, error)
        setattr(owner, name, original)
        if comm.rank == 0:
            assert contents(out).items() >= before.items(), name
            assert contents(out).keys() - before.keys() <= {"checkpoint.h5"}, name
            (out / "checkpoint.h5").unlink(missing_ok=True)
            ballast.unlink()
        comm.Barrier()
    """
    out = shutil.copytree(solved, small_disk / "out")
    done = run_script(script, scenario_file(tmp_path / "a.toml", tolerance=1e-4, **OTHER), out, ranks=ranks, timeout=60)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr


def test_a_limit_on_file_size_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1000, 1000))
    with pytest.raises(InputError, match="ulimit -f"):
        files.require_room(tmp_path / "new/solution.h5", 1001)
