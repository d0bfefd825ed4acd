"""The default way round, and the mid-course burns of `least_delta_v`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lambert_hpc import Gaussian, Gravity, InputError, Planet, Scenario, Waypoint
from lambert_hpc.route.course import rough_segments
from lambert_hpc.route.guesses import by_primer
from lambert_hpc.route.legs import plan_route
from oracles import one_burn
from orbits import EARTH, LOW_ORBIT, between, circular, cloud_at, coasting, flown, pair_of_orbits
from problems import solve_alone

TWO_BODY = Gravity(j2=0)
STATION = np.array([6778, 0, 0, 0, 4.763356025620, 6.009859603006])


def flown_delta_v(route):
    """The sum of the burns when SciPy flies the route's coasts, which must take it to the target."""
    scenario = route.scenario
    state, total = np.concatenate([scenario.start.mean_km, scenario.orbit_velocities[0]]), 0
    for coast in route.coasts:
        total += np.linalg.norm(coast.velocity_km_s - state[3:])
        state = flown([*state[:3], *coast.velocity_km_s], coast.duration_s, scenario.gravity)(coast.duration_s)
    np.testing.assert_allclose(state[:3], scenario.target.mean_km, rtol=1e-7, atol=1e-4)
    return total + np.linalg.norm(state[3:] - scenario.orbit_velocities[1])


def to_mars(day, days, **route):
    ends = Planet("Earth", sigma_km=100), Planet("Mars", sigma_km=100)
    return Scenario(days * 86400, 0, *ends, Gravity(body="Sun", third_bodies=[]), epoch=f"2020-{day}T12:00", **route)


@pytest.mark.parametrize(("duration_s", "way"), [(1500, "short"), (4300, "long")])
def test_the_default_goes_round_as_either_orbit_does(duration_s, way):
    last = flown(LOW_ORBIT, duration_s)(duration_s)
    both = between(LOW_ORBIT, last, duration_s)
    for scenario in both, replace(both, start_velocity_km_s=None), replace(both, target_velocity_km_s=-last[3:]):
        (trajectory,) = plan_route(scenario).trajectories
        assert (scenario.arc, trajectory.kind.arc, trajectory.has_burn) == ("prograde", way, False)
        np.testing.assert_allclose(trajectory.departure_km_s, LOW_ORBIT[3:], atol=1e-8)
    neither = replace(both, start_velocity_km_s=None, target_velocity_km_s=None)
    assert neither.arc == replace(both, arc="short").arc == "short"
    with pytest.raises(InputError, match="follows the orbit at an end"):
        replace(neither, arc="prograde")


def test_prograde_holds_through_waypoints_and_revolutions():
    path = flown(LOW_ORBIT, 10000)
    through = coasting(5000, arc="prograde", waypoints=[Waypoint(1000, cloud_at(path(1000)))])
    for scenario in through, coasting(10000, arc="prograde", revolutions=1):
        assert flown_delta_v(plan_route(scenario)) < 1e-6


def test_a_climb_straight_up_is_not_taken_the_long_way():
    scenario = between(circular(8000, 0), circular(9000, -1e-4), 600)
    assert plan_route(scenario).trajectories[0].swept_angle_deg < 0.01


def test_the_long_way_to_mars_needs_no_name():
    summary = solve_alone(to_mars("06-30", 300))
    assert summary["departure_c3_km2_s2"]["mean"] == pytest.approx(23.197, abs=1e-3)
    assert summary["arrival_v_infinity_km_s"]["mean"] == pytest.approx(2.8364, abs=1e-4)


def test_the_ridge_of_the_mars_window_is_gone():
    """One coast takes over 30 km/s at 180 degrees, where it goes over the Sun's pole."""
    times = range(232, 250, 3)
    coasts, least = (
        [plan_route(to_mars("06-20", days, arc=arc)) for days in times] for arc in ("prograde", "least_delta_v")
    )
    assert max(map(flown_delta_v, coasts)) > 30
    totals = list(map(flown_delta_v, least))
    assert max(totals) < 6.4
    assert np.abs(np.diff(totals, 2)).max() < 0.01


def test_no_independent_search_finds_a_much_better_burn():
    ratios = []
    for seed in range(8):
        scenario, states = pair_of_orbits(seed)
        route, generator = plan_route(scenario), np.random.default_rng(seed)
        other = one_burn.least_delta_v(EARTH.mu_km3_s2, *states, scenario.flight_time_s, 6501, generator, 500, 20)
        ratios.append(flown_delta_v(route) / other)
        assert route.trajectories[0].lowest_radius_km > 6500
    assert max(ratios) < 1.02
    assert sum(ratio > 0.99 for ratio in ratios) >= 3, "the short independent search is too poor to judge by"


def test_a_burn_pays_just_where_the_primer_vector_is_longer_than_one():
    for end, duration_s, pays in (circular(9000, 170), 3380, False), (circular(9000, 250), 4600, True):
        scenario = between(circular(7000, 0), end, duration_s, gravity=TWO_BODY)
        (segment,), (trajectory,) = rough_segments(scenario), plan_route(scenario).trajectories
        velocities, orbits = trajectory.guess.velocities_km_s, np.array(segment.orbits)
        first, last = (burn / np.linalg.norm(burn) for burn in (velocities - orbits) * [[1], [-1]])
        states = trajectory.coasts[0].arc.at(np.linspace(0, scenario.flight_time_s, 50))
        primer = states.transition @ np.append(
            first, np.linalg.solve(states.phi_rv[-1], last - states.phi_rr[-1] @ first)
        )
        least = min(guess.delta_v_km_s for guess in by_primer(segment.search(orbits), velocities))
        assert (
            (np.linalg.norm(primer, axis=1).max() > 1.001) == (least < 0.999 * segment.delta_v_km_s(trajectory)) == pays
        )


def test_a_change_of_plane_is_split_as_in_the_textbook():
    """From geostationary height down to an orbit inclined by 28.5 degrees, the least is 4.231 km/s."""
    low = circular(6678, 180, turn=Rotation.from_euler("x", 28.5, degrees=True))
    scenario = between(circular(42164, 0), low, 18990.05, 0, gravity=TWO_BODY, arc="least_delta_v")
    assert flown_delta_v(plan_route(scenario)) == pytest.approx(4.231, abs=1e-3)


def test_whole_revolutions_take_one_small_burn():
    first = np.array([7100.0, 0, 0, 0, -1.069004, 7.418373])
    last = np.array([7100.2067, 24.8112, 1.8423, 0.0018232, -1.0689666, 7.4181117])
    route = plan_route(between(first, last, 17865, 0, (0.01,) * 3, arc="least_delta_v"))
    assert flown_delta_v(route) < 0.28e-3
    assert len(route.record()["route"]["mid_course_burns"]) == 1


def test_a_coast_of_five_revolutions_is_left_alone():
    last = np.array(
        [1269.515765448580, 4117.864834051657, 5232.624870056503, -7.528249405469, 1.029337832783, 1.019876053476]
    )
    ends = (
        Gaussian(STATION[:3], sigma_km=0.05, velocity_km_s=STATION[3:]),
        Gaussian(last[:3], sigma_km=0.1, velocity_km_s=last[3:]),
    )
    summary = solve_alone(Scenario(29000, 0, *ends, arc="least_delta_v"))
    total = summary["total_delta_v_km_s"]
    assert (total["mean"], total["percentiles"]["99"]) == pytest.approx((5.17e-3, 5.44e-3), rel=0.01)
    assert summary["route"]["mid_course_burns"] == []


def test_the_route_keeps_above_the_atmosphere_unless_an_end_is_in_it():
    last = np.array(
        [6704.344348009238, -638.958599560463, -758.716178532946, 1.125831929905, 4.708389890163, 5.948714834229]
    )
    scenario = between(STATION, last, 5200, 0, (0.05,) * 3, arc="least_delta_v")
    route = plan_route(scenario)
    paths = (
        flown([*own.position_km, *own.velocity_km_s], own.duration_s)(np.linspace(0, own.duration_s, 2000))
        for own in route.coasts
    )
    assert 122 < min(np.linalg.norm(path[:3], axis=0).min() for path in paths) - EARTH.radius_km < 124
    assert flown_delta_v(route) < 0.36
    assert [
        "dips into the atmosphere, to 3" in text for text in plan_route(replace(scenario, arc="prograde")).warnings
    ] == [True]
    entry = flown(falling := STATION * [1, 1, 1, 0.985, 0.985, 0.985], 2000)(2000)
    assert np.linalg.norm(entry[:3]) < EARTH.radius_km + 122
    assert flown_delta_v(plan_route(between(falling, entry, 2000, arc="least_delta_v"))) < 1e-6


def test_a_burn_is_sought_between_waypoints_too():
    scenario, (first, last) = pair_of_orbits(0)
    whole, duration_s = flown_delta_v(plan_route(scenario)), scenario.flight_time_s
    later = between(
        first,
        flown(last, 500, TWO_BODY)(500),
        duration_s + 500,
        0,
        (1e-3,) * 3,
        gravity=TWO_BODY,
    )
    route = plan_route(replace(later, arc="least_delta_v", waypoints=[Waypoint(duration_s, scenario.target)]))
    assert route.trajectories[0].has_burn
    assert flown_delta_v(route) == pytest.approx(whole, rel=1e-3)


def test_a_coast_to_a_conjugate_point_gets_a_correction_on_the_way():
    """A degree short of a whole revolution, one bridge would shape the cloud with burns ten times as large."""
    scenario = coasting(5760, epsilon=0)
    least, one = (
        solve_alone(replace(scenario, arc=arc, target=cloud_at(flown(LOW_ORBIT, 5760)(5760), (0.2, 0.2, 0.3))))
        for arc in ("least_delta_v", "prograde")
    )
    assert ("waypoints" in one, len(least["waypoints"]), least["waypoints"][0]["burn"]) == (False, 1, False)
    assert least["total_delta_v_km_s"]["mean"] < 0.2 * one["total_delta_v_km_s"]["mean"]
