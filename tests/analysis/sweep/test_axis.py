import datetime

import numpy as np
import pytest

from lambert_hpc import InputError
from lambert_hpc.analysis.sweep.axis import Axis, axes_of


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("transfer.flight_time_s=3000:4000:3", (3000, 3500, 4000)),
        ("transfer.epsilon_km2_s=0.3:0:4", (0.3, 0.2, 0.1, 0)),
        ("transfer.epsilon_km2_s=1e-3:10:3:log", (1e-3, 0.1, 10)),
        ("target.mean_km.2=-5:5:2", (-5, 5)),
        (
            "start.epoch=2027-02-28T23:00:2027-03-01T01:00:30Z:3",
            ("2027-02-28T23:00:00Z", "2027-03-01T00:00:15Z", "2027-03-01T01:00:30Z"),
        ),
        ("target.epoch=2027-01-01:2027-01-03:2", ("2027-01-01T00:00:00", "2027-01-03T00:00:00")),
    ],
)
def test_values(text, values):
    assert Axis.parse(text).values == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flight_time_s=1:2:3", "write SECTION.KEY=FROM:TO:COUNT"),
        ("transfer.flight_time_s=1:2", "write SECTION.KEY"),
        ("transfer.flight_time_s=1:nan:3", "'nan' is not a finite number"),
        ("transfer.flight_time_s=1:2:1", "COUNT must be at least 2"),
        ("transfer.flight_time_s=1:2:2.5", "COUNT must be a whole number"),
        ("transfer.flight_time_s=1:1:3", "too close"),
        ("transfer.epsilon_km2_s=0:1:3:log", "above zero"),
        ("start.epoch=0:100:3", "between two dates"),
        ("start.epoch=2027-02-30:2027-03-05:3", "is not a date"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Axis.parse(text)


def test_a_z_does_not_make_a_stored_sweep_another():
    marked, bare = (Axis.parse(f"start.epoch=2027-01-01T00:00{z}:2027-01-02T00:00{z}:3") for z in ("Z", ""))
    assert marked.record() == vars(bare) | {"values": list(bare.values)}


def test_a_list_gives_the_axis_of_the_same_range():
    assert axes_of({"a.b": np.array([1, 10, 100]), "c.d": range(1, 4)}) == axes_of(["a.b=1:100:3:log", "c.d=1:3:3"])
    zone = datetime.timezone(datetime.timedelta(hours=2))
    dates = datetime.datetime(2027, 1, 1, 2, tzinfo=zone), np.datetime64("2027-01-02T00:00:00.5", "ns")
    assert Axis.listing("start.epoch", dates).values == ("2027-01-01T00:00:00Z", "2027-01-02T00:00:00.500000")


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"flight_time_s": [1]}, "dotted keys"),
        ({"a.b": 3}, "a list of values"),
        ({"a.b": "long"}, "a list of values"),
        ({"a.b": []}, "a list of values"),
        ({"a.b": [1, 1.0]}, "listed twice"),
        ({"a.b": [np.nan]}, "finite"),
        ({"a.b": [print]}, "a number, a date, a word or a list"),
        (None, "must map dotted keys"),
    ],
)
def test_refusals_of_lists(vary, message):
    with pytest.raises(InputError, match=message):
        axes_of(vary)


def test_a_number_in_the_name_picks_an_entry_of_a_list():
    document = {"waypoints": [{"mean_km": [1, 2, 3]}]}
    Axis.parse("waypoints.1.mean_km.3=0:1:2").put(document, 7)
    Axis.parse("solver.accuracy=1:2:2").put(document, 2)
    assert document == {"waypoints": [{"mean_km": [1, 2, 7]}], "solver": {"accuracy": 2}}
    with pytest.raises(InputError, match="a list of 1: choose an entry from 1 to 1"):
        Axis.parse("waypoints.time_s=0:1:2").put(document, 7)
