"""The OEM of a solution, as an independent library reads it, against closed forms and flights."""

import datetime

import ccsds_ndm
import erfa
import numpy as np
import pytest
from mpi4py import MPI

import orbit_files as files
from commands import command
from lambert_hpc import InputError, export, load_scenario, open_solution, solve
from lambert_hpc.analysis.export import moments
from lambert_hpc.flights.paths import Flight
from launch import TESTS, run_cli

FIXTURES = TESTS / "fixtures"
SMALL = FIXTURES / "solution_v1.h5"


def solved(folder, text):
    (folder / "case.toml").write_text(text)
    solve(load_scenario(folder / "case.toml"), folder / "out")
    return folder / "out"


def exported(source, path, **options):
    message = ccsds_ndm.Oem.from_file(str(export(source, path, **options)))
    message.validate()
    return message


def table(segment, origin="2000-01-01T12:00:00"):
    """The times, the states and the covariances."""
    data, date = segment.data, datetime.datetime.fromisoformat
    assert data.state_vector_epochs == data.covariance_matrix_epochs
    times = np.array([(date(epoch) - date(origin)).total_seconds() for epoch in data.state_vector_epochs])
    return times, data.state_vector_numpy, data.covariance_matrix_numpy


def read_back(path, epoch, body="Earth"):
    """A scenario that starts on the exported path."""
    path.with_suffix(".toml").write_text(
        f'[transfer]\nflight_time_s = 3e5\nepsilon_km2_s = 1\n[gravity]\nbody = "{body}"\nradius_km = 0\n'
        f'[start]\nfile = "{path.name}"\nepoch = "{epoch}"\n[target]\nmean_km = [0, 0, 9e5]\nsigma_km = 1'
    )
    return load_scenario(path.with_suffix(".toml"))


@pytest.mark.parametrize(("method", "epsilon"), [("pde", 0.05), ("green", 0.0)])
def test_a_route_in_free_space_has_the_closed_form(tmp_path, method, epsilon):
    means, sigmas = np.array([[0, 0, 0], [50, 20, 0], [60, 90, 10]]), np.array([[1, 2, 3], [3, 1.5, 2], [2, 2.5, 1]])
    heads = "[start]", "[[waypoints]]\ntime_s = 100", "[target]"
    text = f"[transfer]\nflight_time_s = 200\nepsilon_km2_s = {epsilon}\n[gravity]\nmu_km3_s2 = 0\nradius_km = 0\n"
    text += f'[solver]\nmethod = "{method}"\n[grid]\npoints = 16\n[output]\nsnapshots = 5\ncompact = true\n'
    for head, mean, sigma in zip(heads, means, sigmas, strict=True):
        text += f"{head}\nmean_km = {mean.tolist()}\nsigma_km = {sigma.tolist()}\n"
    segments = exported(solved(tmp_path, text), tmp_path / "route.oem").segments
    assert len(segments) == 2
    for leg, segment in enumerate(segments):
        times, states, covariances = table(segment)
        assert (times[0], times[-1]) == (100 * leg, 100 * leg + 100)
        s, noise, (first, last) = times[:, None] / 100 - leg, 100 * epsilon, sigmas[leg : leg + 2] ** 2
        coupling, step = np.sqrt(first * last + noise**2) - noise, means[leg + 1] - means[leg]
        variance = (1 - s) ** 2 * first + s**2 * last + 2 * s * (1 - s) * (coupling + noise)
        # The variance grows at 2 cov(x, v) + 2 epsilon, and v is linear in x.
        cross = (-(1 - s) * first + s * last + (1 - 2 * s) * (coupling + noise)) / 100 - epsilon
        blocks = np.array([[variance, cross], [cross, cross**2 / variance]])
        expected = np.einsum("abti,ij->taibj", blocks, np.eye(3)).reshape(-1, 6, 6)
        scale = np.sqrt(np.hstack([variance, np.full_like(variance, 0.01**2)]))
        assert np.abs((states - np.hstack([means[leg] + s * step, 0 * s + step / 100])) / scale).max() < 1e-3
        assert np.abs((covariances - expected) / scale[:, None] / scale[..., None]).max() < 0.01


_FLOWN = {
    "bent needle": """
        [transfer]\nflight_time_s = 2000\nepsilon_km2_s = 0
        [start]\nmean_km = [7000, 0, 0]\nsigma_km = [0.02, 150, 0.05]
        [target]\nmean_km = [-3500, 6100, 900]\nsigma_km = [0.1, 0.2, 0.05]
        [grid]\npoints = 22""",
    "two lobes": """
        [transfer]\nflight_time_s = 2000\nepsilon_km2_s = 0.4
        [start]\nmean_km = [7000, 0, 1000]\nsigma_km = [20, 10, 30]
        [[target.components]]\nweight = 0.7\nmean_km = [0, 9000, 2000]\nsigma_km = 20
        [[target.components]]\nweight = 0.3\nmean_km = [60, 9000, 2000]\nsigma_km = [20, 30, 20]
        [grid]\npoints = 22""",
    "fixed box": """
        [transfer]\nflight_time_s = 2000\nepsilon_km2_s = 4000
        [start]\nmean_km = [20000, 0, 0]\nsigma_km = [2000, 1800, 1600]
        [target]\nmean_km = [19000, 5000, 1000]\nsigma_km = [1800, 2000, 1700]
        [grid]\nframe = "fixed"\npoints = [26, 27, 25]\ntime_steps = 24
        lower_km = [7000, -11000, -12000]\nupper_km = [33000, 16000, 13000]""",
}


@pytest.mark.parametrize("name", _FLOWN)
def test_the_moments_between_snapshots_are_those_of_flights(tmp_path, name, monkeypatch):
    monkeypatch.setattr(moments, "SLAB_NODES", 2000)
    with open_solution(solved(tmp_path, _FLOWN[name] + "\n[output]\nsnapshots = 13")) as solution:
        flight, batches = Flight(solution.legs, 8192, seed=0, times=8), []
        flight.fly(flight.share(0, 1), lambda first, paths: batches.append((paths.position_km, paths.velocity_km_s)))
        means, covariances = moments.LegMoments(solution.legs[0], MPI.COMM_SELF).at(flight.times_s)
    flown = np.concatenate([np.concatenate(batch, axis=-1) for batch in batches])
    for states, mean, covariance in zip(flown.swapaxes(0, 1), means, covariances, strict=True):
        # Each half is whitened on its own, so that the thin sides of a needle count in full.
        whiten = np.linalg.inv(np.linalg.cholesky(covariance * np.kron(np.eye(2), np.ones((3, 3)))))
        assert np.abs(whiten @ (states.mean(axis=0) - mean)).max() < 0.05
        assert np.abs(whiten @ (np.cov(states.T) - covariance) @ whiten.T).max() < 0.12


@pytest.mark.parametrize("name", ["solution_v1.h5", "green_v1", "compact_v2_pde.h5", "compact_v2_green.h5"])
def test_stored_solutions_export_with_stated_defaults(tmp_path, name):
    message = exported(FIXTURES / name, tmp_path / "path.oem")
    comments = " ".join(message.header.comment)
    assert all(words in comments for words in ("format version 1", "no epoch", "no frame", "singular", "rough"))
    _, states, covariances = table(message.segments[0])
    np.linalg.cholesky(covariances)
    with open_solution(FIXTURES / name) as solution:
        assert ("a path has no velocity" in comments) == (solution.epsilon_km2_s > 0)
        np.testing.assert_allclose(states[0, 3:], solution.summary["departure_velocity_mean_km_s"], atol=1e-6)
        mean, covariance = moments.LegMoments(solution.legs[0], MPI.COMM_SELF).at(np.array([301.0]))
    start = read_back(tmp_path / "path.oem", "2000-01-01T12:05:01").start
    np.testing.assert_allclose(start.mean_km, mean[0, :3], rtol=0, atol=1e-5)
    assert np.linalg.eigvals(np.linalg.solve(covariance[0, :3, :3], start.covariance_km2)) == pytest.approx(1, abs=0.05)


def test_a_needle_keeps_its_digits_epoch_and_frame(tmp_path):
    (tmp_path / "heron.oem").write_text(files.oem(files.table([0, 1500]), TIME_SYSTEM="TDB"))
    end = 'file = "heron.oem"\nsigma_km = [0.003, 10, 0.005]\ncovariance_frame = "RTN"\n'
    text = '[transfer]\nepsilon_km2_s = 1e-7\ninertial_frame = "TOD"\n[grid]\npoints = 16\n[output]\nsnapshots = 5\n'
    out = solved(tmp_path, f"{text}[start]\n{end}{files.epoch(0)}[target]\n{end}{files.epoch(1500)}")
    segment = exported(out, tmp_path / "tod.oem").segments[0]
    metadata = segment.metadata
    assert (metadata.ref_frame, metadata.ref_frame_epoch, metadata.time_system) == ("TOD", files.date(0), "TDB")
    assert (metadata.start_time, metadata.stop_time) == (files.date(0), files.date(1500))
    to_tod = erfa.pnm06a(2461445.75, 0) @ erfa.bp06(erfa.DJ00, 0)[0].T
    np.testing.assert_allclose(table(segment)[1][-1, :3], to_tod @ files.state(1500)[:3], rtol=0, atol=1e-5)

    exported(out, tmp_path / "j2000.oem", frame="J2000")
    last = read_back(tmp_path / "j2000.oem", files.date(1500))
    assert last.inertial_frame == "EME2000"
    np.testing.assert_allclose(last.start.mean_km, files.state(1500)[:3], rtol=0, atol=1e-5)
    whiten = files.rtn(files.state(1500)) / np.array([[0.003], [10], [0.005]])
    np.testing.assert_allclose(whiten @ last.start.covariance_km2 @ whiten.T, np.eye(3), atol=0.01)
    between = read_back(tmp_path / "j2000.oem", files.date(700)).start
    with open_solution(out) as solution:
        means, _ = moments.LegMoments(solution.legs[0], MPI.COMM_SELF).at(np.array([700.0]))
    np.testing.assert_allclose(to_tod @ between.mean_km, means[0, :3], rtol=0, atol=1e-5)


def test_a_transfer_about_mars_names_its_centre(tmp_path):
    text = (TESTS.parent / "run/scenarios/mars.toml").read_text() + "[grid]\npoints = 14\n[output]\nsnapshots = 3"
    metadata = exported(solved(tmp_path, text), tmp_path / "mars.oem").segments[0].metadata
    assert (metadata.center_name, metadata.ref_frame) == ("MARS", "MCI")
    assert read_back(tmp_path / "mars.oem", "2000-01-01T12:10:00", "Mars").inertial_frame == "MCI"


def test_a_leap_second_is_counted(tmp_path):
    metadata = exported(SMALL, tmp_path / "leap.oem", epoch="2016-12-31T23:30:00").segments[0].metadata
    assert metadata.stop_time == "2017-01-01T00:29:59.000000"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exists: name another file, or add --overwrite"),
        ({"overwrite": True, "object_name": "A\nREF_FRAME = TOD"}, "--object-name must be"),
        ({"overwrite": True, "epoch": "tomorrow"}, "--epoch: 'tomorrow' is not a date"),
        ({"overwrite": True, "epoch": "2200-12-31T23:30:00"}, "outside the years"),
        ({"overwrite": True, "frame": "ITRF"}, "--frame is 'ITRF'"),
        ({"overwrite": True, "frame": "MCI"}, "a frame of Mars"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, options, message):
    (path := tmp_path / "old.oem").write_text("mine")
    with pytest.raises(InputError, match=message):
        exported(SMALL, path, **options)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("old.oem", "mine")]


def test_the_solution_is_never_replaced(tmp_path):
    (path := tmp_path / "solution.h5").write_bytes(SMALL.read_bytes())
    with pytest.raises(InputError, match="the solution itself"):
        exported(path, path, overwrite=True)
    with pytest.raises(InputError, match="the solution's own files"):
        exported(path, tmp_path / "summary.json", overwrite=True)


def test_the_command_writes_the_same_on_two_ranks(tmp_path):
    options = {
        "epoch": "2027-02-09T06:00 TAI",
        "frame": "TEME",
        "object_name": "Heron <2>",
        "object_id": "2027-900A",
    }
    alone = exported(SMALL, path := tmp_path / "path.oem", **options).segments[0]
    path.write_text("old")
    flags = [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)]
    result = run_cli("export", SMALL, "--oem", path, "--overwrite", *flags, ranks=2)
    assert result.returncode == 0, result.stderr
    assert "a path has no velocity" in result.stdout
    segment = ccsds_ndm.Oem.from_file(str(path)).segments[0]
    metadata = segment.metadata
    assert (metadata.object_name, metadata.object_id, metadata.time_system) == ("Heron <2>", "2027-900A", "TAI")
    for ours, theirs in zip(table(alone), table(segment), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(("system", "warned"), [(" UTC", True), ("Z", True), (" TDB", False)])
def test_dates_past_the_table_of_leap_seconds_are_warned_of(tmp_path, system, warned):
    result = command("export", SMALL, "--oem", tmp_path / "late.oem", "--epoch", f"2150-01-01T00:00:00{system}")
    for text in (result.stdout, (tmp_path / "late.oem").read_text()):
        assert ("2150 is outside pyerfa's table of leap seconds" in text) == warned


def test_a_centre_that_contradicts_the_solution_is_refused(tmp_path):
    with pytest.raises(InputError, match="--center-name is Mars, but the solution is about the Earth"):
        exported(SMALL, tmp_path / "path.oem", center_name="Mars")
    assert exported(SMALL, tmp_path / "path.oem", center_name="earth").segments[0].metadata.center_name == "EARTH"


def test_a_small_body_is_named_by_the_user_and_keeps_its_digits(tmp_path):
    out = solved(
        tmp_path,
        """[transfer]\nflight_time_s = 20000\nepsilon_km2_s = 0\n[gravity]\nmu_km3_s2 = 2.3e-9\nradius_km = 0.17
        [start]\nmean_km = [0.7, 0, 0]\nsigma_km = 0.002\n[target]\nmean_km = [0, 0.5, 0.1]\nsigma_km = 0.001
        [grid]\npoints = 14\n[output]\nsnapshots = 5""",
    )
    with pytest.raises(InputError, match="give it with --center-name"):
        exported(out, tmp_path / "path.oem")
    with pytest.raises(InputError, match="TEME, a frame of the Earth, and the centre is Itokawa"):
        exported(out, tmp_path / "path.oem", center_name="Itokawa", frame="TEME")
    result = command("export", out, "--oem", tmp_path / "path.oem", "--center-name", "Itokawa")
    assert "about Itokawa, in ICRF" in result.stdout
    segment = ccsds_ndm.Oem.from_file(str(tmp_path / "path.oem")).segments[0]
    assert (segment.metadata.center_name, segment.metadata.ref_frame) == ("ITOKAWA", "ICRF")
    _, states, covariances = table(segment)
    np.testing.assert_allclose(states[-1, :3], [0, 0.5, 0.1], rtol=0, atol=1e-6)
    np.testing.assert_allclose(np.diag(covariances[0])[:3], 0.002**2, rtol=0.01)
    with open_solution(out) as solution:
        np.testing.assert_allclose(states[0, 3:], solution.summary["departure_velocity_mean_km_s"], rtol=1e-5)
