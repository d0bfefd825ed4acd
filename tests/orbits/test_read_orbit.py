"""A scenario built from `read_orbit` is the one that a scenario file gives."""

import datetime
import pickle
from dataclasses import replace

import numpy as np
import pytest

import orbit_files as files
from lambert_hpc import (
    Gaussian,
    Gravity,
    GridSettings,
    InputError,
    Mixture,
    Scenario,
    Waypoint,
    load_scenario,
    read_orbit,
)
from lambert_hpc.route.legs import plan_route
from lambert_hpc.scenario.record import problem_fingerprint, scenario_record
from launch import run_script

PLAIN = Gaussian([-14600, 2500, 7000], sigma_km=[20, 10, 5])


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def ends(write):
    """A start in TEME and UTC, and a function of time that gives a target in EME2000 and TAI."""
    start = read_orbit(write("a.tle", files.tle()), sigma_km=[1, 3, 2], covariance_frame="RTN")
    path = write("b.oem", files.oem(TIME_SYSTEM="TAI"))
    return start, lambda time, **options: read_orbit(path, epoch=files.date(time), sigma_km=1, **options)


def record(scenario):
    return scenario_record(scenario) | {"source_text": ""}


def test_an_end_has_the_files_state_epoch_and_frame(write):
    path = write("a.ocm", files.ocm())
    end = read_orbit(str(path), epoch=files.ORIGIN + datetime.timedelta(seconds=60))
    assert (str(end.epoch), end.frame, end.body) == ("2027-02-09T06:01:00 UTC", "EME2000", "Earth")
    np.testing.assert_allclose([*end.mean_km, *end.velocity_km_s], files.state(60), rtol=1e-12)
    np.testing.assert_allclose(end.covariance_km2, files.covariance(60)[:3, :3], atol=1e-12)
    assert "HERON at 2027-02-09T06:01:00 UTC, in EME2000, sigmas" in repr(end)


@pytest.mark.parametrize(
    "transfer",
    [{}, {"flight_time_s": 400, "inertial_frame": "TOD"}, {"ut1_minus_utc_s": 0.3, "polar_motion_arcsec": [0.1, 0.3]}],
)
def test_three_frames_and_two_time_systems_give_the_scenario_of_the_file(load, write, ends, transfer):
    start, target = ends
    fixed = write("c.oem", files.oem(REF_FRAME="ITRF"))
    waypoint = Waypoint(None, read_orbit(fixed, epoch=files.date(60), sigma_km=0.01))
    arguments = {"flight_time_s": None, "epsilon_km2_s": 1} | transfer
    scenario = Scenario(**arguments, start=start, target=target(300, velocity_km_s=[1, 2, 3]), waypoints=[waypoint])
    loaded = load(
        'file = "a.tle"\nsigma_km = [1, 3, 2]\ncovariance_frame = "RTN"',
        f'file = "b.oem"\n{files.epoch(300)}sigma_km = 1\nvelocity_km_s = [1, 2, 3]',
        "".join(f"{key} = {value!r}\n" for key, value in arguments.items() if value),
        **{"[waypoints]": f'file = "c.oem"\n{files.epoch(60)}sigma_km = 0.01'},
    )
    assert record(scenario) == record(loaded)
    assert (scenario.flight_time_s, scenario.waypoints[0].time_s) == (transfer.get("flight_time_s", 300 - 37), 60)
    assert scenario.inertial_frame == f"{transfer.get('inertial_frame', 'TEME')} of 2027-02-09T06:00:00 UTC"
    assert scenario.target_velocity_km_s == (1, 2, 3)
    assert np.linalg.norm(scenario.target.mean_km - target(300).mean_km) > 10
    assert any("by the IERS's table" in line for line in scenario.notes + scenario.warnings) == (
        "polar_motion_arcsec" not in transfer
    )


def test_an_instant_is_read_in_the_files_time_system(load, ends, tmp_path):
    start, _ = ends
    target = read_orbit(tmp_path / "b.oem", epoch=start.epoch.after(200), sigma_km=1)
    assert str(target.epoch) == "2027-02-09T06:03:57 TAI"
    transfer = "flight_time_s = 200\nepsilon_km2_s = 1"
    loaded = load('file = "a.tle"\nsigma_km = 1', 'file = "b.oem"\nsigma_km = 1', transfer)
    assert Scenario(200, 1, start, target).target.describe() == loaded.target.describe()


def test_a_variant_takes_nothing_from_the_file_that_it_replaces(ends):
    start, target = ends
    scenario = pickle.loads(pickle.dumps(replace(Scenario(None, 2, start, target(300)), epsilon_km2_s=1)))
    assert record(replace(scenario, target=target(180))) == record(Scenario(None, 1, start, target(180)))
    assert record(replace(scenario, start=target(60))) == record(Scenario(None, 1, target(60), target(300)))
    turned = Scenario(None, 1, start, target(300), inertial_frame="J2000_ECLIPTIC")
    assert record(replace(scenario, inertial_frame="J2000_ECLIPTIC")) == record(turned)
    assert record(replace(turned, inertial_frame="")) == record(scenario)


def test_another_body_gives_its_pole_and_must_be_the_scenarios(load, write):
    end = read_orbit(write("m.oem", files.oem(CENTER_NAME="MARS")), epoch=files.date(60), sigma_km=1)
    loaded = load(f'file = "m.oem"\n{files.epoch(60)}sigma_km = 1', gravity='body = "Mars"')
    assert record(Scenario(3600, 1, end, PLAIN, Gravity(body="Mars"))) == record(loaded)
    assert Scenario(3600, 1, end, PLAIN, Gravity(body="Mars", pole=[1, 0, 0])).gravity.pole == (1, 0, 0)
    with pytest.raises(InputError, match=r"\[start\] .*m.oem: the centre is Mars.* the Earth"):
        Scenario(3600, 1, end, PLAIN)
    with pytest.raises(InputError, match=r"is placed only about.* is not that of Mars"):
        Scenario(3600, 1, end, PLAIN, Gravity(3e5, radius_km=6000, body="Mars"))


def test_faults_are_named(ends, write, tmp_path):
    start, target = ends
    for make, message in [
        (lambda: read_orbit(tmp_path / "absent.opm"), "absent.opm: no such file"),
        (lambda: read_orbit(tmp_path / "b.oem"), "b.oem: is an ephemeris: choose a state with epoch"),
        (lambda: read_orbit(write("s.csv", "x,y,z\n1,2,3")), "none of the formats of orbit files"),
        (lambda: read_orbit(write("v.oem", files.oem(CENTER_NAME="IO"))), "the centre is 'IO': export"),
        (lambda: Mixture([1, 1], [start, target(60)]), "would drop the frames and epochs"),
        (lambda: Scenario(None, 1, start, PLAIN), "needs the key flight_time_s"),
        (lambda: Scenario(None, 1, target(60), start), "is not after the start's"),
        (
            lambda: Scenario(3600, 1, PLAIN, start, waypoints=[Waypoint(None, start)]),
            "waypoint 1: needs the key time_s",
        ),
        (lambda: Scenario(3600, 1, start, PLAIN, polar_motion_arcsec=np.array([100, 300])), "Was it mas"),
    ]:
        with pytest.raises(InputError, match=message):
            make()


def test_two_ranks_solve_between_orbit_files(examples):
    script = """
        import sys
        from lambert_hpc import GridSettings, Scenario, read_orbit, solve

        start = read_orbit(sys.argv[1] + "/chaser.opm")
        target = read_orbit(sys.argv[1] + "/station.oem", epoch="2026-03-20T12:30:00")
        summary = solve(Scenario(None, 0.005, start, target, grid=GridSettings(16), inertial_frame="TOD"))
        sys.stdout.write(f"{summary['problem_fingerprint']} ")
    """
    result = run_script(script, examples / "data", ranks=2)
    assert result.returncode == 0, result.stderr
    loaded = replace(load_scenario(examples / "ccsds.toml"), grid=GridSettings(16))
    assert result.stdout.split() == [problem_fingerprint(plan_route(loaded).scenario)] * 2
