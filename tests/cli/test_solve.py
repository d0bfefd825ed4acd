import signal

import pytest

from commands import command
from lambert_hpc import load_scenario
from lambert_hpc.bridge.sinkhorn import Progress
from lambert_hpc.cli.progress import Log
from lambert_hpc.driver.summary import accuracy_warnings
from launch import run_cli, run_script, start_cli
from small import RESULTS, contents, scenario_file, solve_small, summary_in

LONG = {"grid": "points = 15\ntime_steps = 3000"}


def wait_for_work(job):
    assert any(line.startswith("grid") for line in iter(job.stdout.readline, "")), job.finish()


def assert_one_message(done, status, words):
    assert done.returncode == status, done.stderr
    assert done.stderr.count("lambert-hpc:") == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_leaves_a_checkpoint_and_exits_75(tmp_path, number, ranks):
    with start_cli("solve", scenario_file(tmp_path / "a.toml", **LONG), "--out", tmp_path / "out", ranks=ranks) as job:
        wait_for_work(job)
        job.send_signal(number)
        assert_one_message(job.finish(), 75, "--resume")
    assert set(contents(tmp_path / "out")) == {"checkpoint.h5"}


def test_a_signal_while_the_libraries_load_is_not_fatal(tmp_path):
    script = """
    import os, sys
    from lambert_hpc.cli.main import main
    sys.addaudithook(lambda event, about: event == "import" and about[0] == "mpi4py" and os.kill(os.getpid(), 15))
    sys.exit(main(sys.argv[1:]))
    """
    done = run_script(script, "solve", scenario_file(tmp_path / "a.toml"), "--out", tmp_path / "out")
    assert_one_message(done, 75, "on request")


def test_a_second_job_is_refused_and_a_killed_one_is_followed_at_once(tmp_path):
    words = "solve", scenario_file(tmp_path / "a.toml", **LONG), "--out", tmp_path / "out", "--resume"
    with start_cli(*words) as first:
        wait_for_work(first)
        first.send_signal(signal.SIGSTOP)
        assert_one_message(command(*words, "--overwrite"), 2, "another job is using")
        first.send_signal(signal.SIGKILL)
        assert_one_message(command(*words, "--wall-limit", "0.001"), 75, "wall-time limit")


def test_a_batch_log_is_plain_and_a_pde_run_imports_nothing_heavy(tmp_path):
    done = run_cli(
        "solve", scenario_file(tmp_path / "a.toml"), "--out", tmp_path / "out", env={"PYTHONPROFILEIMPORTTIME": 1}
    )
    assert done.returncode == 0, done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "erfa", "matplotlib", "lambert_hpc.analysis"}
    summary = summary_in(tmp_path / "out")
    assert f"{summary['cost_km2_s']:.10g}" in done.stdout
    assert "\x1b" not in done.stdout
    assert summary["timing"]["output_s"] > 0
    assert summary["wall_s"] == pytest.approx(sum(summary["timing"].values()))


def test_a_terminal_gets_a_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("LAMBERT_TERMINAL", "1")
    done = command("solve", scenario_file(tmp_path / "a.toml"), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "[-----" in done.stdout
    assert set(contents(tmp_path / "out")) == RESULTS


def test_many_iterations_make_few_lines_and_the_last_is_shown(tmp_path, capsys):
    log = Log(load_scenario(scenario_file(tmp_path / "a.toml")), tmp_path)
    for number in range(1, 501):
        log.iteration(number, Progress(1.0, 0.0, 0.98**number, 0.0, 0.0))
        log.checkpoint(number)
    log.close()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 10
    assert "iteration 500" in lines[-1]


def test_a_coarse_grid_earns_a_warning(tmp_path):
    summary, scenario = solve_small(tmp_path / "out"), load_scenario(tmp_path / "out.toml")
    for share in (0.9, 1.1):
        assert len([*accuracy_warnings(summary | {"diagnostics": {"error_share": share}}, scenario)]) == (share > 1)


@pytest.mark.parametrize(("points", "status"), [(20, 0), (20000, 2)])
def test_a_dry_run_forecasts_even_what_it_refuses_and_writes_nothing(tmp_path, points, status):
    scenario = scenario_file(tmp_path / "a.toml", grid=f"points = {points}")
    done = command("solve", scenario, "--out", tmp_path / "out", "--dry-run")
    assert done.returncode == status, done.stderr
    for words in ("100.3 degrees", "lowest altitude", "pde", f"{points} x {points} x {points}", "memory", "time"):
        assert words in done.stdout
    assert list(tmp_path.iterdir()) == [scenario]


@pytest.mark.parametrize(
    ("changes", "words", "message"),
    [({"epsilon": -1}, [], "epsilon_km2_s"), ({}, ["--wall-limit", "4:00"], "H:MM:SS")],
)
def test_bad_input_creates_no_folder(tmp_path, changes, words, message):
    done = command("solve", scenario_file(tmp_path / "a.toml", **changes), "--out", tmp_path / "out", *words)
    assert_one_message(done, 2, message)
    assert not (tmp_path / "out").exists()
