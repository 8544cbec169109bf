"""One command on one core, with the processor time of each stage: `stage_times.py run INPUT FLAGS…`.

The work that MPI ranks would share is timed call by call, with the rows that it can be split into and the bytes that it
would send. All the rest counts as serial, although a run also shares its starts and sectors as whole tasks.
"""

import json
import sys
import time
from collections import defaultdict
from functools import wraps

from nomagic.ansatz.determinants.kernels import blocks, elements
from nomagic.ansatz.determinants.spin import projector
from nomagic.ansatz.determinants.wavefunction import density
from nomagic.cli.main import app
from nomagic.solver import assembly
from nomagic.solver.optimise import preconditioner
from nomagic.solver.run import Monitor

STAGES = {"start": "Start", "sector": "Start", "search": "Search", "correct": "Correction", "relax": "Relaxation"}


class Clock:
    def __init__(self):
        self.stage, self.since, self.depth, self.repeated = "Start", 0.0, 0, 0.0
        self.seconds = defaultdict(float)
        #: By stage and rows: the seconds, calls and bytes.
        self.shared = defaultdict(lambda: [0.0, 0, 0])

    def begin(self, stage):
        now = time.process_time()
        self.seconds[self.stage] += now - self.since
        self.stage, self.since = stage, now

    def time_shared(self, owner, name, rows, sent):
        function = getattr(owner, name)

        @wraps(function)
        def timed(*arguments, **keywords):
            started, repeated = time.process_time(), self.repeated
            self.depth += 1
            result = function(*arguments, **keywords)
            self.depth -= 1
            if not self.depth and rows(*arguments) > 1:
                entry = self.shared[self.stage, rows(*arguments)]
                entry[0] += time.process_time() - started - (self.repeated - repeated)
                entry[1] += 1
                entry[2] += sent(result, *arguments)
            return result

        setattr(owner, name, timed)

    def time_repeated(self, owner, name):
        """Work within a shared call that every rank does for itself."""
        function = getattr(owner, name)

        def timed(*arguments):
            started = time.process_time()
            result = function(*arguments)
            self.repeated += time.process_time() - started
            return result

        setattr(owner, name, timed)


def array_bytes(*values):
    return sum(getattr(value, "nbytes", 0) for value in values)


def instrument(clock):
    def of_elements(found, _, kets):
        return array_bytes(kets, found.overlap, found.hamiltonian)

    def species(_, __, matrices, *___):
        return len(matrices) if matrices.shape[1] >= preconditioner._WORTH_RANKS else 1

    clock.time_shared(elements.DeterminantBras, "elements", lambda bras, _: len(bras.orbitals), of_elements)
    clock.time_shared(blocks.BlockElements, "gradient", lambda _, weights, __: len(weights), array_bytes)
    clock.time_shared(assembly, "compute_diagonal", lambda *given: len(given[2]), array_bytes)
    clock.time_shared(projector, "residual_overlaps", lambda *given: len(given[1]), array_bytes)
    clock.time_shared(density, "_one_particle_share", lambda *given: len(given[2]), array_bytes)
    clock.time_shared(preconditioner, "_find_modes", species, array_bytes)
    clock.time_repeated(elements, "pack_kets")
    tell = Monitor.tell

    def note_stage(monitor, stage, *rest):
        clock.begin(STAGES.get(stage.split()[0], "Growth"))
        tell(monitor, stage, *rest)

    Monitor.tell = note_stage


if __name__ == "__main__":
    instrument(clock := Clock())
    app([*sys.argv[1:], "--threads", "1"], standalone_mode=False)
    clock.begin("")
    stages = {
        stage: {
            "seconds": round(seconds, 3),
            "shared": [[rows, round(s, 4), *rest] for (at, rows), (s, *rest) in clock.shared.items() if at == stage],
        }
        for stage, seconds in clock.seconds.items()
    }
    print(json.dumps({"stages": stages}))
