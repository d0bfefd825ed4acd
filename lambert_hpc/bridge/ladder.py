"""The climb from coarse grids to fine ones, until a result is converged, sound and accurate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from lambert_hpc.arrays import Array
from lambert_hpc.bridge import checks, survey
from lambert_hpc.bridge.engines import Engine, Workshop
from lambert_hpc.bridge.plan import Level, Plan
from lambert_hpc.bridge.recursion import Progress, Recursion
from lambert_hpc.errors import UntrustedResult
from lambert_hpc.parallel.grid import Field
from lambert_hpc.parallel.snapshot import Iterate
from lambert_hpc.scenario.model import Scenario

_WARM_UP_TOLERANCE = 1e-3
_HOPELESS_MASS = 1e-2
"""With more than this where a factor is not positive, iterating is of no use."""

_MUCH_MASS = 2e-3
"""Losing more than this counts as a failure even on a rung that is only a warm-up."""

_BEYOND_REFINEMENT = "face_mass", "earth_contact", "action_fit_share", "arrival_error"

_PATIENCE = {"pde": 12, "green": 60}
"""A recursion whose error has not halved in so many iterations has stalled."""


class Unresolved(UntrustedResult):
    """The grid does not hold the problem."""

    def __init__(self, message: str, symptom: str = "", hopeless: bool = False) -> None:
        super().__init__(message)
        self.symptom, self.hopeless = symptom, hopeless


class NotConverged(UntrustedResult):
    """The iterations ran out."""


@dataclass
class Position:
    """Where a solve stands. With the recursion's vectors, it is all that a checkpoint holds."""

    plan: Plan
    rung: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    """One entry for each iteration so far."""
    coarser: dict[str, Any] | None = None
    """The last sound answer, with the spacing of its grid."""
    failures: int = 0
    """How many candidates were not resolved."""

    @property
    def level(self) -> Level:
        return self.plan.levels[self.rung]


@dataclass(frozen=True)
class Result:
    """A converged rung."""

    engine: Engine
    iterate: Iterate
    deviations: tuple[Array, Array]
    answer: survey.Answer
    progress: Progress


class Observer(Protocol):
    """Is told of the climb. Any method may end it by raising, on all ranks."""

    def rung_began(self, position: Position, engine: Engine, recursion: Recursion, seed: Field | None) -> Field | None:
        """May restore the recursion from a checkpoint. Returns the seed to go on with."""

    def iterated(self, position: Position, progress: Progress, advanced: bool) -> None:
        """The recursion has `advanced` to its next guess, unless this iteration is the rung's last."""

    def rung_ended(self) -> None:
        """However the rung ended. Let go of its arrays, and do not raise."""

    def note(self, text: str) -> None: ...


class Ladder:
    """Every method is collective."""

    def __init__(self, scenario: Scenario, workshop: Workshop, observer: Observer, comm: MPI.Intracomm) -> None:
        self._scenario, self._workshop, self._observer, self._comm = scenario, workshop, observer, comm
        self.diagnostics: dict[str, float] = {}
        """Those of the latest rung."""

    def climb(self, position: Position, deliver: Callable[[Result], None], impatient: bool) -> None:
        """Deliver the first good result. `deliver` may still find it unresolved.

        An impatient climb has another engine to turn to, and gives up at a hopeless rung or a second failure.
        """
        seeds: list[Field | None] = [None]
        while True:
            level, last = position.level, position.rung == len(position.plan.levels) - 1
            try:
                if self._try_rung(position, seeds, deliver, last):
                    return
            except Unresolved as error:
                lost = self.diagnostics.get("lost_mass", 0)
                position.failures += level.candidate or lost > _MUCH_MASS
                gives_up = impatient and (position.failures > 1 or (level.candidate and error.hopeless))
                if last or gives_up or error.symptom in _BEYOND_REFINEMENT:
                    raise Unresolved(f"on {level}, {error}", error.symptom) from None
                self._observer.note(f"not resolved: {str(error).rpartition(':')[0] or error}")
                position.coarser = None
            position.rung += 1

    def _try_rung(
        self, position: Position, seeds: list[Field | None], deliver: Callable[[Result], None], last: bool
    ) -> bool:
        """Solve on one rung, and deliver its result if that is good enough. `seeds` passes one seed up the ladder."""
        level, seed = position.level, seeds.pop()
        seeds.append(None)
        engine = self._workshop.engine(position.plan.method, level)
        self.diagnostics = engine.diagnostics
        try:
            recursion = self._recursion(position, engine, seed)
            if seed is not None and seed.grid.box.points != engine.target.grid.box.points:
                seed.grid.destroy()
                seed = None
            seed = self._observer.rung_began(position, engine, recursion, seed)
            self._require(engine, sampling_error=max(end.sampling_error() for end in (engine.start, engine.target)))
            progress = self._converge(position, engine, recursion)
            iterate = recursion.finish()
            if not last:
                seeds[0] = engine.seed(iterate)
            if level.heat > 1:
                return False
            deviations = engine.deviations(iterate, seed)
            answer = survey.answer(engine.start, engine.target, deviations, self._workshop.frame)
            result = Result(engine, iterate, deviations, answer, progress)
            if not self._is_good(position, result, last):
                return False
            deliver(result)
            return True
        except (Unresolved, NotConverged):
            raise
        except UntrustedResult as error:
            raise Unresolved(str(error), hopeless=True) from None
        finally:
            self._observer.rung_ended()
            engine.destroy()

    def _recursion(self, position: Position, engine: Engine, seed: Field | None) -> Recursion:
        depth = 0
        if self._scenario.solver.accelerate:
            depth = 20 if position.plan.method == "green" else 6 if position.level.boxes[0].size < 1 << 20 else 2
        masses = engine.start.log_mass, engine.target.log_mass
        return Recursion(engine.kernel, *masses, engine.first_guess(seed), self._comm, depth)

    def _converge(self, position: Position, engine: Engine, recursion: Recursion) -> Progress:
        settings, plan = self._scenario.solver, position.plan
        # The rungs just below a candidate feed its extrapolation and its error estimate.
        distance = next(n for n, level in enumerate(plan.levels[position.rung :]) if level.candidate)
        tolerance = min(settings.tolerance * 4**distance, max(settings.tolerance, _WARM_UP_TOLERANCE))
        best, since_best = math.inf, 0
        while True:
            if len(position.history) >= settings.max_iterations:
                raise NotConverged(
                    f"the recursion did not converge in {settings.max_iterations} iterations: raise [solver] "
                    "max_iterations, and go on with --resume"
                )
            progress = recursion.iterate()
            size = {"points": engine.target.grid.box.size, "time_steps": position.level.time_steps}
            errors = {"hilbert_distance": progress.hilbert_distance, "marginal_error": progress.marginal_error}
            position.history.append({**errors, **size})
            engine.diagnostics["lost_mass"] = progress.lost_mass
            # Nodes at the edge of the lost mass come and go, and the error cannot settle below theirs.
            converged = progress.mismatch <= max(tolerance, 2 * progress.lost_mass)
            hopeless = not progress.lost_mass < _HOPELESS_MASS
            if not (converged or hopeless):
                recursion.advance()
            self._observer.iterated(position, progress, advanced=not (converged or hopeless))
            if hopeless:
                raise Unresolved(checks.explain("lost_mass", engine.diagnostics), "lost_mass", hopeless=True)
            if converged:
                return progress
            best, since_best = (progress.mismatch, 0) if progress.mismatch < best / 2 else (best, since_best + 1)
            if settings.accelerate and since_best > _PATIENCE[plan.method]:
                raise Unresolved(
                    f"the recursion stalls at an error of {best:.2g}: raise [grid] points, or the tolerance"
                )

    def _is_good(self, position: Position, result: Result, last: bool) -> bool:
        """Judge a rung by its own diagnostics, and its accuracy against the rung before."""
        engine, answer, automatic = result.engine, result.answer, position.plan.automatic
        spacing, coarser, goals = engine.target.grid.box.spacing, position.coarser, checks.goals(self._scenario, answer)
        self._require(engine)
        position.coarser = {**answer, "spacing": spacing}
        if not position.level.candidate:
            return False
        share = math.nan
        if coarser is not None and (refinement := float(np.max(coarser["spacing"] / spacing))) > 1:
            errors = checks.estimated_errors(answer, coarser, list(goals), refinement)
            answer["estimated_errors"] = errors
            share = engine.diagnostics["error_share"] = max(errors[key] / goals[key] for key in goals)
        if automatic and not last and not share <= checks.AIM:
            return False
        if share > (1 if automatic else checks.GIVEN_GRID_LIMIT):
            raise Unresolved(f"the estimated error is {share:.2g} times the accuracy goal: set a finer [grid]")
        engine.audit(result.iterate, result.deviations)
        figures = {"action_fit_share": "action_fit_error_km2_s", "duality_gap_share": "duality_gap_km2_s"}
        known = {name: key for name, key in figures.items() if key in engine.diagnostics}
        self._require(engine, **{name: engine.diagnostics[key] / goals["cost_km2_s"] for name, key in known.items()})
        return True

    def _require(self, engine: Engine, **figures: float) -> None:
        engine.diagnostics.update(figures)
        require_limits(engine.diagnostics)


def require_limits(diagnostics: dict[str, float]) -> None:
    if breaches := checks.breaches(diagnostics):
        raise Unresolved(checks.explain(breaches[0], diagnostics), breaches[0])
