"""Input is not completed or overridden against its own evidence without a refusal or a warning."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sgp4.api import Satrec

import orbit_files as files
from lambert_hpc import Gravity, InputError
from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.scenario.record import problem_fingerprint

DAY_S = 86400
AT = files.epoch(60) + files.SIGMA


def in_year(year, text):
    return text.replace("2027-", f"{year}-")


@pytest.mark.parametrize(
    ("year", "changes", "warned"),
    [
        (2027, {}, False),
        (2150, {}, True),
        (1958, {}, True),
        (2150, {"TIME_SYSTEM": "UT1"}, True),
        (2150, {"TIME_SYSTEM": "TDB"}, False),
        (2150, {"TIME_SYSTEM": "TAI", "REF_FRAME": "ITRF"}, True),
    ],
)
def test_an_epoch_outside_the_table_of_leap_seconds_is_warned_of_once(load_file, year, changes, warned):
    first, last = (in_year(year, files.epoch(time) + files.SIGMA) for time in (0, 300))
    text = in_year(year, files.oem(**changes))
    scenario = load_file(text, first, target=f'file = "start.dat"\n{last}', transfer="epsilon_km2_s = 1")
    assert [f"year {year} is outside" in each and "leap seconds" in each for each in scenario.warnings] == [
        True
    ] * warned
    assert problem_fingerprint(replace(scenario, warnings=("other",))) == problem_fingerprint(scenario)


def test_times_that_disagree_with_the_epochs_are_warnings(load_file):
    def end(time):
        return f'file = "start.dat"\n{files.epoch(time)}{files.SIGMA}'

    scenario = load_file(files.oem(), AT, target=end(300), **{"[waypoints]": f"time_s = 100\n{end(120)}"})
    assert scenario.warnings == (
        "the flight time is 3600 s as given, although the epochs are 240 s apart",
        "waypoint 1 is at 100 s as given, although its epoch is at 60 s",
    )
    assert "as given" not in " ".join(scenario.notes)


def test_a_conversion_coarser_than_the_cloud_is_a_warning(load_file):
    (warning,) = load_file(files.oem(REF_FRAME="ITRF"), files.epoch(60) + "sigma_km = 5e-5").warnings
    assert warning.startswith("start: the state is converted from ITRF")
    assert "more than its smallest sigma" in warning


@pytest.mark.parametrize("date", ['"2027-02-09T06:01:00Z"', "2027-02-09T06:01:00Z"])
def test_a_date_marked_as_utc_is_not_taken_silently_in_another_system(load_file, date):
    keys = f"epoch = {date}\n{files.SIGMA}"
    assert not load_file(files.oem(), keys).warnings
    assert "marked as UTC, but is read in the file's TDB" in load_file(files.oem(TIME_SYSTEM="TDB"), keys).warnings[0]


FALLING = files.ELEMENTS | {"MEAN_MOTION": 15.9, "BSTAR": 0.03, "INCLINATION": 98}
FALLING_TLE = files.tle(motion="15.90000000", drag=" 30000-1").replace(" 47.0000 ", " 98.0000 ")[:-2]


def by_sgp4(text, days):
    return Satrec.twoline2rv(*text.splitlines()[1:]).sgp4_tsince(1440 * days)


@pytest.mark.parametrize("text", [FALLING_TLE, files.omm(FALLING), json.dumps([FALLING])], ids=["tle", "kvn", "json"])
@pytest.mark.parametrize(("days", "side"), [(9, "after"), (29, "after"), (-9, "before")])
def test_a_state_beyond_a_decay_is_refused_though_sgp4_flags_nothing(load_file, text, days, side):
    assert by_sgp4(FALLING_TLE, days)[0] == 0
    with pytest.raises(InputError, match=rf"HERON decays [12]\.\d+ days {side} the elements' epoch"):
        load_file(text, files.epoch(days * DAY_S) + files.SIGMA)


def test_a_sweep_over_epochs_keeps_those_before_the_decay(load_file, tmp_path):
    load_file(FALLING_TLE, files.SIGMA)
    cases = Cases(tmp_path / "case.toml", [Axis.parse(f"start.epoch={files.date(0)}:{files.date(10 * DAY_S)}:21")])
    for number in range(4):
        np.testing.assert_allclose(cases.scenario(number).start.mean_km, by_sgp4(FALLING_TLE, number / 2)[1], atol=1e-5)
    for number in range(4, 21):
        with pytest.raises(InputError, match="decays"):
            cases.scenario(number)


def test_a_state_further_back_than_the_decay_is_ahead_is_warned_of(load_file):
    text = files.tle(motion="16.45000000", drag=" 20000-3")
    assert not load_file(text, files.epoch(-DAY_S / 4) + files.SIGMA).warnings
    assert "days after the elements' epoch" in load_file(text, files.epoch(-20 * DAY_S) + files.SIGMA).warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([files.ELEMENTS | {"DECAY_DATE": "2027-02-11"}]),
        files.omm(USER_DEFINED_DECAY_DATE="2027-02-11"),
        f'<omm>{files.xml(**files.ELEMENTS)}<USER_DEFINED parameter="DECAY_DATE">2027-02-11</USER_DEFINED></omm>',
    ],
    ids=["json", "kvn", "xml"],
)
def test_a_catalogues_date_of_decay_holds(load_file, text):
    assert load_file(text, files.epoch(2 * DAY_S) + files.SIGMA).start_epoch == "2027-02-11T06:00:00 UTC"
    with pytest.raises(InputError, match="HERON decayed on 2027-02-11"):
        load_file(text, files.epoch(3 * DAY_S) + files.SIGMA)


VENUS = "mu_km3_s2 = 324858.592\n"


@pytest.mark.parametrize(
    ("gravity", "message"),
    [
        (VENUS, r"\[gravity\] mu_km3_s2 = 324859 is not that of the Earth.* give radius_km, and j2"),
        (VENUS + "j2 = 0", "give radius_km"),
        ('body = "Mars"\nmu_km3_s2 = 4902.8', 'not that of Mars.* or set body = "Moon"'),
    ],
)
def test_another_bodys_mu_needs_its_radius(load, gravity, message):
    with pytest.raises(InputError, match=message):
        load(gravity=gravity)


def test_another_bodys_mu_has_only_the_j2_that_is_given(load):
    scenario = load(gravity=VENUS + "radius_km = 6051.8")
    assert (scenario.gravity.j2, scenario.obstacle.name) == (0, "the body")
    assert "there is no J2" in scenario.notes[0]
    assert load(gravity=VENUS + "radius_km = 6051.8\nj2 = 4.4e-6").gravity.j2 == 4.4e-6


@pytest.mark.parametrize("mu", [0, 398600, 403503.2])
def test_no_mu_or_a_close_one_keeps_the_bodys_constants(mu):
    assert Gravity(mu).record() == {"mu_km3_s2": mu, "j2": 1.08263e-3, "radius_km": 6378.1363}


def test_python_follows_the_same_rule_for_another_mu(load):
    earth = load().gravity
    for make in (Gravity, lambda **keys: replace(earth, **keys)):
        with pytest.raises(InputError, match="give radius_km"):
            make(mu_km3_s2=1.267e8)
        assert make(mu_km3_s2=1.267e8, radius_km=71492) == Gravity(1.267e8, 0, 71492)
    assert replace(earth, body="Mars") == Gravity(body="Mars")
    stored = {"mu_km3_s2": 1.267e8, "j2": earth.j2, "radius_km": earth.radius_km}
    assert replace(Gravity.from_record(stored), keep_out_altitude_km=0).record() == stored


def test_a_sweep_over_mu_refuses_the_cases_that_lack_a_radius(load, tmp_path):
    load()
    cases = Cases(tmp_path / "case.toml", [Axis.parse("gravity.mu_km3_s2=400000:800000:2")])
    assert cases.scenario(0).gravity.j2 == 1.08263e-3
    with pytest.raises(InputError, match="give radius_km"):
        cases.scenario(1)


@pytest.mark.parametrize("text", [files.oem(), files.oem(CENTER_NAME="VENUS"), files.tle()], ids=["oem", "own", "tle"])
def test_an_orbit_file_is_refused_with_another_bodys_mu(load_file, text):
    with pytest.raises(InputError, match=r"is placed only about.* mu_km3_s2 = 324859 is not that of the Earth"):
        load_file(text, AT, gravity=VENUS + "radius_km = 6051.8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (files.ocm().replace("META_STOP", "CENTER_NAME = MARS\nMETA_STOP"), "the centre is Mars"),
        (files.ocm(trajectory={"TRAJ_UNITS": "[km,km,km,km/h,km/h,km/h]"}), "TRAJ_UNITS is .*km/h"),
        (files.oem(USEABLE_START_TIME=f"{files.date(0)} [TAI]"), "marked as TAI, but the time system is UTC"),
        (files.itc().replace("06:00:00 UTC", "06:00:00 GPS"), "gives the start in GPS"),
    ],
    ids=["centre", "units", "date", "itc"],
)
def test_what_an_orbit_file_states_is_not_dropped(load_file, text, message):
    with pytest.raises(InputError, match=message):
        load_file(text, AT)


def test_a_conjunction_keeps_the_time_system_of_its_header(load_file):
    record = files.conjunction_record() | {"TIME_SYSTEM": "TAI"}
    assert load_file(json.dumps([record]), "object = 1").start_epoch == "2027-02-09T06:00:00 TAI"
