"""The Green's-function engine on one pair of grids: the recursion between the ends, and its limit.

Where the true kernel is narrower than a cell, that axis's entropic parameter is raised from 2 epsilon until the kernel
spans one. The problem is solved with that added regularisation and with twice as much, and extrapolated to none.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from lambert_hpc.arrays import Array, triple
from lambert_hpc.bridge.engine import Discretisation
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.goals import tightening
from lambert_hpc.bridge.level import WarmStart
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import Sinkhorn
from lambert_hpc.green import coupling
from lambert_hpc.green.aiming import AimedStart, cell_log_density
from lambert_hpc.green.amplitude import STARTS, Amplitude, refined_amplitude
from lambert_hpc.green.arcs import Envelope
from lambert_hpc.green.boxes import SUPPORT_CUT
from lambert_hpc.green.bridge import GreenBridge
from lambert_hpc.green.coupling import GreenIterate
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.levels import GreenLevel
from lambert_hpc.green.newton import Newton
from lambert_hpc.green.potentials import lobed
from lambert_hpc.green.quantiles import quantile_potential
from lambert_hpc.green.separable import DEPTH, KERNEL_WIDTH, SeparableTransform
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.points import Interpolant
from lambert_hpc.grids.remote import extended
from lambert_hpc.parallel.reductions import global_max, global_sum, mean_and_covariance

_PATIENCE = 30
"""Newton's method halves the error at once near the solution. Far from it, mass may have to cross many cells first."""

_RESOLVED = 0.9
"""On a spacing below this share of a smooth target's finest scale, its potential may be interpolated. The exact
transform of the limit is then better than the limit of the transforms. That is not so from an edge at
the start of the flight, whose outermost nodes hold mass but lie beyond it."""

_DIFFUSE = 10.0
"""With couplings below this multiple of 2 epsilon, the two potentials cancel well enough in the tails for the density
to be taken as the product of the factors."""

_BEYOND_EDGE = 2
"""The start's potential is found so many nodes beyond an edge, for interpolation. The arcs from further out go to the
far tails of the target, where they are not to be trusted."""

_OVERSHOOT = 0.2
"""Where the gauge fits badly, the aim points depend strongly on the potential, and would overshoot from level to level.
At this misfit, only half of a level's change is handed on."""

_FORGOTTEN = 3e-4
"""The arrivals' variance along an axis is the envelope's curvature over the square of the correlation. Below this
correlation that would measure the transforms' rounding, and only the recursion's residual tells of the variance."""

_GOOD_FIT = 1e-4
"""An amplitude that is fitted to this share of 2 epsilon leaves at most a twentieth of the cost's goal."""


class GreenDiscretisation(Discretisation[GreenIterate]):
    """Potentials are relative to the gauge. Their rest is what they have beyond the Gaussians' and the density's part.

    `retained["limit"]` is the rest with no added regularisation, as the level before found it.
    """

    def __init__(
        self, geometry: Geometry, level: GreenLevel, warm: WarmStart | None, on_step: Callable[[], None]
    ) -> None:
        problem, arcs = geometry.problem, geometry.arcs
        self._geometry, self._level, self._on_step, self.patience = geometry, level, on_step, _PATIENCE
        ends = zip(geometry.in_order(level.box, level.target_box), (arcs.first, arcs.last), geometry.ends, strict=True)
        self.start, self.target = (
            Marginal(Grid(box, problem.comm), pose, end, problem.frame.obstacle, SUPPORT_CUT) for box, pose, end in ends
        )
        self._stiffness: Array = np.diag(arcs.stiffness)
        self._contraction: Array = np.diag(arcs.contraction)
        self._noise, self._log_ratio = 2 * problem.frame.epsilon_km2_s, self.target.log_ratio(problem.frame)
        cell_areas = self.start.grid.box.spacing * self.target.grid.box.spacing
        resolving = KERNEL_WIDTH**2 * self._stiffness * self._contraction * cell_areas
        order = triple(np.argsort(resolving, kind="stable"))
        self._added = np.maximum(np.sort(resolving) - self._noise, 0)
        """For each pass of the transform."""
        self._transform = SeparableTransform(
            self.target.grid, self.start.grid, self._stiffness, self._contraction, order
        )

        if warm is None:
            limit = twice = quantile_potential(self.start, self.target, self._stiffness * self._contraction)
        else:
            with warm.fields(problem.comm) as fields:
                limit, twice = (self._interpolated(fields[name]) for name in ("limit", "once"))
        self._bridge: GreenBridge | None = None
        self.retained = {"limit": limit, "twice": twice}
        self.recursion = self._recursion(1, (limit + twice) / 2)

    def finish(self, iterate: GreenIterate, hand_on: bool) -> tuple[GreenBridge, WarmStart | None]:
        geometry, start, target = self._geometry, self.start, self.target
        limit, envelope = once, _ = self._rests(1, iterate)
        if self._added.any():
            limit, envelope = (2 * a - b for a, b in zip((once, envelope), self._solve_twice(iterate), strict=True))
        from_edge = not (geometry.reversed or start.endpoint.smooth)
        if (
            not from_edge
            and target.endpoint.smooth
            and np.all(target.grid.box.spacing < _RESOLVED * target.endpoint.finest_scale(target.pose.inverse_axes))
        ):
            envelope = self._envelope(limit)
        interpolant = Interpolant(Field(start.grid, envelope))

        def at_aim(aim: Array) -> tuple[Array, Array]:
            value, slope = interpolant.within(aim / self._contraction)
            return value, slope / self._contraction

        nodes = start.grid.coordinates().reshape(-1, 3)
        beyond = extended(start.field(start.log_mass), 0 if start.endpoint.smooth else _BEYOND_EDGE)
        wanted = np.isfinite(beyond.values).ravel()
        at_start = np.full(len(nodes), np.nan)
        at_start[wanted] = geometry.arcs.correction(geometry.gauge, at_aim, nodes[wanted], start.grid.comm)[0]
        amplitude = self._amplitude(at_aim, limit)
        at_start = (at_start - amplitude.of_start(nodes)).reshape(start.grid.shape)
        at_target = limit + geometry.gauge(target.nodes()) + amplitude.of_target(target.nodes())
        arrived = iterate.coupling.arrived[target.support] / np.exp(target.log_mass)
        figures = partial(self._figures, iterate.backward_at_target, iterate.coupling.envelope)
        arrivals = self._arrivals(envelope, limit)
        bridge = self._bridge = GreenBridge(
            geometry,
            self._level,
            (start, target),
            (at_start, target.spread(at_target, np.nan)),
            arrived,
            arrivals,
            figures,
            self._aimed,
            amplitude.error_km2_s,
            diffuse=self._diffuse,
        )
        relaxed = limit + (self.retained["limit"] - limit) * geometry.misfit / (geometry.misfit + _OVERSHOOT)
        blocks = {"limit": target.spread(relaxed, np.nan), "once": target.spread(once, np.nan)}
        return bridge, WarmStart(target.grid.box, blocks) if hand_on else None

    def destroy(self) -> None:
        if self._bridge:
            self._bridge.destroy()
        for part in (self._transform, self.start.grid, self.target.grid):
            part.destroy()
        del self.recursion, self._bridge  # They refer back to this object, and a cycle would keep all their arrays.

    @cached_property
    def _aimed(self) -> AimedStart:
        """It waits for any restored `retained`."""
        return AimedStart(self._geometry, self.start, self._envelope(self.retained["limit"]))

    @property
    def _diffuse(self) -> bool:
        """Whether smooth ends have lobes, under strong noise that the grids resolve. Without lobes the march is
        accurate under any noise."""
        ends, strong = (self.start, self.target), self._geometry.frame.coupling_km2_s.max() < _DIFFUSE * self._noise
        return bool(strong and self._geometry.problem.smooth and any(map(lobed, ends)) and not self._added.any())

    def _amplitude(self, envelope: Envelope, limit: Array) -> Amplitude:
        geometry, target, laplace = self._geometry, self.target, self._geometry.amplitude
        if not _GOOD_FIT * self._noise * tightening(geometry.problem.scenario) < laplace.error_km2_s < np.inf:
            return laplace
        arcs, rest = geometry.arcs, Interpolant(extended(target.field(limit), 2))

        def match(xi: Array) -> Array:
            aim = arcs.correction(geometry.gauge, envelope, xi, target.grid.comm)[1] * self._contraction
            return np.asarray(aim + envelope(aim)[1] @ arcs.compliance)

        def potential(eta: Array) -> Array:
            logs = cell_log_density(
                target, geometry.frame.obstacle, np.nan_to_num(eta), np.diag(target.grid.box.spacing)
            )
            return rest.within(eta)[0] + self._noise * (logs - 2 * geometry.frame.log_weight(eta))

        return refined_amplitude(
            arcs, geometry.gauge, laplace, self._noise / 2, geometry.draws(STARTS), match, potential
        )

    def _envelope(self, limit: Array) -> Array:
        return self._transform.exact(self.target.spread(limit + self._noise * self._log_ratio, -np.inf), self._noise)

    def _recursion(self, multiple: int, rest: Array) -> Sinkhorn[GreenIterate]:
        parameters, settings = self._noise + multiple * self._added, self._geometry.problem.scenario.solver

        def round_trip(guess: Array) -> GreenIterate:
            return coupling.round_trip(self._transform, parameters, self.start, self._aimed.masses, self.target, guess)

        def stoppable(guess: Array) -> GreenIterate:
            """Newton's own round trips are not, since its state is then ahead of the guess that a checkpoint holds."""
            self._on_step()
            return round_trip(guess)

        guess = (rest + self._known_parts(multiple)[0]) / parameters[2]
        newton = Newton(self.target, round_trip, settings.tolerance, settings.accelerate)
        return Sinkhorn(stoppable, self.start.log_mass, self.target.log_mass, guess, newton, self.target.grid.comm)

    def _solve_twice(self, once: GreenIterate) -> tuple[Array, Array]:
        """The rests with twice the added regularisation. The level before was solved with about that much."""
        recursion, settings = self._recursion(2, self.retained["twice"]), self._geometry.problem.scenario.solver
        tolerance = max(settings.tolerance, self.recursion.progress(once).residual)
        for _ in range(settings.max_iterations):
            iterate, progress = recursion.iterate()
            if progress.residual <= tolerance:
                return self._rests(2, iterate)
            recursion.advance(iterate, progress)
        raise Unresolved("the recursion with twice the regularisation does not converge", "raise [grid] points")

    def _known_parts(self, multiple: int) -> tuple[Array, Array]:
        """What regularisation adds between Gaussians, on the target's support and the start's block.

        The target's also has the part that follows its density, which is not smooth.
        """
        parameters, own = self._noise + multiple * self._added[np.argsort(self._transform.order)], self._stiffness
        wider = np.hypot(own * self._contraction, parameters / 2) + parameters / 2
        at_target = self.target.nodes() ** 2 @ (own - wider) / 2 + parameters.min() * self._log_ratio
        at_start = (self.start.grid.coordinates() * self._contraction) ** 2 @ (own**2 / wider - own)
        return at_target, (at_start - parameters @ np.log(wider / own)) / 2

    def _rests(self, multiple: int, iterate: GreenIterate) -> tuple[Array, Array]:
        """At the target and of the envelope, with the constant chosen so that the first has no mean."""
        at_target, at_start = self._known_parts(multiple)
        rest = iterate.coupling.parameters[2] * iterate.backward_at_target - at_target
        mean = self.target.mean_of(rest)
        return rest - mean, iterate.coupling.envelope - at_start - mean

    def _interpolated(self, field: Field) -> Array:
        """A node that the coarser grid knows nothing of starts low, where it takes no mass from others."""
        values = self.target.interpolated(extended(field, 3))
        return np.nan_to_num(values, nan=-float(global_max(field.grid.comm, np.nanmax(-values, initial=-np.inf))))

    def _arrivals(self, envelope: Array, limit: Array) -> tuple[Array, Array]:
        """The mean and the covariance with which the linearised problem's flights arrive, in the target's sigmas.

        Noise scatters paths about their mean arrival, by 2 epsilon over the coupling times that mean's derivative.
        """
        grid, masses, coupling = self.start.grid, self._aimed.masses, self._contraction * self._stiffness
        centre, spread = np.zeros(3), np.eye(3)
        if self._geometry.reversed:  # Flights then end at the aim points.
            centre, spread = mean_and_covariance(grid.comm, masses, grid.coordinates())
            grid, masses = self.target.grid, self.target.spread(np.exp(self.target.log_mass), 0.0)
            envelope = self.target.spread(-limit, np.nan)
        elif self._geometry.edges is not None:  # As in the departure velocity, no difference reaches beyond an edge.
            envelope = np.where(masses > 0, envelope, np.nan)
        means = grid.coordinates() * self._contraction + grid.gradient(envelope) / coupling
        mean, covariance = mean_and_covariance(grid.comm, masses, means)
        slopes = [
            masses.ravel() @ grid.gradient(np.where(np.isnan(envelope), np.nan, means[..., axis])).reshape(-1, 3)
            for axis in range(3)
        ]
        scatter = self._noise * global_sum(grid.comm, slopes) / coupling
        known = self._contraction / np.hypot(self._contraction, _FORGOTTEN)
        return mean - centre, np.eye(3) + np.outer(known, known) * (covariance + (scatter + scatter.T) / 2 - spread)

    def _figures(self, guess: Array, envelope: Array) -> dict[str, float]:
        """The share of the sums that their windows miss, and the error of the start as the recursion saw it."""
        parameters, masses = self._noise + self._added, self._aimed.masses
        deeper, _ = self._transform.soft(self.target.spread(parameters[2] * guess, -np.inf), parameters, 2 * DEPTH)
        missed = global_sum(self.start.grid.comm, np.vdot(masses, -np.expm1((envelope - deeper) / parameters[2])))
        return {"truncation_error": abs(float(missed)), "aiming_error": self._aimed.error}
