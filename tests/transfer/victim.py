"""Usage: victim.py SCENARIO OUT [PHASE:CALL]. A solve whose first rank sends itself SIGKILL.

It dies at the CALL-th function call within that phase, and until then prints the iteration of each checkpoint. A run
that is spared prints each phase's number of calls.
"""

import json
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

from lambert_hpc import load_scenario
from lambert_hpc.driver.callbacks import Reporter
from lambert_hpc.transfer.solve import run

PHASES = {"write_checkpoint": "checkpoint", "_accept": "output", "install": "install", "iterate": "iteration"}


class Killer(Reporter):
    def __init__(self, moment):
        self.moment = moment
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
            if f"{self.phase}:{self.calls[self.phase]}" == self.moment:
                os.kill(os.getpid(), signal.SIGKILL)
        return None

    def in_phase(self, frame, event, _):
        if event == "return":
            self.phase = None

    def counts(self, frame):
        """While the results are put in place, the moments that matter are those at which a name changes."""
        if self.phase == "install":
            return frame.f_code.co_name in ("unlink", "replace")
        return "lambert_hpc" in frame.f_code.co_filename


if __name__ == "__main__":
    scenario, killer = load_scenario(sys.argv[1]), Killer("".join(sys.argv[3:]))
    if MPI.COMM_WORLD.rank == 0:
        sys.settrace(killer.on_call)
    run(scenario, Path(sys.argv[2]), MPI.COMM_WORLD, killer)
    sys.settrace(None)
    print(json.dumps(killer.calls))
