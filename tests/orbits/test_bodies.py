"""Orbit files about the Moon, Mars and the Sun."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import orbit_files as files
from lambert_hpc import InputError
from lambert_hpc.dynamics.bodies import BODIES, ROTATIONS

TRANSFER = "flight_time_s = {}\nepsilon_km2_s = 0.01\n"
AT = files.epoch(60) + files.SIGMA
TILT = np.radians(84381.448 / 3600)
TO_ECLIPTIC = np.array([[1, 0, 0], [0, np.cos(TILT), np.sin(TILT)], [0, -np.sin(TILT), np.cos(TILT)]])


def direction(ascension_deg, declination_deg):
    ascension, declination = np.radians([ascension_deg, declination_deg])
    return np.array([*np.cos(declination) * np.array([np.cos(ascension), np.sin(ascension)]), np.sin(declination)])


MARS_POLE = direction(317.68143 - 0.1061 * 0.271, 52.88650 - 0.0609 * 0.271)
"""In February 2027, by the IAU's older model, which has other terms."""


def degrees_between(first, second):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), np.dot(first, second)))


@pytest.fixture
def about(load_file):
    def about(body, text, keys=AT, transfer="", gravity=""):
        """The Sun is shrunk, so that the orbit of the shared files lies outside it."""
        gravity += f'\nbody = "{body}"' + "\nradius_km = 6000" * (body == "Sun")
        return load_file(text, keys, gravity=gravity, transfer=TRANSFER.format(3600) + transfer)

    return about


def test_poles_at_j2000():
    assert degrees_between(ROTATIONS["Moon"].equatorial_axes(0)[2], direction(266.857733, 65.641103)) < 1e-5
    marsiau = [[0.673257747, 0.739407875, 0], [-0.589630838, 0.536880311, 0.603402856]]
    np.testing.assert_allclose(ROTATIONS["Mars"].equatorial_axes(0)[:2], marsiau, rtol=0, atol=2e-5)
    assert degrees_between(TO_ECLIPTIC @ ROTATIONS["Sun"].equatorial_axes(0)[2], [0, 0, 1]) == pytest.approx(
        7.25, abs=0.01
    )


@pytest.mark.parametrize("centuries", np.linspace(0, 0.4, 9))
def test_the_moons_pole_follows_cassinis_laws(centuries):
    """It is 1.54 degrees from the ecliptic's, on the other side from that of the orbit, whose node regresses."""
    node, tilt = np.radians(125.0446 - 1935.533 * centuries), np.radians(1.543)
    expected = [-np.sin(tilt) * np.sin(node), np.sin(tilt) * np.cos(node), np.cos(tilt)]
    assert degrees_between(TO_ECLIPTIC @ ROTATIONS["Moon"].equatorial_axes(centuries)[2], expected) < 0.06


@pytest.mark.parametrize(
    ("body", "centre"),
    [("Moon", name) for name in ("MOON", "Luna", "301", "Moon (301)")]
    + [("Mars", name) for name in ("MARS", "499", "MARS BARYCENTER", "Mars_Barycenter", "Mars Barycenter (4)", "4")]
    + [("Sun", name) for name in ("SUN", "10", "Sun (10)")],
)
def test_each_format_loads_about_each_body(about, body, centre):
    for text in (
        files.oem(CENTER_NAME=centre, REF_FRAME="ICRF"),
        files.ocm(trajectory={"CENTER_NAME": centre, "TRAJ_REF_FRAME": "ICRF3"}),
        files.stk(CentralBody=centre, CoordinateSystem="ICRF"),
        files.horizons().replace("Earth (399)", centre),
    ):
        scenario = about(body, text)
        np.testing.assert_allclose(scenario.start.mean_km, files.state(60)[:3], rtol=1e-11)
        assert scenario.inertial_frame == "ICRF"
        assert degrees_between(scenario.gravity.pole, ROTATIONS[body].equatorial_axes(0.27107)[2]) < 0.01
        assert any("barycentre" in note for note in scenario.notes) == ("BARY" in centre.upper() or centre == "4")


@pytest.mark.parametrize(
    ("body", "text", "keys", "message"),
    [
        ("Mars", files.oem(), "", 'centre is the Earth.* beyond any orbit of Mars.*set body = "Earth" or "Sun"'),
        ("Sun", files.oem(CENTER_NAME="TITAN"), "", "'TITAN'.* one of Earth, Moon, Sun, Mercury"),
        ("Venus", files.stk(CentralBody="Venus", CoordinateSystem="Inertial"), "", "axes about 'Venus' are not known"),
        ("Moon", files.oem(CENTER_NAME="MOON", REF_FRAME="TOD"), "", "TOD, a frame of the Earth.* the Moon"),
        ("Mars", files.oem(CENTER_NAME="MARS", REF_FRAME="ITRF2000"), "", "ITRF, a frame of the Earth"),
        ("Moon", files.oem(CENTER_NAME="MOON", REF_FRAME="MCI"), "", "MCI, a frame of Mars"),
        ("Moon", files.oem(CENTER_NAME="MOON", REF_FRAME="MOON_ME"), "", "REF_FRAME is 'MOON_ME'"),
        ("Moon", files.oem(CENTER_NAME="MOON"), 'covariance_frame = "ITRF"', "covariance's frame is ITRF"),
        ("Moon", files.stk(CentralBody="Moon", CoordinateSystem="Fixed"), "", "Fixed, which is read only about"),
        ("Mars", files.stk(CentralBody="Mars", CoordinateSystem="TrueOfDate"), "", "TrueOfDate, which is read only"),
        ("Moon", files.omm(CENTER_NAME="MOON"), "", "TEME, a frame of the Earth"),
    ],
    ids=lambda value: value if len(value) < 50 else "file",
)
def test_wrong_centres_and_frames_are_refused(about, body, text, keys, message):
    with pytest.raises(InputError, match=message):
        about(body, text, AT + keys)


def test_the_earths_frames_are_refused_wherever_they_hide(about):
    covariances = [(time, files.covariance(time)) for time in (0, 120)]
    with pytest.raises(InputError, match="covariance's frame is TOD"):
        about("Mars", files.oem(files.table(), covariances, frame="TOD", CENTER_NAME="MARS"), files.epoch(60))
    with pytest.raises(InputError, match="inertial_frame is TEME"):
        about("Mars", files.oem(CENTER_NAME="MARS"), transfer='inertial_frame = "TEME"')


def test_results_stay_in_the_files_frame_and_the_pole_follows(about):
    ecliptic = about("Mars", files.horizons(frame="Ecliptic of J2000.0").replace("Earth (399)", "Mars (499)"))
    assert ecliptic.inertial_frame == "J2000_ECLIPTIC"
    np.testing.assert_allclose(ecliptic.start.mean_km, TO_ECLIPTIC @ files.state(60)[:3], rtol=1e-11)
    assert degrees_between(ecliptic.gravity.pole, TO_ECLIPTIC @ MARS_POLE) < 0.002
    for body, frame, most_deg in (("Mars", "MCI", 0.03), ("Moon", "MOON_INERTIAL", 3.1)):
        own = about(body, files.stk(CentralBody=body, CoordinateSystem="Inertial"))
        assert own.inertial_frame == frame
        assert 0 < degrees_between(own.gravity.pole, [0, 0, 1]) < most_deg
    turned = about("Mars", files.oem(CENTER_NAME="MARS", REF_FRAME="MCI"), transfer='inertial_frame = "ICRF"')
    assert turned.start.mean_km @ direction(317.68143, 52.8865) == pytest.approx(files.state(60)[2], abs=0.1)
    assert about("Mars", files.oem(CENTER_NAME="MARS"), gravity="pole = [0, 0, 1]").gravity.pole == (0, 0, 1)


def test_the_earth_has_its_pole_of_date(about):
    """It has precessed by 20.04 arcseconds a year since 2000, and nods by under 10."""
    pole = about("Earth", files.oem()).gravity.pole
    assert 3600 * degrees_between(pole, [0, 0, 1]) == pytest.approx(20.04 * 27.1, abs=10)
    pole = about("Earth", files.oem(REF_FRAME="ECLIPJ2000")).gravity.pole
    assert degrees_between(pole, TO_ECLIPTIC[:, 2]) < 0.16


def test_a_sparse_ephemeris_is_interpolated_with_the_bodys_gravity_and_pole(about):
    """With J2 about z, or none, the state would be off by some hundred metres."""
    mars = BODIES["Mars"]

    def rates(time, states):
        position, velocity = states.reshape(-1, 2, 3).swapaxes(0, 1)
        radius = np.linalg.norm(position, axis=1, keepdims=True)
        sine = position @ MARS_POLE[:, None] / radius
        zonal = 1.5 * mars.j2 * (3396 / radius) ** 2 * ((1 - 5 * sine**2) * position + 2 * sine * radius * MARS_POLE)
        return np.hstack([velocity, -mars.mu_km3_s2 / radius**3 * (position + zonal)]).ravel()

    first = np.array([3700, 300, 500, -0.5, 2.0, 2.7]) + np.vstack([np.zeros(6), np.diag([0.1] * 3 + [1e-4] * 3)])
    path = solve_ivp(rates, (0, 1800), first.ravel(), "DOP853", [0, 900, 1800], rtol=1e-12, atol=1e-12).y.T
    states = path.reshape(3, 7, 6)[:, 0]
    covariances = [offsets.T @ offsets for offsets in path.reshape(3, 7, 6)[:, 1:] - states[:, None]]
    rows, blocks = ([(0, values[0]), (1800, values[2])] for values in (states, covariances))
    start = about("Mars", files.oem(rows, blocks, CENTER_NAME="MARS"), files.epoch(900)).start
    np.testing.assert_allclose(start.mean_km, states[1, :3], rtol=0, atol=1e-3)
    np.testing.assert_allclose(start.covariance_km2, covariances[1][:3, :3], rtol=0, atol=1e-5)


def test_the_start_is_dated_from_the_targets_file(load, tmp_path):
    (tmp_path / "target.oem").write_text(files.oem())
    assert load(target=f'file = "target.oem"\n{AT}').start_epoch == "2027-02-09T05:01:00 UTC"


@pytest.mark.parametrize(
    ("body", "radius", "speed", "time_s"),
    [("Moon", 1840, 1.6, 1800), ("Mars", 3700, 3.4, 1800), ("Sun", 5.8e7, 48, 2e6), ("Sun", 4.5e9, 5.4, 1e9)],
)
def test_slips_of_units_about_each_body(load, body, radius, speed, time_s):
    def attempt(radius=radius, speed=speed, time_s=time_s, gravity=""):
        start = f"mean_km = [{radius}, 0, 0]\nsigma_km = {radius / 1e4}\nvelocity_km_s = [0, {speed}, 0]"
        target = f"mean_km = [0, {radius}, 0]\nsigma_km = {radius / 1e4}"
        return load(start, target, TRANSFER.format(time_s), gravity=f'body = "{body}"\n{gravity}')

    assert attempt().gravity.body == body
    slips = {
        "were these metres": {"radius": 1e3 * radius},
        "Was it in m/s": {"speed": 1e3 * speed},
        "Is it in seconds": {"time_s": time_s / 3600},
        "divide it by 1e9": {"gravity": f"mu_km3_s2 = {1e9 * BODIES[body].mu_km3_s2}"},
        "divide it by 1000": {"gravity": f"radius_km = {1e3 * BODIES[body].radius_km}"},
    } | ({"were these au": {"radius": radius / 1.496e8}} if body == "Sun" else {})
    for message, slip in slips.items():
        with pytest.raises(InputError, match=message):
            attempt(**slip)
