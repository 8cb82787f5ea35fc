"""Measure the overheads of the preconditioner. Runs on Linux only.

Prints the memory that the PC adds on the footing problem, and the share of the solve that is spent
in Python. Then prints the set-up time and the memory for 4 to 32 networks. Memory is given as a
multiple of the operator's size, at 12 bytes per nonzero.
"""

from functools import partial

import numpy as np
from _harness import OURS, Bench, say, timed
from _memory import resident, settled
from _vector_networks import vector_networks

from petsc_mpet import gallery


def memory(bench: Bench) -> np.ndarray:
    """Return the PC's memory after its set-up and at the peak, over the operator's size."""
    bench.iterations(OURS)
    with bench.ksp(OURS) as ksp:
        before = settled(bench.matrix.comm)
        ksp.pc.setUp()
        peak = resident("VmHWM")
        added = np.array([settled(bench.matrix.comm), peak]) - before
    return added / (12 * bench.matrix.getInfo()["nz_used"])


def application(bench: Bench) -> float:
    """Return the median seconds for one application of the PC."""
    with bench.ksp(OURS) as ksp:
        ksp.setUp()
        return float(np.median([timed(partial(ksp.pc.apply, bench.b, bench.x)) for _ in range(30)]))


footing = Bench(gallery.footing(16))
say(
    "footing, N = 16: memory over the operator's: {:.2f} kept, {:.2f} peak".format(*memory(footing))
)

# On a mesh of one cube the arithmetic is negligible, so the time of an application there is the
# overhead of Python's calls. The congruence's two products in numpy are timed at full size.
pressures = np.ones((17**3, 2))
in_numpy = 2 * min(timed(lambda: (np.eye(2) @ pressures.T).copy()) for _ in range(30))
timing, calls = footing.measure(OURS), application(Bench(gallery.footing(1)))
share = (timing.iterations + 1) * (calls + in_numpy) / timing.solve
say(f"at most {share:.1%} of the solve is spent in Python and numpy")

say("\nnetworks  entries  set-up (ns/entry)  kept  peak (operators)")
for count in 4, 8, 16, 32:
    bench = Bench(vector_networks(12, count, strength=1e3), components=count)
    entries, (kept, peak) = bench.matrix.getInfo()["nz_used"], memory(bench)
    set_up = 1e9 * bench.measure(OURS).set_up / entries
    say(f"{count:8}{entries:9.2g}{set_up:19.0f}{kept:6.2f}{peak:6.2f}")
