"""Usage: victim.py SCENARIO OUT [PHASE CALL]. A solve whose first rank sends itself SIGKILL at a chosen moment.

The moment is the CALL-th function call within a phase. A run that is spared prints each phase's number of calls.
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

PHASES = {"write_checkpoint": "checkpoint", "_finish": "output", "install": "install", "iterate": "iteration"}


class Killer(Reporter):
    def __init__(self, phase=None, call=0):
        self.fatal, self.calls, self.phase = (phase, int(call)), dict.fromkeys(PHASES.values(), 0), None

    def checkpoint(self, iterations):
        if MPI.COMM_WORLD.rank == 0:
            print(iterations, flush=True)

    def __call__(self, frame, event, _):
        if event in ("call", "return") and frame.f_code.co_name in PHASES:
            self.phase = PHASES[frame.f_code.co_name] if event == "call" else None
        elif event == "call" and self.phase and self.counts(frame):
            self.calls[self.phase] += 1
            if (self.phase, self.calls[self.phase]) == self.fatal:
                os.kill(os.getpid(), signal.SIGKILL)

    def counts(self, frame):
        """While the results are put in place, the moments that matter are those at which a name changes."""
        if self.phase == "install":
            return frame.f_code.co_name in ("unlink", "replace")
        return "lambert_hpc" in frame.f_code.co_filename


if __name__ == "__main__":
    scenario, killer = load_scenario(sys.argv[1]), Killer(*sys.argv[3:])
    if MPI.COMM_WORLD.rank == 0:
        sys.setprofile(killer)
    run(scenario, Path(sys.argv[2]), MPI.COMM_WORLD, killer)
    sys.setprofile(None)
    print(json.dumps(killer.calls))
