"""Third bodies and tables in the compiled loops, against plain formulas and SciPy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.coast import States, coast, coast_swarm
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.potential import Potential, ThirdBodies
from lambert_hpc.dynamics.series import Series
from lambert_hpc.forces.tabulation import tabulate
from lambert_hpc.policy.arcs import Arcs

GRAVITY, MOON_MU, DURATION = Gravity(pole=[0.3, -0.2, 0.9]), 4902.8, 3000.0
STATE, WAVE = np.array([7000.0, 500, 900, -0.6, 6.9, 2.8]), np.array([2e-3, -3e-3, 1e-3])


def moon_km(time):
    return 15000 * np.stack([np.cos(2e-4 * time + 1), np.sin(2e-4 * time + 1), 0.2 + 0 * time], axis=-1)


def ripple(points, time):
    return 1e-3 * np.cos(points @ WAVE + 2e-3 * time)


def extra(points, time):
    """The perturbation. It takes complex points, so a complex step gives its gradient."""
    moon = moon_km(np.asarray(time))
    apart, distance = np.sqrt(((points - moon) ** 2).sum(axis=-1)), np.linalg.norm(moon)
    return ripple(points, time) - MOON_MU * (1 / apart - 1 / distance - points @ moon / distance**3)


def gradient(point, time):
    return GRAVITY.gradient(point) + extra(point + 1e-20j * np.eye(3), time).imag * 1e20


def flown(state, span=(0, DURATION), **options):
    def rates(time, s):
        action = s[3:6] @ s[3:6] / 2 - GRAVITY.potential(s[:3]) - extra(s[:3], time)
        return np.concatenate([s[3:6], -gradient(s[:3], time), [action]])

    return solve_ivp(rates, span, np.append(state, 0), "DOP853", rtol=1e-12, atol=1e-12, **options)


@pytest.fixture(scope="module")
def path():
    return flown(STATE, dense_output=True).sol


@pytest.fixture(scope="module")
def potential(path):
    def tube(times):
        return path(times)[:3].T, np.tile(np.diag([300.0, 200, 100]) ** 2, (len(times), 1, 1))

    table = tabulate(lambda points, times: ripple(points, times[:, None]), tube, np.array([0, DURATION]), 1e-14, 31)
    moon = Series.fit(lambda times: moon_km(times)[:, None], DURATION, 1e-13)
    return Potential(GRAVITY, ThirdBodies(("Moon",), np.array([MOON_MU]), moon), table)


def test_the_value_and_its_derivatives_are_the_formulas(potential, path):
    generator = np.random.default_rng(0)
    for time in generator.uniform(0, DURATION, 10):
        point = path(time)[:3] + generator.uniform(-50, 50, 3)
        assert potential.value(point, time) == pytest.approx(GRAVITY.potential(point) + extra(point, time), abs=1e-10)
        np.testing.assert_allclose(potential.gradient(point, time), gradient(point, time), rtol=0, atol=1e-12)
        hessian = [(gradient(point + step, time) - gradient(point - step, time)) / 0.2 for step in 0.1 * np.eye(3)]
        np.testing.assert_allclose(potential.hessian(point, time), hessian, rtol=0, atol=1e-13)


def test_an_arc_has_scipys_state_action_and_closest_approach(potential, path):
    end, lowest = coast(potential, States.leaving(STATE[:3], STATE[3:]), DURATION)
    np.testing.assert_allclose(
        np.concatenate([end.position[0], end.velocity[0], end.action]), path(DURATION), atol=2e-6
    )
    times = np.linspace(0, DURATION, 3001)
    assert lowest[0, 1] == pytest.approx(np.linalg.norm(path(times)[:3].T - moon_km(times), axis=1).min(), rel=1e-2)
    back, _ = coast(potential, States.leaving(end.position[0], end.velocity[0], 1, DURATION), -DURATION)
    np.testing.assert_allclose(back.position[0], STATE[:3], rtol=0, atol=1e-6)


@pytest.mark.parametrize("span", [(700.0, 2500.0), (2500.0, 700.0)])
def test_neighbours_fly_as_scipy_has_it_from_any_time_and_in_either_direction(potential, path, span):
    reference, offset = path(span[0])[:6], np.array([10, -8, 5, 4e-3, 6e-3, -5e-3])
    own, other = (flown(state, span).y[:, -1] for state in (reference, reference + offset))
    excess = other[6] - own[6] - (other[:3] - own[:3]) @ own[3:6] + offset[:3] @ reference[3:]
    expected = np.append((other - own)[:6], excess)
    found = coast_swarm(
        potential, np.append(reference, span[0]), span[1] - span[0], offset[None, :3], offset[None, 3:], True
    )
    np.testing.assert_allclose(np.column_stack(found)[0], expected, rtol=2e-6)
    launch = States.leaving(reference[:3], reference[3:], 1, span[0])
    launch.offset[:], launch.offset_velocity[:] = offset[:3], offset[3:]
    end, _ = coast(potential, launch, span[1] - span[0])
    np.testing.assert_allclose(
        np.concatenate([end.offset[0], end.offset_velocity[0], end.excess_action]), expected, rtol=2e-6
    )


@pytest.mark.parametrize(("sigma_km", "fitted"), [(0.05, True), (10, False)])
def test_only_a_small_cloud_is_flown_by_a_polynomial_and_arrives_alike(potential, sigma_km, fitted):
    ends = Arc(potential, STATE[:3], STATE[3:], 2000.0).ends
    first, last = (
        Pose(ends.time[n], ends.position[n], ends.velocity[n], sigma_km * np.eye(3), np.zeros((3, 3)), 0)
        for n in (0, 1)
    )
    arcs, (xi, eta) = Arcs(potential, first, last), np.random.default_rng(0).normal(size=(2, 200, 3)) * 3
    offset = first.offset(xi)
    rate = eta @ arcs.steering.T - offset @ np.linalg.solve(ends.phi_rv[1], ends.phi_rr[1]).T
    direct = coast_swarm(potential, first.state, 2000.0, offset, rate)[0] / sigma_km
    assert (arcs._forward.scheme is not None) == (arcs._backward.scheme is not None) == fitted
    np.testing.assert_allclose(arcs.arrivals(offset, rate)[0], direct, rtol=0, atol=2e-6)
