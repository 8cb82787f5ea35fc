"""The memory that the PC adds, its time in Python, and both as networks are added; on Linux."""

from functools import partial

import numpy as np
from _harness import OURS, Bench, say, timed
from _memory import resident, settled
from _vector_networks import vector_networks

from petsc_mpet import gallery


def memory(bench: Bench) -> np.ndarray:
    """Return what the PC keeps and its peak in set-up, over the operator's 12 bytes an entry."""
    bench.iterations(OURS)
    with bench.ksp(OURS) as ksp:
        before = settled(bench.matrix.comm)
        ksp.pc.setUp()
        peak = resident("VmHWM")
        added = np.array([settled(bench.matrix.comm), peak]) - before
    return added / (12 * bench.matrix.getInfo()["nz_used"])


def application(bench: Bench) -> float:
    with bench.ksp(OURS) as ksp:
        ksp.setUp()
        return float(np.median([timed(partial(ksp.pc.apply, bench.b, bench.x)) for _ in range(30)]))


footing = Bench(gallery.footing(16))
say("footing, N = 16: the PC keeps {:.2f} operators, and peaks at {:.2f}".format(*memory(footing)))

# On one cube, an application is all calls and no arithmetic. The congruence runs in numpy.
pressures = np.ones((17**3, 2))
in_numpy = 2 * min(timed(lambda: (np.eye(2) @ pressures.T).copy()) for _ in range(30))
timing, calls = footing.measure(OURS), application(Bench(gallery.footing(1)))
share = (timing.iterations + 1) * (calls + in_numpy) / timing.solve
say(f"at most {share:.1%} of its solve is spent in Python and numpy")

say("\nnetworks  entries  set-up (ns/entry)  kept  peak (operators)")
for count in 4, 8, 16, 32:
    bench = Bench(vector_networks(12, count, strength=1e3), components=count)
    entries, (kept, peak) = bench.matrix.getInfo()["nz_used"], memory(bench)
    set_up = 1e9 * bench.measure(OURS).set_up / entries
    say(f"{count:8}{entries:9.2g}{set_up:19.0f}{kept:6.2f}{peak:6.2f}")
