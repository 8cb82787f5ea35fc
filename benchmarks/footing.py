"""Time the set-up and one solve of the footing problem, for petsc_mpet and for other solvers.

-n 16           the number of cells along each edge of the cube
-output FILE    saves a bar chart of the times
"""

import matplotlib.pyplot as plt
from _fieldsplit import by_hand
from _harness import DIRECT, OURS, Bench, Contender, say
from firedrake.petsc import PETSc

from petsc_mpet import gallery

MINRES = OURS.options | {"ksp_type": "minres", "pc_mpet_type": "diagonal"}
PAPER = (
    MINRES
    | {"pc_mpet_long_waves": False}
    | {f"mpet_{x}_pc_type": "hypre" for x in ("displacement", "total_pressure", "network")}
)

figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 2.8), layout="constrained")
for panel, exchange in zip(panels, (1e-6, 1), strict=True):
    problem = gallery.footing(PETSc.Options().getInt("n", 16), exchange=exchange)
    say(f"\nexchange {exchange:g}, {problem.space.dim()} unknowns")
    peers = {
        "petsc_mpet, diagonal": [Contender(MINRES)],
        "fieldsplit by hand": by_hand(problem),
        "paper's form, default AMG": [Contender(PAPER)],
        **DIRECT,
    }
    results = Bench(problem).compare(peers)
    seconds = {name: timing.total if timing else 0 for name, timing in results.items()}
    bars = panel.barh(list(seconds), seconds.values(), color=["C0", "C0", *["gray"] * 4])
    panel.bar_label(bars, fmt=lambda x: f"{x:.1f}" if x else "does not converge", padding=3)
    panel.margins(x=0.15)
    panel.set(title=f"exchange {exchange:g}", xlabel="set-up and solve (s)")
panels[0].invert_yaxis()
if PETSc.Options().hasName("output") and PETSc.COMM_WORLD.rank == 0:
    figure.savefig(PETSc.Options().getString("output"), dpi=90)
