"""The Green's-function engine on one pair of grids: the recursion between the ends, and its limit.

Where the true kernel is narrower than a cell, that axis's entropic parameter is raised from 2 epsilon by delta, until
the kernel spans a cell. The potential on the target is then

    f = rest + (the effect of delta between Gaussians) + (the least parameter) log(rho1 / g^2),

of which only the rest is unknown, and it varies smoothly with delta. The problem is solved with delta and with 2 delta,
and the rest is extrapolated to delta = 0. A `multiple` below is that of delta.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from lambert_hpc.arrays import Array, triple
from lambert_hpc.bridge.engine import Discretisation
from lambert_hpc.bridge.failures import Unresolved
from lambert_hpc.bridge.level import WarmStart
from lambert_hpc.bridge.marginal import Marginal
from lambert_hpc.bridge.sinkhorn import Sinkhorn
from lambert_hpc.green import barrier, coupling
from lambert_hpc.green.bridge import GreenBridge, Linearised
from lambert_hpc.green.coupling import GreenIterate
from lambert_hpc.green.departures import Departures, Envelope
from lambert_hpc.green.geometry import Geometry
from lambert_hpc.green.levels import GreenLevel
from lambert_hpc.green.newton import Newton
from lambert_hpc.green.quantiles import quantile_potential
from lambert_hpc.green.separable import DEPTH, KERNEL_WIDTH, SeparableTransform
from lambert_hpc.grids.grid import Field, Grid
from lambert_hpc.grids.remote import extended
from lambert_hpc.parallel.reductions import global_max, global_sum
from lambert_hpc.policy.end import SUPPORT_CUT

_STALL_ITERATIONS = 30
"""The recursion has stalled if its error does not halve in this many iterations. Newton's method halves it at once near
the solution, but far from it mass may have to cross many cells first."""

_SETTLED = 0.02
"""The first level is solved again until its aim points' masses change by less than this in L1. Finer levels go on from
there, so it need not be small."""

_MOST_AIMS = 12
"""The most such solves. If the masses have not settled by then, the check of `aiming_error` shows it."""


class GreenDiscretisation(Discretisation[GreenIterate]):
    """Potentials are relative to the gauge. Every method is collective.

    `retained` has the best known rests at delta = 0 ("limit") and at 2 delta ("twice"), from which this level starts.
    """

    def __init__(
        self, geometry: Geometry, level: GreenLevel, warm: WarmStart | None, on_step: Callable[[], None]
    ) -> None:
        problem, arcs = geometry.problem, geometry.arcs
        self._geometry, self._level, self._on_step, self.stall_iterations = geometry, level, on_step, _STALL_ITERATIONS
        ends = zip((level.box, level.target_box), (arcs.first, arcs.last), geometry.ends, strict=True)
        self.start, self.target = (
            Marginal(Grid(box, problem.comm), pose, end, problem.frame.obstacle, SUPPORT_CUT) for box, pose, end in ends
        )
        self._noise, self._log_ratio = 2 * problem.frame.epsilon_km2_s, self.target.log_ratio(problem.frame)
        coupling_km2_s = geometry.stiffness * geometry.correlation
        resolving = KERNEL_WIDTH**2 * coupling_km2_s * level.box.spacing * level.target_box.spacing
        order = triple(np.argsort(resolving, kind="stable"))
        self._added = np.maximum(np.sort(resolving) - self._noise, 0)
        """delta for each pass of the transform."""
        self._transform = SeparableTransform(
            self.target.grid, self.start.grid, geometry.stiffness, geometry.correlation, order
        )
        self._bridge: GreenBridge | None = None
        if warm is None:
            self.retained = dict.fromkeys(
                ("limit", "twice"), quantile_potential(self.start, self.target, coupling_km2_s)
            )
            self._settle_aims()
        else:
            with warm.fields(problem.comm) as fields:
                self.retained = {name: self._interpolated(field) for name, field in fields.items()}
        self.recursion = self._recursion(1, (self.retained["limit"] + self.retained["twice"]) / 2)

    def finish(self, iterate: GreenIterate, hand_on: bool) -> tuple[GreenBridge, WarmStart | None]:
        target, truncation = self.target, self._truncation(iterate) if self._level.candidate else 0.0
        once, limit, envelope = self._limit(iterate, self.recursion.progress(iterate).residual)
        share = 0.0 if self._geometry.plain else barrier.SHARE
        kept = share * (once - limit), share * (self._widened(1)[0] - self._noise)
        solution = Linearised(limit, *kept, envelope, bool(self._added.any()), truncation)
        self._bridge = GreenBridge(self._geometry, self._level, (self.start, target), solution)
        blocks = {"limit": target.spread(limit, np.nan), "twice": target.spread(once, np.nan)}
        return self._bridge, WarmStart(target.grid.box, blocks) if hand_on else None

    def destroy(self) -> None:
        if self._bridge:
            self._bridge.destroy()
        for part in (self._transform, self.start.grid, self.target.grid):
            part.destroy()
        del self.recursion, self._bridge  # Both refer back to this object, and a cycle would keep their arrays.

    @cached_property
    def _masses(self) -> Array:
        """The block of the aim points' masses. It is found on first use, so that a checkpoint's `retained` counts."""
        envelope = self._envelope(1, self.retained["limit"])
        if self._added.any():
            envelope = _extrapolated(envelope, self._envelope(2, self.retained["limit"]))
        return Departures(self._geometry, self.start, envelope).masses.reshape(self.start.grid.shape)

    def _settle_aims(self) -> None:
        """Iterate to the fixed point of the aim points and the potential. Each finer level takes one more step.

        Where gravity is far from linear the steps overshoot, so they are halved from the first that gains too little.
        """
        before, last, share = self.start.spread(np.exp(self.start.log_mass), 0.0), np.inf, 1.0
        for _ in range(_MOST_AIMS):
            change = float(global_sum(self.start.grid.comm, np.abs(self._masses - before).sum()))
            if change < _SETTLED * share:
                break
            before, last, share, old = self._masses, change, share if change < last / 2 else 0.5, self.retained
            once, limit, _ = self._limit(self._solved(1, (old["limit"] + old["twice"]) / 2, _SETTLED / 4), _SETTLED / 4)
            new = {"limit": limit, "twice": 2 * once - limit}
            self.retained = {name: old[name] + share * (new[name] - old[name]) for name in old}
            del self._masses
        vars(self).pop("_masses", None)

    def _limit(self, iterate: GreenIterate, residual: float) -> tuple[Array, Array, Envelope]:
        """An iterate's own rest, and the rest and the envelope at delta = 0.

        The solve with 2 delta stops at `residual`. To save memory, the iterate's coupling is released before it.
        """
        once = self._rest(1, iterate)
        iterate.coupling.release()
        if not self._added.any():
            return once, once, self._envelope(1, once)
        twice = self._rest(2, self._solved(2, self.retained["twice"], residual))
        return once, 2 * once - twice, _extrapolated(self._envelope(1, once), self._envelope(2, twice))

    def _parameters(self, multiple: int) -> Array:
        """The entropic parameter of each pass."""
        return self._noise + multiple * self._added

    def _recursion(self, multiple: int, rest: Array) -> Sinkhorn[GreenIterate]:
        """The recursion with this multiple of delta, starting from a rest."""
        parameters, settings = self._parameters(multiple), self._geometry.problem.scenario.solver

        def round_trip(guess: Array) -> GreenIterate:
            return coupling.round_trip(self._transform, parameters, self.start, self._masses, self.target, guess)

        def stoppable(guess: Array) -> GreenIterate:
            """A round trip before which the job may stop. In Newton's own, its state is ahead of a checkpoint's
            guess."""
            self._on_step()
            return round_trip(guess)

        guess = (rest + self._known_at_target(multiple)) / parameters[2]
        newton = Newton(self.target, round_trip, settings.tolerance, settings.accelerate)
        return Sinkhorn(stoppable, self.start.log_mass, self.target.log_mass, guess, newton, self.target.grid.comm)

    def _solved(self, multiple: int, rest: Array, residual: float) -> GreenIterate:
        """The converged iterate with this multiple of delta."""
        recursion, settings = self._recursion(multiple, rest), self._geometry.problem.scenario.solver
        for _ in range(max(settings.max_iterations, 10 * _STALL_ITERATIONS)):
            iterate, progress = recursion.iterate()
            if progress.residual <= max(settings.tolerance, residual):
                return iterate
            recursion.advance(iterate, progress)
            del iterate
        raise Unresolved("the regularised recursion does not converge", "raise [grid] points")

    def _widened(self, multiple: int) -> tuple[Array, Array]:
        """For each axis, its entropic parameter, and the stiffness that Gaussians then have."""
        geometry, parameters = self._geometry, self._parameters(multiple)[np.argsort(self._transform.order)]
        return parameters, np.hypot(geometry.stiffness * geometry.correlation, parameters / 2) + parameters / 2

    def _known_at_target(self, multiple: int) -> Array:
        """f less the rest, on the target's support."""
        parameters, wider = self._widened(multiple)
        return np.asarray(
            self.target.nodes() ** 2 @ (self._geometry.stiffness - wider) / 2 + parameters.min() * self._log_ratio
        )

    def _envelope(self, multiple: int, rest: Array) -> Envelope:
        """The transform of the potential with this rest, less the effect that delta has on it between Gaussians."""
        (parameters, wider), own = self._widened(multiple), self._geometry.stiffness
        potential = self.target.spread(rest + self._known_at_target(multiple), -np.inf)
        value, eta = self._transform.with_arrivals(potential, self._parameters(multiple))
        for slab in self.start.grid.slabs():
            aim = self.start.grid.coordinates(slab) * self._geometry.correlation
            value[slab] -= (aim**2 @ (own**2 / wider - own) - parameters @ np.log(wider / own)) / 2
            eta[slab] += aim * (1 - own / wider)
        return Envelope(value, eta)

    def _rest(self, multiple: int, iterate: GreenIterate) -> Array:
        """An iterate's rest, with zero mean over the target."""
        rest = iterate.coupling.parameters[2] * iterate.backward_at_target - self._known_at_target(multiple)
        return rest - self.target.mean_of(rest)

    def _interpolated(self, field: Field) -> Array:
        """A coarser level's rest on this target's support. A node beyond it starts low, and so takes no mass."""
        values = self.target.interpolated(extended(field, 3))
        return np.nan_to_num(values, nan=-float(global_max(field.grid.comm, np.nanmax(-values, initial=-np.inf))))

    def _truncation(self, iterate: GreenIterate) -> float:
        """The share of the transform's sums that their windows miss, found with windows twice as deep."""
        parameters = self._parameters(1)
        source = self.target.spread(parameters[2] * iterate.backward_at_target, -np.inf)
        shortfall = iterate.coupling.envelope - self._transform.values(source, parameters, 2 * DEPTH)
        return abs(float(global_sum(self.start.grid.comm, np.vdot(self._masses, np.expm1(shortfall / parameters[2])))))


def _extrapolated(once: Envelope, twice: Envelope) -> Envelope:
    return Envelope(2 * once.value - twice.value, 2 * once.eta - twice.eta)
