"""Usage: victim.py SCENARIO OUT [PHASE:CALL...]. A solve whose first rank sends itself SIGKILL.

A moment is the CALL-th function call within a phase. At each, the folder is copied to OUT.PHASE.CALL: it is what
a kill would leave then, with the dead job's mark. At the last moment the process is killed, and OUT is left as it is.
It prints the iteration of each checkpoint, and each moment. A run that is spared prints each phase's number of calls.
"""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

from mpi4py import MPI

from lambert_hpc import load_scenario
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.transfer.solve import run

PHASES = {"write_checkpoint": "checkpoint", "_accept": "output", "install": "install", "iterate": "iteration"}


class Killer(Reporter):
    def __init__(self, out, moments):
        self.out, self.moments = out, set(moments)
        self.calls, self.phase = dict.fromkeys(PHASES.values(), 0), None

    def checkpoint(self, iterations):
        if MPI.COMM_WORLD.rank == 0:
            print(iterations, flush=True)

    def on_call(self, frame, *_):
        if frame.f_code.co_name in PHASES:
            self.phase, frame.f_trace_lines = PHASES[frame.f_code.co_name], False
            return self.in_phase
        if self.phase and self.counts(frame):
            self.calls[self.phase] += 1
            if (moment := f"{self.phase}:{self.calls[self.phase]}") in self.moments:
                self.strike(moment)
        return None

    def in_phase(self, frame, event, _):
        if event == "return":
            self.phase = None

    def counts(self, frame):
        """While the results are put in place, the moments that matter are those at which a name changes."""
        if self.phase == "install":
            return frame.f_code.co_name in ("unlink", "replace")
        return "lambert_hpc" in frame.f_code.co_filename

    def strike(self, moment):
        self.moments.remove(moment)
        left = shutil.copytree(self.out, f"{self.out}.{moment.replace(':', '.')}") if self.moments else self.out
        print(left, flush=True)
        if not self.moments:
            os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    scenario, killer = load_scenario(sys.argv[1]), Killer(Path(sys.argv[2]), sys.argv[3:])
    if MPI.COMM_WORLD.rank == 0:
        sys.settrace(killer.on_call)
    run(scenario, killer.out, MPI.COMM_WORLD, killer)
    sys.settrace(None)
    print(json.dumps(killer.calls))
