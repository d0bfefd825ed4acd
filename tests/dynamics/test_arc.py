import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from lambert_hpc.dynamics.arc import lambert_arc
from lambert_hpc.dynamics.coast import States, coast
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.potential import Potential
from problems import START_KM, TARGET_KM

PUBLISHED = json.loads((Path(__file__).parent / "lambert_arcs.json").read_text())
# One published figure is off in its last place. This is the two-body answer in 40-digit arithmetic.
MISPRINTS = {0.27867677: 0.27867675637}


def polar(case):
    """The rotation that puts a transfer in the x-z plane."""
    first = np.array(case["r0"]) / np.linalg.norm(case["r0"])
    normal = np.cross(case["r0"], case["r1"])
    normal /= np.linalg.norm(normal)
    return np.array([first, normal, np.cross(first, normal)])


@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: case["id"])
@pytest.mark.parametrize(
    "turn", [lambda _: np.eye(3), lambda _: np.diag([1, -1, 1]), polar], ids=["as_is", "mirrored", "polar"]
)
def test_published_velocities_to_their_digits(case, turn):
    matrix = turn(case)
    arc = lambert_arc(Potential(Gravity(case["mu"], 0)), matrix @ case["r0"], matrix @ case["r1"], case["tof"])
    for velocity, published in zip(arc.ends.velocity @ matrix, (case["v0"], case["v1"]), strict=True):
        for value, digits in zip(velocity, published, strict=True) if published else ():
            expected = MISPRINTS.get(digits, digits)
            assert abs(value - expected) <= (10.0 ** Decimal(str(expected)).as_tuple().exponent if digits else 1e-12)
    assert arc.swept_angle_deg == pytest.approx(case["swept_angle_deg"], abs=1e-3)
    assert (arc.lowest_altitude_km < 0) == case["passes_through_earth"]


def test_the_curtis_arc_with_and_without_j2():
    arc = lambert_arc(Potential(Gravity()), START_KM, TARGET_KM, 3600)
    assert arc.ends.velocity[0] == pytest.approx([-5.99210488, 1.92553176, 3.24776489], abs=1e-8)
    assert arc.action_km2_s == pytest.approx(185746.1938, abs=1e-4)
    assert lambert_arc(Potential(Gravity(j2=0)), START_KM, TARGET_KM, 3600).action_km2_s == pytest.approx(
        185739.1799, abs=1e-4
    )


def integrate(gravity, position, velocity, times):
    def rates(_, state):
        return [*state[3:6], *-gravity.gradient(state[:3]), state[3:6] @ state[3:6] / 2 - gravity.potential(state[:3])]

    return solve_ivp(rates, (0, times[-1]), [*position, *velocity, 0], "DOP853", times, rtol=1e-13, atol=1e-13).y.T


@pytest.mark.parametrize("seed", range(8))
def test_random_arcs_against_another_integrator(seed):
    generator = np.random.default_rng(seed)
    angle, radii, gravity = generator.uniform(0, 2.6), generator.uniform(12000, 40000, 2), Gravity()
    start, target = Rotation.random(random_state=seed).apply(
        radii[:, None] * [[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]
    )
    times = np.linspace(0, generator.uniform(8000, 20000), 400)
    arc = lambert_arc(Potential(gravity), start, target, times[-1])
    path, states = integrate(gravity, start, arc.ends.velocity[0], times), arc.at(times)
    np.testing.assert_allclose(path[-1, :3], target, atol=1e-6)
    np.testing.assert_allclose(states.position, path[:, :3], atol=1e-6)
    np.testing.assert_allclose(states.action, path[:, 6], rtol=1e-11)
    assert arc.lowest_altitude_km == pytest.approx(np.linalg.norm(path[:, :3], axis=1).min() - gravity.radius_km, abs=1)


def test_the_transition_matrix_matches_differences():
    gravity = Gravity(j2=0.05)
    arc = lambert_arc(Potential(gravity), START_KM, TARGET_KM, 3600)
    state = np.concatenate([START_KM, arc.ends.velocity[0]])
    for column, step in enumerate([0.1] * 3 + [1e-4] * 3):
        ahead, behind = (
            integrate(gravity, *np.split(state + s * np.eye(6)[column], 2), [3600])[0] for s in (step, -step)
        )
        slope = (ahead - behind) / (2 * step)
        np.testing.assert_allclose(arc.ends.transition[1, :, column], slope[:3], rtol=1e-6)
        np.testing.assert_allclose(arc.ends.transition_rate[1, :, column], slope[3:6], rtol=1e-6)


def test_aligned_positions_give_a_radial_arc():
    arc = lambert_arc(Potential(Gravity()), np.array([0, 0, 8000.0]), np.array([0, 0, 9000.0]), 1000)
    assert arc.ends.position[1] == pytest.approx([0, 0, 9000], abs=1e-7)


@pytest.mark.parametrize("size_km", [1e-3, 1000])
def test_a_neighbours_action_keeps_its_digits_at_any_offset(size_km):
    gravity, arc = Gravity(j2=0.05), lambert_arc(Potential(Gravity(j2=0.05)), START_KM, TARGET_KM, 3600)
    launch = States.leaving(START_KM, arc.ends.velocity[0])
    launch.offset[:], launch.offset_velocity[:] = (
        size_km * np.array([1, -0.5, 0.3]),
        size_km * np.array([2e-4, 0, 1e-4]),
    )
    end, _ = coast(Potential(gravity), launch, 3600)
    if size_km < 1:  # on a linear arc, the action is half of y . dy/dt between the ends
        expected = (np.vdot(end.offset, end.offset_velocity) - np.vdot(launch.offset, launch.offset_velocity)) / 2
    else:
        whole = integrate(gravity, START_KM + launch.offset[0], launch.velocity[0] + launch.offset_velocity[0], [3600])[
            0, 6
        ]
        expected = (
            whole - arc.action_km2_s - np.vdot(end.velocity, end.offset) + np.vdot(launch.velocity, launch.offset)
        )
    assert end.excess_action[0] == pytest.approx(expected, rel=2e-6, abs=0)
