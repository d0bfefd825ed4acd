"""States and covariances between the epochs of an ephemeris, against an independent propagation."""

import re

import numpy as np
import pytest
from sgp4.api import Satrec

from lambert_hpc.errors import InputError
from lambert_hpc.orbits.epoch import Epoch
from lambert_hpc.orbits.frames import EarthOrientation, Frame
from orbit_files import covariance, date, epoch, flight, in_rtn, oem, segment, state, table, tle

SIGMA = "sigma_km = 0.05"
BURN = (600.0, 0.0, 0.01, 1500.0)


def error_m(scenario, vector):
    return 1e3 * np.linalg.norm(scenario.start.mean_km - vector[:3])


def stated_m(scenario):
    value, unit = re.search(r"interpolated.*to within about (\S+) (k?m)", " ".join(scenario.notes)).groups()
    return float(value) * (1e3 if unit == "km" else 1)


def sigma_error(scenario, matrix):
    """The largest share by which a sigma is off, along any direction."""
    ratios = np.linalg.eigvals(np.linalg.solve(matrix[:3, :3], scenario.start.covariance_km2)).real
    return np.abs(np.sqrt(ratios) - 1).max()


@pytest.mark.parametrize("time", [30, 850, 961, 1060, 1199, 1900])
def test_steps_that_change_from_240_s_to_2_s(load_file, time):
    text = oem(table([*range(0, 960, 240), *range(960, 976, 2), *range(1200, 1921, 240)]))
    scenario = load_file(text, epoch(time) + SIGMA)
    assert error_m(scenario, state(time)) < min(stated_m(scenario), 0.5)
    np.testing.assert_allclose(scenario.start_velocity_km_s, state(time)[3:], rtol=0, atol=1e-5)


@pytest.mark.parametrize("marked_by", ["a repeated epoch", "a new segment", "the state before", "the state after"])
@pytest.mark.parametrize("time", [0, 530, 590, 600, 610, 670])
def test_a_burn_at_a_tabulated_epoch(load_file, marked_by, time):
    path = flight(*BURN)
    early, late = [*table(range(0, 600, 60), path), (600, path(600, True)[0])], table(range(600, 1201, 60), path)
    text = {
        "a repeated epoch": oem(early + late),
        "a new segment": oem(early) + segment(late),
        "the state before": oem(early + late[1:]),
        "the state after": oem(early[:-1] + late),
    }[marked_by]
    scenario, expected = (
        load_file(text, epoch(time) + SIGMA),
        path(time, (marked_by, time) == ("the state before", 600))[0],
    )
    assert error_m(scenario, expected) < 0.5
    np.testing.assert_allclose(scenario.start_velocity_km_s, expected[3:], rtol=0, atol=2e-5)


def test_a_burn_of_unknown_duration_between_two_states(load_file):
    path = flight(*BURN)
    text = oem(table(range(50, 1201, 60), path))
    scenario = load_file(text, epoch(630) + SIGMA)
    assert error_m(scenario, path(630)[0]) < 0.5
    assert f"a burn of 10 m/s near {date(600)[:19]}" in " ".join(scenario.notes)
    with pytest.raises(InputError, match=r"may be off by 2\d m.*a burn of 10 m/s and unknown duration"):
        load_file(text, epoch(600) + SIGMA)
    assert error_m(load_file(text, epoch(600) + "sigma_km = 1"), path(600)[0]) < 0.5


@pytest.mark.parametrize("burn", [BURN, (583.0, 41.0, 0.003, 1500.0), (310.0, 700.0, 0.001, 1500.0)])
def test_the_stated_error_covers_the_true_one(load_file, burn):
    path, generator, accepted = flight(*burn), np.random.default_rng(0), 0
    for _ in range(25):
        steps = generator.choice([2, 30, 60, 240], 5) if generator.random() < 0.5 else np.full(5, 120)
        times = generator.integers(250, 600) - steps[0] + np.append(0, np.cumsum(steps))
        time = round(generator.uniform(times[0], times[-1]), 3)
        try:
            scenario = load_file(oem(table(times[times < 1500], path)), epoch(time) + SIGMA)
        except InputError:
            continue
        accepted += 1
        assert error_m(scenario, path(time)[0]) < min(1.1 * stated_m(scenario), 5)
    assert accepted > 15


def test_a_long_gap_is_judged_against_the_cloud(load_file):
    text = oem(table([0, 60, 2460, 2520]))
    with pytest.raises(InputError, match=r"sigmas of the cloud, and the limit is 0.1: the states at .* too far apart"):
        load_file(text, epoch(1200) + SIGMA)
    assert error_m(load_file(text, epoch(1200) + "sigma_km = 2"), state(1200)) < 100


def test_a_poor_polynomial_in_the_file_is_not_followed(load_file):
    assert error_m(load_file(oem(INTERPOLATION="LINEAR"), epoch(130) + SIGMA), state(130)) < 0.01


def test_an_earth_fixed_ephemeris(load_file):
    def fixed(time):
        turn = Frame("ITRF", Epoch.parse(date(time), "UTC")).from_gcrf(EarthOrientation())
        position, velocity = state(time).reshape(2, 3) @ turn.T
        return np.append(position, velocity - np.cross([0, 0, 7.292115e-5], position))

    scenario = load_file(oem([(t, fixed(t)) for t in (0, 240, 242, 480)], REF_FRAME="ITRF"), epoch(130) + SIGMA)
    assert error_m(scenario, state(130)) < 0.2
    np.testing.assert_allclose(scenario.start_velocity_km_s, state(130)[3:], rtol=0, atol=5e-6)


def test_velocities_from_sgp4_do_not_spoil_a_small_cloud(load_file):
    satellite = Satrec.twoline2rv(*tle().splitlines()[1:])
    rows = [(time, np.ravel(satellite.sgp4_tsince(time / 60)[1:])) for time in range(0, 1201, 120)]
    scenario = load_file(oem(rows, REF_FRAME="TEME"), epoch(540) + "sigma_km = 0.003")
    assert error_m(scenario, np.array(satellite.sgp4_tsince(9)[1])) < 0.01


def test_epochs_out_of_order(load_file):
    with pytest.raises(InputError, match="line 10: the states' epochs must increase"):
        load_file(oem(table([0, 120, 60, 180])), epoch(130) + SIGMA)


@pytest.mark.parametrize(
    ("frame", "matrix"),
    [
        ("EME2000", covariance),
        ("RTN", in_rtn),
        ("RTN", lambda time: in_rtn(time, rotating=True)),
        ("RSW_ROTATING", lambda time: in_rtn(time, rotating=True)),
    ],
)
@pytest.mark.parametrize("time", [1440, 4000])
def test_covariances_a_revolution_apart_are_carried(load_file, frame, matrix, time):
    text = oem(table(range(0, 5761, 240)), [(t, matrix(t)) for t in (0, 5760)], frame)
    assert sigma_error(load_file(text, epoch(time)), covariance(time)) < 2e-3


@pytest.mark.parametrize(("given", "frame"), [([0], "RSW_INERTIAL"), ([2400], "RSW_INERTIAL"), ([0, 240], "RTN")])
def test_a_covariance_is_carried_from_one_side(load_file, given, frame):
    text = oem(table(range(0, 2401, 240)), [(time, in_rtn(time)) for time in given], frame)
    assert sigma_error(load_file(text, epoch(1440)), covariance(1440)) < 2e-3


@pytest.mark.parametrize("time", [300, 900])
def test_the_error_of_a_burn_stays_on_its_own_side(load_file, time):
    path = flight(*BURN)
    rows = [*table(range(0, 600, 60), path), (600, path(600, True)[0]), *table(range(600, 1201, 60), path)]

    def spread(time):
        since_burn = path(time)[1] @ np.linalg.inv(path(600)[1])[:, 3:]
        return covariance(time, path) + (time > 600) * 3e-4**2 * since_burn @ since_burn.T

    scenario = load_file(oem(rows, [(time, spread(time)) for time in (0, 1200)]), epoch(time))
    assert sigma_error(scenario, spread(time)) < 2e-3


def without_velocity(time):
    return np.pad(in_rtn(time)[:3, :3], (0, 3))


@pytest.mark.parametrize(
    ("covariances", "message"),
    [
        (lambda: [(0, in_rtn(0)), (5760, 9 * in_rtn(5760))], "5760 s apart, disagree"),
        (lambda: [(0, without_velocity(0)), (5760, without_velocity(0))], "no sound velocity rows"),
        (lambda: [(0, without_velocity(0))], "no sound velocity rows"),
        (lambda: [(0, in_rtn(0))], "RTN_INERTIAL or RTN_ROTATING"),
        (lambda: [(0, in_rtn(0)), (240, 2 * in_rtn(240))], "do not follow the dynamics"),
    ],
)
def test_a_covariance_that_cannot_be_inferred(load_file, covariances, message):
    with pytest.raises(InputError, match=f"has no covariance at .*{message}.*The nearest is at 2027"):
        load_file(oem(table(range(0, 5761, 240)), covariances(), "RTN"), epoch(1440))


def test_a_covariance_is_not_carried_past_a_revolution(load_file):
    with pytest.raises(InputError, match="more than one revolution away"):
        load_file(oem(table([0, 5900]), [(0, covariance(0))]), epoch(5900))


def test_close_position_blocks_are_interpolated(load_file):
    text = oem(table([2000, 2020]), [(time, without_velocity(time)) for time in (2000, 2020)], "RTN")
    assert sigma_error(load_file(text, epoch(2010)), covariance(2010)) < 2e-3
