"""When a level's steps end, at which of them snapshots are taken, and where the snapshots are kept."""

from dataclasses import dataclass

from lambert_hpc.arrays import Array
from lambert_hpc.bridge.engine import DEFAULT_SNAPSHOTS, Problem
from lambert_hpc.bridge.level import Level
from lambert_hpc.dynamics.pose import Pose
from lambert_hpc.dynamics.schedule import Passage, middle_index, nearest_steps, wall_times

_CACHE_BYTES = 32 << 20
"""A rank keeps the last sweeps' snapshots in memory if they fit in this size, and otherwise in a scratch file. That
keeps its memory independent of their number."""

_FEWEST_INTERVALS = 10
"""The default snapshots leave this many intervals to the rest of the flight, however many a quick passage over the body
takes. With an edge at either end they leave all, as the policy changes ever faster towards an edge."""


@dataclass(frozen=True)
class Schedule:
    """A place is an index into `times_s`."""

    times_s: Array
    """The ends of the steps."""
    places: list[int]
    """The places of the snapshots."""
    poses: list[Pose]
    """The frame at each snapshot."""
    in_memory: bool
    """Whether the snapshots fit in memory."""
    tested: list[int]
    """The places that the acceptance test's policy is made from: the default snapshots', whatever is stored."""


def snapshot_times(problem: Problem) -> Array:
    """The wanted times of the snapshots. Each is taken at the nearest step."""
    count = problem.scenario.output.snapshots
    return Passage(problem.frame).times(count - 1) if count else default_times(problem)


def default_times(problem: Problem) -> Array:
    passage, intervals = Passage(problem.frame), DEFAULT_SNAPSHOTS - 1
    return passage.times(max(intervals, passage.enough(_FEWEST_INTERVALS if problem.smooth else intervals)))


def scratch_bytes(level: Level, snapshots: int, ranks: int) -> int:
    """The size of all ranks' scratch files, which hold two factors in double precision, or 0 if none is needed."""
    size = 2 * 8 * snapshots * level.box.size
    return size if size > _CACHE_BYTES * ranks else 0


def schedule_of(problem: Problem, level: Level) -> Schedule:
    """A level's schedule. If the solve cannot end on that level, it keeps only the two ends and the middle."""
    frame, times_s = problem.frame, wall_times(problem.frame, level.time_steps)
    fewest = [0, middle_index(times_s), level.time_steps]
    places = nearest_steps(frame, times_s, snapshot_times(problem)) if level.candidate else fewest
    small = not scratch_bytes(level, len(places), problem.comm.size)
    places = places if small or problem.stored else fewest
    tested = nearest_steps(frame, times_s, default_times(problem)) if level.candidate else []
    return Schedule(times_s, places, frame.poses(times_s[places]), small, tested)
