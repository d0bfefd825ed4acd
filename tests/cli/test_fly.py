"""`lambert-hpc fly`."""

import json

import h5py
import numpy as np
import pytest

import damage
from commands import command
from lambert_hpc import ResultWarning
from lambert_hpc import fly as fly_from_python
from lambert_hpc.storage.claim import Claim
from launch import TESTS, run_cli

QUICK = "--samples", 2000, "--steps", 16
ORBITS = "--start-velocity-km-s", -6, 2, 3, "--target-velocity-km-s", -3, -4, 0


@pytest.fixture
def folder(solved, tmp_path):
    (tmp_path / "solution.h5").symlink_to(solved("curtis_eps15000") / "solution.h5")
    return tmp_path


def fly(*words, ranks=1):
    result = run_cli("fly", *words, ranks=ranks) if ranks > 1 else command("fly", *words)
    assert result.returncode == 0, result.stderr
    return result


def test_any_rank_count_writes_the_same_files_and_keeps_the_last_ones(folder):
    fly(folder, *QUICK, *ORBITS, "--csv", 300)
    fly(folder, *QUICK, *ORBITS, ranks=3)  # one rank has no paths
    for suffix in ("json", "h5"):
        assert (folder / f"flights.{suffix}").read_bytes() == (folder / f"flights.previous.{suffix}").read_bytes()
    assert not (folder / "flights.csv").exists()
    assert not list(folder.glob(".*"))

    report = json.loads((folder / "flights.json").read_text())
    with h5py.File(folder / "flights.h5") as file:
        times, positions, velocities = (file[name][()] for name in ("time_s", "position_km", "velocity_km_s"))
        assert file["cost_km2_s"][()].mean() == pytest.approx(report["cost_km2_s"])
        assert file["lowest_altitude_km"][()].min() == report["lowest_altitude_km"] > 0
    assert positions.shape == velocities.shape == (2000, 17, 3)
    assert {0, 1800, 3600} <= set(times)
    assert np.cov(positions[:, -1].T) == pytest.approx(np.array(report["arrival_covariance_km2"]))
    burns = np.linalg.norm(velocities[:, [0, -1]] - [[-6, 2, 3], [-3, -4, 0]], axis=2)
    means = [report[f"{burn}_delta_v_km_s"]["mean"] for burn in ("departure", "arrival", "total")]
    assert means == pytest.approx([*burns.mean(axis=0), burns.mean(axis=0).sum()])

    rows = np.genfromtxt(folder / "flights.previous.csv", delimiter=",", names=True).reshape(300, 17)
    assert rows["path"][:, 0].tolist() == list(range(300))
    assert rows["y_km"] == pytest.approx(positions[:300, :, 1], rel=1e-12)
    assert rows["vz_km_s"] == pytest.approx(velocities[:300, :, 2], rel=1e-10)

    fly(folder, *QUICK, "--seed", 1)
    other = json.loads((folder / "flights.json").read_text())
    assert other["cost_km2_s"] != report["cost_km2_s"]
    assert "total_delta_v_km_s" not in other
    for suffix in ("json", "h5"):
        assert (folder / f"flights.previous1.{suffix}").read_bytes() == (
            folder / f"flights.previous.{suffix}"
        ).read_bytes()
    assert len((folder / "flights.previous1.csv").read_text().splitlines()) == 1 + 300 * 17


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--samples", 0), "samples must be"),
        (("--seed", -1), "seed must be"),
        (("--start-velocity-km-s", 1, "nan", 3), "start_velocity_km_s"),
        (("--samples", 10**9, "--steps", 1000, "--times", 1000), "lower --samples"),
        (("--out", "solution.h5"), "cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(folder, words, message):
    (folder / "flights.json").write_text("earlier")
    result = command("fly", folder, *words, cwd=folder)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert message in result.stderr
    assert sorted(path.name for path in folder.iterdir()) == ["flights.json", "solution.h5"]
    assert (folder / "flights.json").read_text() == "earlier"


def test_a_folder_in_use_is_refused_once(folder):
    claim = Claim(folder)
    result = run_cli("fly", folder, ranks=2)
    claim.release()
    assert (result.returncode, result.stderr.count("another job is using")) == (2, 1)


def test_flights_that_miss_the_target_are_reported_and_exit_3(tmp_path):
    folder = damage.copy_of(TESTS / "fixtures/green_v1", tmp_path / "out")
    for fields, pose, xi in damage.snapshots(folder):
        fields["backward_log_factor"][...] += (pose.position(xi) - pose.centre_km) @ [0.005, 0, 0]  # 18 km in an hour
    result = run_cli("fly", folder, "--samples", 1000, ranks=2)
    assert (result.returncode, result.stderr.count("the flights miss the target")) == (3, 1), result.stderr
    report = json.loads((folder / "flights.json").read_text())
    assert not report["reaches_target"]
    assert report["arrival_moment_error"] > report["arrival_moment_threshold"]
    assert (folder / "flights.h5").exists()
    with pytest.warns(ResultWarning, match="the flights miss the target"):
        assert fly_from_python(folder, 1000) == report
