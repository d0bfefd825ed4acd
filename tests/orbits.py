"""Scenarios between states of known orbits, which SciPy flies in the tests' own gravity."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from lambert_hpc import Gaussian, Gravity, Scenario

EARTH = Gravity()
LOW_ORBIT = np.array([3600.0, 5400, 2500, -5.65, 1.55, 4.8])
"""A state 580 km up, at an inclination of 46 degrees. Half a revolution takes about 2888 s."""


def flown(state, duration_s, gravity=EARTH):
    """The state at any time of a coast, as a function."""
    mu, zonal = gravity.mu_km3_s2, 1.5 * gravity.j2 * gravity.radius_km**2

    def rates(_, state):
        x, squared = state[:3], state[:3] @ state[:3]
        flattening = zonal / squared * (np.array([1, 1, 3]) - 5 * x[2] ** 2 / squared)
        return np.concatenate([state[3:], -mu * x / squared**1.5 * (1 + flattening)])

    return solve_ivp(rates, (0, duration_s), state, "DOP853", rtol=1e-12, atol=1e-12, dense_output=True).sol


def cloud_at(state, sigmas_km=(0.05, 0.4, 0.1)):
    """A Gaussian with radial, transverse and normal sigmas."""
    normal = np.cross(state[:3], state[3:])
    axes = np.array([state[:3], np.cross(normal, state[:3]), normal])
    root = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T * sigmas_km
    return Gaussian(state[:3], root @ root.T)


def between(first, last, duration_s, epsilon=1e-5, sigmas_km=(0.05, 0.4, 0.1), **settings):
    velocities = {"start_velocity_km_s": first[3:], "target_velocity_km_s": last[3:]}
    return Scenario(duration_s, epsilon, cloud_at(first, sigmas_km), cloud_at(last, sigmas_km), **velocities | settings)


def coasting(duration_s, state=LOW_ORBIT, **settings):
    """The target is where the start goes by itself."""
    return between(state, flown(state, duration_s)(duration_s), duration_s, **{"arc": "least_delta_v"} | settings)


def circular(radius_km, angle_deg, mu=EARTH.mu_km3_s2, turn=None):
    """A state on a circular orbit in the x-y plane, or in that plane turned."""
    cosine, sine = np.round([np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))], 15)
    vectors = np.array(
        [radius_km * np.array([cosine, sine, 0]), np.sqrt(mu / radius_km) * np.array([-sine, cosine, 0])]
    )
    return (vectors if turn is None else turn.apply(vectors)).ravel()


def random_orbit(generator):
    """A state, and its period."""
    perigee_km, eccentricity = generator.uniform(6800, 9000), generator.choice([0.001, 0.05, 0.3, 0.7])
    anomaly, parameter = generator.uniform(0, 2 * np.pi), perigee_km * (1 + eccentricity)
    position = parameter / (1 + eccentricity * np.cos(anomaly)) * np.array([np.cos(anomaly), np.sin(anomaly), 0])
    velocity = np.sqrt(EARTH.mu_km3_s2 / parameter) * np.array([-np.sin(anomaly), eccentricity + np.cos(anomaly), 0])
    period_s = 2 * np.pi * np.sqrt((perigee_km / (1 - eccentricity)) ** 3 / EARTH.mu_km3_s2)
    return Rotation.random(random_state=generator).apply([position, velocity]).ravel(), period_s


def toml_of(scenario, transfer="", more=""):
    """A file's text for a scenario between Gaussians."""
    text = (
        f"[transfer]\nflight_time_s = {scenario.flight_time_s}\nepsilon_km2_s = {scenario.epsilon_km2_s}\n{transfer}\n"
    )
    for name in ("start", "target"):
        end, velocity = getattr(scenario, name), getattr(scenario, f"{name}_velocity_km_s")
        text += f"[{name}]\nmean_km = {end.mean_km.tolist()}\ncovariance_km2 = {end.covariance_km2.tolist()}\n"
        text += f"velocity_km_s = {list(velocity)}\n" if velocity else ""
    return text + more


def pair_of_orbits(seed, **settings):
    """Low or high, round or eccentric, in planes up to 1, 17, 86 or 178 degrees apart, for up to three periods."""
    generator, mu, states = np.random.default_rng(seed), EARTH.mu_km3_s2, []
    highest_km, most, tilt = [(7200, 0.02, 0.02), (12000, 0.1, 0.3), (42000, 0.6, 1.5), (15000, 0.3, 3.1)][seed % 4]
    turn, periods_s = Rotation.random(random_state=generator), []
    for _ in range(2):
        perigee_km, eccentricity, anomaly = generator.uniform([6700, 0, 0], [highest_km, most, 2 * np.pi])
        parameter, cosine, sine = perigee_km * (1 + eccentricity), np.cos(anomaly), np.sin(anomaly)
        position = parameter / (1 + eccentricity * cosine) * np.array([cosine, sine, 0])
        states.append(
            turn.apply([position, np.sqrt(mu / parameter) * np.array([-sine, eccentricity + cosine, 0])]).ravel()
        )
        periods_s.append(2 * np.pi * np.sqrt((perigee_km / (1 - eccentricity)) ** 3 / mu))
        turn *= Rotation.from_euler("ZXZ", generator.random(3) * [2 * np.pi, tilt, 2 * np.pi])
    duration_s = np.mean(periods_s) * np.exp(generator.uniform(np.log(0.25), np.log(3)))
    return between(
        *states, duration_s, 0, (1e-3,) * 3, **{"arc": "least_delta_v", "gravity": Gravity(j2=0)} | settings
    ), states
