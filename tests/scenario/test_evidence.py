"""Input is not completed or overridden against its own evidence without a refusal or a warning."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sgp4.api import Satrec

from lambert_hpc import Gravity, InputError
from lambert_hpc.analysis.sweep.axis import Axis
from lambert_hpc.analysis.sweep.cases import Cases
from lambert_hpc.scenario.record import problem_fingerprint
from scenario import orbit_files as files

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
    (warning,) = load_file(files.oem(REF_FRAME="ITRF"), files.epoch(60) + "sigma_km = 0.01").warnings
    assert warning.startswith("start: the state is converted from ITRF")
    assert "more than its smallest sigma" in warning


@pytest.mark.parametrize("date", ['"2027-02-09T06:01:00Z"', "2027-02-09T06:01:00Z"])
def test_a_date_marked_as_utc_is_not_taken_silently_in_another_system(load_file, date):
    keys = f"epoch = {date}\n{files.SIGMA}"
    assert not load_file(files.oem(), keys).warnings
    assert "marked as UTC, but is read in the file's TDB" in load_file(files.oem(TIME_SYSTEM="TDB"), keys).warnings[0]
