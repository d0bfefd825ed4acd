"""A route of several legs as a job. Each leg is solved in a folder of its own, and their files are then joined.

Until then the output folder has a checkpoint of the route, which names the legs that are finished.
"""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from lambert_hpc.driver.summary import versions
from lambert_hpc.errors import InputError, UntrustedResult
from lambert_hpc.flights.burns import Burns
from lambert_hpc.parallel.collective import on_root
from lambert_hpc.restart.reuse import Reuse, judge_folder
from lambert_hpc.route.legs import Route
from lambert_hpc.scenario.record import problem_fingerprint, scenario_record
from lambert_hpc.storage import layout
from lambert_hpc.storage.checkpoint import write_record
from lambert_hpc.storage.files import plain, require_room
from lambert_hpc.storage.folder import Folder
from lambert_hpc.storage.join import join_legs
from lambert_hpc.transfer.forecast import Forecast
from lambert_hpc.transfer.job import Failed, Job
from lambert_hpc.transfer.observer import LegObserver
from lambert_hpc.transfer.totals import Totals


class RouteJob:
    """Without a folder it works in memory. Every method is collective."""

    def __init__(self, job: Job, route: Route, folder: Folder | None, reuse: Reuse | None) -> None:
        self._job, self._route, self._folder, self._reuse = job, route, folder, reuse
        self._totals = Totals(Burns())
        self._resumed_from = 0
        if reuse and reuse.checkpoint:
            self._totals = Totals.from_record(reuse.checkpoint.record["chain"])
            self._resumed_from = sum(leg["iterations"] for leg in self._totals.legs)
            job.reporter.note(f"resuming with {len(self._totals.legs)} of {len(self._route.legs)} legs finished")

    def run(self) -> dict[str, Any]:
        """The summary of the whole flight. Raises Failed if a leg cannot be trusted."""
        folder, reuse, route = self._folder, self._reuse, self._route
        if not (folder and reuse):
            self._solve_legs()
            return self._summary()
        self._require_resources(folder)
        with nullcontext() if reuse.checkpoint else folder.new_route():
            self._save()
            self._solve_legs()
        documents = {"scenario": scenario_record(route.scenario), "versions": versions(), "summary": self._summary()}
        with self._job.stopwatch.during("output_s"):
            folder.confirm()
            sources = [self._leg_path(number) / layout.SOLUTION for number in range(len(route.legs))]
            join_legs(sources, folder.new_solution, documents, self._job.comm)
        folder.install(summary := self._summary(), reuse.overwrite)
        return summary

    def _require_resources(self, folder: Folder) -> None:
        """Refuse a route that the job's memory or disk cannot finish, before the folder is changed."""
        comm, legs, finished = self._job.comm, self._route.legs, range(len(self._totals.legs))
        disk_bytes = 0
        for number in range(len(finished), len(legs)):
            try:
                forecast = Forecast.of(self._route, number, self._job.engines, comm)
                disk_bytes += on_root(comm, partial(forecast.disk_bytes, joined=True))
            except UntrustedResult:
                continue  # The leg's own solve reports it, with a summary.
            except InputError as error:
                raise InputError(f"leg {number + 1} of {len(legs)}: {error}") from None

        def require() -> None:
            paths = filter(Path.exists, (self._leg_path(number) / layout.SOLUTION for number in finished))
            require_room(folder.path / layout.SOLUTION, disk_bytes + sum(path.stat().st_size for path in paths))

        on_root(comm, require)

    def _solve_legs(self) -> None:
        for number in range(len(self._totals.legs), len(self._route.legs)):
            self._job.reporter.leg(number, self._route)
            which = f"leg {number + 1} of {len(self._route.legs)}"
            kept = f". The {number} before it {'are' if number > 1 else 'is'} kept for --resume"
            kept *= bool(number and self._folder)
            try:
                self._solve_leg(number, which)
            except Failed as failure:
                raise Failed(f"{which}: {failure}{kept}", self._summary(failure.summary)) from None
            except InputError as error:
                raise type(error)(f"{which}: {error}{kept}") from None

    def _solve_leg(self, number: int, which: str) -> None:
        job, scenario = self._job, self._route.legs[number]
        observer = LegObserver(self._route, number, self._totals.burns)
        if self._folder is None:
            summary = job.solve_leg(scenario, observer, None, None)
        else:
            with Folder(self._leg_path(number), job.comm) as own:
                reuse = judge_folder(own, scenario, job.comm, resume=True, overwrite=True, study=job.study_settings)
                summary = job.solve_leg(scenario, observer, own, reuse, f"in {self._folder.path}, on {which}")
        self._resumed_from += summary["resumed_from_iteration"]
        self._totals.add(summary, observer)
        self._save()

    def _leg_path(self, number: int) -> Path:
        assert self._folder
        return self._folder.leg(number)

    def _save(self) -> None:
        if self._folder and self._reuse:
            record = self._reuse.record() | {"chain": self._totals.record()} | self._route.own_waypoints()
            with self._job.stopwatch.during("checkpoint_s"):
                self._folder.confirm()
                write_record(self._folder.checkpoint, record, self._job.comm)

    def _summary(self, failed: dict[str, Any] | None = None) -> dict[str, Any]:
        comm, timing = self._job.comm, self._job.stopwatch.read()
        summary = self._totals.summary(self._route, failed) | {
            "ranks": comm.size,
            "problem_fingerprint": on_root(comm, lambda: problem_fingerprint(self._route.scenario)),
            "wall_s": sum(timing.values()),
            "timing": timing,
            "resumed_from_iteration": self._resumed_from,
        }
        return dict(comm.bcast(plain(summary)))
