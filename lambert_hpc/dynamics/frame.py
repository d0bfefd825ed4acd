"""The grid's coordinates over a whole flight: x = m(t) + L(t) xi, travelling with the cloud or fixed in space.

The moving frame is the exact bridge between two Gaussians, in gravity linearised about the reference arc m. With the
offset y = x - m, a linearised arc is y(t) = P y(0) + Q y(T). The ends have canonical axes L0 and L1, in which their
correlations are the diagonal matrix kappa. Then

    the map from xi(0) to the expected y(t):  X = P L0 + Q L1 kappa,
    the covariance:                           L L^T = X X^T + Q L1 (I - kappa^2) L1^T Q^T + 2 epsilon P Phi_rv^T,
    the gain:                                 K = dX/dt X^-1.

These closed forms keep a needle's thin directions, which an integrated covariance would lose. docs/method.md derives
them. Matrices at several times have the shape (times, 3, 3).
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from lambert_hpc.arrays import Array
from lambert_hpc.dynamics.arc import Arc
from lambert_hpc.dynamics.gravity import Gravity
from lambert_hpc.dynamics.obstacle import Obstacle
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.potential import Potential
from lambert_hpc.dynamics.series import Series
from lambert_hpc.dynamics.spine import Spine

_FLATTEST = 0.1
"""At a caustic the cloud is flat, but L must stay invertible. It keeps this share of the ends' least sigma."""


class Frame(ABC):
    """Poses over the flight, and a clock that runs fast where the solution changes fast."""

    potential: Potential
    obstacle: Obstacle
    flight_time_s: float
    epsilon_km2_s: float
    moving: bool
    """True if the factors are measured against g = exp(-|xi|^2/4), and False if against 1."""
    _mesh_s: Array
    _ticks: Array

    @abstractmethod
    def poses(self, times_s: Array) -> list[Pose]:
        """The frame at several times within the flight."""

    @abstractmethod
    def axes_km(self, times_s: Array) -> Array:
        """L at these times, which is cheaper than whole poses."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The numbers and arrays from which `frame_from_record` builds the same frame in the same potential."""

    @property
    def gravity(self) -> Gravity:
        return self.potential.gravity

    def pose(self, time_s: float) -> Pose:
        return self.poses(np.array([time_s], dtype=float))[0]

    def mobilities(self, times_s: Array) -> Array:
        """The integral of the metric G over each interval between these times, by Gauss's rule."""
        (nodes, weights), halves = np.polynomial.legendre.leggauss(3), np.diff(times_s)[:, None] / 2
        axes = self.axes_km((times_s[:-1, None] + halves * (1 + nodes)).ravel())
        inverses = np.linalg.inv(axes).reshape(len(halves), len(nodes), 3, 3)
        return np.asarray(np.einsum("sn,snij,snkj->sik", halves * weights, inverses, inverses))

    def clock(self, times_s: Array) -> Array:
        """The clock's readings at these times. They rise from 0 to 1 over the flight."""
        return np.interp(times_s, self._mesh_s, self._ticks)

    def time_at(self, readings: Array) -> Array:
        """The times at which the clock has these readings."""
        return np.interp(readings, self._ticks, self._mesh_s)

    def log_weight(self, xi: Array) -> Array:
        """The logarithm of the weight g at the points xi."""
        return -0.25 * self.moving * np.einsum("...i,...i", xi, xi)

    def _shared_record(self) -> dict[str, Any]:
        scalars = {"flight_time_s": self.flight_time_s, "epsilon_km2_s": self.epsilon_km2_s}
        return {"moving": int(self.moving), **scalars, **self.gravity.record()}


class FixedFrame(Frame):
    """Inertial axes in km, from an origin outside the body."""

    moving = False

    def __init__(
        self, potential: Potential, obstacle: Obstacle, flight_time_s: float, epsilon_km2_s: float, origin_km: Array
    ) -> None:
        self.potential, self.flight_time_s, self.epsilon_km2_s = potential, flight_time_s, epsilon_km2_s
        self.obstacle, self._origin_km = obstacle, origin_km
        self._mesh_s, self._ticks = np.array([0, flight_time_s]), np.array([0.0, 1.0])
        self._level_km2_s2 = Series.fit(
            lambda times_s: potential.value(np.tile(origin_km, (len(times_s), 1, 1, 1)), times_s[:, None, None]),
            flight_time_s,
            1e-12,
        )

    def poses(self, times_s: Array) -> list[Pose]:
        actions = zip(times_s, -self._level_km2_s2.integral(np.asarray(times_s))[:, 0], strict=True)
        return [Pose(t, self._origin_km, np.zeros(3), np.eye(3), np.zeros((3, 3)), action) for t, action in actions]

    def axes_km(self, times_s: Array) -> Array:
        return np.tile(np.eye(3), (len(times_s), 1, 1))

    def record(self) -> dict[str, Any]:
        return {**self._shared_record(), "origin_km": self._origin_km}


class MovingFrame(Frame):
    """The Gaussian bridge about an arc, given the canonical axes of its two ends.

    Canonical axes whiten an end's covariance, and make the action's cross term -sum(coupling_i xi_i eta_i), with the
    couplings rising from x to z. L starts on the start's axes, and then changes without spinning: dL/dt L^-1 is
    symmetric.
    """

    moving = True
    spine: Spine | None = None
    turn = np.eye(3)
    """The rotation of L from the start's canonical axes."""

    def __init__(
        self, arc: Arc, obstacle: Obstacle, epsilon_km2_s: float, start_axes_km: Array, target_axes_km: Array
    ) -> None:
        self.arc, self.potential, self.obstacle, self.flight_time_s = arc, arc.potential, obstacle, arc.flight_time_s
        self.epsilon_km2_s, self.start_axes_km, self.target_axes_km = epsilon_km2_s, start_axes_km, target_axes_km
        self._inverse_phi_rv = np.linalg.inv(arc.ends.phi_rv[1])
        self.coupling_km2_s = np.diag(start_axes_km.T @ self._inverse_phi_rv @ target_axes_km)
        noise = epsilon_km2_s / self.coupling_km2_s
        self.correlation = 1 / (np.hypot(1, noise) + noise)

        self._thickness_km = self._thickness() if arc.caustics else 0.0
        if arc.caustics:
            # The cloud's stretching has no bound at a caustic, so the clock runs with time alone.
            self._build_mesh(np.linspace(0, self.flight_time_s, 1025 + round(arc.phase_deg)))
            self._ticks = self._mesh_s / self.flight_time_s
            return
        # A rough mesh, graded towards the ends where a small cloud changes fast, gives the clock for an even one.
        toward_ends = np.geomspace(1e-11, 0.02, 60)
        self._build_mesh(np.concatenate([toward_ends, np.linspace(0, 1, 65), 1 - toward_ends]) * self.flight_time_s)
        self._build_mesh(self.time_at(np.linspace(0, 1, 1025)))

    @classmethod
    def between(
        cls, arc: Arc, obstacle: Obstacle, epsilon_km2_s: float, start_km2: Array, target_km2: Array
    ) -> "MovingFrame":
        """The frame for ends with these covariances."""
        first, last = np.linalg.cholesky(start_km2), np.linalg.cholesky(target_km2)
        left, _, right = np.linalg.svd(first.T @ np.linalg.solve(arc.ends.phi_rv[1], last))
        signs = np.sign(left[np.abs(left).argmax(axis=0), range(3)])
        signs[2] *= -np.sign(np.linalg.det(left * signs))
        return cls(arc, obstacle, epsilon_km2_s, first @ (left * signs)[:, ::-1], last @ (right.T * signs)[:, ::-1])

    def poses(self, times_s: Array) -> list[Pose]:
        states = self.arc.at(times_s)
        mean_map, root = self._spread(times_s, states.transition)
        axes = self._carried(times_s, root)
        gain = self._mean_map(*self._influences(states.transition_rate)) @ np.linalg.inv(mean_map)
        gain = (gain + gain.swapaxes(1, 2)) / 2
        growth = np.linalg.slogdet(mean_map)[1] - np.linalg.slogdet(self.start_axes_km)[1]
        potential = states.action - self.epsilon_km2_s * growth
        parts: list[Any] = [times_s, states.position, states.velocity, axes, gain, potential]
        if self.spine:
            along = np.linalg.solve(self.start_axes_km, self.spine.start_axis_km)
            ends = self.start_axes_km @ along, self.target_axes_km @ along
            influences = map(self._influences, (states.transition, states.transition_rate))
            tangent: Array = np.hstack([of_start @ ends[0] + of_target @ ends[1] for of_start, of_target in influences])
            parts.append(self.spine.bends(times_s, tangent, axes, gain, self.epsilon_km2_s))
        return [Pose(*part) for part in zip(*parts, strict=True)]

    def axes_km(self, times_s: Array) -> Array:
        return self._carried(times_s, self._spread(times_s, self.arc.at(times_s).transition)[1])

    def canonical_ends(self) -> tuple[Pose, Pose]:
        """The poses at the two ends in their canonical axes, with no bend."""
        first, last = self.poses(np.array([0, self.flight_time_s]))
        return replace(first, axes_km=self.start_axes_km, bend=None), replace(
            last, axes_km=self.target_axes_km, bend=None
        )

    def bent(self, spine_offsets: Array) -> "MovingFrame":
        """The same frame, bent along the spine whose arcs leave with these offsets of position and velocity."""
        frame = copy(self)
        frame.spine = Spine(self.arc, spine_offsets)
        return frame

    def turned(self, turn: Array) -> "MovingFrame":
        """The same frame, with L times this rotation."""
        frame = copy(self)
        frame.turn, frame._mesh_axes = self.turn @ turn, self._mesh_axes @ turn
        return frame

    def scatter_km2(self, times_s: Array) -> Array:
        """The covariance of the position about its expectation, given the starting point."""
        mean_map, root = self._spread(times_s, self.arc.at(times_s).transition)
        return np.asarray(root @ root.swapaxes(1, 2) - mean_map @ mean_map.swapaxes(1, 2))

    def sources_km(self, times_s: Array) -> Array:
        """The sizes of the start's part in the cloud's spread, of the target's and of the noise's, as three rows."""
        transition = self.arc.at(times_s).transition
        of_start, of_target = self._influences(transition)
        noise_km2 = 2 * self.epsilon_km2_s * np.einsum("tij,tij->t", of_start, transition[:, :, 3:])
        ends = np.linalg.norm([of_start @ self.start_axes_km, of_target @ self.target_axes_km], axis=(2, 3))
        return np.vstack([ends, np.sqrt(np.abs(noise_km2))])

    def memory(self, time_s: float) -> Array:
        """The matrix that takes xi at the start to the expected xi at this time."""
        times_s = np.array([time_s])
        mean_map, root = self._spread(times_s, self.arc.at(times_s).transition)
        return np.asarray(np.linalg.solve(self._carried(times_s, root), mean_map)[0] @ self.turn)

    def clearance_sigmas(self, times_s: Array) -> Array:
        """The centre's height above the obstacle at these times, in radial sigmas of the cloud."""
        if not self.obstacle:
            return np.full(len(times_s), np.inf)
        states = self.arc.at(times_s)
        centres, (_, root) = states.position, self._spread(times_s, states.transition)
        sigmas = np.linalg.norm(np.einsum("ti,tij->tj", centres, root), axis=1) / np.linalg.norm(centres, axis=1)
        return np.asarray(self.obstacle.clearance_km(centres) / sigmas)

    def pinned(self, time_s: float) -> tuple[Array, Array]:
        """Q at this time, and the covariance of the position of a path whose two ends are known."""
        transition = self.arc.at(np.array([time_s])).transition
        of_start, of_target = self._influences(transition)
        covariance = self.epsilon_km2_s * of_start[0] @ transition[0, :, 3:].T
        return of_target[0], covariance + covariance.T

    def record(self) -> dict[str, Any]:
        departure = {"position_km": self.arc.ends.position[0], "velocity_km_s": self.arc.ends.velocity[0]}
        axes = {"start_axes_km": self.start_axes_km, "target_axes_km": self.target_axes_km}
        spine = {"spine_offsets": self.spine.offsets} if self.spine else {}
        return {**self._shared_record(), **departure, **axes, **spine, "turn": self.turn}

    def _influences(self, transition: Array) -> tuple[Array, Array]:
        """P and Q of the linearised arc y(t) = P y(0) + Q y(T)."""
        of_target = transition[:, :, 3:] @ self._inverse_phi_rv
        return transition[:, :, :3] - of_target @ self.arc.ends.phi_rr[1], of_target

    def _mean_map(self, of_start: Array, of_target: Array) -> Array:
        """X, which takes xi at the start to the expected y(t), given P and Q."""
        return of_start @ self.start_axes_km + of_target @ (self.target_axes_km * self.correlation)

    def _spread(self, times_s: Array, transition: Array) -> tuple[Array, Array]:
        """X, and the Cholesky factor of the covariance, given the arc's transition matrices at these times."""
        of_start, of_target = self._influences(transition)
        arrived = times_s >= self.flight_time_s
        of_start[arrived], of_target[arrived] = 0, np.eye(3)
        mean_map = self._mean_map(of_start, of_target)
        unexplained = of_target @ (self.target_axes_km * np.sqrt(1 - self.correlation**2))
        covariance = mean_map @ mean_map.swapaxes(1, 2) + unexplained @ unexplained.swapaxes(1, 2)
        covariance += 2 * self.epsilon_km2_s * of_start @ transition[:, :, 3:].swapaxes(1, 2)
        if self._thickness_km:
            radians = np.minimum(times_s / self.flight_time_s, 1 - times_s / self.flight_time_s) * np.radians(
                self.arc.phase_deg
            )
            covariance += (self._thickness_km * np.clip(radians, 0, 1))[:, None, None] ** 2 * np.eye(3)
        return mean_map, np.linalg.cholesky((covariance + covariance.swapaxes(1, 2)) / 2)

    def widest_km(self) -> float:
        """The cloud's largest sigma on the way."""
        times_s = np.linspace(0, self.flight_time_s, 33 + round(self.arc.phase_deg / 10))
        return float(
            np.linalg.norm(self._mean_map(*self._influences(self.arc.at(times_s).transition)), 2, axis=(1, 2)).max()
        )

    def _thickness(self) -> float:
        """The least sigma that L keeps between the ends, if there are caustics. It also holds the cloud's own bend."""
        thinnest = min(np.linalg.norm(axes, -2) for axes in (self.start_axes_km, self.target_axes_km))
        return float(
            _FLATTEST * thinnest + self.widest_km() ** 2 / self.arc.length_km * np.radians(self.arc.phase_deg) / 4
        )

    def _carried(self, times_s: Array, root: Array) -> Array:
        """L at these times: the square root of the covariance that is nearest to L at the mesh's preceding node."""
        behind = np.clip(np.searchsorted(self._mesh_s, times_s, side="right") - 1, 0, None)
        return root @ _nearest_rotation(root.swapaxes(1, 2) @ self._mesh_axes[behind])

    def _build_mesh(self, times_s: Array) -> None:
        """Carry L along these times. Set the clock to run half with time, and half with diffusion and stretching."""
        times_s = np.unique(times_s)
        mean_map, root = self._spread(times_s, self.arc.at(times_s).transition)
        turns = _nearest_rotation(root[1:].swapaxes(1, 2) @ root[:-1])
        rotations = [np.linalg.solve(root[0], self.start_axes_km)]
        for turn in turns:
            rotations.append(turn @ rotations[-1])
        self._mesh_s, self._mesh_axes = times_s, root @ np.array(rotations)

        diffusion = np.abs(np.diff(np.linalg.slogdet(root)[1] - np.linalg.slogdet(mean_map)[1]))
        stretches = np.linalg.svd(np.linalg.solve(root[:-1], root[1:]), compute_uv=False)
        change = np.cumsum(np.append(0, np.maximum(diffusion, np.linalg.norm(np.log(stretches), axis=1))))
        ticks = times_s / self.flight_time_s + change / max(change[-1], 1)
        self._ticks = ticks / ticks[-1]


def _nearest_rotation(matrices: Array) -> Array:
    """The orthogonal factors of the polar decompositions."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right, dtype=float)


def frame_from_record(record: dict[str, Any], potential: Potential) -> Frame:
    """The frame whose `record` this is."""
    obstacle = potential.gravity.obstacle
    duration, epsilon = float(record["flight_time_s"]), float(record["epsilon_km2_s"])
    if not record["moving"]:
        return FixedFrame(potential, obstacle, duration, epsilon, record["origin_km"])
    arc = Arc(potential, record["position_km"], record["velocity_km_s"], duration)
    frame = MovingFrame(arc, obstacle, epsilon, record["start_axes_km"], record["target_axes_km"])
    frame = frame.turned(record.get("turn", np.eye(3)))
    return frame.bent(record["spine_offsets"]) if "spine_offsets" in record else frame
